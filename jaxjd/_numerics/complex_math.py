"""Complex functions assembled from real parts, so that they vectorise, with exact derivatives.

Branches are the principal ones. Moduli must lie between 1e-150 and 1e150 in float64, or be zero.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Numeric
from jaxjd._numerics import elementary
from jaxjd._numerics.elementary import polynomial
from jaxjd._numerics.fusion import materialize

# Below this modulus a quotient that tends to 0/0 takes its series, which keeps derivatives exact.
_SERIES_RADIUS = 2e-4


def as_complex(z: Numeric) -> Array:
    """`z` as a complex array of the working precision."""
    return jnp.asarray(z, dtype=complex)


def abs2(z: Array) -> Array:
    """|z|²."""
    return z.real**2 + z.imag**2


def stored_parts(z: Array) -> tuple[Array, Array]:
    """The real and imaginary parts, stored apart. A loop that reads only one may then vectorise."""
    return materialize((z.real, z.imag))


def scale(z: Array, factor: ArrayLike) -> Array:
    """z times a real factor, in two multiplications."""
    return lax.complex(z.real * factor, z.imag * factor)


def times(factor: ArrayLike, z: Array) -> Array:
    """factor z, sparing the work that JAX spends on a real factor's zero imaginary part."""
    return z * factor if jnp.iscomplexobj(factor) else scale(z, factor)


@custom_jvp
def reciprocal(z: Array) -> Array:
    """1 / z."""
    return scale(jnp.conj(z), 1 / abs2(z))


@custom_jvp
def exp(z: Array) -> Array:
    """exp(z)."""
    sine, cosine = elementary.sincos(z.imag)
    return scale(lax.complex(cosine, sine), jnp.exp(z.real))


@custom_jvp
def exp_and_expm1(z: Array) -> tuple[Array, Array]:
    """exp(z), and exp(z) - 1 without cancellation near 0."""
    sine, cosine = elementary.sincos(z.imag / 2)
    modulus = jnp.exp(z.real)
    lost, height = 2 * modulus * sine**2, 2 * modulus * sine * cosine
    return lax.complex(modulus - lost, height), lax.complex(jnp.expm1(z.real) - lost, height)


def expm1(z: Array) -> Array:
    """exp(z) - 1, without cancellation near 0."""
    return exp_and_expm1(z)[1]


@custom_jvp
def log(z: Array) -> Array:
    """log(z)."""
    return lax.complex(elementary.log(abs2(z)) / 2, elementary.arctan2(z.imag, z.real))


def log1p(z: Array) -> Array:
    """log(1 + z), without cancellation near 0."""
    return _log_of_whole(z, 1 + z)


@custom_jvp
def _log_of_whole(z: Array, whole: Array) -> Array:
    x, y = z.real, z.imag
    square = abs2(whole)
    # What rounding took from |1 + z|², restored to first order.
    lost = jnp.where(abs2(z) < 0.25, (x * (2 + x) + y**2 - (square - 1)) / square, 0.0)
    return lax.complex(
        (elementary.log(square) + lost) / 2, elementary.arctan2(whole.imag, whole.real)
    )


@custom_jvp
def sqrt(z: Array) -> Array:
    """The square root whose real part is not negative."""
    x, y = z.real, z.imag
    large = jnp.sqrt((jnp.sqrt(abs2(z)) + abs(x)) / 2)
    small = abs(y) / jnp.where(large == 0, 1.0, 2 * large)
    return lax.complex(
        jnp.where(x >= 0, large, small), jnp.copysign(jnp.where(x >= 0, small, large), y)
    )


reciprocal.defjvps(lambda dz, value, z: -(value * value) * dz)
exp.defjvps(lambda dz, value, z: value * dz)
log.defjvps(lambda dz, value, z: reciprocal(z) * dz)
sqrt.defjvps(lambda dz, value, z: scale(reciprocal(value), 0.5) * dz)


# These two rules store the value, or XLA would sum its series again for each column of a Jacobian.
@exp_and_expm1.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    values = materialize(exp_and_expm1(*primals))
    return values, (values[0] * tangents[0],) * 2


@_log_of_whole.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return materialize(_log_of_whole(*primals)), reciprocal(primals[1]) * tangents[1]


@jax.jit
def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z, smooth through 0."""
    near = abs2(z) < _SERIES_RADIUS**2
    series = polynomial([1 / math.factorial(n + 1) for n in range(4)], jnp.where(near, z, 0))
    z = jnp.where(near, 1, z)
    return jnp.where(near, series, expm1(z) * reciprocal(z))


@jax.jit
def logrel(z: Array, whole: Array | None = None) -> Array:
    """log(1 + z) / z, smooth through 0. `whole` is 1 + z, where that is known more exactly."""
    near = abs2(z) < _SERIES_RADIUS**2
    series = polynomial([(-1) ** n / (n + 1) for n in range(4)], jnp.where(near, z, 0))
    z, whole = jnp.where(near, 1, z), jnp.where(near, 2, 1 + z if whole is None else whole)
    # Stored, or the loop that reads it grows so costly that XLA shares it out among threads.
    return jnp.where(near, series, materialize(_log_of_whole(z, whole)) * reciprocal(z))
