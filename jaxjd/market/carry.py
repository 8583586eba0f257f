"""The slopes of a concrete market's forwards and discounts. In NumPy, they compile nothing."""

from typing import NamedTuple

import jax
import numpy as np

from jaxjd._core.types import Floats
from jaxjd.market.curve import Curve, instant_rate
from jaxjd.market.market import Market


class Carry(NamedTuple):
    """How the forward F and the discount D to a maturity depend on the market."""

    moving_spot: Floats
    """The spot less the cash dividends' value, to which F is proportional."""
    spot_in_time: Floats
    """The slope of its log as time passes, and the dividends draw nearer."""
    forward_in_time: Floats
    """The slope of log F as time passes."""
    forward_in_rate: Floats
    """The slope of log F in a parallel shift of the rates."""
    discount_in_time: Floats
    """The slope of log D as time passes."""

    @classmethod
    def of(cls, market: Market, maturity: Floats) -> "Carry":
        market = jax.tree.map(np.asarray, market)
        moving_spot = market.spot - market.escrow(0.0, maturity)
        in_time, in_rate = np.zeros(()), np.zeros(())
        if market.cash_dividends is not None:
            times, values = market.cash_dividends.times, market.dividend_values(0.0, maturity)
            rate = market.rate if isinstance(market.rate, Curve) else market.rate[..., None]
            in_time = -(values * instant_rate(rate, times)).sum(-1) / moving_spot
            in_rate = (values * times).sum(-1) / moving_spot
        rate_then, yield_then = (instant_rate(x, maturity) for x in (market.rate, market.dividend))
        return cls(
            moving_spot, in_time, in_time - rate_then + yield_then, in_rate + maturity, rate_then
        )
