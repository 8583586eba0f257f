"""From a European's volatility to its price, and back."""

import jax.numpy as jnp
from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.records import broadcast_shape
from jaxjd._numerics import elementary
from jaxjd.contracts.vanilla import European
from jaxjd.market.black import black, total_vol
from jaxjd.market.market import Market


def black_price(vol: Array, contract: European, market: Market) -> Array:
    """The Black-Scholes price at each option's own volatility."""
    forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
    k = jnp.log(contract.strike / forward)
    return discount * forward * black(k, vol * jnp.sqrt(contract.maturity), contract.kind)


def quiet_implied_vol(price: Array, contract: European, market: Market) -> Array:
    """`implied_vol` for compiled code."""
    shapes = {name: x.shape for name, x, _ in (*contract.numbers(), *market.numbers())}
    broadcast_shape("implied_vol", {"price": price.shape, **shapes})
    valid = contract.valid() & market.valid() & (contract.maturity > 0)
    maturity = jnp.where(contract.maturity > 0, contract.maturity, 1.0)
    c, x = time_value(price, contract.sanitised(), market.sanitised())
    inside = valid & (c > 0) & (c < 1)
    vol = total_vol(jnp.where(inside, c, 0.1), x) / jnp.sqrt(maturity)
    return jnp.where(inside, vol, jnp.nan)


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
    # What rounding leaves of a price at its intrinsic value is no time value.
    rounded_away = in_the_money & (abs(c) * low < 8 * epsilon() * high)
    return jnp.where(rounded_away, 0, c), _log1p((high - low) / low)


@custom_jvp
def _log1p(x: Array) -> Array:
    return elementary.log(1 + x) + (x - (jnp.maximum(1 + x, 1) - 1)) / (1 + x)


_log1p.defjvps(lambda dx, value, x: dx / (1 + x))
