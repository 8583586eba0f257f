"""Zeros that mark a derivative as unknown, when added to a result."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.promotion import custom_jvp


@custom_jvp
def without_derivative(x: Array) -> Array:
    """0, with derivatives that are NaN in any direction that moves x. The first is 0 in the others."""
    return jnp.zeros_like(x)


@without_derivative.defjvp
def _mark(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A product with NaN would spoil the directions that leave x alone. Posing the test as a linear
    # solve lets JAX transpose it.
    marked = lambda _, tangent: jnp.where(tangent == 0, 0.0, jnp.nan)  # noqa: E731
    zero = without_derivative(*primals)
    first = lax.custom_linear_solve(lambda x: x, *tangents, marked, symmetric=True)
    # The second term is 0, and makes the higher derivatives NaN as well.
    return zero, first + zero * tangents[0]
