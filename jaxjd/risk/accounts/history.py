"""The underlyings' past returns, over the dates that their histories share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxjd._core.wording import listed
from jaxjd.risk.shocks import overlapping_returns

if TYPE_CHECKING:
    import pandas as pd

Histories: TypeAlias = "Mapping[str, pd.Series] | pd.DataFrame"


class Returns(NamedTuple):
    dates: "pd.DatetimeIndex"
    """On which each ends."""
    moves: np.ndarray
    """With a row for each date, and a column for each underlying."""
    notes: list[str]


def joined(history: Histories, names: Sequence[str], window: int) -> Returns:
    """Prices are joined before returns are taken, so that each scenario spans the same days for all."""
    import pandas as pd

    if not isinstance(history, Mapping | pd.DataFrame):
        raise TypeError(
            "history must map each underlying to its prices, as in"
            f" {{'XYZ': read_prices('xyz.csv')}}, or be a DataFrame, not {type(history).__name__}"
        )
    if not names:
        raise ValueError("The account has no positions, so a history moves nothing. Leave it out")
    if missing := [name for name in names if name not in history]:
        raise ValueError(
            f"There is no price history for {listed(missing)}. Give one for every underlying"
        )
    each = {name: _by_date(name, history[name]) for name in names}
    every = pd.concat(each, axis=1, sort=True)
    shared, shortest = every.dropna(), min(each, key=lambda name: len(each[name]))
    if len(shared) <= window:
        raise ValueError(
            f"The histories share {len(shared)} dates, but a return over {window} needs more. The"
            f" shortest is that of {shortest}, with {len(each[shortest])}"
        )
    moves = np.column_stack(
        [overlapping_returns(shared[name].to_numpy(), window) for name in names]
    )
    note = (
        f"The histories share {len(shared)} of their {len(every)} dates, and only those count. The"
        f" shortest is that of {shortest}. A return across a gap spans it whole."
    )
    notes = [note] if len(shared) < len(every) else []
    return Returns(pd.DatetimeIndex(shared.index[window:]), moves, notes)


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
