"""Vega, vanna, volga and charm, for any model.

A model has no one volatility. So all its variance is scaled by exp(u), as `shock_vol` does, and
slopes in u become slopes in σ(u), the implied volatility at the money at the option's own maturity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace, same_layout
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.contracts.vanilla import European
from jaxjd.engines import padding
from jaxjd.engines.base import Method
from jaxjd.engines.contour.law import Curvatures, SecondOrder
from jaxjd.engines.contour.surface import surface_of
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import valuation
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.carry import Carry
from jaxjd.market.market import Market, discount_of, forward_of
from jaxjd.models.base import Model
from jaxjd.risk import sampled


class VolatilityGreeks(NamedTuple):
    """As in `Greeks`."""

    vega: Array
    vanna: Array
    volga: Array
    charm: Array


class _InVariance(NamedTuple):
    """A price, its derivatives in u, and delta's in u and in time."""

    price: Array
    first: Array
    second: Array
    delta_first: Array
    charm: Array


def at_the_money(maturity: Array, market: Market) -> European:
    """Calls struck at the forward. At maturity 0 there is no volatility, so a year stands in."""
    running = namespace(maturity).where(maturity > 0, maturity, 1.0)
    return European(1.0, 1.0).unchecked_replace(
        strike=forward_of(market, running), maturity=running
    )


def black_vega(vol: Array, calls: European, market: Market) -> Array:
    """Of calls struck at the forward."""
    xp, maturity = namespace((vol, calls, market)), calls.maturity
    density = xp.exp(-(xp.asarray(vol) ** 2) * maturity / 8) / np.sqrt(2 * np.pi)
    return discount_of(market, maturity) * calls.strike * xp.sqrt(maturity) * density


@standard_promotion
def volatility_greeks(
    model: Model, contract: Contract, market: Market, method: Method, delta: Array, gamma: Array
) -> VolatilityGreeks:
    """For options whose delta and gamma are known."""
    xp = namespace((model, contract, market, delta))
    if is_share(contract):
        return VolatilityGreeks(*[0 * xp.asarray(delta)] * 4)
    own = _in_variance(model, contract, market, method, delta, gamma)
    return _in_volatility(own, model, contract, market)


def sampled_volatility_greeks(
    model: Model, contract: Contract, market: Market, method: MonteCarlo
) -> VolatilityGreeks:
    """With a last axis for the replicates."""
    if not same_layout(model.scaled(1.0), model):
        raise TypeError(
            f"MonteCarlo cannot scale the variance of {type(model).__name__}, so it has no extended"
            " Greeks. Give that class variance_powers, or read greeks.model"
        )
    found = sampled.in_variance(model, contract, market, method)
    xp = namespace(found)
    first, second, delta_first, charm = xp.moveaxis(xp.asarray(found), -1, 1)
    own = _InVariance(0 * first, first, second, delta_first, charm)
    return jax.tree.map(
        lambda x: xp.moveaxis(x, 0, -1), _in_volatility(own, model, contract, market)
    )


def _in_volatility(
    own: _InVariance, model: Model, contract: Contract, market: Market
) -> VolatilityGreeks:
    xp = namespace((model, contract, market, own))
    calls, zero = at_the_money(contract.maturity, market), xp.zeros(())
    usual = choose_method(model, calls, market, None)
    reference = _in_variance(model, calls, market, usual, zero, zero)

    # Differentiate Black's price C(σ(u)) twice, where C'' = -C' σ T / 4 at the money.
    vol = xp.asarray(implied_vol(reference.price, calls, market))
    slope = black_vega(vol, calls, market)
    vol_first = reference.first / slope
    vol_second = reference.second / slope + vol * calls.maturity / 4 * vol_first**2
    vega = own.first / vol_first
    volga = (own.second - vega * vol_second) / vol_first**2
    return VolatilityGreeks(vega, own.delta_first / vol_first, volga, own.charm)


def _in_variance(
    model: Model, contract: Contract, market: Market, method: Method, delta: Array, gamma: Array
) -> _InVariance:
    if not (surface := surface_of(contract, market, method)):
        found = padding.run(_by_autodiff, model, contract, market, method)
        return jax.tree.map(namespace(found).asarray, found)
    columns = Curvatures(*surface.columns(model, method, SecondOrder()).price)
    carry = Carry.of(market, surface.maturity)
    charm: Any = (
        (carry.discount_in_time - carry.spot_in_time) * delta
        + carry.forward_in_time * (delta + carry.moving_spot * gamma)
        - columns.in_forward_and_maturity / carry.moving_spot
    )
    delta_first = columns.in_forward_and_variance / carry.moving_spot
    return _InVariance(
        columns.value, columns.in_variance, columns.twice_in_variance, delta_first, charm
    )


@cached_jit
def _by_autodiff(model: Model, contract: Contract, market: Market, method: Method) -> _InVariance:
    """For any engine, and under any transformation."""
    if contract.unrecorded:  # The path so far stays put when the spot moves.
        contract = contract.at_spot(market.spot)

    def price(shifts: Array) -> Array:
        u, spot, years = shifts
        moved = market.aged(years).unchecked_replace(spot=market.spot + spot)
        return valuation(model.scaled(jnp.exp(u)), contract.aged(years), moved, method).price

    def mixed(one: Array, other: Array) -> tuple[Array, Array, Array]:
        along = lambda shifts: jax.jvp(price, (shifts,), (one,))  # noqa: E731
        (value, first), (_, second) = jax.jvp(along, (jnp.zeros(3),), (other,))
        return value, first, second

    u, spot, years = jnp.eye(3)
    value, first, second = jax.vmap(mixed)(jnp.stack([u, u, spot]), jnp.stack([u, spot, years]))
    found = _InVariance(value[0], first[0], *second)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(found.price), jnp.nan, x), found)
