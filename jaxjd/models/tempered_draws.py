"""Draws of one side of a tempered stable process."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import gammainc, gammaln

from jaxjd._core.types import Floats
from jaxjd._numerics import draws
from jaxjd.models.steps import Tick

_TAIL = 18.0  # Large tempered stable jumps are cut where their weight falls to exp(-18).
_LARGE = 0.2  # A jump is large where its weight falls to exp(-0.2).


class Side(NamedTuple):
    jump: Array
    """The sum of the larger jumps."""
    variance: Array
    """Of the rest, for a year."""
    compensator: Array
    log_weight: Floats


def draw_side(key: Array, tick: Tick, sign: int, c: Array, eta: Array, alpha: Array) -> Side:
    """One step of the jumps of that sign.

    Jumps are proposed from c / x^(1 + alpha) and kept with chance exp(-eta x). The cut between
    small and large is set so that a path makes about 60 proposals, and 60 more for each year.
    """
    alpha = jnp.where(abs(alpha) < 1e-8, 1e-8, alpha)
    largest = _TAIL / (eta - max(sign, 0))
    unit = (
        c * largest**-alpha / alpha
    )  # The rate of proposals above x is unit ((largest/x)^alpha - 1).
    rate = jnp.minimum(60 + 60 / tick.horizon, unit * jnp.expm1(25 * alpha))

    def size_at(rate_above: Array) -> Array:
        depth = jnp.log1p(jnp.where(c > 0, rate_above / unit, 0)) / alpha
        return largest * jnp.exp(-jnp.minimum(depth, 25))

    def between(key: Array, least: Array | float, most: Array) -> tuple[Array, Floats]:
        """The sum and the log weight of the jumps whose rates of larger ones lie in this range."""

        def draw(key: Array) -> Array:
            first, second = random.split(key)
            x = size_at(least + (most - least) * draws.uniform(first, tick.size))
            return jnp.where(draws.uniform(second, tick.size) < jnp.exp(-eta * x), sign * x, 0)

        jumps = tick.jumps(random.fold_in(key, 0), (most - least) * tick.dt, kinds=2)
        return draws.compound(key, jumps.number, draw), jumps.log_weight

    # The largest are a kind of their own, since they may be rare when small ones are not.
    of_largest = jnp.minimum(unit * jnp.expm1(alpha * jnp.log(_TAIL / _LARGE)), rate)
    first, second = random.split(key)
    large, small = between(first, 0.0, of_largest), between(second, of_largest, rate)

    smallest = size_at(rate)
    variance = (
        c * jnp.exp(gammaln(2 - alpha)) * eta ** (alpha - 2) * gammainc(2 - alpha, eta * smallest)
    )
    nodes, weights = np.polynomial.legendre.leggauss(128)
    span = jnp.log(largest / smallest)
    x = smallest * jnp.exp(span * (nodes + 1) / 2)
    growth = jnp.exp((max(sign, 0) - eta) * x) * -sign * jnp.expm1(-x)
    compensator = c * span / 2 * (growth * x**-alpha) @ weights
    return Side(large[0] + small[0], variance, compensator, large[1] + small[1])
