"""What an account holds."""

import dataclasses
import datetime as dt
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, Underlying
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European

if TYPE_CHECKING:
    import pandas as pd

OPTIONS = ("call", "put")


class LeftOut(NamedTuple):
    """A holding that is neither a position nor cash."""

    line: int
    name: str
    value: float | None
    """As the file gives it, in the holding's own currency. None if it gives none."""
    reason: str
    exchange_rate: float | None = 1.0
    """To the account's currency. None if the file does not give it."""

    @property
    def is_valued(self) -> bool:
        """Whether its value in the account's currency is known."""
        return self.value is not None and (self.exchange_rate is not None or not self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class Account:
    """Positions on any number of underlyings, with cash. `read_account` makes one.

    Example:
        >>> import io
        >>> account = jd.read_account(io.StringIO("symbol,quantity,price\\nXYZ,10,187.4\\nXY,-5,41.25"))
        >>> account.spots, account.books["XY"]
        ({'XYZ': 187.4, 'XY': 41.25}, Book(1 Underlying))
    """

    positions: "pd.DataFrame"
    """A row for each, with its `underlying`, `kind` (share, call, put or future), `strike`, `expiry`,
    `units` (signed, with the multiplier) and `mark`. Then come its `maturity` in years, its `exercise`
    (american or european), and its `name` and first `line` in the file."""
    spots: Mapping[str, float]
    """Each underlying's price, where it is known."""
    cash: float = 0.0
    date: dt.date | None = None
    """None if the file gives none, and no option needs one."""
    left_out: tuple[LeftOut, ...] = ()
    """Each with its `line`, `name`, `value` and `reason`."""
    notes: tuple[str, ...] = ()
    """What was assumed, which rows repeat others, and where the file's figures do not quite agree."""

    @functools.cached_property
    def books(self) -> dict[str, Book]:
        """Each underlying's `Book`. A future is in its own, as so many units of itself."""
        return {
            str(name): Book(
                zip(map(_contract, rows.to_dict("records")), rows["units"], strict=True),
                rows["name"],
            )
            for name, rows in self.positions.groupby("underlying", sort=False)
        }

    @property
    def unit_values(self) -> np.ndarray:
        """What one unit of each position is worth. A future is settled daily, so it is worth nothing."""
        return np.where(self.positions["kind"] == "future", 0, self.positions["mark"].astype(float))

    @property
    def covered(self) -> float:
        """The share of the account's value that is in `positions` and `cash`.

        Short positions count by their size. It is NaN if the value of any holding left out is unknown.
        """
        if not all(one.is_valued for one in self.left_out):
            return math.nan
        units = self.positions["units"].to_numpy(float)
        inside = float(abs(units * self.unit_values).sum()) + abs(self.cash)
        outside = math.fsum(abs((x.value or 0) * (x.exchange_rate or 0)) for x in self.left_out)
        return inside / (inside + outside) if outside else 1.0


def coverage(account: Account) -> str:
    """`covered`, in words. It is never rounded up to the whole."""
    if unknown := sum(not one.is_valued for one in account.left_out):
        others = " and others left out" * (len(account.left_out) > unknown)
        return f"the account apart from {unknown} holding{'s' * (unknown > 1)} of unknown value{others}"
    return (
        f"{min(account.covered, 0.999):.1%} of the account"
        if account.covered < 1
        else "the whole account"
    )


def _contract(row: Mapping) -> Contract:
    if row["kind"] not in OPTIONS:
        return Underlying()
    style = American if row["exercise"] == "american" else European
    return style(row["strike"], row["maturity"], row["kind"])
