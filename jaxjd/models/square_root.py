"""Andersen's (2008) quadratic-exponential scheme, with its martingale correction."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, random

from jaxjd._core.alerts import in_float32
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import normal
from jaxjd._numerics.elementary import root
from jaxjd._numerics.fusion import materialize
from jaxjd.models.steps import Move, Tick


class Reverting(Protocol):
    """dv = kappa (theta - v) dt + xi √v dW."""

    @property
    def kappa(self) -> Array: ...
    @property
    def theta(self) -> Array: ...
    @property
    def xi(self) -> Array: ...


class VarianceStep(NamedTuple):
    """The next variance, and the integral up to it."""

    end: Array
    integral: Array
    martingale: Array
    """The log of a factor with mean 1: the correlated part of the price's move."""


def variance_step(
    process: Reverting, z: Array, v: Array, dt: Array, rho: Floats = 0.0
) -> VarianceStep:
    """Matches two moments, from normal draws z. Deviations are kept over xi, so xi = 0 loses nothing.

    A derivative keeps each path in its branch. Both match the moments, so that is as good a scheme.
    """
    kappa, theta, xi = process.kappa, process.theta, process.xi
    fading = jnp.exp(-kappa * dt)
    span = jnp.where(kappa > 0, -jnp.expm1(-kappa * dt) / jnp.where(kappa > 0, kappa, 1), dt)
    mean = v * fading + kappa * theta * span + (1e-15 if in_float32() else 1e-100)
    dispersion = span * (v * fading + kappa * theta * span / 2) / mean**2
    psi = xi**2 * dispersion
    loading = rho * (1 + kappa * dt / 2) - xi * rho**2 * dt / 4
    quadratic = psi <= 1.5

    # A squared normal, mean (1 + cZ)² / (1 + c²), for a variance well away from 0.
    room = 2 - jnp.minimum(psi, 1.5)
    c_over_xi = root(dispersion / (room + jnp.sqrt(2 * room)))
    c = xi * c_over_xi
    scale = mean * c_over_xi / (1 + c**2)
    p = loading * scale
    squared = scale * (2 * z + c * (z**2 - 1))

    # Else an atom at 0 and an exponential tail.
    alive, safe_xi = 2 / (psi + 1), jnp.where(quadratic, 1, xi)
    size, a = mean / alive, loading / safe_xi
    tail = size * jnp.maximum(_log1p(alive / normal.cdf(-z) - 1), 0)

    # Each branch's log mean has one logarithm, which they share.
    log = _log1p(jnp.where(quadratic, -2 * p * c, a * mean / (1 - a * size)))
    log_mean = jnp.where(quadratic, 2 * p**2 / (1 - 2 * p * c) - log / 2 - p * c, log - a * mean)
    deviation, log_mean = materialize(
        (jnp.where(quadratic, squared, (tail - mean) / safe_xi), log_mean)
    )
    end = jnp.maximum(mean + xi * deviation, 0)
    return VarianceStep(end, (v + end) * dt / 2, loading * deviation - log_mean)


@custom_jvp
def _log1p(x: Array) -> Array:
    """XLA's own does not vectorise."""
    return cx.log1p(x + 0j).real + jnp.where(x > -1, 0, jnp.nan)


_log1p.defjvps(lambda dx, _, x: dx / (1 + x))


def heston_step(
    process: Reverting, rho: Array, key: Array, v: Array, tick: Tick, leverage: Floats = 1.0
) -> tuple[Array, Move]:
    """The next variance, and the move of a price with volatility `leverage` √v and correlation `rho`."""
    first, second = random.split(key)
    step = variance_step(process, tick.normal(first, 1), v, tick.dt, leverage * rho)
    # A variance that starts at 0 has about this integral at least. Nearer 0 its root's slope is wild.
    least = process.kappa * process.theta * tick.dt**2 / 6
    own = leverage**2 * (1 - rho**2) * jnp.maximum(step.integral, least)
    move, variance = (
        step.martingale - own / 2 + root(own) * tick.normal(second),
        leverage**2 * step.integral,
    )
    return step.end, Move(move, variance, 0.0, leverage * rho * process.xi * tick.dt * variance)


def pace(process: Reverting, v0: Array) -> Array:
    """About how many times a year the variance forgets its level, by its pull or by its noise."""
    return jnp.max(process.kappa + 2 * process.xi**2 / (v0 + process.theta + 1e-4))
