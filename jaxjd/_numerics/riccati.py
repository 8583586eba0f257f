"""The Riccati equation of a square-root process: B' = a B² - b B + c, with B(0) = 0."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementary
from jaxjd._numerics.fusion import add_up, materialize

_SERIES_RADIUS = 1e-4


@jax.jit
def solve(a: Array, b: Array, c: Array, t: Array) -> tuple[Array, Array]:
    """B(t) and its integral from 0 to t, for complex coefficients.

    With d = sqrt(b² - 4ac), the root r = (b - d) / 2a and φ = (1 - exp(-dt)) / d,

        B = c φ / (1 + a r φ),    ∫B = r t - log(1 + a r φ) / a.

    This arrangement keeps the principal logarithm continuous, and loses nothing as a goes to 0.
    """
    ratio, integral = _solve(a, cx.as_complex(b), cx.as_complex(c), t)
    return c * ratio, integral


def _closed_form(a: Array, b: Array, c: Array, t: Array) -> tuple[Array, Array]:
    """B / c, and the integral of B."""
    ac = cx.times(a, c)
    discriminant = b * b - cx.scale(ac, 4)
    # Near b = d = 0 the closed form is 0/0 and its square root has no derivative.
    short = (cx.abs2(b) ** 2 + cx.abs2(discriminant)) * t**4 < _SERIES_RADIUS**4
    d = lax.complex(*cx.stored_parts(cx.sqrt(jnp.where(short, 1, discriminant))))
    aligned = b.real * d.real + b.imag * d.imag >= 0  # So b + d does not cancel.
    root = jnp.where(aligned, c + c, b - d) * cx.reciprocal(jnp.where(aligned, b + d, a + a))
    (fading, fading_less_1), inverse = cx.exp_and_expm1(cx.scale(d, -t)), cx.reciprocal(d)
    phi, root = materialize((-fading_less_1 * inverse, root))
    # Where d is near -b, 1 + a r φ cancels down to exp(-dt) + c φ / r.
    rest = c * phi * cx.reciprocal(jnp.where(aligned, 1, root))
    y = root * phi
    ay = cx.times(a, y)
    ay, whole = materialize((ay, jnp.where(aligned, 1 + ay, fading + rest)))
    loading, integral = phi * cx.reciprocal(whole), cx.scale(root, t) - y * cx.logrel(ay, whole)

    first, second = cx.scale(b, t), cx.scale(b * b + ac + ac, t * t)
    loading_series = 1 - cx.scale(first, 1 / 2) + cx.scale(second, 1 / 6)
    integral_series = 1 / 2 - cx.scale(first, 1 / 6) + cx.scale(second, 1 / 24)
    return (
        jnp.where(short, cx.scale(loading_series, t), loading),
        jnp.where(short, c * cx.scale(integral_series, t * t), integral),
    )


_solve = custom_jvp(_closed_form)


def _slopes(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """One pass for each coefficient that moves, however many parameters move it."""
    moving = [n for n, tangent in enumerate(tangents[:3]) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*moved: Array) -> tuple[Array, Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return _closed_form(*(replaced.get(n, x) for n, x in enumerate(primals)))

    def along(unit: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        point = [primals[n] for n in moving]
        return jax.jvp(of_moving, point, [jnp.full_like(x, unit[n]) for n, x in enumerate(point)])

    if moving:
        values, partials = materialize(jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving))))
        changes = [[cx.times(tangents[n], x[i]) for i, n in enumerate(moving)] for x in partials]
    else:
        values, changes = materialize(_closed_form(*primals)), [[], []]
    if not isinstance(tangents[3], SymbolicZero):  # The equation itself gives the slopes in time.
        (a, b, c, _), ratio = primals, values[0]
        changes[0].append(cx.times(tangents[3], (cx.times(a, c * ratio) - b) * ratio + 1))
        changes[1].append(cx.times(tangents[3], c * ratio))
    return values, (add_up(changes[0]), add_up(changes[1]))


_solve.defjvp(_slopes, symbolic_zeros=True)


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


def from_value(a: Array, b: Array, c: Array, w: Array) -> tuple[Array, Array, Array]:
    """The coefficients of the equation for B - w, where B starts at w."""
    return a, b - 2 * a * w, (a * w - b) * w + c


@jax.jit
def solve_from(a: Array, b: Array, c: Array, w: Array, t: Array) -> tuple[Array, Array]:
    """B(t) and its integral, for B(0) = w. B(t) is a Möbius function of w, which may be huge."""
    ratio, integral = _solve(a, cx.as_complex(b), cx.as_complex(c), t)
    pull, fading = cx.times(a, w * ratio), cx.exp(2 * a * integral - b * t)
    return c * ratio + w * fading * cx.reciprocal(1 - pull), integral + w * ratio * cx.logrel(-pull)
