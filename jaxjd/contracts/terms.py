"""The kinds of payoff that engines know, as a contract describes itself to them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats
from jaxjd.contracts.levels import reaches
from jaxjd.contracts.observations import Step

NO_LOWER, NO_UPPER = 1e-200, 1e200
"""Barriers that are never reached, for where the side is a value."""


class Vanilla(NamedTuple):
    """A payoff at one strike, for which engines have transforms of their own."""

    strike: Array
    kind: Array
    pays: str
    """In the money: the "difference" from the strike, 1 in "cash", the "asset", or "nothing"."""

    def shares_and_cash(self) -> tuple[Floats, Floats]:
        """What it pays in the money."""
        if self.pays == "difference":
            return self.kind, -self.kind * self.strike
        return float(self.pays == "asset"), float(self.pays == "cash")


class Barriers(NamedTuple):
    """An option that starts or ends when the price leaves an interval."""

    strike: Array
    kind: Array
    lower: Array | None
    upper: Array | None
    knocks_in: Array | bool
    rebate: Array
    """What is still to be paid. A knock-out that was hit in the past has had its rebate."""
    was_hit: Array
    sees_spot: Array
    """Whether today's spot can knock it. Between its dates, it cannot."""
    pays: str = "difference"
    rebate_waits: bool = False
    """Whether a knock-out pays its rebate at maturity, and not at the hit."""
    is_discounted: bool = True

    @property
    def interval(self) -> tuple[Array, Array]:
        lower, upper = (
            NO_LOWER if self.lower is None else self.lower,
            NO_UPPER if self.upper is None else self.upper,
        )
        return jnp.asarray(lower), jnp.asarray(upper)

    @property
    def option(self) -> Vanilla:
        return Vanilla(self.strike, self.kind, self.pays)

    def is_knocked(self, spot: Array) -> Array:
        return self.was_hit | (self.sees_spot & self.is_outside(spot))

    def is_outside(self, price: Array) -> Array:
        below = False if self.lower is None else reaches(price, self.lower, -1)
        return jnp.asarray(below | (False if self.upper is None else reaches(price, self.upper, 1)))


class Gaps(NamedTuple):
    """It pays once, for the first gross return at or under the trigger."""

    trigger: Array
    seen: Callable[[Array, Step], tuple[Array, Array, Array]]
    """From a period's first price: whether the step ends it, its gross return, and the discount."""
    amount: Callable[[Array, Array], Array]
    """From today's spot and that return."""
    counts_only_jumps: bool


class Extremum(NamedTuple):
    """It pays direction (E - against), where E is the furthest of `level` and the prices seen."""

    direction: Array
    level: Array
    against: Array | None
    """None stands for the price at maturity."""


class Arithmetic(NamedTuple):
    """A call or a put on (fixed + the prices at its dates) / fixings."""

    strike: Array | None
    """None makes that average the strike, of an option on the price at maturity."""
    kind: Array
    fixed: Array
    fixings: Array


class ClippedReturns(NamedTuple):
    """It pays `so_far` plus its periods' returns, each within the local limits, within the global ones."""

    local_floor: Array
    local_cap: Array
    global_floor: Array
    global_cap: Array
    so_far: Array
    opening: Array
    """The price at which the present period began."""


Reduction = Extremum | Arithmetic | ClippedReturns
"""A payoff on a path that a change of variable brings down to one dimension."""


class RealisedVariance(NamedTuple):
    """It pays the variance a year, or its root, less `strike`."""

    strike: Array
    so_far: Array
    """The sum of squared log returns until today."""
    years: Array
    takes_root: bool

    def payoff(self, squares: Array) -> Array:
        """For that sum of squared log returns from today on."""
        variance = (self.so_far + squares) / jnp.where(self.years > 0, self.years, 1)
        if not self.takes_root:
            return variance - self.strike
        return (variance > 0) * jnp.sqrt(jnp.where(variance > 0, variance, 1)) - self.strike


class LogLinear(NamedTuple):
    """It pays unit exp(Σ b R) (kind (exp(level + Σ a R) - strike))+, for log returns R over periods."""

    strike: Array
    kind: Array
    unit: Floats
    level: Floats
    periods: Array | int
    period: Callable[[Array], tuple[Array, Floats, Floats]]
    """The end of period n, and its a and b."""


class BlackTerms(NamedTuple):
    """A call or a put that is not European, but is quoted by Black's formula."""

    strike: Array
    kind: Array
    start: Array | None = None
    """If the strike is a share of the price at a later time, the years until then."""


class IndexTerms(NamedTuple):
    """A call or a put on the volatility index."""

    strike: Array
    kind: Array
    is_discounted: bool
