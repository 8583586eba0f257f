"""The Riccati equation of a square-root process: B' = a B² - b B + c, with B(0) = 0."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementary
from jaxjd._numerics.fusion import once

_SERIES_RADIUS = 1e-4


@jax.jit
def solve(a: Array, b: Array, c: Array, t: Array) -> tuple[Array, Array]:
    """B(t) and its integral from 0 to t, for complex coefficients.

    With d = sqrt(b² - 4ac), the root r = (b - d) / 2a and φ = (1 - exp(-dt)) / d,

        B = c φ / (1 + a r φ),    ∫B = r t - log(1 + a r φ) / a.

    This arrangement keeps the principal logarithm continuous, and loses nothing as a goes to 0.
    """
    b, c = cx.as_complex(b), cx.as_complex(c)
    ac = cx.times(a, c)
    discriminant = b * b - cx.scale(ac, 4)
    # Near b = d = 0 the closed form is 0/0 and its square root has no derivative.
    short = (cx.abs2(b) ** 2 + cx.abs2(discriminant)) * t**4 < _SERIES_RADIUS**4
    d = once(cx.sqrt(jnp.where(short, 1, discriminant)))
    aligned = b.real * d.real + b.imag * d.imag >= 0  # So b + d does not cancel.
    root = jnp.where(aligned, c + c, b - d) * cx.reciprocal(jnp.where(aligned, b + d, a + a))
    root, phi = once((root, -cx.expm1(cx.scale(d, -t)) * cx.reciprocal(d)))
    y = root * phi
    ay = cx.times(a, y)
    loading, integral = phi * cx.reciprocal(1 + ay), cx.scale(root, t) - y * cx.logrel(ay)

    first, second = cx.scale(b, t), cx.scale(b * b + ac + ac, t * t)
    loading_series = 1 - cx.scale(first, 1 / 2) + cx.scale(second, 1 / 6)
    integral_series = 1 / 2 - cx.scale(first, 1 / 6) + cx.scale(second, 1 / 24)
    return (
        c * jnp.where(short, cx.scale(loading_series, t), loading),
        jnp.where(short, c * cx.scale(integral_series, t * t), integral),
    )


def is_finite(a: Array, b: Array, c: Array, t: Array) -> Array:
    """Whether B stays finite up to t, for real coefficients (Andersen and Piterbarg 2007).

    B explodes at the first zero of d cosh(dt/2) + b sinh(dt/2).
    """
    discriminant = b * b - 4 * a * c
    half = jnp.sqrt(abs(discriminant)) * t / 2
    sine, cosine = elementary.sincos(half)
    oscillating = (half < jnp.pi) & (half * cosine + b * t / 2 * sine > 0)
    # d coth(dt/2) > -b, with d + b written so that it does not cancel.
    growing = 4 * a * c * (t / 2) ** 2 * jnp.expm1(2 * half) < 2 * half * (half - b * t / 2)
    finite = jnp.where(discriminant < 0, oscillating, (b >= 0) | growing)
    return (a * c <= 0) | jnp.where(half == 0, 1 + b * t / 2 > 0, finite)
