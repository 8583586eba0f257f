"""Saved fits: a JSON file with the model, the market it was fitted in, and how well it fitted."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxjd._core.atomic import write_atomically
from jaxjd.calibration.coordinates import by_name
from jaxjd.calibration.fit import ByExpiry, Fit, SetFit
from jaxjd.calibration.quotes import Quotes, as_sets, one_market
from jaxjd.calibration.reach import Reach
from jaxjd.io.tables.delimited import as_text
from jaxjd.io.tables.frames import parse_json
from jaxjd.io.tables.sources import read_limited
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import from_dict, to_dict

FORMAT = 2
"""Format 2 adds cash dividends. A fit without them is written as format 1, which any release reads."""


class SavedFit(NamedTuple):
    """A fit read from a file. `record` is the whole file, as plain data.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
        >>> model, market, record = jd.load_fit("fit.json")
        >>> print(market.spot, record["converged"])
        33.6 True
    """

    model: Model
    market: Market
    record: dict[str, Any]


def to_json(data: object) -> str:
    """Strict JSON, with null for a number that is not finite."""

    def plain(value: object) -> object:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), indent=2, allow_nan=False) + "\n"


def fit_record(fit: Fit, quotes: Quotes | Sequence[Quotes]) -> dict[str, Any]:
    """What a saved fit holds. Its market and `expiries` are those of the first set of Europeans."""
    sets = as_sets(quotes)
    if (count := sum(map(len, sets))) != np.size(fit.residuals):
        raise ValueError(
            f"The fit has {np.size(fit.residuals)} residuals, but there are {count} quotes"
        )
    main = next((n for n, one in enumerate(sets) if one.is_european), 0)
    market, each = one_market(sets[main]), set_records(fit, sets)
    cash, reach = market.cash_dividends, Reach.of(sets)
    return {
        "format": 1 if cash is None else FORMAT,
        "model": to_dict(fit.model),
        "market": {name: _plain(getattr(market, name)) for name in ("spot", "rate", "dividend")}
        | ({"cash_dividends": vars(cash)} if cash else {}),
        "rmse": fit.rmse,
        "inside": fit.inside,
        "quotes": count,
        "converged": bool(fit.converged),
        "steps": int(fit.steps),
        "stderr": by_name(fit.stderr),
        "expiries": each[main]["expiries"],
        "reach": reach._asdict(),
        "dropped": dict(sets[main].dropped),
        "notes": [*dict.fromkeys(note for one in sets for note in one.notes), *fit.report()],
    } | ({"sets": each} if len(sets) > 1 else {})


def set_records(fit: Fit, sets: list[Quotes]) -> list[dict[str, Any]]:
    """The fit's errors on each set of quotes."""
    ends = np.cumsum([len(one) for one in sets])[:-1]
    # A `Fit` that a user put together has no prices.
    prices = np.concatenate([one.prices for one in fit.sets] or [np.nan * fit.residuals])
    split: Any = [np.split(np.asarray(x), ends) for x in (prices, fit.residuals)]
    found = map(SetFit, sets, *split)
    return [
        {
            "contract": type(one.quotes.contract).__name__,
            "quotes": len(one.quotes),
            **{name: getattr(one, name) for name in ("rmse", "price_rmse", "inside")},
            "expiries": [ByExpiry(*row)._asdict() for row in zip(*one.by_expiry(), strict=True)],
            "dropped": dict(one.quotes.dropped),
        }
        for one in found
    ]


def _plain(value: Any) -> object:
    return vars(value) if isinstance(value, Curve) else value


def save_fit(path: str | os.PathLike[str], fit: Fit, quotes: Quotes | Sequence[Quotes]) -> None:
    """Writes a fit and its quotes' market. An existing file is replaced whole or not at all.

    Args:
        path: The JSON file to write.
        fit: From `calibrate`.
        quotes: Those that it was fitted to. Of several sets, the first of Europeans gives the market.

    Returns:
        Nothing.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
    """
    write_atomically(path, to_json(fit_record(fit, quotes)).encode())


def read_json(path: str | os.PathLike[str]) -> Any:
    """A JSON file's data, or a `ValueError` that says why not."""
    with open(path, "rb") as file:
        name = Path(path).name
        return parse_json(name, as_text(name, read_limited(name, file), None).utf8)


def load_fit(path: str | os.PathLike[str]) -> SavedFit:
    """Reads what `save_fit` or `jaxjd calibrate --out` wrote.

    Args:
        path: A file of any format so far.

    Returns:
        The `SavedFit`.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
        >>> jd.load_fit("fit.json").model == fit.model
        True
    """
    name, record = Path(path).name, read_json(path)
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(
            f'{name} is not a saved fit: it has no "format" number. Make one with jaxjd calibrate --out'
        )
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, but this jaxjd reads up to {FORMAT}. Upgrade jaxjd"
        )
    try:
        rate, dividend = (record["market"][name] for name in ("rate", "dividend"))
        cash = record["market"].get("cash_dividends")
        market = Market(
            record["market"]["spot"],
            _as_rate(rate),
            _as_rate(dividend),
            Dividends(**cash) if cash else None,
        )
        return SavedFit(from_dict(record["model"]), market, record)
    except KeyError as error:
        raise ValueError(f"{name} lacks {error}. Save the fit again") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def _as_rate(saved: float | dict[str, list[float]]) -> float | Curve:
    return Curve(**saved) if isinstance(saved, dict) else saved
