"""An account's options as arrays, and what every way to value them has in common."""

import abc
from typing import NamedTuple

import numpy as np

from jaxjd.contracts.base import Contract
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.market.curve import accrued, instant_rate
from jaxjd.market.market import Market

LEAST_VOL = 1e-3
TRADING_DAY = 6.5 / 24 / 365  # From the open to the close, in years.
_INSTANT = 1e-6  # In years.


class Options(NamedTuple):
    """Calls and puts, with an entry for each in every field."""

    row: np.ndarray
    """In the account's positions."""
    underlying: np.ndarray
    """Its place among the account's markets."""
    spot: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    kind: np.ndarray
    is_american: np.ndarray
    mark: np.ndarray
    is_last_day: np.ndarray
    """Whether the account gives it no time to expiry."""

    @property
    def exercise_value(self) -> np.ndarray:
        return np.maximum(self.kind * (self.spot - self.strike), 0)

    def take(self, index: np.ndarray | slice) -> "Options":
        return Options(*(field[index] for field in self))

    def contract(self, is_american: bool) -> Contract:
        return (American if is_american else European)(self.strike, self.maturity, self.kind)

    def zero_rates(self, markets: list[Market], years: float = 0.0) -> np.ndarray:
        """A row of rates and one of yields, each from `years` on to the option's expiry."""
        found, left = np.zeros((2, len(self.row))), np.maximum(self.maturity - years, _INSTANT)
        for n in np.unique(self.underlying):
            own = self.underlying == n
            for row, rate in zip(found, (markets[n].rate, markets[n].dividend), strict=True):
                row[own] = (accrued(rate, years + left[own]) - accrued(rate, years)) / left[own]
        return found

    def rate_drifts(self, markets: list[Market]) -> np.ndarray:
        """The slopes of `zero_rates` in the years that pass."""
        now = [[instant_rate(x, np.zeros(())) for x in (one.rate, one.dividend)] for one in markets]
        gaps = self.zero_rates(markets) - np.array(now, float).reshape(-1, 2)[self.underlying].T
        return gaps / np.maximum(self.maturity, _INSTANT)


class Slopes(NamedTuple):
    """The Greeks of one unit of each position."""

    delta: np.ndarray
    gamma: np.ndarray
    theta: np.ndarray
    vega: np.ndarray


class Valuer(abc.ABC):
    """Values some options after a shock."""

    options: Options
    vols: np.ndarray
    """Those that give back the marks. NaN where none does, or where a model stands in their place."""

    @abc.abstractmethod
    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        """After relative `moves` of the spot, with a row for each scenario and a column for each option."""

    @abc.abstractmethod
    def slopes(self) -> Slopes:
        """The derivatives of `values`."""
