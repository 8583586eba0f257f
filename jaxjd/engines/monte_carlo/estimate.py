"""The mean payoff over chunks of paths, on given steps."""

import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.devices import on_accelerator
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.progress import progress_bar
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.engines.monte_carlo import on_dates
from jaxjd.engines.monte_carlo.controls import Controls, Regression, Summary, regression
from jaxjd.engines.monte_carlo.on_dates import Follower, Policy
from jaxjd.engines.monte_carlo.paths import Chunk, Inputs, Steps, memory_today
from jaxjd.engines.monte_carlo.skeleton import CHUNK, CHUNKS_AT_ONCE, REPLICATES, Skeleton
from jaxjd.engines.monte_carlo.walking import Walk

# The pilot's paths are this much wider than the true ones, so that the controls fit the tails too.
_PILOT_WIDTH = 1.3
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


class Estimate(NamedTuple):
    replicates: Array
    """Independent estimates, with a row for each replicate and a column for each option."""
    surprise: Array
    """How far a payoff that differs from the mean typically does. For a rare one it is about its size."""
    log_spread: Array
    """Of the last log price. For a normal one it is the standard deviation."""


def widened(replicates: Array, doubt: Array) -> Array:
    """With the same mean, and about `doubt` added in quadrature to their standard error.

    A book adds its positions' replicates, so this carries a doubt that no spread shows into its total.
    """
    signs = np.resize([1.0, -1.0], (REPLICATES, 1))
    return replicates + signs * np.sqrt(REPLICATES - 1) * doubt


class _Lessons(NamedTuple):
    """What is worked out once, for every chunk."""

    policy: Policy | None
    controls: Controls | None


class _Sums(NamedTuple):
    """Over the chunks so far."""

    estimate: Estimate
    fit: Regression


class _Paid(NamedTuple):
    payoffs: Array
    """Today's value of what each path pays, with a column for each option."""
    summary: Summary
    weights: Array


def estimate(inputs: Inputs, plan: Plan) -> Estimate:
    """Chunk -1 is a pilot, with scrambles of its own. It fits the controls, and is not counted.

    Outside transformations the chunks go in short rounds. Their lengths do not change the sums.
    """
    lessons, options = _learn(inputs, plan), len(inputs.market.spot)
    size = lessons.controls.size if lessons.controls else 0
    empty: Any = np.zeros((REPLICATES, options)), np.zeros(options), np.zeros(())
    fit: Any = np.zeros((size, options)), np.zeros(options)
    sums = _Sums(Estimate(*empty), Regression(*fit))
    done, chunks = -1 if lessons.controls else 0, -(-plan.points // (CHUNK // REPLICATES))
    if not at_top_level():
        return _add_chunks(inputs, plan, lessons, sums, jnp.array([done, chunks])).estimate
    with progress_bar("Paths", int(chunks) - done, shown=None) as advance:
        count = 1
        while count := min(count, int(chunks) - done):
            began, span = time.perf_counter(), np.array([done, done + count])
            sums = jax.device_get(_add_chunks(inputs, plan, lessons, sums, span))
            advance(count)
            done += count
            count = math.ceil(count * min(_ROUND / (time.perf_counter() - began), 8))
    return sums.estimate


def _chunk(inputs: Inputs, plan: Plan, scrambles: Array, chunk: Array, noise: Array) -> Chunk:
    motions = 1 if inputs.model.is_levy else 2
    skeleton = Skeleton.of(scrambles, jnp.maximum(chunk, 0), plan.steps.total, motions)
    sums = skeleton.sums * jnp.where(chunk < 0, _PILOT_WIDTH, 1)
    return Chunk(inputs, plan.steps, skeleton._replace(sums=sums), noise, _LEAST_JUMPS)


def _keys(plan: Plan) -> Array:
    """For the scrambles, the paths' noise, and the paths that a choice is learnt on."""
    return random.split(random.wrap_key_data(plan.key.astype(np.uint32), impl="threefry2x32"), 3)


@cached_jit
def _learn(inputs: Inputs, plan: Plan) -> _Lessons:
    on_date, policy = on_dates.hook_of(inputs.contract), None
    if on_date and on_dates.has_choice(inputs.contract):
        first, second = random.split(_keys(plan)[2])
        paths = _chunk(inputs, plan, first, jnp.zeros((), int), second)
        policy = on_dates.learn(on_date, paths._replace(least_jumps=0.0))
    known = None if plan.spread is None else materialize(Controls.of(inputs, plan.spread))
    return _Lessons(policy, known)


@cached_jit
def _add_chunks(inputs: Inputs, plan: Plan, lessons: _Lessons, sums: _Sums, span: Any) -> _Sums:
    """The sums with the chunks from `span[0]` up to `span[1]`."""
    (scrambles, noise, _), known, rows = _keys(plan), lessons.controls, CHUNK // REPLICATES

    def add_chunk(n: Array, sums: _Sums) -> _Sums:
        keys = random.fold_in(scrambles, n < 0), random.fold_in(noise, n + 1)
        paths = _chunk(inputs, plan, keys[0], n, keys[1])
        payoffs, summary, weights = materialize(_paid(paths, lessons.policy))
        (so_far, fit), shares = sums, weights / weights.sum()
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
        return _Sums(Estimate(replicates, surprise, spread), fitted)

    def add_many(state: tuple[Array, _Sums]) -> tuple[Array, _Sums]:
        first, sums = state
        # The pilot and the first chunk fit what the others use, so each of those goes alone.
        end = jnp.minimum(jnp.where(first > 0, first + CHUNKS_AT_ONCE, first + 1), span[1])
        chunks, so_far = first + jnp.arange(CHUNKS_AT_ONCE), sums.estimate.replicates
        blank = sums._replace(estimate=sums.estimate._replace(replicates=jnp.zeros_like(so_far)))
        each = jax.vmap(add_chunk, (0, None))(jnp.minimum(chunks, end - 1), blank)
        replicates = so_far + jnp.tensordot(1.0 * (chunks < end), each.estimate.replicates, 1)
        found = Estimate(replicates, each.estimate.surprise.max(0), each.estimate.log_spread[0])
        return end, _Sums(found, jax.tree.map(lambda x: x[0], each.fit))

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


def _paid(paths: Chunk, policy: Policy | None) -> _Paid:
    inputs, schedule = paths.inputs, paths.inputs.schedule
    model, contract, market = inputs
    on_date = on_dates.hook_of(contract)
    remembers = on_date is None and contract.offers("remember")

    def period(
        n: Array, found: tuple[Walk, Follower | None, Summary]
    ) -> tuple[Walk, Follower | None, Summary]:
        walk, (_, follower, summary) = paths.through(n, found[0], remembers), found
        if on_date and follower:
            later = follower.after(on_date, paths, policy, n, walk)
            follower = jax.tree.map(
                lambda x, y: jnp.where(n < schedule.before_maturity, x, y), later, follower
            )
        return walk, follower, summary.after(inputs, n, walk.x)

    first = paths.begin(() if on_date else memory_today(contract, market.spot))
    start = (
        first,
        on_date and Follower.today(on_date, paths, policy),
        Summary(*jnp.zeros((4, CHUNK))),
    )
    walk, follower, summary = lax.fori_loop(0, paths.steps.periods, period, start)
    if on_date and follower:
        return _Paid(follower.settled(on_date, paths, walk), summary, jnp.exp(walk.log_weight))
    final, discount = (
        market.forward(contract.maturity) * jnp.exp(walk.x[:, None]),
        market.discount(contract.maturity),
    )
    on_state = contract.settle_on_state(model, tuple(v[:, None] for v in walk.state), discount)
    value = contract.settle(walk.memory, final, discount) if on_state is None else on_state
    return _Paid(jnp.broadcast_to(value, final.shape), summary, jnp.exp(walk.log_weight))
