"""Integrals from -1 to any point, from a function's values at Chebyshev's points."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev


def points(count: int) -> np.ndarray:
    """Rising, and strictly inside (-1, 1)."""
    return chebyshev.chebpts1(count)


@functools.cache
def to_integral(count: int) -> np.ndarray:
    """The matrix from the values at `points` to the coefficients of their integral."""
    to_series = chebyshev.chebvander(points(count), count - 1).T * 2 / count
    to_series[0] /= 2
    return chebyshev.chebint(to_series, lbnd=-1)


def evaluate(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[n] Tₙ(x), by Clenshaw's recurrence."""

    def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

    zero = jnp.zeros_like(x)
    last, before = lax.scan(lower, (zero, zero), coefficients, reverse=True)[0]
    return last - x * before
