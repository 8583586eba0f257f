"""Chebyshev's polynomials, and integrals from a function's values at his points."""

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


def basis(x: Array, count: int) -> Array:
    """Tₙ(x) for n below `count`, along a first axis."""

    def higher(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return lax.scan(higher, (jnp.ones_like(x), x), length=count)[1]


def evaluate(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[n] Tₙ(x), by Clenshaw's recurrence."""

    def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

    zero = jnp.zeros_like(x)
    last, before = lax.scan(lower, (zero, zero), coefficients, reverse=True)[0]
    return last - x * before
