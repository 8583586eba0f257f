"""The Greeks of each of Monte Carlo's replicates. Their spread gives the standard errors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxjd._core.compiling import cached_jit
from jaxjd._numerics.undefined import without_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import exercise_value
from jaxjd.engines.monte_carlo import bumps
from jaxjd.engines.monte_carlo.differences import Bump, Differences, Stencil
from jaxjd.engines.monte_carlo.method import MonteCarlo, on_shared_paths, price_and_error, sampled
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.valuation import harmless, running
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_VARIANCE_BUMP = 4.0  # In the usual bumps: a price goes as the root of the variance.


class Replicated(NamedTuple):
    """Each has the options' axes and then one for the replicates."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    dividend_rho: Array
    parameters: Array
    """With one more axis, for the model's numbers in their order."""
    error: Array
    """Of the price, with no axis for the replicates. It is negative where the price is biased."""


@cached_jit
def first_order(model: Model, contract: Contract, market: Market, method: MonteCarlo) -> Replicated:
    """They mean nothing where the input is bad, or the maturity is 0."""
    return _replicated(_first_order, model, contract, market, method)


@cached_jit
def in_market(model: Model, contract: Contract, market: Market, method: MonteCarlo) -> Replicated:
    """The same, with no `parameters`."""
    function = functools.partial(_first_order, in_parameters=False)
    return _replicated(function, model, contract, market, method)


def _replicated(
    function: Callable[[Differences], Array],
    model: Model,
    contract: Contract,
    market: Market,
    method: MonteCarlo,
) -> Replicated:
    found, error = _by_row(function, model, contract, market, method)
    named, parameters = jnp.moveaxis(found[..., :6], -1, 0), found[..., 6:]
    if contract.is_exercisable and contract.schedule() is None:
        at_spot = lambda spot: exercise_value(contract, market.unchecked_replace(spot=spot))  # noqa: E731
        now, slope = jax.jvp(at_spot, (market.spot,), (jnp.ones_like(market.spot),))
        at_once = (now >= named[0].mean(-1))[..., None]
        exercised = (now[..., None], slope[..., None], 0, 0, 0, 0)
        named = jnp.stack([jnp.where(at_once, x, y) for x, y in zip(exercised, named, strict=True)])
        parameters = jnp.where(at_once[..., None], 0, parameters)
    return Replicated._make([*named, parameters, error])


@cached_jit
def in_variance(model: Model, contract: Contract, market: Market, method: MonteCarlo) -> Array:
    """Along a first axis: the slope and the curvature in the log of all the variance, and delta's
    slopes in that and in time."""
    return jnp.moveaxis(_by_row(_in_variance, model, contract, market, method)[0], -1, 0)


def _by_row(
    function: Callable[[Differences], Array],
    model: Model,
    contract: Contract,
    market: Market,
    method: MonteCarlo,
) -> tuple[Array, Array]:
    def of_row(method: MonteCarlo, inputs: Inputs) -> tuple[Array, Array]:
        nearby = Differences(inputs, sampled(method, inputs))
        return function(nearby).T, price_and_error(nearby.base)[1]

    if contract.unrecorded:  # The path so far stays put when the spot moves.
        contract = contract.at_spot(market.spot)
    inputs = model, contract, market
    model, contract, market, method = harmless(*lax.stop_gradient(inputs), method)
    found, error = on_shared_paths(of_row, method, Inputs(model, running(contract), market))
    return found + sum(without_derivative(x).sum() for x in jax.tree.leaves(inputs)), error


def _ageing(nearby: Differences) -> Bump:
    (model, contract, market), years = nearby.inputs, bumps.of_time(nearby.inputs, nearby.scales)
    return Bump(Inputs(model, contract.aged(years), market.aged(years)), years, is_ageing=True)


def _first_order(nearby: Differences, in_parameters: bool = True) -> Array:
    inputs, scales = nearby.inputs, nearby.scales
    rate, sizes = bumps.of_rates(inputs, scales), bumps.of_every_leaf(inputs, scales)
    shifts = [
        Bump(inputs._replace(market=inputs.market.shifted(*x)), rate)
        for x in ((rate, 0.0), (0.0, rate))
    ]
    leaves = len(jax.tree.leaves(inputs.model)) if in_parameters else 0
    parameters = bumps.one_by_one(inputs, sizes, list(range(leaves)))
    slopes = nearby.solved(
        [nearby.in_spot(), nearby.first_order([_ageing(nearby), *shifts, *parameters])]
    )
    return jnp.concatenate([nearby.base.estimate.replicates[None], slopes])


def _in_variance(nearby: Differences) -> Array:
    inputs, u = nearby.inputs, _VARIANCE_BUMP * nearby.scales.jumpy
    scaled = (inputs._replace(model=inputs.model.scaled(jnp.exp(n * u))) for n in (1, -1))
    variance = Stencil(
        jnp.stack([ravel_pytree(one)[0] for one in scaled]),
        lambda changes: jnp.stack([(changes[0] - changes[1]) / (2 * u), changes.sum(0) / u**2]),
    )
    time = nearby.first_order([_ageing(nearby)])
    return nearby.solved([variance, nearby.of_delta(variance), nearby.of_delta(time)])
