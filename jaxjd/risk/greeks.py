"""Every option's own sensitivities, by forward-mode differentiation of its price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.compiling import kept
from jaxjd._core.pytree import Pytree
from jaxjd.contracts.vanilla import Contract
from jaxjd.engines.base import Method, Valuation
from jaxjd.market.curve import Market
from jaxjd.models.base import Model
from jaxjd.pricing import choose_method, report, valuation


class Greeks(Pytree):
    """Derivatives of the price, each per unit of one input with the others held fixed."""

    price: Array
    delta: Array
    """In the spot."""
    gamma: Array
    """Twice in the spot."""
    theta: Array
    """Minus the derivative in maturity, per year."""
    rho: Array
    """In a parallel shift of the zero rates: multiply by 0.0001 for a basis point."""
    dividend_rho: Array
    """In a parallel shift of the dividend yields."""
    model: Any
    """The model's pytree, holding the derivative in each parameter. A vector adds a last axis."""


def greeks(
    model: Model, contract: Contract, market: Market, method: Method | None = None
) -> Greeks:
    """The price and its derivatives, each with the price's shape."""
    method = choose_method(model, contract, market, method)
    result, checked = quiet_greeks(model, contract, market, method)
    report(checked, model, contract, market, method)
    return result


@kept
def quiet_greeks(
    model: Model, contract: Contract, market: Market, method: Method
) -> tuple[Greeks, Valuation]:
    """`greeks` with the valuation in place of any error or warning."""

    # Each price depends only on its own spot, rate and maturity. So one shift of all of them at
    # once gives every option's own derivative, at a cost linear in their number.
    def shifted(model: Model, shifts: tuple[Array, ...]) -> tuple[Array, Valuation]:
        spot, maturity, rate, dividend = shifts
        later = contract.unchecked_replace(maturity=contract.maturity + maturity)
        moved = market.shifted(rate, dividend).unchecked_replace(spot=market.spot + spot)
        result = valuation(model, later, moved, method)
        return result.price, result

    def at_spot(shift: Array) -> Array:
        moved = market.unchecked_replace(spot=market.spot + shift)
        return valuation(model, contract, moved, method).price

    zero, one = jnp.zeros(()), jnp.ones(())
    first_order = jax.jacfwd(shifted, argnums=(0, 1), has_aux=True)
    (by_model, (delta, by_maturity, rho, dividend_rho)), result = first_order(model, (zero,) * 4)
    _, gamma = jax.jvp(lambda shift: jax.jvp(at_spot, (shift,), (one,))[1], (zero,), (one,))
    gamma = jnp.where(jnp.isnan(result.price), jnp.nan, gamma)
    return Greeks(result.price, delta, gamma, -by_maturity, rho, dividend_rho, by_model), result
