"""Greeks by differentiating a price: for any engine, and under any transformation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import Pytree, static
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class _Wanted(Pytree):
    parameters: bool = static()


def greeks(
    model: Model, contract: Contract, market: Market, method: Method, parameters: bool
) -> Differentiated:
    """What `Method.own_greeks` stands in for."""
    kernel = functools.partial(_greeks, _Wanted(parameters))
    return padding.run(kernel, model, contract, market, method)


@cached_jit
def _greeks(
    wanted: _Wanted, model: Model, contract: Contract, market: Market, method: Method
) -> Differentiated:
    if contract.unrecorded:  # The path so far stays put when the spot moves.
        contract = contract.at_spot(market.spot)

    # Each price depends only on its own spot, rate and maturity. So one shift of all of them at
    # once gives every option's own derivative, at a cost linear in their number.
    def shifted(free: Model | None, shifts: tuple[Array, ...]) -> tuple[Array, Valuation]:
        spot, years, rate, dividend = shifts
        moved = (
            market.aged(years).shifted(rate, dividend).unchecked_replace(spot=market.spot + spot)
        )
        result = valuation(free or model, contract.aged(years), moved, method)
        return result.price, result

    zero, one = jnp.zeros(()), jnp.ones(())

    def first_order(spot: Array) -> tuple[Array, tuple[Any, Valuation]]:
        free = model if wanted.parameters else None
        slopes, result = jax.jacfwd(shifted, (0, 1), has_aux=True)(free, (spot, zero, zero, zero))
        return slopes[1][0], (slopes, result)

    # Gamma rides on the same pass, since a pass of its own would compile the engine again.
    _, gamma, (slopes, result) = jax.jvp(first_order, (zero,), (one,), has_aux=True)
    by_model, (delta, theta, rho, dividend_rho) = slopes
    found = Greeks(result.price, delta, gamma, theta, rho, dividend_rho, by_model)
    unless_nan = lambda x: jnp.where(jnp.isnan(result.price).T, jnp.nan, x.T).T  # noqa: E731
    return Differentiated(jax.tree.map(unless_nan, found), result)


@cached_jit
def variance_slopes(model: Model, contract: Contract, market: Market, method: Method) -> InVariance:
    """What `Method.own_variance_slopes` stands in for."""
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
    found = InVariance(value[0], first[0], *second)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(found.price), jnp.nan, x), found)
