"""Draws of one side of a tempered stable process."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import gammainc, gammaln

from jaxjd._core.types import Floats
from jaxjd._numerics import draws
from jaxjd._numerics.zeros import change, relative_change, unknown_unless
from jaxjd.models.steps import Tick

_TAIL = 18.0  # Large tempered stable jumps are cut where their weight falls to exp(-18).
_NODES = 512  # In the table of speeds.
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
    For a derivative each jump moves so that as many lie beyond it as before.
    """
    true = _Law(c, eta, alpha + jnp.where(abs(alpha) < 1e-8, 1e-8 - lax.stop_gradient(alpha), 0))
    (c, eta, alpha), dt = lax.stop_gradient((true, tick.dt))
    largest = _TAIL / (eta - max(sign, 0))
    unit = (
        c * largest**-alpha / alpha
    )  # The rate of proposals above x is unit ((largest/x)^alpha - 1).
    rate = jnp.minimum(60 + 60 / tick.horizon, unit * jnp.expm1(25 * alpha))

    def size_at(rate_above: Array) -> Array:
        depth = jnp.log1p(jnp.where(c > 0, rate_above / unit, 0)) / alpha
        return largest * jnp.exp(-jnp.minimum(depth, 25))

    smallest = size_at(rate)
    speeds = _speeds(eta, alpha, smallest, largest)

    def between(key: Array, least: Array | float, most: Array) -> tuple[list[Array], Floats]:
        """Of the jumps whose rates of larger ones lie in this range: sums of sizes and speeds."""

        def draw(key: Array) -> list[Array]:
            first, second = random.split(key)
            x = size_at(least + (most - least) * draws.uniform(first, tick.size))
            is_kept = draws.uniform(second, tick.size) < jnp.exp(-eta * x)
            return [jnp.where(is_kept, one, 0) for one in (x, *speeds(x))]

        jumps = tick._replace(dt=dt).jumps(random.fold_in(key, 0), (most - least) * dt, kinds=2)
        return draws.compound(key, jumps.number, draw), jumps.log_weight

    # The largest are a kind of their own, since they may be rare when small ones are not.
    of_largest = jnp.minimum(unit * jnp.expm1(alpha * jnp.log(_TAIL / _LARGE)), rate)
    first, second = random.split(key)
    large, small = between(first, 0.0, of_largest), between(second, of_largest, rate)
    total, *summed = map(jnp.add, large[0], small[0])

    def moved(speeds: Sequence[Array] | Array) -> Array:
        in_rate = relative_change(true.c * tick.dt, speeds[0])
        return in_rate + change(true.eta, speeds[1]) + change(true.alpha, speeds[2])

    jump = total + moved(summed) + unknown_unless(c > 0, true.c)

    # The cut moves outward with the jumps, and those that it passes join the Brownian motion.
    at_cut = c * jnp.exp(-eta * smallest) * smallest ** (-1 - alpha)
    passed = moved(at_cut * speeds(smallest))
    variance = true.variance_below(smallest) + passed * smallest**2
    compensator = true.growth(sign, smallest, largest) - passed * jnp.expm1(sign * smallest)
    return Side(sign * jump, variance, compensator, large[1] + small[1])


class _Law(NamedTuple):
    """Jumps of size x come at the rate c exp(-eta x) / x^(1 + alpha)."""

    c: Array
    eta: Array
    alpha: Array

    def variance_below(self, size: Array) -> Array:
        c, eta, alpha = self
        return (
            c * jnp.exp(gammaln(2 - alpha)) * eta ** (alpha - 2) * gammainc(2 - alpha, eta * size)
        )

    def growth(self, sign: int, smallest: Array, largest: Array) -> Array:
        """The mean of exp(sign x) - 1 over the jumps of a year that lie between these."""
        nodes, weights = np.polynomial.legendre.leggauss(128)
        span = jnp.log(largest / smallest)
        x = smallest * jnp.exp(span * (nodes + 1) / 2)
        growth = jnp.exp((max(sign, 0) - self.eta) * x) * -sign * jnp.expm1(-x)
        return self.c * span / 2 * (growth * x**-self.alpha) @ weights


def _speeds(eta: Array, alpha: Array, smallest: Array, largest: Array) -> Callable[[Array], Array]:
    """How fast a jump moves with log c, eta and alpha: the slope of the rate beyond it, over its own."""
    step = jnp.log(largest / smallest) / (_NODES - 1)
    log_x = jnp.log(smallest) + step * np.arange(_NODES)
    x = jnp.exp(log_x)
    density = jnp.exp(-eta * x - alpha * (log_x - log_x.mean()))  # For each unit of log x.
    terms = step * density * jnp.stack([jnp.ones_like(x), -x, -log_x])
    table = (lax.cumsum(terms, 1, reverse=True) - terms / 2) / density

    def at(size: Array) -> Array:
        place = jnp.clip(jnp.nan_to_num(jnp.log(size / smallest) / step), 0, _NODES - 1.001)
        left = place.astype(int)
        return size * (table[:, left] + (place - left) * jnp.diff(table)[:, left])

    return at
