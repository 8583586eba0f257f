"""From a European's volatility to its price, and back."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.pytree import namespace
from jaxjd._core.records import broadcast_shape
from jaxjd._numerics import elementary
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.market.black import black, total_vol
from jaxjd.market.market import Market, discount_of, forward_of


def as_european(contract: Contract, market: Market) -> tuple[European, Market]:
    """The option with the same price at every volatility, for one with `black_terms` or a European.

    A forward start is one over its last period, on today's value of the share at its start.
    """
    if (terms := contract.black_terms()) is None:
        return cast(European, contract), market
    strike, maturity = terms.strike, contract.maturity
    if terms.start is not None:
        xp, years = namespace((contract, market)), maturity - terms.start
        spot, prepaid = (
            forward_of(market, time) * discount_of(market, time) for time in (terms.start, maturity)
        )
        discount = discount_of(market, maturity) / discount_of(market, terms.start)
        rate, dividend = (
            -xp.log(x) / xp.where(years > 0, years, 1) for x in (discount, prepaid / spot)
        )
        market = Market(1.0).unchecked_replace(spot=spot, rate=rate, dividend=dividend)
        strike, maturity = terms.strike * spot, years
    fields = {"strike": strike, "maturity": maturity, "kind": terms.kind}
    return European(1.0, 1.0).unchecked_replace(**fields), market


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
