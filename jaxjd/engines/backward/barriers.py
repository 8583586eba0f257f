"""Barriers that have no closed form: on dates, as the limit of dates, or under stochastic variance."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import interpolation
from jaxjd._numerics.fusion import add_up
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Barriers
from jaxjd.engines.backward import dated, stepping, variance_grid
from jaxjd.engines.backward.reach import drift_range, reach
from jaxjd.engines.backward.variance_grid import Axis, Operator
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model, deviation
from jaxjd.models.stochastic_volatility import SquareRootVariance

_COUNTS = 16.0 * 2 ** np.arange(7)
# The least distance from a barrier, in a period's deviations. What the series omits is exp(-2.5 x).
_CLEARANCE = 3.0
_STEPS = 24
_WATCHED_ALWAYS = stepping.Convergence(gain=4.0, safety=0.35, needs_three=True)
# Each date leaves a jump between two nodes, so the levels converge less regularly.
_WATCHED_ON_DATES = _WATCHED_ALWAYS._replace(safety=0.8)


def value(shared: tuple[Model, Floats], contract: Contract, market: Market) -> tuple[Array, Array]:
    """For a row with one spot and one set of barriers: the knock-out, or the knock-in less the European."""
    (model, tol), terms, schedule = shared, contract.barriers(), contract.schedule()
    assert terms is not None
    if schedule is None:  # A spot outside has knocked it, and must not spoil the derivatives.
        levels = [x for x in (terms.lower, terms.upper) if x is not None]
        inside = add_up(levels) * (2 if terms.upper is None else 0.5)
        market = market.unchecked_replace(
            spot=jnp.where(terms.is_outside(market.spot), inside, market.spot)
        )
    if not model.is_levy:
        found, error = _under_variance(model, terms, schedule, contract.maturity, market, tol)
    elif schedule is None:
        found, error = _limit_of_dates(model, terms, contract.maturity, market, tol)
    else:
        found, error = dated.knock_out(model, terms, schedule, market, tol)
    sign, rebate = (-1, -1) if terms.knocks_in else (1, -2)
    return sign * market.spot * found[:-2] + terms.rebate * found[rebate], market.spot * error[
        :-2
    ] + terms.rebate * error[rebate]


def _limit_of_dates(
    model: Model, terms: Barriers, maturity: Array, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """Extrapolates from ever more dates.

    With a diffusion the error is a series in the root of the period (Broadie, Glasserman and Kou
    1997). Without one its powers depend on the model, and Aitken's method finds them.

    Neither holds for a spot within a few periods' moves of a barrier. With a diffusion, such a spot
    is moved away by a multiple of that root, which only adds to the series.
    """
    fixed, years, spot = lax.stop_gradient((model, maturity, market.spot))
    far = fixed.log_mgf(jnp.array([1e7j, 2e7j]), 1.0).real
    diffuses = far[1] / far[0] > 3.99
    spread = jnp.where(diffuses, jnp.sqrt(-2e-14 * far[0] * years), deviation(fixed, years))
    below, above = (
        jnp.inf if x is None else abs(jnp.log(lax.stop_gradient(x) / spot))
        for x in (terms.lower, terms.upper)
    )
    lacking = jnp.maximum(_CLEARANCE - jnp.minimum(below, above) / spread * _COUNTS[2] ** 0.5, 0)
    away = jnp.where(diffuses, jnp.where(below < above, 1, -1) * lacking * spread, 0)

    def on_dates(count: Array) -> tuple[Array, Array]:
        factor = jnp.exp(away / jnp.sqrt(count))
        moved = market.unchecked_replace(spot=market.spot * factor)
        found, error = dated.knock_out(model, terms, Schedule(count, maturity), moved, tol / 300)
        return found.at[:-2].multiply(factor), error

    values, errors = lax.map(on_dates, _COUNTS)
    # A known series converges much faster than the estimate allows for.
    by_roots = _extrapolated(
        values, lambda steps, n: jnp.full_like(steps[1:], 2 ** (-n / 2)), 4
    ) * jnp.array([[1.0], [0.25]])
    by_aitken = _extrapolated(
        values, lambda steps, n: jnp.clip(jnp.nan_to_num(steps[1:] / steps[:-1]), 0, 0.85), 2
    )
    value, error = jnp.where(diffuses, by_roots, by_aitken)
    error += (~diffuses & (lacking > 0)) * lax.stop_gradient(abs(value - values[-1]))
    return value, error + 30 * errors.max(0)


def _extrapolated(values: Array, ratios: Callable[[Array, int], Array], turns: int) -> Array:
    """The limit and its error. Each turn takes out a geometric term, whose ratio comes from the steps."""
    for turn in range(1, turns + 1):
        steps = jnp.diff(values, axis=0)
        ratio = lax.stop_gradient(ratios(steps, turn))
        ratio = jnp.concatenate([ratio[:1], ratio])
        before, values = values[-1], values[1:] + steps * ratio / (1 - ratio)
    changes = abs(jnp.diff(values[-3:], axis=0))
    return jnp.stack([values[-1], 2 * changes[1] + changes[0] / 4 + abs(values[-1] - before)])


def _under_variance(
    model: Model,
    terms: Barriers,
    schedule: Schedule | None,
    maturity: Array,
    market: Market,
    tol: Floats,
) -> tuple[Array, Array]:
    assert isinstance(model, SquareRootVariance)
    levels = [
        functools.partial(_on_grid, model, terms, schedule, maturity, market, n)
        for n in range(len(variance_grid.LEVELS))
    ]
    allowed = tol * jnp.append(
        jnp.ones_like(terms.strike), jnp.full(2, market.spot / (terms.rebate.max() + 1e-30))
    )
    rate = _WATCHED_ALWAYS if schedule is None else _WATCHED_ON_DATES
    return stepping.converged(levels, lax.stop_gradient(allowed), rate)[:2]


def _on_grid(
    model: SquareRootVariance,
    terms: Barriers,
    schedule: Schedule | None,
    maturity: Array,
    market: Market,
    level: int,
) -> tuple[Array, Array]:
    """As `dated.knock_out`, by the transpose of each step, which carries the weight of every node forward."""
    unit, spread = lax.stop_gradient(market.spot), deviation(model, maturity)
    barriers = [None if x is None else jnp.log(x / unit) for x in (terms.lower, terms.upper)]
    (fall, rise), (least, most) = reach(model, maturity, 0.5, 1e-5), drift_range(market, maturity)
    ends, foci, widths = (
        [least - jnp.minimum(fall, 12), most + jnp.minimum(rise, 12)],
        [0 * spread],
        [0.7 * spread],
    )
    for n, b in enumerate(barriers):
        if b is not None:
            b = jnp.clip(b, *ends)
            ends[n], foci = ends[n] if schedule else b, [*foci, b]
            widths.append(
                spread * (jnp.clip(2 / jnp.sqrt(schedule.count), 0.1, 0.7) if schedule else 0.5)
            )
    nodes, variances = variance_grid.LEVELS[level]
    axis = Axis(
        jnp.stack(ends), lax.stop_gradient(jnp.stack(foci)), jnp.stack(widths), 3 * nodes // 2
    )
    x = axis.nodes()
    operator = Operator.of(
        model, maturity, x, variances, [b is None or schedule is not None for b in barriers]
    )
    places, alive = jnp.arange(len(x)), jnp.ones_like(x)
    for side, b in zip((1, -1), barriers, strict=True):
        if b is not None and schedule:
            alive *= _hat_share(side * (places - axis.place(b)))
        elif b is not None:
            alive *= places != (0 if side > 0 else len(x) - 1)
    dates = schedule or Schedule(jnp.ones(()), maturity)

    def stretch(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, end = dates.time(n - 1), dates.time(n)
        taken = 2**level * jnp.ceil(
            _STEPS * jnp.sqrt(lax.stop_gradient((end - start) / maturity)) - 1e-9
        ).astype(int)

        def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            now, then = (end - (end - start) * (1 - k / taken) ** 2 for k in (j, j + 1))
            carry = (log_growth(market, then) - log_growth(market, now)) / (then - now)
            (weights,) = jax.linear_transpose(operator.stepper(then - now, carry), state[0])(
                state[0]
            )
            if schedule:
                return weights, state[1]
            return weights * alive[:, None, None], state[1] + market.discount((now + then) / 2) * (
                weights.sum((1, 2)) @ (1 - alive)
            )

        weights, hit = lax.fori_loop(0, taken, step, state)
        watched = jnp.where(n < dates.count, alive, 1)
        return weights * watched[:, None, None], hit + market.discount(end) * (
            weights.sum((1, 2)) @ (1 - watched)
        )

    index, shares = interpolation.stencil(axis.place(jnp.log(market.spot / unit)), len(x))
    first = (shares @ (index[:, None] == places))[:, None, None] * operator.today
    weights, hit = lax.fori_loop(0, dates.count + dates.ends_early, stretch, (first, jnp.zeros(())))
    final, discount = weights.sum((1, 2)), market.discount(maturity)
    # A kink between nodes counts as its mean over the nodes' hat, so that the error stays smooth.
    gap, width = (
        operator.prices[:, None] - terms.strike / unit,
        jnp.asarray(jnp.gradient(operator.prices))[:, None],
    )
    payoffs = (
        jnp.maximum(terms.kind * gap, 0) + width * jnp.maximum(1 - abs(gap) / width, 0) ** 3 / 6
    )
    found = jnp.append(
        discount * unit / market.spot * (final @ payoffs), jnp.stack([hit, discount * final.sum()])
    )
    return found[None], jnp.zeros((1, len(found)), bool)


def _hat_share(distance: Array) -> Array:
    """How much of a node's hat lies on the living side of a barrier that many nodes away."""
    d = jnp.clip(distance, -1, 1)
    return 0.5 + d - d * abs(d) / 2
