"""A grid's nodes in the variance, and the generator along them by differences of fourth order."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import interpolation
from jaxjd.models.levered import stepped
from jaxjd.models.steps import LognormalVolatility, Variance, VariancePieces


class VarianceAxis(NamedTuple):
    variances: Array
    today: Array
    """The weights that interpolate to today's variance."""
    along: Array
    """The variance's own generator."""
    mixed: Array
    """What multiplies L S ∂/∂S. These two have a first axis for the model's pieces."""

    @classmethod
    def of(cls, law: Variance, maturity: Array, size: int) -> "VarianceAxis":
        if isinstance(law, VariancePieces):
            return _square_root(law, maturity, size)
        if isinstance(law, LognormalVolatility):
            return _lognormal(law, maturity, size)
        return cls(jnp.ones(1), jnp.ones(1), jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1)))


@functools.cache
def _differences(size: int) -> tuple[np.ndarray, np.ndarray]:
    """First and second derivatives on unit steps, from five points, or three at the far end."""
    first, second = np.zeros((2, size, size))
    for row in range(size):
        width = 5 if row < size - 2 else 3
        columns = np.arange(width) + min(max(row - width // 2, 0), size - width)
        powers = np.linalg.inv(np.vander(columns - row, increasing=True))
        first[row, columns], second[row, columns] = powers[1], 2 * powers[2]
    return first, second


def _on_sinh(scale: Array, angle: Array, step: Array) -> tuple[Array, Array]:
    """The two derivatives in scale sinh(angle), for angles a `step` apart."""
    first, second = _differences(len(angle))
    speed = scale * step * jnp.cosh(angle)[:, None]
    return first / speed, (second - step * jnp.tanh(angle)[:, None] * first) / speed**2


def _weights(place: Array, size: int) -> Array:
    index, weights = interpolation.stencil(place, size)
    return weights @ (index[:, None] == jnp.arange(size))


def _square_root(law: VariancePieces, maturity: Array, size: int) -> VarianceAxis:
    detached, years = lax.stop_gradient((law, maturity))
    span = years / (1 + detached.kappa * years / 1.5)  # About (1 - exp(-kappa T)) / kappa.
    v0, theta, is_met = detached.v0, detached.theta, detached.opens < years
    means = v0 + (theta - v0) * jnp.minimum(detached.kappa * span, 1)
    level = jnp.maximum(v0, (is_met * means).max()) + 1e-5
    highest = 1.3 * (jnp.sqrt(level) + 2.2 * (is_met * detached.xi * jnp.sqrt(span)).max()) ** 2
    scale = level / 3
    step = jnp.arcsinh(highest / scale) / (size - 1)
    angle = step * jnp.arange(size)
    v, (first, second) = scale * jnp.sinh(angle), _on_sinh(scale, angle, step)
    # At the top the drift points inward, and nothing diffuses.
    noisy = (v * (np.arange(size) < size - 1))[:, None]
    kappa, theta, xi, rho = (x[:, None, None] for x in (law.kappa, law.theta, law.xi, law.rho))
    along = xi**2 / 2 * noisy * second + kappa * (theta - v[:, None]) * first
    today = _weights(jnp.arcsinh(law.v0 / scale) / step, size)
    return VarianceAxis(v, today, along, rho * xi * noisy * first)


def _lognormal(law: LognormalVolatility, maturity: Array, size: int) -> VarianceAxis:
    """In u = log(σ / alpha), for which du = nu dZ - nu² dt / 2. At both ends σ stays put."""
    spread = stepped(law.nu * jnp.sqrt(maturity) + 0.02)
    scale, ends = 1.5 * spread, (-4 * spread - spread**2 / 2, 4.5 * spread)
    low, high = (jnp.arcsinh(jnp.clip(end, -9, 7) / scale) for end in ends)
    angle, step = jnp.linspace(low, high, size), (high - low) / (size - 1)
    inner = (np.arange(size) % (size - 1) > 0)[:, None]
    first, second = (inner * x for x in _on_sinh(scale, angle, step))
    sigma = law.alpha * jnp.exp(scale * jnp.sinh(angle))
    along, mixed = law.nu**2 / 2 * (second - first), law.rho * law.nu * sigma[:, None] * first
    return VarianceAxis(sigma**2, _weights(-low / step, size), along[None], mixed[None])
