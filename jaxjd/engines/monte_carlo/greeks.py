"""The Greeks of each of Monte Carlo's replicates. Their spread gives the standard errors."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxjd._core.packing import Table
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, namespace, same_layout, static
from jaxjd._numerics import loops
from jaxjd._numerics.zeros import without_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines import autodiff
from jaxjd.engines.base import exercise_value, result_shape
from jaxjd.engines.monte_carlo import bumps, pathwise
from jaxjd.engines.monte_carlo.differences import (
    Bump,
    Differences,
    Scales,
    Stencil,
    points_of,
    slopes_from,
)
from jaxjd.engines.monte_carlo.estimate import learn, widened
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.sampling import (
    Drawn,
    Sampling,
    drawn,
    length,
    on_shared_paths,
    sampled,
)
from jaxjd.engines.monte_carlo.skeleton import REPLICATES
from jaxjd.engines.results import (
    Differentiated,
    Greeks,
    InVariance,
    Valuation,
    repeated,
    standard_error,
)
from jaxjd.engines.share import Spot
from jaxjd.engines.valuation import harmless, running, valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_BATCHES = 8
_VARIANCE_BUMP = 4.0  # In the usual bumps: a price goes as the root of the variance.


class _Request(Pytree):
    """Which derivatives are wanted: in the "market", in the "parameters" too, or in the "variance"."""

    name: str = static()

    def stencils(self, nearby: Differences) -> list[Stencil]:
        along = pathwise.applies(*nearby.inputs[:2])
        if self.name == "variance":
            return _in_variance(nearby, along)
        return [nearby.in_spot()] if along else _first_order(nearby, self.name == "parameters")

    def estimates(self, inputs: Inputs) -> int:
        """About how many take as long as they do."""
        parameters = sum(map(np.size, jax.tree.leaves(inputs.model))) * (self.name == "parameters")
        if pathwise.applies(*inputs[:2]):
            return 20 if self.name == "variance" else 8
        return 70 if self.name == "variance" else 19 + 2 * parameters


@standard_promotion
def first_order(inputs: Inputs, method: Sampling, parameters: bool) -> Differentiated:
    """As in `Method.own_greeks`."""
    (model, contract, market), xp = inputs, namespace((inputs, method))
    # A share's engine costs nothing, and leaves the Greeks of what has expired, and NaN for bad input.
    plain, checked, _ = jax.tree.map(xp.asarray, autodiff.greeks(*inputs, Spot(), parameters))
    plain = repeated(plain, REPLICATES)
    if not checked.price.size:
        return Differentiated(plain, checked)
    columns, doubt = _by_row(_Request("parameters" if parameters else "market"), inputs, method)
    if contract.is_exercisable and contract.schedule() is None:
        columns = _unless_exercised(columns, contract, market)
    columns, doubt = jax.tree.map(xp.asarray, (columns, doubt))
    is_running = checked.ok & (xp.asarray(contract.maturity) > 0)
    by_model = jax.tree.map(
        lambda x: xp.moveaxis(x, is_running.ndim, -1),
        Table.of_one(model).packing.unpack(columns[..., 6:]) if parameters else None,
    )
    found = jax.tree.map(
        lambda own, otherwise: xp.where(is_running.T, own.T, otherwise.T).T,
        Greeks(*xp.moveaxis(columns[..., :6], -1, 0), *[by_model]),
        plain,
    )
    error = xp.where(is_running, doubt.error, checked.error)
    ok = xp.where(is_running, doubt.ok, checked.ok)
    return Differentiated(found, Valuation(found.price.mean(-1), error, ok))


@cached_jit
def through_table(inputs: Inputs, method: Sampling) -> Model:
    """The slopes in the parameters of a model on a surface, with a last axis of replicates.

    Each estimate needs a pass through the leverage, so there are only a few, on paths of their own.
    They are repeated, and spread out so that the standard error is theirs.
    """
    model, options = inputs.model, math.prod(result_shape(*inputs[1:]))
    jacobian = jax.jacrev if autodiff.prefers_reverse(model, method, options) else jax.jacfwd

    def estimate(n: Array) -> Model:
        key, paths = (method.key + n + 1) % 2**32, jnp.maximum(method.paths / _BATCHES, 2)
        own = method.unchecked_replace(key=key, paths=paths)
        return jacobian(lambda model: valuation(model, *inputs[1:], own).price)(model)

    def replicated(each: Array) -> Array:
        mean, wider = each.mean(0), np.sqrt((REPLICATES - 1) / (_BATCHES - 1))
        return jnp.moveaxis(mean + wider * (each - mean), 0, -1).repeat(REPLICATES // _BATCHES, -1)

    return jax.tree.map(replicated, lax.map(estimate, jnp.arange(_BATCHES)))


@cached_jit
def _unless_exercised(found: Array, contract: Contract, market: Market) -> Array:
    """An option that is best exercised at once has that value and delta, and no other Greek."""
    at_spot = lambda spot: exercise_value(contract, market.unchecked_replace(spot=spot))  # noqa: E731
    now, slope = jax.jvp(at_spot, (market.spot,), (jnp.ones_like(market.spot),))
    exercised = (
        jnp.zeros_like(found).at[..., 0].set(now[..., None]).at[..., 1].set(slope[..., None])
    )
    return jnp.where((now >= found[..., 0].mean(-1))[..., None, None], exercised, found)


def variance_slopes(inputs: Inputs, method: Sampling, known: Greeks) -> InVariance:
    """As in `Method.own_variance_slopes`."""
    model, xp = inputs.model, namespace((inputs, method))
    # What has expired has no slopes, and bad input has NaN.
    nothing = xp.moveaxis(0 * xp.asarray(known.delta), -1, 0)
    if not nothing.size:
        return InVariance(*[nothing] * 5)
    if not same_layout(model.scaled(1.0), model):
        raise TypeError(
            f"MonteCarlo cannot scale the variance of {type(model).__name__}, so it has no extended"
            " Greeks. Give that class variance_powers, or read greeks.model"
        )
    columns = xp.asarray(_by_row(_Request("variance"), inputs, method).values)
    columns = xp.moveaxis(columns, (-1, -2), (0, 1))
    return InVariance(*xp.where(xp.asarray(inputs.contract.maturity) > 0, columns, 0) + nothing)


def _by_row(request: _Request, inputs: Inputs, method: Sampling) -> Drawn:
    """The price and then the derivatives along a last axis, after the replicates."""
    if length(method, inputs) * request.estimates(inputs) <= 1:
        return _in_one_program(request, inputs, method)
    of_row = functools.partial(_of_row, request)
    return on_shared_paths(of_row, method, _recorded(inputs), on_host=True)


@cached_jit
def _in_one_program(request: _Request, inputs: Inputs, method: Sampling) -> Drawn:
    model, contract, market, method = harmless(*lax.stop_gradient(_recorded(inputs)), method)
    of_row = functools.partial(_of_row, request)
    found, doubt = on_shared_paths(of_row, method, Inputs(model, running(contract), market))
    return Drawn(found + sum(without_derivative(x).sum() for x in jax.tree.leaves(inputs)), doubt)


def _of_row(request: _Request, method: Sampling, row: Inputs) -> Drawn:
    nearby, xp = Differences(row, sampled(method, row)), np if at_top_level() else jnp
    points = xp.asarray(_points(request, nearby))

    def differenced(changes: Array) -> Array:
        return xp.asarray(_slopes(request, nearby, changes))

    if not pathwise.applies(row.model, row.contract):
        return _columns(nearby, differenced(nearby.changes(points)))
    fixed = pathwise.Fixed.of(row, nearby.base)
    if request.name != "variance":
        shifts = "spot", "years", "rate", "dividend"
        first = pathwise.slopes(pathwise.Wanted(shifts, request.name == "parameters"), row, fixed)
        gamma = differenced(nearby.changes_in_spot(points))[1:]
        return _columns(nearby, xp.concatenate([first[:1], gamma, first[1:]]))
    packing, wanted = Table.of_one(row).packing, pathwise.Wanted(("spot", "variance"))

    def slopes_at(point: Array) -> Array:
        moved = packing.unpack(point)  # Its controls have other means.
        return pathwise.slopes(wanted, moved, fixed._replace(lessons=learn(moved, fixed.plan)))

    each = loops.each(xp, slopes_at, points)
    (vanna, charm), (volga, _) = (differenced(each[:, n] - each[0, n]) for n in (0, 1))
    return _columns(nearby, xp.stack([each[0, 1], volga, vanna, charm]))


@cached_jit
def _points(request: _Request, nearby: Differences) -> Array:
    return points_of(request.stencils(nearby))


@cached_jit
def _slopes(request: _Request, nearby: Differences, changes: Array) -> Array:
    return slopes_from(request.stencils(nearby), changes)


def _recorded(inputs: Inputs) -> Inputs:
    """The path so far stays put when the spot moves."""
    _, contract, market = inputs
    return (
        inputs._replace(contract=contract.at_spot(market.spot)) if contract.unrecorded else inputs
    )


def _columns(nearby: Differences, slopes: Array) -> Drawn:
    xp, replicates = namespace(slopes), nearby.base.estimate.replicates
    unseen = xp.sqrt(xp.maximum(nearby.base.error**2 - standard_error(replicates) ** 2, 0))
    found = xp.concatenate([widened(replicates, unseen)[None], slopes])
    return Drawn(found.T, drawn(nearby.base).doubt)


def _ageing(nearby: Differences, multiple: float = 1.0, scales: Scales | None = None) -> Bump:
    model, contract, market = nearby.inputs
    years = multiple * bumps.of_time(nearby.inputs, scales or nearby.scales)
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


def _in_variance(nearby: Differences, along: bool) -> list[Stencil]:
    """For prices. Or `along` the paths, for their first derivatives, from the centre on."""
    inputs, u = nearby.inputs, _VARIANCE_BUMP * nearby.scales.jumpy
    scaled = (inputs._replace(model=inputs.model.scaled(jnp.exp(n * u))) for n in (0, 1, -1))
    points = jnp.stack([ravel_pytree(one)[0] for one in scaled])
    if along:  # A slope jumps along a path wherever the payoff kinks.
        scales = nearby.scales._replace(of_path=nearby.scales.jumpy, of_sampler=nearby.scales.jumpy)
        time = nearby.first_order([_ageing(nearby, scales=scales)])
        return [Stencil(points, lambda changes: (changes[1:2] - changes[2:]) / (2 * u)), time]
    variance = Stencil(
        points[1:],
        lambda changes: jnp.stack([(changes[0] - changes[1]) / (2 * u), changes.sum(0) / u**2]),
    )
    time = nearby.first_order([_ageing(nearby)])
    return [variance, nearby.of_delta(variance), nearby.of_delta(time)]
