"""Andersen's (2008) quadratic-exponential scheme, with its martingale correction."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, random
from jax.scipy.special import ndtr

from jaxjd.models.steps import Move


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
    process: Reverting, key: Array, v: Array, dt: Array, rho: Array | float = 0.0
) -> VarianceStep:
    """Matches two moments. Deviations are kept over xi, so that xi = 0 loses nothing."""
    kappa, theta, xi = process.kappa, process.theta, process.xi
    fading = jnp.exp(-kappa * dt)
    span = jnp.where(kappa > 0, -jnp.expm1(-kappa * dt) / jnp.where(kappa > 0, kappa, 1), dt)
    mean = v * fading + kappa * theta * span + 1e-100
    dispersion = span * (v * fading + kappa * theta * span / 2) / mean**2
    psi, z = xi**2 * dispersion, random.normal(key, v.shape)
    loading = rho * (1 + kappa * dt / 2) - xi * rho**2 * dt / 4
    quadratic = psi <= 1.5

    # A squared normal, mean (1 + cZ)² / (1 + c²), for a variance well away from 0.
    room = 2 - jnp.minimum(psi, 1.5)
    c_over_xi = jnp.sqrt(dispersion / (room + jnp.sqrt(2 * room)))
    c = xi * c_over_xi
    scale = mean * c_over_xi / (1 + c**2)
    p = loading * scale
    squared = (
        scale * (2 * z + c * (z**2 - 1)),
        2 * p**2 / (1 - 2 * p * c) - jnp.log1p(-2 * p * c) / 2 - p * c,
    )

    # Else an atom at 0 and an exponential tail.
    alive, safe_xi = 2 / (psi + 1), jnp.where(quadratic, 1, xi)
    size, a = mean / alive, loading / safe_xi
    tail = size * jnp.maximum(jnp.log(alive / ndtr(-z)), 0)
    mixed = (tail - mean) / safe_xi, jnp.log1p(a * mean / (1 - a * size)) - a * mean

    deviation, log_mean = (jnp.where(quadratic, x, y) for x, y in zip(squared, mixed, strict=True))
    end = jnp.maximum(mean + xi * deviation, 0)
    return VarianceStep(end, (v + end) * dt / 2, loading * deviation - log_mean)


def heston_step(
    process: Reverting, rho: Array, key: Array, v: Array, dt: Array
) -> tuple[Array, Move]:
    """The next variance, and the move of a price whose correlation with it is `rho`."""
    first, second = random.split(key)
    step = variance_step(process, first, v, dt, rho)
    own = (1 - rho**2) * step.integral
    move = step.martingale - own / 2 + jnp.sqrt(own) * random.normal(second, v.shape)
    return step.end, Move(move, step.integral, 0.0)
