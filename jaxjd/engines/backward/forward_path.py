"""Exact prices at a volatility of 0, where the price follows its forward and no grid can resolve it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.observations import Memory, to_a_date
from jaxjd.contracts.one_path import value_along
from jaxjd.contracts.schedule import Schedule
from jaxjd.engines.backward.stepping import stop_times
from jaxjd.engines.base import result_shape
from jaxjd.market.curve import accrued
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model

Engine = Callable[[tuple[Model, Floats], Contract, Market], tuple[Array, Array]]
"""From a model and a tolerance, the prices and errors of a row of options."""


def at_no_volatility(
    engine: Engine, left_out: Callable[[Contract, Market], Array] | None = None
) -> Engine:
    """`engine`, or the exact value if nothing diffuses. Some engines have a part of it `left_out`."""

    def exact(contract: Contract, market: Market) -> tuple[Array, Array]:
        return _value(contract, market) - (
            left_out(contract, market) if left_out else 0
        ), jnp.zeros(())

    def either(
        shared: tuple[Model, Floats], contract: Contract, market: Market
    ) -> tuple[Array, Array]:
        model = shared[0]
        if not model.is_brownian or contract.between_dates != "nothing":
            return engine(shared, contract, market)
        shape = result_shape(contract, market) or (1,)
        return lax.cond(
            lax.stop_gradient(model).log_mgf(0.5, 1.0).real == 0,
            lambda: tuple(jnp.broadcast_to(x, shape) for x in exact(contract, market)),
            lambda: tuple(jnp.broadcast_to(x, shape) for x in engine(shared, contract, market)),
        )

    return either


def european(contract: Contract, market: Market) -> Array:
    """The value of an option with early exercise, if it is held to maturity."""
    return _exercised(contract, market, contract.maturity)


def _value(contract: Contract, market: Market) -> Array:
    schedule, maturity = contract.schedule(), contract.maturity
    if contract.offers("on_date"):
        ones = jnp.ones(result_shape(contract, market))

        def price(time: Array) -> Array:
            return ones * market.price_at(time, maturity)

        return value_along(contract.on_date, dates_of(contract), price, market.discount)
    if schedule is None:
        return _best_at_any_time(contract, market)
    return _along_dates(contract, schedule, market)


def _exercised(contract: Contract, market: Market, time: Array, ex: bool = True) -> Array:
    """Today's value of exercise at that time."""
    return market.discount(time) * contract.payoff(market.price_at(time, contract.maturity, ex=ex))


def _best_at_any_time(contract: Contract, market: Market) -> Array:
    """The best time is at a stop, or where the interest on the strike equals the share's yield."""
    terms, ends = contract.exercise(), stop_times(market, contract.maturity)[:, None]
    assert terms is not None
    starts = jnp.vstack([jnp.zeros((1, 1)), ends[:-1]])
    length = jnp.where(ends > starts, ends - starts, 1)
    rate, dividend = (
        (accrued(x, ends) - accrued(x, starts)) / length for x in (market.rate, market.dividend)
    )
    moving = market.spot - market.escrow(0.0, contract.maturity)
    can_balance = (rate * dividend > 0) & (rate != dividend)
    rate, dividend = jnp.where(can_balance, rate, 2), jnp.where(can_balance, dividend, 1)
    shortfall = jnp.log(rate * terms.strike / (dividend * moving)) - log_growth(market, starts)
    balanced = starts + shortfall / (rate - dividend)
    inside = jnp.where(can_balance & (starts < balanced) & (balanced < ends), balanced, starts)
    choices = ((starts, True), (inside, True), (ends, False), (ends, True))
    return jnp.vstack([_exercised(contract, market, *choice) for choice in choices]).max(0)


def _along_dates(contract: Contract, schedule: Schedule, market: Market) -> Array:
    """Shows the contract each of its dates, as Monte Carlo would."""
    maturity = contract.maturity
    final = market.forward(maturity)
    shape = jnp.shape(contract.payoff(final))

    def for_each_option(memory: Memory) -> Memory:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), memory)

    def observe(n: Array, memory: Memory) -> Memory:
        previous, price = (market.price_at(schedule.time(k), maturity) for k in (n - 1, n))
        time = schedule.time(n)
        step = to_a_date(market.spot, previous, price, time, market.discount(time))
        return for_each_option(contract.remember(memory, step))

    first = for_each_option(contract.first_memory(market.spot))
    memory = adjoint.loop(0, schedule.count, observe, first)
    return contract.settle(memory, final, market.discount(maturity))
