"""Every option's own sensitivities, by forward-mode differentiation of its price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.compiling import cached_jit, on_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book
from jaxjd.engines import tiles
from jaxjd.engines.base import Method, Valuation
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import report, valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import each_group, refuse_by_position


class Greeks(Pytree):
    """Derivatives of the price, each per unit of one input with the others held fixed.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> round(float(greeks.model.sigma), 4)  # Vega, for a change of 1 in volatility.
        39.6953
    """

    price: Array
    delta: Array
    """In the spot."""
    gamma: Array
    """Twice in the spot."""
    theta: Array
    """In the passing of time, per year: the maturity and every date draw nearer."""
    rho: Array
    """In a parallel shift of the zero rates: multiply by 0.0001 for a basis point."""
    dividend_rho: Array
    """In a parallel shift of the dividend yields."""
    model: Any
    """The model's pytree, holding the derivative in each parameter. A vector adds a last axis."""


def greeks(
    model: Model,
    contract: Contract | Book,
    market: Market,
    method: Method | None = None,
    *,
    by_position: bool = False,
) -> Greeks:
    """The price and its derivatives, each with the price's shape.

    Args:
        model, contract, market, method, by_position: As for `price`.

    Returns:
        The `Greeks` of each option, or a book's totals.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> print(round(float(greeks.delta), 4), round(float(greeks.gamma), 4))
        0.5398 0.0198
    """
    if isinstance(contract, Book):
        return _of_book(model, contract, market, method, by_position)
    refuse_by_position(by_position)
    method = choose_method(model, contract, market, method)
    result, checked = tiles.run(quiet_greeks, model, contract, market, method)
    report(checked, model, contract, market, method)
    return on_device(result)


@standard_promotion
def _of_book(
    model: Model, book: Book, market: Market, method: Method | None, by_position: bool
) -> Greeks:
    def total(like: Array, *parts: Array) -> Array:
        """A vector parameter's own axis stays last."""
        return book.totals((x.T for x in parts), by_position, like.shape).T

    zero = jnp.zeros(())
    return jax.tree.map(
        total,
        Greeks(zero, zero, zero, zero, zero, zero, model),
        *each_group(greeks, model, book, market, method),
    )


@cached_jit
def quiet_greeks(
    model: Model, contract: Contract, market: Market, method: Method
) -> tuple[Greeks, Valuation]:
    """`greeks` with the valuation in place of any error or warning."""
    if contract.starts_from_spot:  # The path so far stays put when the spot moves.
        contract = contract.at_spot(market.spot)

    # Each price depends only on its own spot, rate and maturity. So one shift of all of them at
    # once gives every option's own derivative, at a cost linear in their number.
    def shifted(model: Model, shifts: tuple[Array, ...]) -> tuple[Array, Valuation]:
        spot, years, rate, dividend = shifts
        moved = (
            market.aged(years).shifted(rate, dividend).unchecked_replace(spot=market.spot + spot)
        )
        result = valuation(model, contract.aged(years), moved, method)
        return result.price, result

    def at_spot(shift: Array) -> Array:
        moved = market.unchecked_replace(spot=market.spot + shift)
        return valuation(model, contract, moved, method).price

    zero, one = jnp.zeros(()), jnp.ones(())
    first_order = jax.jacfwd(shifted, argnums=(0, 1), has_aux=True)
    (by_model, (delta, theta, rho, dividend_rho)), result = first_order(model, (zero,) * 4)
    _, gamma = jax.jvp(lambda shift: jax.jvp(at_spot, (shift,), (one,))[1], (zero,), (one,))
    found = Greeks(result.price, delta, gamma, theta, rho, dividend_rho, by_model)
    return jax.tree.map(
        lambda x: jnp.where(jnp.isnan(result.price).T, jnp.nan, x.T).T, found
    ), result
