"""Zeros that carry only a derivative, or mark it as unknown, when added to a result."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Floats


def _zeros_like(x: Array) -> Array:
    """With x's batch under `vmap`, which JAX requires of a result whose tangent has it."""
    return jnp.where(False, x, 0)


@custom_jvp
def without_derivative(x: Array) -> Array:
    """0, with derivatives that are NaN in any direction that moves x. The first is 0 in the others."""
    return _zeros_like(x)


@without_derivative.defjvp
def _mark(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A product with NaN would spoil the directions that leave x alone. Posing the test as a linear
    # solve lets JAX transpose it.
    marked = lambda _, tangent: jnp.where(tangent == 0, 0.0, jnp.nan)  # noqa: E731
    zero = without_derivative(*primals)
    first = lax.custom_linear_solve(lambda x: x, *tangents, marked, symmetric=True)
    # The second term is 0, and makes the higher derivatives NaN as well.
    return zero, first + zero * tangents[0]


def unknown_unless(holds: Array, x: Array) -> Array:
    """0. Where the condition fails, its derivative in x is NaN."""
    return without_derivative(jnp.where(holds, 0.0, x))


@custom_jvp
def change(x: Array, slope: Floats = 1.0) -> Array:
    """0, with the first derivatives of slope times x. Neither is worked out unless those are wanted."""
    return _zeros_like(x * slope)


@change.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, slope = primals
    return change(x, slope), (slope + without_derivative(x)) * tangents[0]


def relative_change(x: Array, slope: Floats = 1.0) -> Array:
    """The same for slope times log x. At x = 0 it has none."""
    return change(x, lax.stop_gradient(slope / jnp.where(x == 0, jnp.inf, x)))
