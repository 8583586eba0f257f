"""Derivatives of a Monte Carlo estimate along its paths, on the steps and controls that it chose.

A sampler's draws are smooth in every input, or carry a weight that is. A payoff's jumps are `smoothing`'s.
Each replicate is a lane of `vmap`, so that one reverse pass gives each its own slopes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.flatten_util import ravel_pytree

from jaxjd._core.devices import by_device
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._numerics import adjoint, elementwise, grouping
from jaxjd._numerics.fusion import pairwise_sum
from jaxjd._numerics.zeros import relative_change
from jaxjd.contracts.base import Contract
from jaxjd.engines.autodiff import Shifts
from jaxjd.engines.monte_carlo import estimate, on_dates, smoothing
from jaxjd.engines.monte_carlo.controls import Controls, Regression, Summary, regression
from jaxjd.engines.monte_carlo.estimate import Lessons, Plan, widened
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.skeleton import CHUNK, CHUNKS_AT_ONCE, REPLICATES
from jaxjd.engines.monte_carlo.steps import Sampled
from jaxjd.models.base import Model
from jaxjd.models.local_vol import OnSurface

_BLUR, _USUAL_PATHS = 0.16, 200_000
_CHECKED = 8  # Replicates that run again at twice the blur, to show its bias.
_BIAS_GROWS = 8  # At twice the blur. It is 16 where the density is smooth, and 4 at a kink.
_DIRECTIONS_AT_ONCE = 16
_POINTS = CHUNK // REPLICATES


def applies(model: Model, contract: Contract) -> bool:
    """Whether the sampler and the payoff both say where they jump."""
    return model.has_smooth_paths and _declares_jumps(contract)


def _declares_jumps(contract: Contract) -> bool:
    if on_dates.hook_of(contract):
        return not on_dates.compares_by_itself(contract)
    return smoothing.declares_jumps(contract)


def takes_a_table(model: Model, contract: Contract) -> bool:
    """Whether a leverage is solved first, so that derivatives go along the paths to its table.

    Differences must move the model's own numbers, and each estimate then solves it anew.
    """
    return isinstance(model, OnSurface) and _declares_jumps(contract)


def ready(inputs: Inputs) -> Inputs:
    return inputs.solved() if takes_a_table(*inputs[:2]) else inputs


class Fixed(NamedTuple):
    """What an estimate chose, and a derivative leaves alone."""

    plan: Plan
    lessons: Lessons
    fits: Regression
    """Along a first axis: for the payoff, and if it is smoothed then at twice the blur too."""
    spread: Array
    """Of the last log price."""

    @classmethod
    def of(cls, inputs: Inputs, base: Sampled) -> "Fixed":
        lessons, spread = estimate.learn(inputs, base.plan), base.estimate.log_spread
        fits = jax.tree.map(lambda x: x[None].repeat(_blurs(inputs), 0), base.estimate.fit)
        fixed = cls(base.plan, lessons, fits, spread)
        is_refitted = lessons.controls is not None and _blurs(inputs) > 1
        return fixed._replace(fits=_refitted(inputs, fixed)) if is_refitted else fixed

    @property
    def blur(self) -> Array:
        return _BLUR * jnp.minimum((REPLICATES * self.plan.points / _USUAL_PATHS) ** (-1 / 9), 1.2)

    def for_option(self, n: Array) -> "Fixed":
        policy = self.lessons.policy
        if policy is not None:
            policy = policy._replace(
                coefficients=jax.tree.map(lambda x: x[:, n, None], policy.coefficients)
            )
        fits = jax.tree.map(lambda x: x[..., n, None], self.fits)
        return self._replace(lessons=self.lessons._replace(policy=policy), fits=fits)


def _blurs(inputs: Inputs) -> int:
    return 1 if "path" in inputs.contract.continuous_in else 2


@cached_jit
def _refitted(inputs: Inputs, fixed: Fixed) -> Regression:
    """The mixture that is closest to a jump has slopes that swing far from those of a smooth step."""
    pilot, known = estimate.chunk_of(inputs, fixed.plan, jnp.asarray(-1)), fixed.lessons.controls
    assert known is not None

    def at(blur: Array) -> Regression:
        payoffs, summary, weights = estimate.paid(pilot, fixed.lessons.policy, blur, fixed.spread)
        return regression(known.values(summary), payoffs, weights)

    return jax.vmap(at)(fixed.blur * np.array([1, 2]) / estimate.PILOT_WIDTH)


class _Lane(NamedTuple):
    """One replicate's paths in one chunk."""

    sums: Array
    """As in `Skeleton`."""
    key: Array
    counted: Array
    """Each path's share of the replicate."""
    is_wider: Array
    """1 where the blur is twice as large, and else 0."""

    @classmethod
    def each(cls, inputs: Inputs, plan: Plan, chunk: Array, end: Array, checked: int) -> "_Lane":
        """Along a first axis, then `checked` of them again. Chunks from `end` on count for nothing."""
        paths, which = estimate.chunk_of(inputs, plan, chunk), np.arange(REPLICATES + checked)
        sums = paths.skeleton.sums.reshape(*paths.skeleton.sums.shape[:2], _POINTS, REPLICATES)
        counted = (chunk < end) * (chunk * _POINTS + np.arange(_POINTS) < plan.points) / plan.points
        return cls(
            jnp.moveaxis(sums, -1, 0)[which % REPLICATES],
            random.split(paths.key, REPLICATES)[which % REPLICATES],
            jnp.broadcast_to(counted, (len(which), _POINTS)),
            jnp.asarray(which // REPLICATES),
        )

    def value(self, inputs: Inputs, fixed: Fixed) -> Array:
        """What its paths pay beyond the controls, for each option."""
        paths = estimate.chunk_of(inputs, fixed.plan, jnp.zeros((), int))
        blur, fit = (
            fixed.blur * (1 + self.is_wider),
            jax.tree.map(lambda x: x[self.is_wider], fixed.fits),
        )
        paths = paths._replace(skeleton=paths.skeleton._replace(sums=self.sums), key=self.key)
        payoffs, summary, weights = estimate.paid(paths, fixed.lessons.policy, blur, fixed.spread)
        each = weights * self.counted
        found = pairwise_sum(each[:, None] * (payoffs - fit.intercept))
        if (known := fixed.lessons.controls) is None:
            return found
        controls = known.values(summary, lambda x: (x @ each)[:, None])[:, 0]
        return found - controls @ _mixture(inputs, known, fit.mixture)


def _mixture(inputs: Inputs, known: Controls, mixture: Array) -> Array:
    """The controls see returns, so for a payoff on prices their mixture must follow the forwards."""
    (_, contract, market), schedule = inputs, inputs.schedule
    has_strike = getattr(contract, "strike", None) is not None
    is_average = contract.offers("reduction") or contract.offers("log_linear")
    is_described = any(map(contract.offers, ("vanilla", "barriers", "on_date", "exercise")))
    if not (is_described or (is_average and has_strike)):
        return mixture
    times = contract.maturity, schedule.time(0), schedule.time(schedule.count - 1)
    last, first, final = (relative_change(market.price_at(t, contract.maturity)) for t in times)
    return known.shifted(mixture, last, (first + final) / 2)


def _known_part(inputs: Inputs, fixed: Fixed) -> Array:
    """The mean of each mixture of controls, up to a constant, for each option. It has no noise."""
    if fixed.lessons.controls is None:
        return jnp.zeros_like(fixed.fits.intercept)

    def mean(shared: tuple[Inputs, Any, Array], _: object) -> tuple[Array, tuple[()]]:
        inputs, spread, mixtures = shared
        return -Controls.of(inputs, spread).values(Summary(*jnp.zeros((4, 1))))[:, 0] @ mixtures, ()

    inputs = inputs._replace(market=lax.stop_gradient(inputs.market))
    return elementwise.call(mean, (inputs, fixed.plan.spread, fixed.fits.mixture), ())[0]


def _over_chunks(of_lane: Any, inputs: Inputs, plan: Plan, span: Any, checked: int) -> Array:
    """The sum of `of_lane` over a span of the chunks, with a row for each lane."""
    at_once, inputs = by_device(1, CHUNKS_AT_ONCE), lax.stop_gradient(inputs)

    @jax.jit  # So that it is traced once, for its shape and for its use.
    def of_chunk(chunk: Array) -> Array:
        return jax.vmap(of_lane)(_Lane.each(inputs, plan, chunk, span[1], checked))

    def add(turn: Array, total: Array) -> Array:
        first = span[0] + at_once * turn
        if at_once == 1:
            return total + of_chunk(first)
        return total + jax.vmap(of_chunk)(first + jnp.arange(at_once)).sum(0)

    nothing = jnp.zeros_like(of_chunk.eval_shape(span[0]))
    return adjoint.loop(0, -((span[0] - span[1]) // at_once), add, nothing, only_adds=True)


def mean(inputs: Inputs, fixed: Fixed) -> Array:
    """A function of the inputs that has each option's derivatives, in either mode."""
    span = jnp.array([0, fixed.plan.chunks])
    each = _over_chunks(lambda lane: lane.value(inputs, fixed), inputs, fixed.plan, span, 0)
    return each.mean(0) + _known_part(inputs, fixed)[0]


class Wanted(Pytree):
    """Which slopes: in the fields of `Shifts` that it names, and then in any parameters."""

    shifts: tuple[str, ...] = static()
    parameters: bool = static(False)


def slopes(wanted: Wanted, inputs: Inputs, fixed: Fixed) -> Array:
    """Of shape (slopes, replicates, options). The replicates' spread covers the smoothing's bias."""
    options, numbers = len(inputs.market.spot), len(_start(wanted, inputs, np))

    def add(total: Array, span: Any) -> Array:
        return total + _of_chunks(wanted, inputs, fixed, span)

    nothing: Any = np.zeros((REPLICATES + (checked := _checked(inputs)), numbers, options))
    found = estimate.in_rounds("Greeks", add, nothing, 0, fixed.plan.chunks)
    bias = (found[REPLICATES:] - found[:checked]).sum(0) / _CHECKED / (_BIAS_GROWS - 1)
    found = namespace(found).moveaxis(found[:REPLICATES], 0, 1)
    return widened(found, bias[:, None])


def _checked(inputs: Inputs) -> int:
    return _CHECKED * (_blurs(inputs) - 1)


def _start(wanted: Wanted, inputs: Inputs, xp: Any = jnp) -> Array:
    numbers = sum(map(np.size, jax.tree.leaves(inputs.model))) * wanted.parameters
    return xp.zeros(len(wanted.shifts) + numbers)


@cached_jit
def _of_chunks(wanted: Wanted, inputs: Inputs, fixed: Fixed, span: Any) -> Array:
    """A span's part of each lane's slopes. The first span has the part that is known too."""
    start, options = _start(wanted, inputs), len(inputs.market.spot)

    def of_row(inputs: Inputs, fixed: Fixed, jacobian: Any) -> Array:
        def moved(x: Array) -> Inputs:
            values, model_from = ravel_pytree(inputs.model)
            model = (
                model_from(values + x[len(wanted.shifts) :]) if wanted.parameters else inputs.model
            )
            shifts = Shifts(**dict(zip(wanted.shifts, x, strict=False)))
            return Inputs(*shifts.applied(model, *inputs[1:]))

        of_lane = lambda lane: jacobian(lambda x: lane.value(moved(x), fixed))  # noqa: E731
        known = lambda n: jacobian(lambda x: _known_part(moved(x), fixed)[n])  # noqa: E731
        is_wider = np.arange(REPLICATES + _checked(inputs)) // REPLICATES
        sampled = _over_chunks(of_lane, inputs, fixed.plan, span, _checked(inputs))
        return sampled + (span[0] == 0) * jax.vmap(known)(jnp.arange(_blurs(inputs)))[is_wider]

    def forward(function: Any) -> Array:
        along = lambda direction: jax.jvp(function, (start,), (direction,))[1]  # noqa: E731
        at_once = math.ceil(len(start) / math.ceil(len(start) / _DIRECTIONS_AT_ONCE))
        directions = np.eye(len(start) + -len(start) % at_once, len(start))
        return lax.map(along, directions, batch_size=at_once)[: len(start)]

    def reverse(function: Any) -> Array:
        with adjoint.in_reverse(True):
            return jax.grad(lambda x: function(x)[0])(start)[:, None]

    if len(start) <= elementwise.FORWARD_PASSES * options:
        return of_row(inputs, fixed, forward)

    def of_option(_: Array, own: Any) -> Any:
        n = jnp.argmax(jnp.all(jnp.stack(columns, 1) == jnp.concatenate(own), 1))
        one = inputs.with_options(lambda x: x[n, None])
        return of_row(one, fixed.for_option(n), reverse)[..., 0]

    columns = inputs.per_option()
    each: Any = grouping.each_new_row(of_option, jnp.zeros(options), [x[:, None] for x in columns])
    return jnp.moveaxis(each, 0, -1)
