"""How far each input of a Monte Carlo estimate is moved, for its derivative."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.records import Declaration, Record, declarations
from jaxjd.contracts.base import Contract
from jaxjd.engines.monte_carlo.differences import Bump, Scales
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_TIME_SCALE = 2.0  # A price goes as the root of the time, so it bends half as fast.


def of_time(inputs: Inputs, scales: Scales) -> Array:
    return (
        _TIME_SCALE
        * scales.time
        * (scales.of_path if inputs.model.is_brownian else scales.of_sampler)
    )


def of_rates(inputs: Inputs, scales: Scales) -> Array:
    """It moves the last forward by a share of a deviation."""
    return scales.of_path * jnp.maximum(scales.log_price, 1e-3) / inputs.contract.maturity


def of_every_leaf(inputs: Inputs, scales: Scales) -> Inputs:
    return Inputs(
        of_model(inputs.model, scales), _of_contract(inputs, scales), _of_market(inputs, scales)
    )


def one_by_one(inputs: Inputs, sizes: Inputs, chosen: list[int]) -> list[Bump]:
    """For each number of the chosen leaves. All the options' own entries of a field move at once."""
    (leaves, tree), steps, bumps = jax.tree.flatten(inputs), jax.tree.leaves(sizes), []
    is_own = jax.tree.leaves(is_per_option(inputs))
    for n in chosen:
        step = jnp.broadcast_to(steps[n], leaves[n].shape)
        for index in [...] if is_own[n] else np.ndindex(step.shape):
            moved = [
                *leaves[:n],
                jnp.asarray(leaves[n]).at[index].add(step[index]),
                *leaves[n + 1 :],
            ]
            bumps.append(
                Bump(_with_last_date(inputs, jax.tree.unflatten(tree, moved)), step[index])
            )
    return bumps


def is_per_option(inputs: Inputs) -> Inputs:
    """For each leaf, whether it has one value for each option."""

    def marked(record: Record) -> Any:
        own = {name: True for name, _, spec in record.numbers() if not spec.vector}
        return jax.tree.map(lambda _: False, record).unchecked_replace(**own)

    return Inputs(
        jax.tree.map(lambda _: False, inputs.model), marked(inputs.contract), marked(inputs.market)
    )


def _with_last_date(inputs: Inputs, moved: Inputs) -> Inputs:
    """A listed date that is the maturity stays so when the maturity moves."""
    schedule, later = inputs.contract.schedule(), moved.contract.schedule()
    is_field = "dates" in declarations(type(inputs.contract))
    if not (schedule and later and is_field and schedule.is_listed and schedule.dates.size):
        return moved
    delay = later.maturity + later.elapsed - schedule.maturity - schedule.elapsed
    dates = jnp.asarray(later.dates).at[-1].add(delay * schedule.last_occasion.is_listed)
    return moved._replace(contract=moved.contract.unchecked_replace(dates=dates))


def of_model(model: Model, scales: Scales) -> Model:
    ones = jax.tree.map(jnp.ones_like, model)
    is_smooth = jax.jvp(lambda model: model.split_by_smoothness()[0], (model,), (ones,))[1]
    # With no transform a parameter may be a power of the spot, which magnifies it.
    scales = scales if model.has_transform else scales._replace(of_sampler=scales.of_sampler / 5)
    return _of_parameters(model, is_smooth, scales)  # type: ignore[return-value]


def _of_parameters(record: Record, is_smooth: Record, scales: Scales) -> Record:
    def size(spec: Declaration, x: Record | Array, flag: Record | Array) -> Record | Array:
        if isinstance(x, Record) and isinstance(flag, Record):
            return _of_parameters(x, flag, scales)
        return _scale(jnp.asarray(x), spec) * jnp.where(
            jnp.asarray(flag) > 0, scales.of_path, scales.of_sampler
        )

    def is_record(x: object) -> bool:
        return isinstance(x, Record)

    return record.unchecked_replace(
        **{
            name: jax.tree.map(
                functools.partial(size, spec),
                getattr(record, name),
                getattr(is_smooth, name),
                is_leaf=is_record,
            )
            for name, spec in declarations(type(record)).items()
        }
    )


def _scale(x: Array, spec: Declaration) -> Array:
    """A price bends over the distance to the end of a parameter's domain."""
    (lower, upper), typical = (spec.domain.lower, spec.domain.upper), abs(spec.start) or 1.0
    room = jnp.minimum(x - lower, upper - x)
    if math.isinf(lower) and math.isinf(upper):
        return jnp.maximum(abs(x), typical)
    if math.isinf(lower) or math.isinf(upper):
        return jnp.where(room > 0, room, typical)
    return jnp.where(room > 0, jnp.minimum(2 * room, (upper - lower) / 2), (upper - lower) / 10)


def _of_contract(inputs: Inputs, scales: Scales) -> Contract:
    contract, time = inputs.contract, of_time(inputs, scales)
    near = scales.log_price * jnp.maximum(jnp.sqrt(scales.time / contract.maturity), 0.25)

    def size(name: str, x: Array) -> Array:
        if name in (*contract.timing, "dates"):
            return time
        share = scales.of_path if name in contract.continuous_in else scales.jumpy
        return share * near * jnp.where(jnp.isinf(x), 1, jnp.maximum(abs(x), 0.5))

    return contract.unchecked_replace(**{name: size(name, x) for name, x, _ in contract.numbers()})


def _of_market(inputs: Inputs, scales: Scales) -> Market:
    market, time, rate = inputs.market, of_time(inputs, scales), of_rates(inputs, scales)
    price = scales.of_path * scales.log_price * market.spot
    rates = {
        name: x.unchecked_replace(times=time, rates=rate)
        if isinstance(x := getattr(market, name), Curve)
        else rate
        for name in ("rate", "dividend")
    }
    cash = market.cash_dividends and market.cash_dividends.unchecked_replace(
        times=time, amounts=price.min()
    )
    return market.unchecked_replace(spot=price, cash_dividends=cash, **rates)
