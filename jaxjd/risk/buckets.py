"""`vega_buckets`: the risk in single quotes, gathered into the table that a desk hedges from."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes, as_sets
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.quote_risk import quote_risk

if TYPE_CHECKING:
    import pandas as pd

_EXPIRIES = np.array([7 / 365, 1 / 12, 0.25, 0.5, 1, 2, 3, 5, 10])
_MONEYNESS = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.5])


def vega_buckets(
    fit: Fit | Model,
    book: Book | Contract | Greeks,
    quotes: Quotes | Sequence[Quotes],
    market: Market | None = None,
    *,
    expiries: Numeric | None = None,
    moneyness: Numeric | None = None,
    method: Method | None = None,
    **settings: Any,
) -> "pd.DataFrame":
    """`quote_risk`, summed under overlapping tents by expiry and by moneyness.

    A quote between two centres is shared between them, and one past the last counts there. So the
    table adds up to the risk in a parallel move. Neighbouring quotes' own risks swing and cancel.

    Args:
        fit, book, quotes, market, method, **settings: As for `quote_risk`. The quotes are Europeans.
        expiries: The tents' centres, in rising years. By default, the usual ones that span the quotes.
        moneyness: The same, in strike over forward.

    Returns:
        A row for each expiry and a column for each moneyness, per unit of volatility.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.vega_buckets(fit, jd.European(35, 0.25), quotes, moneyness=[0.8, 1, 1.2]).shape
        (3, 3)
    """
    import pandas as pd

    sets = as_sets(quotes)
    if other := next((one for one in sets if not one.is_european), None):
        raise TypeError(
            f"vega_buckets needs quotes of Europeans, not of {type(other.contract).__name__}. Use"
            " quote_risk"
        )
    years = np.concatenate([one.contract.maturity for one in sets])
    strikes = np.exp(np.concatenate([one.log_moneyness() for one in sets]))
    rows = pd.Index(_centres(expiries, "expiries", _EXPIRIES, years), name="expiry")
    columns = pd.Index(_centres(moneyness, "moneyness", _MONEYNESS, strikes), name="moneyness")
    risk = np.asarray(quote_risk(fit, book, quotes, market, method=method, **settings))
    return pd.DataFrame(_tents(rows, years) * risk @ _tents(columns, strikes).T, rows, columns)


def _centres(given: Numeric | None, name: str, usual: np.ndarray, quoted: np.ndarray) -> np.ndarray:
    if given is None:
        return usual[_tents(usual, quoted).max(1) > 1e-6]
    centres = np.atleast_1d(as_real(given, name))
    is_rising = centres.ndim == 1 and (np.diff(centres, prepend=0) > 0).all()
    if not (is_rising and centres.size and np.isfinite(centres).all()):
        raise ValueError(f"{name} = {given}, but it must be a list of positive numbers that rise")
    return centres


def _tents(centres: Any, x: np.ndarray) -> np.ndarray:
    """With a row for each centre. Each column adds up to 1."""
    return np.array([np.interp(x, centres, unit) for unit in np.eye(len(centres))])
