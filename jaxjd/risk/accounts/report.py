"""An account's risk, added up from that of one unit of each position."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric
from jaxjd._core.wording import listed
from jaxjd.risk.accounts.account import Account
from jaxjd.risk.accounts.options import Slopes
from jaxjd.risk.tail import expected_shortfall, tail_weights, value_at_risk

if TYPE_CHECKING:
    import pandas as pd


class Exposure(NamedTuple):
    """Of the positions on one underlying."""

    spot: float
    value: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    cash_delta: Array
    cash_gamma: Array
    grid: Array


class Total(NamedTuple):
    """Of all the positions. Shares of different underlyings do not add up, so its delta is in cash."""

    value: Array
    theta: Array
    vega: Array
    cash_delta: Array
    cash_gamma: Array
    grid: Array


class Tail(NamedTuple):
    """The worst outcomes, if the past days come again with equal chances."""

    level: float
    value_at_risk: Array
    expected_shortfall: Array
    shares: dict[str, Array]
    pnl: Array
    dates: "pd.DatetimeIndex"


class Shock(NamedTuple):
    spot: float
    vol: float
    pnl: float


class PerUnit(NamedTuple):
    """For one unit of each position, along a last axis."""

    underlying: np.ndarray
    """Its place among the names."""
    vol: np.ndarray
    slopes: Slopes
    grid: np.ndarray
    history: np.ndarray
    """A row of profits for each date."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AccountRisk:
    """The report that `account_risk` gives.

    Example:
        >>> import io
        >>> account = jd.read_account(io.StringIO("symbol,quantity,price\\nXYZ,10,200\\nXY,-5,40"))
        >>> risk = jd.account_risk(account, 0.04, spot_shocks=[-0.1, 0.1], vol_shocks=[0])
        >>> float(risk.underlyings["XY"].delta), risk.total.grid.tolist()
        (-5.0, [[-180.0], [180.0]])
    """

    account: Account
    units: Array
    """Of each position, in the order of `account.positions`."""
    spot_shocks: np.ndarray
    vol_shocks: np.ndarray
    notes: tuple[str, ...]
    """What was assumed in valuing, and each mark that has no volatility."""
    _names: tuple[str, ...]
    _each: PerUnit
    _level: float
    _dates: "pd.DatetimeIndex | None"
    span: str = ""
    """Of each of the history's returns, and so of the value at risk, such as 1 trading day."""

    def __repr__(self) -> str:
        return f"AccountRisk({len(self.units)} positions on {listed(self._names) or 'nothing'})"

    def with_units(self, units: Numeric) -> Self:
        """The report for other sizes of the same positions. Nothing is priced again.

        Its `underlyings`, `total` and `tail` work under `jit`, `vmap` and `grad`.

        Args:
            units: One for each row of `account.positions`, signed and with the multiplier.

        Returns:
            An `AccountRisk`.
        """
        given = as_real(units, "units")
        if given.shape != self.units.shape:
            raise ValueError(
                f"units has shape {given.shape}, but the account has {len(self.units)} positions"
            )
        if not is_traced(given) and not np.isfinite(given).all():
            raise ValueError("units holds NaN or infinity, but each must be finite")
        return dataclasses.replace(self, units=given)

    @property
    def underlyings(self) -> dict[str, Exposure]:
        """For each name: its `spot`, `value` at the marks, `delta` in shares, `gamma` in shares for
        each unit of the spot, `theta` a year, and `vega` for 1.00 of volatility.

        `cash_delta` is what those shares are worth, and `cash_gamma` what the shares gained in a rise
        of 1% are. `grid` is the profit, with a row for each spot shock and a column for each
        volatility shock."""
        return self._exposures

    @property
    def total(self) -> Total:
        """The sums of `value`, `theta`, `vega`, `cash_delta`, `cash_gamma` and `grid`, without cash."""
        return Total(*(getattr(self._columns, name).sum(0) for name in Total._fields))

    @property
    @standard_promotion
    def tail(self) -> Tail | None:
        """With a history: the `value_at_risk` and `expected_shortfall` at the `level`, each
        underlying's part of the shortfall in `shares`, and the `pnl` on each of the `dates`."""
        if self._dates is None:
            return None
        pnl, level = self.units @ self._each.history.T, self._level
        shares = self._by_underlying(tail_weights(pnl, level) @ self._each.history)
        return Tail(
            level,
            value_at_risk(pnl, level),
            expected_shortfall(pnl, level),
            dict(zip(self._names, shares, strict=True)),
            pnl,
            self._dates,
        )

    @property
    def positions(self) -> "pd.DataFrame":
        """The account's, with each one's implied `vol`, `value` and Greeks."""
        figures = {"value": self.account.unit_values} | self._each.slopes._asdict()
        units = np.asarray(self.units)
        held = {name: units * x for name, x in figures.items()}
        return self.account.positions.assign(units=units, vol=self._each.vol, **held)

    @property
    def worst_shock(self) -> Shock:
        """The cell of the total grid with the least profit: its `spot` and `vol` shocks, and its `pnl`."""
        grid = np.asarray(self.total.grid)
        row, column = np.unravel_index(grid.argmin(), grid.shape)
        return Shock(
            float(self.spot_shocks[row]), float(self.vol_shocks[column]), float(grid[row, column])
        )

    def worst_days(self, count: int = 10) -> "pd.DataFrame":
        """The days of the history on which the account would lose most.

        Args:
            count: How many.

        Returns:
            A DataFrame by date, worst first, with the `pnl`, and the `underlying` that loses most.
        """
        import pandas as pd

        if (tail := self.tail) is None:
            raise ValueError("The report has no days. Pass history= to account_risk")
        worst = np.argsort(tail.pnl, kind="stable")[:count]
        loser = np.argmin(self._by_underlying(self._each.history[worst]), 0)
        columns = {"pnl": tail.pnl[worst], "underlying": np.array(self._names)[loser]}
        return pd.DataFrame(columns, tail.dates[worst].rename("date"))

    @functools.cached_property
    def _exposures(self) -> dict[str, Exposure]:
        columns: tuple[Any, ...] = self._columns
        return {name: Exposure._make(x[n] for x in columns) for n, name in enumerate(self._names)}

    @functools.cached_property
    def _columns(self) -> Exposure:
        """With the underlyings along a first axis."""
        spot = np.array([self.account.spots[name] for name in self._names], float)
        figures = self.account.unit_values, *self._each.slopes, self._each.grid
        value, delta, gamma, theta, vega, grid = map(self._by_underlying, figures)
        in_cash = delta * spot, gamma * spot**2 / 100
        return Exposure._make((spot, value, delta, gamma, theta, vega, *in_cash, grid))

    @standard_promotion
    def _by_underlying(self, per_unit: Array | np.ndarray) -> Array:
        """From a last axis of positions to a first axis of underlyings."""
        held = (self.units * per_unit).transpose(per_unit.ndim - 1, *range(per_unit.ndim - 1))
        if is_traced(held):
            return jax.ops.segment_sum(held, self._each.underlying, len(self._names))
        sums = np.zeros((len(self._names), *held.shape[1:]))
        np.add.at(sums, self._each.underlying, held)
        return as_real(sums, "sums")
