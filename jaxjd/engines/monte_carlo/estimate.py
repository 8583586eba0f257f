"""The mean payoff over chunks of paths, on given steps."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.devices import on_accelerator
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.progress import progress_bar
from jaxjd._core.types import Tree
from jaxjd._numerics import adjoint
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.engines.monte_carlo import on_dates, smoothing
from jaxjd.engines.monte_carlo.controls import Controls, Regression, Summary, regression
from jaxjd.engines.monte_carlo.on_dates import Follower, Policy
from jaxjd.engines.monte_carlo.paths import Chunk, Inputs, Steps, memory_today
from jaxjd.engines.monte_carlo.skeleton import CHUNK, CHUNKS_AT_ONCE, REPLICATES, Skeleton
from jaxjd.engines.monte_carlo.walking import SLOTS, Walk

# The pilot's paths are this much wider than the true ones, so that the controls fit the tails too.
PILOT_WIDTH = 1.3
_LEAST_JUMPS = 0.1  # For each path. It adds about a tenth to the variance of the paths with none.
_SORTED = 1024  # So many paths give the quartiles.
_PEAKED = 1.1  # A law is peaked if they are fewer deviations apart than this. A normal's are 1.35.
_ROUND = 0.5  # Seconds for which a long run works, before Python can see an interrupt.


class Plan(NamedTuple):
    """All that fixes the random numbers and their use. Estimates on one plan differ only by their inputs."""

    key: Array
    """Its two words."""
    points: Array
    """Paths in each replicate."""
    steps: Steps
    spread: Array | None
    """About the deviation of the last log price, or None for no control variates."""

    @property
    def chunks(self) -> Array:
        return -(-self.points // (CHUNK // REPLICATES))


class Estimate(NamedTuple):
    replicates: Array
    """Independent estimates, with a row for each replicate and a column for each option."""
    surprise: Array
    """How far a payoff that differs from the mean typically does. For a rare one it is about its size."""
    log_spread: Array
    """Of the last log price. For a normal one it is the standard deviation."""
    fit: Regression

    @classmethod
    def blank(cls, inputs: Inputs, has_controls: bool) -> "Estimate":
        options, size = len(inputs.market.spot), has_controls * Controls.size(inputs)
        zeros: Any = np.zeros
        fit = Regression(zeros((size, options)), zeros(options))
        return cls(zeros((REPLICATES, options)), zeros(options), zeros(()), fit)


def widened(replicates: Array, doubt: Array) -> Array:
    """With the same mean, and about `doubt` added in quadrature to their standard error.

    A book adds its positions' replicates, so this carries a doubt that no spread shows into its total.
    """
    signs = np.resize([1.0, -1.0], (REPLICATES, 1))
    return replicates + signs * np.sqrt(REPLICATES - 1) * doubt


class Lessons(NamedTuple):
    """What is worked out once, for every chunk."""

    policy: Policy | None
    controls: Controls | None


class Paid(NamedTuple):
    payoffs: Array
    """Today's value of what each path pays, with a column for each option."""
    summary: Summary
    weights: Array


def estimate(inputs: Inputs, plan: Plan) -> Estimate:
    """Chunk -1 is a pilot, with scrambles of its own. It fits the controls, and is not counted."""
    inputs = inputs.solved()
    lessons, has_controls = learn(inputs, plan), plan.spread is not None
    add = functools.partial(_add_chunks, inputs, plan, lessons)
    return in_rounds("Paths", add, Estimate.blank(inputs, has_controls), -has_controls, plan.chunks)


def in_rounds(
    title: str, add: Callable[[Tree, Any], Tree], sums: Tree, first: int, chunks: Array
) -> Tree:
    """`add(sums, span)` for the chunks from `first` on.

    Outside transformations they go in short rounds. Their lengths do not change the sums.
    """
    if not at_top_level():
        return add(sums, jnp.array([first, chunks]))
    with progress_bar(title, int(chunks) - first, shown=None) as advance:
        count, done = 1, first
        while count := min(count, int(chunks) - done):
            began = time.perf_counter()
            sums = jax.device_get(add(sums, np.array([done, done + count])))
            advance(count)
            done += count
            count = math.ceil(count * min(_ROUND / (time.perf_counter() - began), 8))
    return sums


def chunk_of(inputs: Inputs, plan: Plan, n: Array) -> Chunk:
    scrambles, noise, _ = _keys(plan)
    return _chunk(inputs, plan, random.fold_in(scrambles, n < 0), n, random.fold_in(noise, n + 1))


def _chunk(inputs: Inputs, plan: Plan, scrambles: Array, chunk: Array, noise: Array) -> Chunk:
    motions = 1 if inputs.model.is_levy else 2
    skeleton = Skeleton.of(scrambles, jnp.maximum(chunk, 0), plan.steps.total, motions)
    sums = skeleton.sums * jnp.where(chunk < 0, PILOT_WIDTH, 1)
    return Chunk(inputs, plan.steps, skeleton._replace(sums=sums), noise, _LEAST_JUMPS)


def _keys(plan: Plan) -> Array:
    """For the scrambles, the paths' noise, and the paths that a choice is learnt on."""
    return random.split(random.wrap_key_data(plan.key.astype(np.uint32), impl="threefry2x32"), 3)


@cached_jit
def learn(inputs: Inputs, plan: Plan) -> Lessons:
    on_date, policy = on_dates.hook_of(inputs.contract), None
    if on_date and on_dates.has_choice(inputs.contract):
        first, second = random.split(_keys(plan)[2])
        paths = _chunk(inputs, plan, first, jnp.zeros((), int), second)
        policy = on_dates.learn(on_date, paths._replace(least_jumps=0.0))
    known = None if plan.spread is None else materialize(Controls.of(inputs, plan.spread))
    return Lessons(policy, known)


@cached_jit
def _add_chunks(
    inputs: Inputs, plan: Plan, lessons: Lessons, sums: Estimate, span: Any
) -> Estimate:
    """The sums with the chunks from `span[0]` up to `span[1]`."""
    known, rows = lessons.controls, CHUNK // REPLICATES

    def add_chunk(n: Array, so_far: Estimate) -> Estimate:
        payoffs, summary, weights = materialize(paid(chunk_of(inputs, plan, n), lessons.policy))
        fit, shares = so_far.fit, weights / weights.sum()
        if known is None:
            fit = fit._replace(intercept=jnp.where(n > 0, fit.intercept, shares @ payoffs))
        gaps = weights[:, None] * abs(payoffs - shares @ payoffs)
        surprise = jnp.maximum(so_far.surprise, (gaps**2).sum(0) / (gaps.sum(0) + 1e-300))
        spread = lax.cond(n > 0, lambda: so_far.log_spread, lambda: _spread(summary.last, shares))
        counted = (n * rows + jnp.arange(rows) < plan.points) / plan.points
        each = weights.reshape(rows, REPLICATES) * counted[:, None]

        def by_replicate(values: Array) -> Array:
            return pairwise_sum(jnp.moveaxis(values.reshape(-1, rows, REPLICATES) * each, 1, 0))

        def count() -> tuple[Array, Regression]:
            # The weights have a mean of 1. Their noise is let act only on the gap from the price.
            added = by_replicate((payoffs - fit.intercept).T).T + counted.sum() * fit.intercept
            if known is not None:
                added -= known.values(summary, by_replicate).T @ fit.mixture
            return so_far.replicates + added, fit

        def pilot() -> tuple[Array, Regression]:
            fitted = regression(known.values(summary), payoffs, weights) if known else fit
            return so_far.replicates, fitted

        replicates, fitted = lax.cond(n < 0, pilot, count)
        return Estimate(replicates, surprise, spread, fitted)

    def add_many(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        first, sums = state
        # The pilot and the first chunk fit what the others use, so each of those goes alone.
        end = jnp.minimum(jnp.where(first > 0, first + CHUNKS_AT_ONCE, first + 1), span[1])
        chunks, so_far = first + jnp.arange(CHUNKS_AT_ONCE), sums.replicates
        blank = sums._replace(replicates=jnp.zeros_like(so_far))
        each = jax.vmap(add_chunk, (0, None))(jnp.minimum(chunks, end - 1), blank)
        replicates = so_far + jnp.tensordot(1.0 * (chunks < end), each.replicates, 1)
        found = jax.tree.map(lambda x: x[0], each)
        return end, found._replace(replicates=replicates, surprise=each.surprise.max(0))

    if on_accelerator():
        return lax.while_loop(lambda state: state[0] < span[1], add_many, (span[0], sums))[1]
    return lax.fori_loop(span[0], span[1], add_chunk, sums)


def _spread(x: Array, shares: Array) -> Array:
    """By the mean distance, which rare jumps swell far less than they do the standard deviation.

    A law with a sharp peak bends a price over less than that, which its quartiles show.
    """
    x = jnp.clip(x, -3, 3)
    whole = np.sqrt(np.pi / 2) * shares @ abs(x - shares @ x)
    order = jnp.argsort(x[:_SORTED])
    below = jnp.cumsum(shares[order])
    lower, upper = x[order[(below[:, None] < below[-1] * np.array([0.25, 0.75])).sum(0)]]
    return jnp.clip((upper - lower) / _PEAKED, whole / 4, whole)


def paid(
    paths: Chunk, policy: Policy | None, blur: Array | None = None, spread: Any = None
) -> Paid:
    """With a `blur`, the payoff's jumps are smoothed, as in `smoothing.payer_for`."""
    inputs, schedule = paths.inputs, paths.inputs.schedule
    model, contract, market = inputs
    on_date, payer = on_dates.hook_of(contract), contract
    remembers = on_date is None and contract.offers("remember")
    if blur is not None and on_date is None:
        payer = smoothing.payer_for(contract, market.spot, spread, blur)  # type: ignore[assignment]
        paths = paths._replace(payer=payer)

    def hook(move: Any) -> Any:
        """For a date that the paths reached by this move."""
        assert on_date is not None
        return (
            on_date if blur is None else smoothing.blended(on_date, blur * smoothing.bend_of(move))
        )

    def period(n: Array, last: _Progress) -> _Progress:
        walk, follower = paths.through(n, last.walk, remembers), last.follower
        move = None if blur is None or not follower else lax.stop_gradient(walk.x - last.walk.x)
        if follower:
            later = follower.after(hook(move), paths, policy, n, walk)
            follower = jax.tree.map(
                lambda x, y: jnp.where(n < schedule.before_maturity, x, y), later, follower
            )
        return _Progress(
            walk, follower, last.summary.after(inputs, n, walk.controlled(model)), move
        )

    today = functools.partial(memory_today, contract) if payer is contract else payer.first_memory
    first = paths.begin(() if on_date else today(market.spot))
    follower = Follower.today(on_date, paths, policy) if on_date else None
    move = None if blur is None or not follower else first.x
    start = _Progress(first, follower, Summary(*jnp.zeros((4, paths.size))), move)
    walk, follower, summary, move = adjoint.loop(0, paths.steps.periods, period, start, slots=SLOTS)
    if follower:
        return Paid(follower.settled(hook(move), paths, walk), summary, jnp.exp(walk.log_weight))
    final, discount = (
        market.forward(contract.maturity) * jnp.exp(walk.x[:, None]),
        market.discount(contract.maturity),
    )
    on_state = contract.settle_on_state(model, tuple(v[:, None] for v in walk.state), discount)
    value = payer.settle(walk.memory, final, discount) if on_state is None else on_state
    return Paid(jnp.broadcast_to(value, final.shape), summary, jnp.exp(walk.log_weight))


class _Progress(NamedTuple):
    """After a period."""

    walk: Walk
    follower: Follower | None
    summary: Summary
    move: Any
    """Of each path in that period, if a hook is to be smoothed."""
