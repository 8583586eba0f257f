"""The Black-Scholes volatility of an American price."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.devices import by_device
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.records import broadcast_shape
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import exercise_value
from jaxjd.engines.valuation import valuation
from jaxjd.implied import secant
from jaxjd.implied.european import black_price, quiet_implied_vol
from jaxjd.market.market import Market
from jaxjd.models.jump_diffusion import BlackScholes

_LEAST = 2e-4


def american_vol(price: Array, contract: Contract, market: Market) -> Array:
    """For any shapes. It is NaN at or under the exercise value, and where no volatility is high enough."""
    fields = [{name: x for name, x, _ in record.numbers()} for record in (contract, market)]
    shape = broadcast_shape(
        "implied_vol",
        {"price": price.shape} | {n: x.shape for part in fields for n, x in part.items()},
    )

    def one(item: tuple[Array, list[dict[str, Array]]]) -> Array:
        price, (terms, row_market) = item
        return _root(
            price, contract.unchecked_replace(**terms), market.unchecked_replace(**row_market)
        )

    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (price, fields))
    return lax.map(one, flat, batch_size=by_device(None, 1024)).reshape(shape)


def least_price(contract: Contract, market: Market) -> Array:
    """The exercise value, and a margin. A time value under the pricer's error fixes no volatility."""
    payoff = exercise_value(contract, market)
    return payoff + jnp.where(payoff > 0, 1e-8, 1e-10) * market.spot


def _exact(vol: Array, contract: Contract, market: Market) -> Array:
    return valuation(BlackScholes(vol), contract, market, Backward()).price


@custom_jvp
def _root(price: Array, contract: Contract, market: Market) -> Array:
    """The search starts from the European's volatility, which is never lower."""
    terms = contract.exercise()
    assert terms is not None
    european = European(terms.strike, contract.maturity, terms.kind)
    start = quiet_implied_vol(price, european, market)
    start = jnp.where(start > _LEAST, start, 1.0)
    has_vol = (price > least_price(contract, market)) & (contract.maturity > 0)
    floor, vega = exercise_value(contract, market), jax.grad(black_price)(start, european, market)
    quoted = secant.Quoted(price, floor, market.spot, 1e-11 * market.spot, has_vol)
    return secant.search(lambda vol, _: _exact(vol, contract, market), quoted, start, _LEAST, vega)


@_root.defjvp
def _implicit(
    primals: tuple[Array, Contract, Market], tangents: tuple[Array, Contract, Market]
) -> tuple[Array, Array]:
    vol = _root(*primals)
    safe = jnp.where(jnp.isnan(vol), 0.2, vol)
    vega = jax.jvp(lambda vol: _exact(vol, *primals[1:]), (safe,), (jnp.ones(()),))[1]
    moved = jax.jvp(lambda *terms: _exact(safe, *terms), primals[1:], tangents[1:])[1]
    return vol, (tangents[0] - moved) / jnp.where(jnp.isnan(vol), jnp.inf, vega)
