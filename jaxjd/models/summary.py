"""What a model's class is told of a market, to choose where a fit starts."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxjd._core.types import Floats


class SmileSummary(NamedTuple):
    """What a fit knows before it starts: variances per year at the money, and the skew's sign."""

    short: Floats
    long: Floats
    skew: Floats
    spot: Floats = 1.0
    expiries: Sequence[float] = (1.0,)

    @property
    def variance(self) -> Floats:
        return (self.short + self.long) / 2

    def share(self, fraction: float) -> "SmileSummary":
        """The level for one of several factors."""
        return self._replace(short=fraction * self.short, long=fraction * self.long)
