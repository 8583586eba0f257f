"""The Riccati equation of a square-root process: B' = a B² - b B + c, with B(0) = 0."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd.numerics import complex_math as cx
from jaxjd.numerics import elementary

_SERIES_RADIUS = 0.1
_SERIES_TERMS = 9


@jax.jit
def solve(a: Array, b: Array, c: Array, t: Array) -> tuple[Array, Array]:
    """B(t) and its integral from 0 to t, for complex coefficients.

    With d = sqrt(b² - 4ac), the root r = (b - d) / 2a and φ = (1 - exp(-dt)) / d,

        B = c φ / (1 + a r φ),    ∫B = r t - log(1 + a r φ) / a.

    This arrangement keeps the principal logarithm continuous, and loses nothing as a goes to 0.
    """
    b, c = cx.as_complex(b), cx.as_complex(c)
    discriminant = b * b - 4 * a * c
    # Near b = d = 0 the closed form is 0/0 and its square root has no derivative.
    short = jnp.maximum(cx.abs2(b) ** 2, cx.abs2(discriminant)) * t**4 < _SERIES_RADIUS**4
    q, dq = _series(jnp.where(short, b * t, 0), jnp.where(short, a * c * t**2, 0))

    d = cx.sqrt(jnp.where(short, 1, discriminant))
    aligned = short | (b.real * d.real + b.imag * d.imag >= 0)  # So b + d does not cancel.
    root = jnp.where(aligned, 2 * c, b - d) * cx.reciprocal(
        jnp.where(short, 1, jnp.where(aligned, b + d, 2 * a))
    )
    phi = t * jnp.where(short, dq, cx.exprel(-d * t))
    y = jnp.where(short, -c * q * t**2, root * phi)
    integral = jnp.where(short, 0, root * t) - y * cx.logrel(a * y)
    return c * phi * cx.reciprocal(1 + a * y), integral


def _series(b: Array, ac: Array) -> tuple[Array, Array]:
    """q(1) and q'(1), where q'' + b q' + ac q = 1 from rest. Then B = c q' / (1 - ac q)."""
    previous, term = 0.0, 1.0  # Successive derivatives of q at 0.
    q, dq, factorial = 0.5, 1.0, 2.0
    for n in range(3, 2 + _SERIES_TERMS):
        previous, term = term, -b * term - ac * previous
        dq = dq + term * (1 / factorial)
        factorial *= n
        q = q + term * (1 / factorial)
    return q, dq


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
