"""The kinds of payoff that engines know, as a contract describes itself to them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats


class Vanilla(NamedTuple):
    """A payoff at one strike, for which engines have transforms of their own."""

    strike: Array
    kind: Array
    pays: str
    """In the money: the "difference" from the strike, 1 in "cash", or the "asset"."""


class Barriers(NamedTuple):
    """A call or a put that starts or ends when the price leaves an interval."""

    strike: Array
    kind: Array
    lower: Array | None
    upper: Array | None
    knocks_in: bool
    rebate: Array
    """What is still to be paid. A knock-out that was hit in the past has had its rebate."""
    was_hit: Array
    sees_spot: Array
    """Whether today's spot can knock it. Between its dates, it cannot."""

    def is_knocked(self, spot: Array) -> Array:
        return self.was_hit | (self.sees_spot & self.is_outside(spot))

    def is_outside(self, price: Array) -> Array:
        below = False if self.lower is None else price <= self.lower
        return jnp.asarray(below | (False if self.upper is None else price >= self.upper))


class Extremum(NamedTuple):
    """It pays direction (E - against), where E is the furthest of `level` and the prices seen."""

    direction: Array
    level: Array
    against: Array | None
    """None stands for the price at maturity."""


class Arithmetic(NamedTuple):
    """A call or a put on (fixed + the prices at its dates) / fixings."""

    strike: Array
    kind: Array
    fixed: Array
    fixings: Array


class LogLinear(NamedTuple):
    """It pays unit exp(Σ b R) (kind (exp(level + Σ a R) - strike))+, for log returns R over periods."""

    strike: Array
    kind: Array
    unit: Floats
    level: Floats
    periods: Array | int
    period: Callable[[Array], tuple[Array, Floats, Floats]]
    """The end of period n, and its a and b."""


class IndexTerms(NamedTuple):
    """A call or a put on the volatility index."""

    strike: Array
    kind: Array
    is_discounted: bool
