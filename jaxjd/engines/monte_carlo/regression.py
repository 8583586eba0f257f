"""Early exercise along sampled paths, by Longstaff and Schwartz's (2001) regression.

The rule is learnt on one chunk of paths and followed on others. No rule beats the best one, so the
price is biased low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import linear
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import Schedule
from jaxjd.engines.monte_carlo.paths import CHUNK, Walk, advance, begin
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.steps import State

MOST_DATES = 256  # Of more dates than this, the rule uses every second or third.
_ANY_TIME = 64  # Dates that stand in for exercise at any time.


class Policy(NamedTuple):
    """For each date, the value of waiting as coefficients of `_basis`, with a row for each option."""

    schedule: Schedule
    stride: Array
    coefficients: Array
    spread: Array


def _basis(x: Array, state: State, spread: Array) -> Array:
    y = jnp.clip(x[:, 0] / spread, -8, 8)
    columns = [y**n for n in range(5)]
    for v in state:
        vol = jnp.sqrt(v / (v.mean() + 1e-12))
        columns += [vol, vol * y, vol * y**2, vol**2]
    return jnp.stack(columns, 1)


class _Paths(NamedTuple):
    model: Model
    contract: Contract
    market: Market
    steps: Array
    schedule: Schedule

    def to_date(self, walk: Walk, date: Array, key: Array) -> Walk:
        """Walks on until that many dates have passed, or to maturity."""
        return lax.while_loop(
            lambda walk: (walk.dates < date) & (walk.planned < self.steps),
            lambda walk: advance(
                walk, self.model, self.contract, self.market, key, self.steps, self.schedule
            ),
            walk,
        )

    def exercised(self, x: Array, time: Array) -> Array:
        """Today's value of exercise."""
        price = self.market.price_at(time, self.contract.maturity, x)
        return self.market.discount(time) * self.contract.payoff(price)


def _paths(model: Model, contract: Contract, market: Market, steps: Array) -> _Paths:
    usual = Schedule(jnp.asarray(float(_ANY_TIME)), contract.maturity)
    return _Paths(model, contract, market, steps, contract.schedule() or usual)


def learn(model: Model, contract: Contract, market: Market, key: Array, steps: Array) -> Policy:
    paths = _paths(*lax.stop_gradient((model, contract, market)), steps)
    stride = -(-paths.schedule.count // MOST_DATES)
    count, first = paths.schedule.count // stride, begin(paths.model, paths.contract, paths.market)

    def record(
        n: Array, found: tuple[Walk, tuple[Array, State]]
    ) -> tuple[Walk, tuple[Array, State]]:
        walk = paths.to_date(found[0], (n + 1) * stride, key)
        return walk, jax.tree.map(
            lambda past, now: past.at[n].set(now),
            found[1],
            (walk.x, paths.model.variances(walk.state)),
        )

    empty = jax.tree.map(
        lambda x: jnp.zeros((MOST_DATES, *x.shape)), (first.x, paths.model.variances(first.state))
    )
    walk, history = lax.fori_loop(0, count, record, (first, empty))
    last = paths.to_date(walk, paths.schedule.count + 1, key).x
    final, spread = (
        paths.exercised(last, paths.contract.maturity),
        jnp.maximum(last, -3).std() + 1e-8,
    )

    def regress(back: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        n, later = count - 1 - back, found[0]
        x, state = jax.tree.map(lambda past: past[n], history)
        now, basis = (
            paths.exercised(x, paths.schedule.time((n + 1) * stride - 1)),
            _basis(x, state, spread),
        )
        alive = (now > 0).astype(float)
        normal = jnp.einsum("po,pi,pj->oij", alive, basis, basis)
        ridge = 1e-8 * (jnp.eye(basis.shape[1]) * (normal + 1))
        fitted = linear.solve(normal + ridge, (alive * later).T @ basis)
        stops = (now > 0) & (now >= basis @ fitted.T)
        return jnp.where(stops, now, later), found[1].at[n].set(fitted)

    width = _basis(first.x, paths.model.variances(first.state), spread).shape[1]
    _, coefficients = lax.fori_loop(
        0, count, regress, (final, jnp.zeros((MOST_DATES, final.shape[1], width)))
    )
    return Policy(paths.schedule, stride, coefficients, spread)


def follow(
    rule: Policy, model: Model, contract: Contract, market: Market, key: Array, steps: Array
) -> Array:
    """Discounted payoffs, with a row for each path and a column for each option."""
    paths = _paths(model, contract, market, steps)

    def decide(n: Array, found: tuple[Walk, Array]) -> tuple[Walk, Array]:
        walk = paths.to_date(found[0], (n + 1) * rule.stride, key)
        now = paths.exercised(walk.x, walk.now)
        waiting = _basis(walk.x, model.variances(walk.state), rule.spread) @ rule.coefficients[n].T
        return walk, jnp.where((found[1] == 0) & (now >= waiting), now, found[1])

    first = begin(model, contract, market), jnp.zeros((CHUNK, len(market.spot)))
    walk, paid = lax.fori_loop(0, rule.schedule.count // rule.stride, decide, first)
    final = paths.exercised(paths.to_date(walk, rule.schedule.count + 1, key).x, contract.maturity)
    return jnp.where(paid == 0, final, paid)
