"""Black's formula and its inverse.

Both work on the time value over discount x min(forward, strike). With x = |log(F/K)|, total
volatility v, d₁ = v/2 - x/v and d₂ = d₁ - v, that is c = Φ(d₁) - exp(x) Φ(d₂), between 0 and 1.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxjd._core.devices import on_accelerator
from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import elementary, normal

_STEPS = 3
_TILE = 2**15


def black(k: Array, total_vol: Array, kind: Array) -> Array:
    """The undiscounted price for a forward of 1 and log strike k."""
    moving = total_vol > 0
    v = jnp.where(moving, total_vol, 1.0)
    d1 = v / 2 - k / v
    value = kind * (ndtr(kind * d1) - jnp.exp(k) * ndtr(kind * (d1 - v)))
    return jnp.where(moving, value, jnp.maximum(-kind * jnp.expm1(k), 0))


@custom_jvp
def total_vol(c: Array, x: Array) -> Array:
    """The v that gives time value c."""
    c, x = jnp.broadcast_arrays(c, x)
    if c.size < 4 * _TILE or on_accelerator():
        return _solve(c, x)
    # In tiles, the twenty or so passes stay in the cache.
    tiles = [jnp.pad(a.ravel(), (0, -c.size % _TILE)).reshape(-1, _TILE) for a in (c, x)]
    return lax.map(lambda tile: _solve(*tile), tiles).ravel()[: c.size].reshape(c.shape)


def _solve(c: Array, x: Array) -> Array:
    """Householder's third-order steps on a logarithm.

    The logarithm is of c, or of 1 - c above one half. Each is φ(d₁) times two Mills ratios, so
    nothing underflows. The start is the lower bound of Choi, Huh and Su, "Tighter 'uniform bounds
    for Black-Scholes implied volatility' and the applications to root-finding".
    """
    growth, upper = jnp.expm1(x), c > 0.5
    spread = 2 * c + growth
    p, complement = c * (c + growth + 1) / spread, (1 - c) * (c + growth) / spread
    d1 = normal.rough_quantile(
        (2 * c * c + growth * (2 * c - 1)) / spread, elementary.log(4 * p * complement)
    )
    root = jnp.sqrt(d1 * d1 + 2 * x)
    start = jnp.where(d1 > 0, d1 + root, 2 * x / (root - d1))
    log_target = elementary.log(jnp.where(upper, 1 - c, c)) + normal.LOG_ROOT_TWO_PI

    def improve(_: int, v: Array) -> Array:
        inverse = 1 / v
        d1 = v / 2 - x * inverse
        near, far = normal.mills(abs(d1)), normal.mills(v - d1)
        whole = jnp.exp(jnp.minimum(d1 * d1 / 2, 80) + normal.LOG_ROOT_TWO_PI)  # 1 / φ(d₁)
        below = jnp.where(d1 <= 0, near, whole - near) - far  # c / φ(d₁)
        above = jnp.where(d1 >= 0, near, whole - near) + far  # (1 - c) / φ(d₁)
        ratio = jnp.where(upper, above, below)
        miss = elementary.log(ratio) - log_target - d1 * d1 / 2
        run = jnp.where(upper, -ratio, ratio)  # 1 / the logarithm's slope
        newton = -miss * run
        # Derivatives of log vega, then the logarithm's second and third over its first, each
        # multiplied by its power of Newton's step.
        bend = newton * d1 * (d1 - v) * inverse
        twist = -(newton**2) * (3 * (x * inverse * inverse) ** 2 + 0.25)
        second = bend + miss
        third = bend * bend + twist + 3 * bend * miss + 2 * miss * miss
        return v + newton * (1 + second / 2) / (1 + second + third / 6)

    return lax.fori_loop(0, _STEPS, improve, start)


@total_vol.defjvp
def _implicit_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """From dc = φ(d₁) dv - exp(x) Φ(d₂) dx."""
    (c, x), (dc, dx) = primals, tangents
    v = total_vol(c, x)
    d1 = v / 2 - x / v
    return v, dc / normal.density(d1) + normal.mills(v - d1) * dx
