"""The underlyings' past returns, over the dates that their histories share."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd._core.wording import listed
from jaxjd.market import history as checks
from jaxjd.risk.shocks import returns_over

if TYPE_CHECKING:
    import pandas as pd

Histories: TypeAlias = "Mapping[str, pd.Series] | pd.DataFrame"


class Returns(NamedTuple):
    dates: "pd.DatetimeIndex"
    """On which each ends."""
    moves: np.ndarray
    """With a row for each date, and a column for each underlying."""
    span: str
    """Of each, in words."""
    notes: list[str]


def last_prices(history: Histories, names: Iterable[str]) -> dict[str, "pd.Series"]:
    """The last row of each of these names that has a history."""
    _require_type(history)
    return {
        name: _by_date(name, history[name]).sort_index()[-1:] for name in names if name in history
    }


def _require_type(history: object) -> None:
    import pandas as pd

    if not isinstance(history, Mapping | pd.DataFrame):
        raise TypeError(
            "history must map each underlying to its prices, as in"
            f" {{'XYZ': read_prices('xyz.csv')}}, or be a DataFrame, not {type(history).__name__}"
        )


def joined(
    history: Histories, names: Sequence[str], window: int, horizon: float, level: float
) -> Returns:
    """Prices are joined before returns are taken, so that each scenario spans the same days for all."""
    import pandas as pd

    _require_type(history)
    if operator.index(window) < 1:
        raise ValueError(f"window = {window}, but it must be at least 1")
    if not names:
        raise ValueError("The account has no positions, so a history moves nothing. Leave it out")
    if missing := [name for name in names if name not in history]:
        raise ValueError(
            f"There is no price history for {listed(missing, len(missing))}. Give one for every underlying"
        )
    each = {name: _by_date(name, history[name]) for name in names}
    every = pd.concat(each, axis=1, sort=True)
    shared, shortest = every.dropna(), min(each, key=lambda name: len(each[name]))
    if len(shared) <= window:
        raise ValueError(
            f"The histories share {len(shared)} dates, but a return over {window} needs more. The"
            f" shortest is that of {shortest}, with {len(each[shortest])}"
        )
    splits = (checks.split(f"the history of {name}", shared[name]) for name in names)
    doubts = [f"{doubt} If so, give adjusted prices." for doubt in splits if doubt]
    doubts += checks.doubts_of_tail(shared.index, window, horizon, level)
    for doubt in doubts:
        warn(doubt)
    note = (
        f"The histories share {len(shared)} of their {len(every)} dates, and only those count. The"
        f" shortest is that of {shortest}. A return across a gap spans it whole."
    )
    notes = [note] * (len(shared) < len(every)) + doubts
    moves, span = (
        returns_over(shared.to_numpy(), window),
        checks.Spacing.of(shared.index).span(window),
    )
    return Returns(pd.DatetimeIndex(shared.index[window:]), moves, span, notes)


def _by_date(name: str, prices: object) -> "pd.Series":
    """Daily prices lose their time of day, which differs between sources."""
    import pandas as pd

    kinds = ("datetime64", "datetime", "date")
    if not isinstance(prices, pd.Series) or prices.index.inferred_type not in kinds:
        raise TypeError(
            f"The history of {name} must be a Series with dates as its index, as read_prices gives"
        )
    index = pd.DatetimeIndex(prices.index).tz_localize(None)
    index = index.normalize() if index.normalize().is_unique else index
    if not index.is_unique:
        raise ValueError(
            f"The history of {name} has {index[index.duplicated()][0]} twice. Keep one price"
        )
    found = pd.Series(prices.to_numpy(float, na_value=np.nan), index).dropna()
    if found.empty:
        raise ValueError(f"There is no price history for {name}: its series is empty")
    if (bad := ~found.between(0, np.inf, "neither")).any():
        raise ValueError(
            f"The history of {name} has {found[bad].iloc[0]:g} on {found[bad].index[0]:%Y-%m-%d},"
            " but it must hold prices, which are positive"
        )
    return found
