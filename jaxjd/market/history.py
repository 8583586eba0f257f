"""What may be wrong with a history of prices, for whatever takes returns from it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_SPLITS = (1.5, 2, 2.5, 3)  # Any larger move is suspect too.
_LONGEST_HOLIDAY = 11  # Days between two sessions.
_DAILY = (0.6, 3.0)  # The median days between rows. In a short history it may span a weekend.


class Spacing(NamedTuple):
    """Of a history's rows."""

    days: float
    """The median, on the calendar."""

    @classmethod
    def of(cls, dates: "pd.Index") -> "Spacing":
        return cls(float(np.median(_days_between(dates))))

    @property
    def is_daily(self) -> bool:
        return _DAILY[0] <= self.days <= _DAILY[1]

    def span(self, rows: int) -> str:
        """That of a return over so many rows, in words."""
        if self.is_daily:
            return f"{rows} trading day{'s' * (rows > 1)}"
        days = rows * self.days
        return f"about {days:.0f} days" if days > 1.5 else f"about {24 * days:.2g} hours"

    def doubt(self, rows: int, horizon: float) -> str | None:
        """Unless the rows are daily, a return over `rows` of them must span the `horizon`, in years."""
        if self.is_daily or 0.5 < 365 * horizon / (rows * self.days) < 2:
            return None
        names = {"weekly": 7, "monthly": 30, "quarterly": 91}
        name = next(
            (x for x, days in names.items() if abs(self.days / days - 1) < 0.2), "not daily"
        )
        return (
            f"The history's rows are {name}, so each return spans {self.span(rows)}, and the value at"
            " risk is for that long. Give daily prices, or a horizon and a window that match."
        )


def split(name: str, prices: "pd.Series") -> str | None:
    """A sentence on the first move by a simple ratio that dwarfs the ordinary ones."""
    size = abs(np.diff(np.log(prices.to_numpy(float))))
    typical = np.median(size) if len(size) > 2 else 0.0
    is_simple = abs(size[:, None] - np.log(_SPLITS)).min(1) < max(4 * typical, 0.01)
    is_split = (size > max(0.35, 15 * typical)) & (is_simple | (size > 0.9))
    if not is_split.any():
        return None
    n = int(is_split.argmax())
    return (
        f"The price in {name} goes from {prices.iloc[n]:g} to {prices.iloc[n + 1]:g} on"
        f" {prices.index[n + 1]:%Y-%m-%d}, which looks like a split or a change of units."
    )


def gap(dates: "pd.Index") -> str | None:
    """A sentence on the longest stretch with no row, if it is more than a holiday."""
    days = _days_between(dates)
    if not (long := days > max(_LONGEST_HOLIDAY, 3.5 * np.median(days))).any():
        return None
    n, others = int(days.argmax()), long.sum() - 1
    return (
        f"The history has a gap of {days[n]:.0f} days after {dates[n]:%Y-%m-%d}"
        + f", and {others} more" * bool(others)
        + ". A return across it counts as that of one row. Fill it in, or keep the dates on one side."
    )


def doubts_of_tail(dates: "pd.Index", window: int, horizon: float, level: float) -> list[str]:
    """A sentence for each reason why returns over these dates may not give the value at risk wanted."""
    spacing = Spacing.of(dates).doubt(window, horizon)
    return [*filter(None, (spacing, gap(dates), _too_few(len(dates), window, level)))]


def _too_few(rows: int, window: int, level: float) -> str | None:
    """A sentence, if not even one of the returns lies in the tail."""
    if (returns := rows - window) >= (needed := int(np.ceil(1 / (1 - level) - 1e-9))):
        return None
    return (
        f"The history's {rows} rows give {returns} return{'s' * (returns > 1)}, which is too few for a"
        f" tail at {100 * level:g}%: that needs {needed}. Give a longer history, or a lower level."
    )


def _days_between(dates: "pd.Index") -> np.ndarray:
    return np.diff(dates.to_numpy("datetime64[ns]")) / np.timedelta64(1, "D")
