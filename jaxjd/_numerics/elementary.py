"""Real sine, cosine, logarithm and arctangent that vectorise on a CPU.

XLA calls the C library once per element for these in float64, which also keeps the loop around them
scalar. The series below are plain arithmetic and good to a few ulp. Other devices and float32 use
XLA's own functions.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching

from jaxjd._numerics.platforms import by_platform

# π/2 in three pieces. The first two have short mantissas, so their multiples are exact.
_HALF_PI = (1.5707963109016418, 1.5893254712295857e-08, 6.123233995736766e-17)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_ARCTANH = [1 / (2 * n + 1) for n in range(11)]


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ coefficients[n] xⁿ, by Horner's rule."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _on_cpu_instead_of(
    native: Callable[..., Any], results: int = 1
) -> Callable[..., Callable[..., Any]]:
    def decorate(series: Callable[..., Any]) -> Callable[..., Any]:
        def listed(function: Callable[..., Any]) -> Callable[..., list[Array]]:
            return lambda *args: jax.tree.leaves(function(*args))

        def batched(_: object, args: Sequence[Array], axes: Sequence[int | None]) -> Any:
            if len(set(axes)) == 1:
                return primitive.bind(*args), [axes[0]] * results
            return batched(_, jax.vmap(lambda *args: args, tuple(axes))(*args), [0])

        def with_tangents(args: Sequence[Array], changes: Sequence[Array]) -> Any:
            changes = [*map(ad.instantiate_zeros, changes)]
            return primitive.bind(*args), jax.jvp(listed(native), [*args], changes)[1]

        name = f"series_{series.__name__}"
        primitive = by_platform(
            name, listed(jax.jit(series)), listed(native), lambda x, *_: [x] * results
        )
        batching.fancy_primitive_batchers[primitive] = batched
        ad.primitive_jvps[primitive] = with_tangents

        @wraps(series)
        def dispatch(*args: Array) -> Any:
            if jnp.result_type(*args) != jnp.float64:
                return native(*args)
            found = primitive.bind(*jnp.broadcast_arrays(*args))
            return found[0] if results == 1 else tuple(found)

        return dispatch

    return decorate


@_on_cpu_instead_of(lambda x: (jnp.sin(x), jnp.cos(x)), results=2)
def sincos(x: Array) -> tuple[Array, Array]:
    """Sine and cosine. Beyond 1e8 the error grows to that of rounding `x` itself."""
    turns = lax.floor(x * (2 / math.pi) + 0.5)
    r = x - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2]
    r = lax.clamp(-1.0, r, 1.0)  # Bounded even where x has no digits left below π.
    sine, cosine = r * polynomial(_SINE, r * r), polynomial(_COSINE, r * r)
    quadrant = turns - 4 * lax.floor(turns / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    sine, cosine = lax.select(odd, cosine, sine), lax.select(odd, -sine, cosine)
    return lax.select(quadrant < 2, sine, -sine), lax.select(quadrant < 2, cosine, -cosine)


@_on_cpu_instead_of(jnp.log)
def log(x: Array) -> Array:
    """The natural logarithm: with x = 2ⁿ m and m near 1, n log 2 + 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    n = (bits - 0x3FE6A09E667F3BCD) >> 52  # The bits of 1/√2, so that m is within √2 of 1.
    m = lax.bitcast_convert_type(bits - (n << 52), jnp.float64)
    z = (m - 1) / (m + 1)
    value = n.astype(jnp.int32) * math.log(2) + 2 * z * polynomial(_ARCTANH, z * z)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


@_on_cpu_instead_of(jnp.arctan2)
def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y), by a series about the nearest multiple of π/8."""
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    first = small < math.tan(math.pi / 16) * large
    second = small < math.tan(3 * math.pi / 16) * large
    centre = jnp.where(first, 0.0, jnp.where(second, math.pi / 8, math.pi / 4))
    slope = jnp.where(first, 0.0, jnp.where(second, math.tan(math.pi / 8), 1.0))
    t = (small - slope * large) / (large + slope * small)
    angle = jnp.where(large == 0, 0.0, centre + t * polynomial(_ARCTANH, -t * t))
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


def root(x: Array) -> Array:
    """√x, with a slope of 0 at 0. An infinite one would turn a whole gradient into NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
