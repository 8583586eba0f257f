"""Black's formula and its inverse.

Both work on the time value over discount x min(forward, strike). With x = |log(F/K)|, total
volatility v, d₁ = v/2 - x/v and d₂ = d₁ - v, that is c = Φ(d₁) - exp(x) Φ(d₂), between 0 and 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxjd._core.alerts import epsilon, note_precision, warn
from jaxjd._core.compiling import kept
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Numeric, as_real, broadcast_shape
from jaxjd._numerics import elementary, normal
from jaxjd.contracts.vanilla import European
from jaxjd.market.curve import Market

_STEPS = 3
_TILE = 2**15


def black(k: Array, total_vol: Array, kind: Array) -> Array:
    """The undiscounted price for a forward of 1 and log strike k."""
    moving = total_vol > 0
    v = jnp.where(moving, total_vol, 1.0)
    d1 = v / 2 - k / v
    value = kind * (ndtr(kind * d1) - jnp.exp(k) * ndtr(kind * (d1 - v)))
    return jnp.where(moving, value, jnp.maximum(-kind * jnp.expm1(k), 0))


def black_price(vol: Array, contract: European, market: Market) -> Array:
    """The Black-Scholes price at each option's own volatility."""
    forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
    k = jnp.log(contract.strike / forward)
    return discount * forward * black(k, vol * jnp.sqrt(contract.maturity), contract.kind)


def implied_vol(price: Numeric, contract: European, market: Market) -> Array:
    """The Black-Scholes volatility that gives each price.

    It is NaN for a price below the intrinsic value, or at or above the option's upper bound.
    Outside transformations, one warning counts those.
    """
    if not isinstance(contract, European):
        raise TypeError(f"implied_vol needs a European contract, not {type(contract).__name__}")
    note_precision()
    price = price if isinstance(price, jax.Array) else as_real(price, "price")
    vol, complete = _implied_vol(price, contract, market)
    if not is_traced(vol) and not complete:
        contract.check()
        market.check()
        c = np.asarray(time_value(price, contract, market)[0])
        missing = np.isnan(np.asarray(vol))
        low, high = (missing & (c < 0)).sum(), (missing & (c > 0)).sum()
        other = missing.sum() - low - high
        warn(
            f"{missing.sum()} of {missing.size} prices have no implied volatility and give NaN:"
            f" {low} too low (under the intrinsic value) and {high} too high"
            + (f"; {other} are NaN or expired" if other else "")
        )
    return vol


@kept
def _implied_vol(price: Array, contract: European, market: Market) -> tuple[Array, Array]:
    vol = quiet_implied_vol(price, contract, market)
    return vol, ~jnp.isnan(vol).any()


def quiet_implied_vol(price: Array, contract: European, market: Market) -> Array:
    """`implied_vol` for compiled code."""
    shapes = {name: x.shape for name, x, _ in (*contract.numbers(), *market.numbers())}
    broadcast_shape("implied_vol", {"price": price.shape, **shapes})
    valid = contract.valid() & market.valid() & (contract.maturity > 0)
    maturity = jnp.where(contract.maturity > 0, contract.maturity, 1.0)
    c, x = time_value(price, contract.sanitised(), market.sanitised())
    inside = valid & (c > 0) & (c < 1)
    vol = total_vol(jnp.where(inside, c, 0.1), x) / jnp.sqrt(maturity)
    return jnp.where(inside, vol, jnp.where(valid & (c == 0), 0.0, jnp.nan))


def time_value(price: Array, contract: European, market: Market) -> tuple[Array, Array]:
    """c and x. At the money either side's formula holds, so derivatives are right there too."""
    forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
    above = contract.strike >= forward
    low, high = (
        jnp.where(above, forward, contract.strike),
        jnp.where(above, contract.strike, forward),
    )
    in_the_money = above == (contract.kind < 0)
    c = (price / discount - jnp.where(in_the_money, high - low, 0)) / low
    # A price equal to its intrinsic value must not turn negative by rounding.
    rounded_away = in_the_money & (c < 0) & (c * low > -4 * epsilon() * high)
    return jnp.where(rounded_away, 0, c), _log1p((high - low) / low)


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    return elementary.log(1 + x) + (x - (jnp.maximum(1 + x, 1) - 1)) / (1 + x)


_log1p.defjvps(lambda dx, value, x: dx / (1 + x))


@jax.custom_jvp
def total_vol(c: Array, x: Array) -> Array:
    """The v that gives time value c."""
    c, x = jnp.broadcast_arrays(c, x)
    if c.size < 4 * _TILE or jax.default_backend() != "cpu":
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
