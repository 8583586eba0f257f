"""The Greeks of each of Monte Carlo's replicates. Their spread gives the standard errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._numerics.undefined import without_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import exercise_value
from jaxjd.engines.monte_carlo import bumps
from jaxjd.engines.monte_carlo.differences import Bump, Differences, Stencil, points_of, slopes_from
from jaxjd.engines.monte_carlo.estimate import standard_error, widened
from jaxjd.engines.monte_carlo.method import (
    MonteCarlo,
    length,
    on_shared_paths,
    price_and_error,
    sampled,
)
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


class _Request(Pytree):
    """Which derivatives are wanted: in the "market", in the "parameters" too, or in the "variance"."""

    name: str = static()

    def stencils(self, nearby: Differences) -> list[Stencil]:
        if self.name == "variance":
            return _in_variance(nearby)
        return _first_order(nearby, self.name == "parameters")

    def estimates(self, model: Model) -> int:
        """About how many they take."""
        parameters = sum(map(np.size, jax.tree.leaves(model))) * (self.name == "parameters")
        return 70 if self.name == "variance" else 19 + 2 * parameters


def first_order(
    model: Model, contract: Contract, market: Market, method: MonteCarlo, parameters: bool
) -> Replicated:
    """They mean nothing where the input is bad, or the maturity is 0."""
    request = _Request("parameters" if parameters else "market")
    found, error = _by_row(request, Inputs(model, contract, market), method)
    if contract.is_exercisable and contract.schedule() is None:
        found = _unless_exercised(found, contract, market)
    xp = namespace(found)
    found = xp.asarray(found)
    return Replicated._make([*xp.moveaxis(found[..., :6], -1, 0), found[..., 6:], error])


@cached_jit
def _unless_exercised(found: Array, contract: Contract, market: Market) -> Array:
    """An option that is best exercised at once has that value and delta, and no other Greek."""
    at_spot = lambda spot: exercise_value(contract, market.unchecked_replace(spot=spot))  # noqa: E731
    now, slope = jax.jvp(at_spot, (market.spot,), (jnp.ones_like(market.spot),))
    exercised = (
        jnp.zeros_like(found).at[..., 0].set(now[..., None]).at[..., 1].set(slope[..., None])
    )
    return jnp.where((now >= found[..., 0].mean(-1))[..., None, None], exercised, found)


def in_variance(model: Model, contract: Contract, market: Market, method: MonteCarlo) -> Array:
    """Along a first axis: the slope and the curvature in the log of all the variance, and delta's
    slopes in that and in time."""
    found = _by_row(_Request("variance"), Inputs(model, contract, market), method)[0]
    xp = namespace(found)
    return xp.moveaxis(xp.asarray(found)[..., 1:], -1, 0)


def _by_row(request: _Request, inputs: Inputs, method: MonteCarlo) -> tuple[Array, Array]:
    """The price and then the derivatives along a last axis, after the replicates; and the price's error."""
    if length(method, inputs) * request.estimates(inputs.model) <= 1:
        return _in_one_program(request, inputs, method)

    def of_row(method: MonteCarlo, row: Inputs) -> tuple[Array, Array]:
        nearby = Differences(row, sampled(method, row))
        changes = nearby.changes(jax.device_get(_points(request, nearby)))
        return _columns(nearby, jax.device_get(_slopes(request, nearby, changes)))

    return on_shared_paths(of_row, method, _recorded(inputs), on_host=True)


@cached_jit
def _points(request: _Request, nearby: Differences) -> Array:
    return points_of(request.stencils(nearby))


@cached_jit
def _slopes(request: _Request, nearby: Differences, changes: Array) -> Array:
    return slopes_from(request.stencils(nearby), changes)


@cached_jit
def _in_one_program(request: _Request, inputs: Inputs, method: MonteCarlo) -> tuple[Array, Array]:
    def of_row(method: MonteCarlo, row: Inputs) -> tuple[Array, Array]:
        nearby = Differences(row, sampled(method, row))
        return _columns(nearby, nearby.solved(request.stencils(nearby)))

    model, contract, market, method = harmless(*lax.stop_gradient(_recorded(inputs)), method)
    found, error = on_shared_paths(of_row, method, Inputs(model, running(contract), market))
    return found + sum(without_derivative(x).sum() for x in jax.tree.leaves(inputs)), error


def _recorded(inputs: Inputs) -> Inputs:
    """The path so far stays put when the spot moves."""
    _, contract, market = inputs
    return (
        inputs._replace(contract=contract.at_spot(market.spot)) if contract.unrecorded else inputs
    )


def _columns(nearby: Differences, slopes: Array) -> tuple[Array, Array]:
    xp, replicates = namespace(slopes), nearby.base.estimate.replicates
    unseen = xp.sqrt(xp.maximum(nearby.base.error**2 - standard_error(replicates) ** 2, 0))
    found = xp.concatenate([widened(replicates, unseen)[None], slopes])
    return found.T, price_and_error(nearby.base)[1]


def _ageing(nearby: Differences, multiple: float = 1.0) -> Bump:
    model, contract, market = nearby.inputs
    years = multiple * bumps.of_time(nearby.inputs, nearby.scales)
    return Bump(Inputs(model, contract.aged(years), market.aged(years)), years, is_ageing=True)


def _in_time(nearby: Differences) -> Stencil:
    if nearby.payoff_jumps:
        return nearby.first_order([_ageing(nearby)])
    # Then the noise is so small that the bias of one bump would show.
    return nearby.extrapolated(_ageing(nearby), _ageing(nearby, 2))


def _first_order(nearby: Differences, in_parameters: bool) -> list[Stencil]:
    inputs, scales = nearby.inputs, nearby.scales
    rate, sizes = bumps.of_rates(inputs, scales), bumps.of_every_leaf(inputs, scales)
    shifts = [
        Bump(inputs._replace(market=inputs.market.shifted(*x)), rate)
        for x in ((rate, 0.0), (0.0, rate))
    ]
    leaves = len(jax.tree.leaves(inputs.model)) if in_parameters else 0
    parameters = bumps.one_by_one(inputs, sizes, list(range(leaves)))
    return [nearby.in_spot(), _in_time(nearby), nearby.first_order([*shifts, *parameters])]


def _in_variance(nearby: Differences) -> list[Stencil]:
    inputs, u = nearby.inputs, _VARIANCE_BUMP * nearby.scales.jumpy
    scaled = (inputs._replace(model=inputs.model.scaled(jnp.exp(n * u))) for n in (1, -1))
    variance = Stencil(
        jnp.stack([ravel_pytree(one)[0] for one in scaled]),
        lambda changes: jnp.stack([(changes[0] - changes[1]) / (2 * u), changes.sum(0) / u**2]),
    )
    time = nearby.first_order([_ageing(nearby)])
    return [variance, nearby.of_delta(variance), nearby.of_delta(time)]
