"""The Black-Scholes volatility of an American price."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.records import broadcast_shape
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward import lattice, stepping
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import exercise_value
from jaxjd.engines.valuation import valuation
from jaxjd.implied.european import black_price, quiet_implied_vol
from jaxjd.market.market import Market
from jaxjd.models.jump_diffusion import BlackScholes

_LEAST, _MOST = 2e-4, 20.0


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
    return lax.map(one, flat).reshape(shape)


def least_price(contract: Contract, market: Market) -> Array:
    """The exercise value, and a margin. A time value under the pricer's error fixes no volatility."""
    payoff = exercise_value(contract, market)
    return payoff + jnp.where(payoff > 0, 1e-8, 1e-10) * market.spot


def _exact(vol: Array, contract: Contract, market: Market) -> Array:
    return valuation(BlackScholes(vol), contract, market, Backward()).price


@custom_jvp
def _root(price: Array, contract: Contract, market: Market) -> Array:
    return search(lambda vol: _exact(vol, contract, market), price, contract, market, 1e-11)


@_root.defjvp
def _implicit(
    primals: tuple[Array, Contract, Market], tangents: tuple[Array, Contract, Market]
) -> tuple[Array, Array]:
    vol = _root(*primals)
    safe = jnp.where(jnp.isnan(vol), 0.2, vol)
    vega = jax.jvp(lambda vol: _exact(vol, *primals[1:]), (safe,), (jnp.ones(()),))[1]
    moved = jax.jvp(lambda *terms: _exact(safe, *terms), primals[1:], tangents[1:])[1]
    return vol, (tangents[0] - moved) / jnp.where(jnp.isnan(vol), jnp.inf, vega)


def search(
    value: Callable[[Array], Array], price: Array, contract: Contract, market: Market, tol: float
) -> Array:
    """Secant steps within a bracket, from the European's volatility, which is never lower."""
    terms = contract.exercise()
    assert terms is not None
    european = European(terms.strike, contract.maturity, terms.kind)
    start = quiet_implied_vol(price, european, market)
    start = jnp.where(start > _LEAST, start, 1.0)
    vega = jax.grad(black_price)(start, european, market)
    has_time_value = (price > least_price(contract, market)) & (contract.maturity > 0)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, vol, last, last_miss, low, high = state
        miss = value(vol) - price
        low, high = jnp.where(miss < 0, vol, low), jnp.where(miss < 0, high, vol)
        trial = vol - miss / jnp.where(steps == 0, vega, (miss - last_miss) / (vol - last))
        halved = jnp.clip(jnp.sqrt(low * high), vol / 2, 2 * vol)
        return (
            steps + 1,
            jnp.where((low < trial) & (trial < high), trial, halved),
            vol,
            miss,
            low,
            high,
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        steps, vol, last, miss, *_ = state
        return (
            has_time_value
            & (steps < 60)
            & (abs(miss) > tol * market.spot)
            & (abs(vol - last) > 1e-11)
        )

    first: tuple[Array, ...] = (
        jnp.zeros(()),
        start,
        0 * start,
        start + jnp.inf,
        0 * start + _LEAST,
        0 * start + _MOST,
    )
    _, _, vol, miss, *_ = lax.while_loop(unfinished, improve, first)
    return jnp.where(has_time_value & (abs(miss) < 2e-6 * market.spot), vol, jnp.nan)


def rough_price(vol: Array, contract: Contract, market: Market) -> Array:
    """One option's price from one small lattice: enough for a quote, and quick under `vmap`."""
    terms, model, maturity = contract.exercise(), BlackScholes(vol), contract.maturity
    assert terms is not None
    problem = stepping.Problem(terms, maturity, None, market)
    y, width = -terms.kind * problem.log_z, 5 * vol * jnp.sqrt(maturity) + vol**2 * maturity
    grid = lattice.Lattice.of(model, terms.kind, maturity, (y - width, y + width), 256)
    (coarse, _), (fine, _) = (
        stepping.premium(grid, problem, 10, finer, problem.log_z) for finer in (1, 2)
    )
    premium = terms.strike * market.discount(maturity) * jnp.maximum(fine + (fine - coarse) / 3, 0)
    european = black_price(vol, European(terms.strike, maturity, terms.kind), market)
    return jnp.maximum(european + premium, exercise_value(contract, market))
