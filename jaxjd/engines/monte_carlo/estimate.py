"""The mean payoff over chunks of paths, on given steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.engines.monte_carlo import controls, on_dates
from jaxjd.engines.monte_carlo.controls import Controls, Summary
from jaxjd.engines.monte_carlo.on_dates import Follower, Policy
from jaxjd.engines.monte_carlo.paths import Inputs, Steps, Walk, Walker
from jaxjd.engines.monte_carlo.skeleton import CHUNK, REPLICATES, Skeleton

# The pilot's paths are this much wider than the true ones, so that the controls fit the tails too.
_PILOT_WIDTH = 1.3


class Plan(NamedTuple):
    """All that fixes the random numbers and their use. Estimates on one plan differ only by their inputs."""

    key: Array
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
    """The deviation of the last log price."""


def standard_error(replicates: Array) -> Array:
    return replicates.std(0, ddof=1) / np.sqrt(len(replicates))


def estimate(inputs: Inputs, plan: Plan) -> Estimate:
    """The first chunk is a pilot, with scrambles of its own. It fits the controls, and is not counted."""
    scrambles, noise, lesson = random.split(plan.key, 3)
    total, motions = plan.steps.total, 1 if inputs.model.is_levy else 2

    def walker(key: Array, chunk: Array, paths_key: Array) -> Walker:
        skeleton = Skeleton.of(key, jnp.maximum(chunk, 0), total, motions)
        sums = skeleton.sums * jnp.where(chunk < 0, _PILOT_WIDTH, 1)
        return Walker(inputs, plan.steps, skeleton._replace(sums=sums), paths_key)

    on_date, policy = on_dates.hook_of(inputs.contract), None
    if on_date and on_dates.has_choice(inputs.contract):
        first, second = random.split(lesson)
        policy = on_dates.learn(on_date, walker(first, jnp.zeros((), int), second))
    known = None if plan.spread is None else materialize(Controls.of(inputs, plan.spread))
    rows, options = CHUNK // REPLICATES, len(inputs.market.spot)

    def add_chunk(n: Array, found: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
        key = random.fold_in(scrambles, n < 0)
        payoffs, summary = materialize(_paid(walker(key, n, random.fold_in(noise, n + 1)), policy))
        sums, mixture = found
        gaps = abs(payoffs - payoffs.mean(0))
        surprise = jnp.maximum(sums.surprise, (gaps**2).sum(0) / (gaps.sum(0) + 1e-300))
        spread = lax.cond(
            n > 0, lambda: sums.log_spread, lambda: jnp.clip(summary.last, -3, 3).std()
        )
        counted = (n * rows + jnp.arange(rows) < plan.points) / plan.points

        def by_replicate(values: Array) -> Array:
            return pairwise_sum(
                jnp.moveaxis(values.reshape(-1, rows, REPLICATES) * counted[:, None], 1, 0)
            )

        def count() -> tuple[Array, Array]:
            added = by_replicate(payoffs.T).T
            if known is not None:
                added -= known.values(summary, by_replicate).T @ mixture
            return sums.replicates + added, mixture

        def fit() -> tuple[Array, Array]:
            fitted = controls.mixture(known.values(summary), payoffs) if known else mixture
            return sums.replicates, fitted

        replicates, mixture = lax.cond(n < 0, fit, count)
        return Estimate(replicates, surprise, spread), mixture

    blank = Summary(*jnp.zeros((4, 1)))
    size = 0 if known is None else len(jax.eval_shape(known.values, blank))
    empty = Estimate(jnp.zeros((REPLICATES, options)), jnp.zeros(options), jnp.zeros(()))
    first_chunk, chunks = 0 if known is None else -1, -(-plan.points // rows)
    return lax.fori_loop(first_chunk, chunks, add_chunk, (empty, jnp.zeros((size, options))))[0]


def _paid(walker: Walker, policy: Policy | None) -> tuple[Array, Summary]:
    """Today's value of what each path pays, with a column for each option."""
    inputs, schedule = walker.inputs, walker.inputs.schedule
    model, contract, market = inputs
    on_date = on_dates.hook_of(contract)
    remembers = on_date is None and contract.offers("remember")

    def period(
        n: Array, found: tuple[Walk, Follower | None, Summary]
    ) -> tuple[Walk, Follower | None, Summary]:
        walk, (_, follower, summary) = walker.through(n, found[0], remembers), found
        if on_date and follower:
            later = follower.after(on_date, walker, policy, n, walk)
            follower = jax.tree.map(
                lambda x, y: jnp.where(n < schedule.before_maturity, x, y), later, follower
            )
        return walk, follower, summary.after(inputs, n, walk.x)

    first = walker.begin(() if on_date else contract.first_memory(market.spot))
    start = (
        first,
        on_date and Follower.today(on_date, walker, policy),
        Summary(*jnp.zeros((4, CHUNK))),
    )
    walk, follower, summary = lax.fori_loop(0, walker.steps.periods, period, start)
    if on_date and follower:
        return follower.settled(on_date, walker, walk), summary
    final, discount = (
        market.forward(contract.maturity) * jnp.exp(walk.x[:, None]),
        market.discount(contract.maturity),
    )
    on_state = contract.settle_on_state(model, tuple(v[:, None] for v in walk.state), discount)
    value = contract.settle(walk.memory, final, discount) if on_state is None else on_state
    return jnp.broadcast_to(value, final.shape), summary
