"""The volatility at which a pricer gives back a price, for many options at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.pytree import namespace
from jaxjd._numerics import loops

_MOST_VOL, _MOST_STEPS = 20.0, 60
_MET = 2e-6  # A share of the spot. A search that ends further off found no volatility.


class Quoted(NamedTuple):
    """What to find, with an entry for each option."""

    price: Any
    floor: Any
    """No volatility gives less."""
    spot: Any
    tol: Any
    """The miss at which to stop, in the price's units."""
    has_vol: Any
    """Whether to look at all."""


class Bracket(NamedTuple):
    """In the log of the volatility."""

    steps: Any
    trial: Any
    last: Any
    """The last point tried."""
    last_value: Any
    low: Any
    high: Any
    is_open: Any


def search(
    value: Callable[[Any, Any], Any], quoted: Quoted, start: Any, least: float, vega: Any = np.nan
) -> Array:
    """Secant steps within a bracket, on the logs of the volatility and of the value over the floor.

    `value(vols, wanted)` need only be right where `wanted`. `vega` is a guess at its slope at `start`.
    It gives NaN where no volatility meets the price.
    """
    xp, wanted = namespace((quoted, start)), quoted.price - quoted.floor

    def log_miss(found: Any) -> Any:
        return xp.log(xp.maximum(found - quoted.floor, 0) / wanted)

    def improve(old: Bracket) -> Bracket:
        now, found = old.trial, value(xp.exp(old.trial), old.is_open)
        miss, is_high = log_miss(found), found > quoted.price
        low, high = xp.where(is_high, old.low, now), xp.where(is_high, now, old.high)
        slope = (miss - log_miss(old.last_value)) / (now - old.last)
        slope = xp.where(old.steps == 0, vega * start / (found - quoted.floor), slope)
        trial = now - miss / xp.where(xp.isfinite(slope), slope, 1 + abs(miss))
        # With no time value there is no step. It then halves, but never leaps to a wild volatility.
        halved = xp.clip((low + high) / 2, now - 1, now + 1)
        trial = xp.where((low < trial) & (trial < high), trial, halved)
        is_open = (abs(found - quoted.price) > quoted.tol) & (abs(trial - now) > 1e-11)
        new = Bracket(old.steps + 1, trial, now, found, low, high, is_open)
        return jax.tree.map(lambda x, kept: xp.where(old.is_open, x, kept), new, old)

    with np.errstate(all="ignore"):
        zero = xp.zeros(xp.shape(wanted))
        ends = zero + np.log(least), zero + np.log(_MOST_VOL)
        first = Bracket(zero, zero + xp.log(start), zero, zero + np.nan, *ends, quoted.has_vol)
        end = loops.while_loop(
            xp, lambda x: (x.is_open & (x.steps < _MOST_STEPS)).any(), improve, first
        )
        return xp.where(
            abs(end.last_value - quoted.price) < _MET * quoted.spot, xp.exp(end.last), np.nan
        )
