"""Walks a chunk of paths past a contract's dates, and shows the contract each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.types import Floats
from jaxjd._numerics import draws
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.base import Contract
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.schedule import Schedule
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.steps import State, Tick

CHUNK = 8192  # Paths in memory at once.


class Walk(NamedTuple):
    """Where the paths have got to."""

    planned: Array
    """How many of the equal steps are done."""
    dates: Array
    """How many of the contract's dates have passed."""
    taken: Array
    now: Array
    state: State
    x: Array
    memory: Memory


def discounted_payoffs(
    model: Model, contract: Contract, market: Market, key: Array, steps: Array
) -> Array:
    """With a row for each path and a column for each option."""
    end = lax.while_loop(
        lambda walk: walk.planned < steps,
        lambda walk: advance(walk, model, contract, market, key, steps, contract.schedule()),
        begin(model, contract, market),
    )
    final = market.forward(contract.maturity) * jnp.exp(end.x)
    discount = market.discount(contract.maturity)
    on_state = contract.settle_on_state(model, tuple(v[:, None] for v in end.state), discount)
    value = contract.settle(end.memory, final, discount) if on_state is None else on_state
    return jnp.broadcast_to(value, final.shape)


def midway_forward(market: Market, start: Array, end: Array, maturity: Array) -> Array:
    moving = (market.spot - market.escrow(0.0, maturity)) * jnp.exp(
        log_growth(market, (start + end) / 2)
    )
    return lax.stop_gradient(moving.ravel()[0])


def begin(model: Model, contract: Contract, market: Market) -> Walk:
    shape, zero = (CHUNK, len(market.spot)), jnp.zeros((), int)
    memory = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), contract.first_memory(market.spot))
    state = tuple(jnp.full(CHUNK, v) for v in model.initial_state())
    return Walk(zero, zero, zero, jnp.zeros(()), state, jnp.zeros((CHUNK, 1)), memory)


def advance(
    walk: Walk,
    model: Model,
    contract: Contract,
    market: Market,
    key: Array,
    steps: Array,
    schedule: Schedule | None,
) -> Walk:
    """One step: to the next of the equal steps, the contract's dates and the curves' times."""
    planned = contract.maturity * ((walk.planned + 1) / steps)
    date = jnp.asarray(jnp.inf)
    if schedule is not None:
        date = jnp.where(walk.dates < schedule.count, schedule.time(walk.dates), jnp.inf)
    # The bridge between two steps needs one drift, so a step also ends where a curve bends
    # or a dividend is paid.
    knots = jnp.append(
        model.switch_times, jnp.zeros(0) if contract.between_dates == "nothing" else market.events
    )
    stop = jnp.minimum(jnp.where(knots > walk.now, knots, jnp.inf).min(initial=jnp.inf), date)
    early = stop < planned * (1 - 1e-12)
    then = jnp.where(early, stop, planned)
    on_date, jumps_first = date <= then * (1 + 1e-12), walk.planned % 2 == 1

    first, second = random.split(random.fold_in(key, walk.taken))
    tick = Tick(
        walk.now,
        then - walk.now,
        CHUNK,
        lax.stop_gradient(contract.maturity),
        jumps_first,
        midway_forward(market, walk.now, then, contract.maturity),
    )
    state, move = model.step(walk.state, first, tick)
    continuous, variance, jump = (jnp.broadcast_to(part, CHUNK)[:, None] for part in move)
    x = walk.x + continuous + jump
    previous, price = (
        market.price_at(t, contract.maturity, level) for t, level in ((walk.now, walk.x), (then, x))
    )
    if market.cash_dividends is None:  # In units of the spot, the logs are known already.
        unit, start = market.spot, walk.x + log_growth(market, walk.now)
        end = last = x + log_growth(market, then)
    else:  # Only part of the price moves, and a dividend is a jump.
        unit, before = jnp.ones(()), market.price_at(then, contract.maturity, x, ex=False)
        variance *= (1 - market.escrow(then, contract.maturity) / before) ** 2
        start, end, last = jnp.log(previous), jnp.log(before), jnp.log(price)

    def farthest(side: Floats) -> Array:
        """A draw from the Brownian bridge over the step's continuous part."""
        a, b = side * (start + jumps_first * jump), side * (end - ~jumps_first * jump)
        up, down = (
            materialize(jnp.log(draws.uniform(random.fold_in(second, n), CHUNK)))[:, None]
            for n in (0, 1)
        )
        spread = (b - a) ** 2 - 2 * variance * jnp.where(side > 0, up, down)
        ends = jnp.maximum(side * end, side * last)
        extreme = side * jnp.maximum((a + b + jnp.sqrt(spread + 1e-300)) / 2, ends)
        return unit * materialize(jnp.exp(extreme))

    discounts = market.discount(then), market.discount((walk.now + then) / 2)
    seen = Step(
        market.spot,
        price,
        previous,
        jnp.exp(jump),
        *discounts,
        on_date,
        farthest,
        then,
        variance + jump**2,
    )
    memory = jax.tree.map(
        lambda new, old: jnp.broadcast_to(new, old.shape),
        contract.remember(walk.memory, seen),
        walk.memory,
    )
    return Walk(walk.planned + ~early, walk.dates + on_date, walk.taken + 1, then, state, x, memory)
