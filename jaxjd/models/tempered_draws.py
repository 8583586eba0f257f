"""Draws of one side of a tempered stable process."""

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import gammainc, gammaln

from jaxjd._numerics import draws
from jaxjd.models.steps import Tick

_TAIL = 18.0  # Large tempered stable jumps are cut where their weight falls to exp(-18).


def draw_side(
    key: Array, tick: Tick, sign: int, c: Array, eta: Array, alpha: Array
) -> tuple[Array, Array, Array]:
    """The sum of the larger jumps, the yearly variance of the rest, and the compensator.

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

    def draw(key: Array) -> Array:
        first, second = random.split(key)
        x = size_at(rate * draws.uniform(first, tick.size))
        return jnp.where(draws.uniform(second, tick.size) < jnp.exp(-eta * x), sign * x, 0)

    smallest = size_at(rate)
    variance = (
        c * jnp.exp(gammaln(2 - alpha)) * eta ** (alpha - 2) * gammainc(2 - alpha, eta * smallest)
    )
    nodes, weights = np.polynomial.legendre.leggauss(128)
    span = jnp.log(largest / smallest)
    x = smallest * jnp.exp(span * (nodes + 1) / 2)
    growth = jnp.exp((max(sign, 0) - eta) * x) * -sign * jnp.expm1(-x)
    return (
        draws.compound(key, rate * tick.dt, tick.size, draw),
        variance,
        c * span / 2 * (growth * x**-alpha) @ weights,
    )
