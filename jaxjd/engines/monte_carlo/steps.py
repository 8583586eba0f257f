"""Chooses the steps of a Monte Carlo estimate, and measures the bias that they leave.

A run on other steps shows it, if the bias goes as the step's length. Both runs share their Sobol points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._numerics import loops
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import Schedule
from jaxjd.engines.monte_carlo.estimate import Estimate, Plan, estimate
from jaxjd.engines.monte_carlo.paths import ANY_TIME, Inputs, Steps
from jaxjd.engines.monte_carlo.skeleton import REPLICATES
from jaxjd.engines.monte_carlo.walking import Clock
from jaxjd.engines.results import standard_error
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation

_FINER = 4.0  # Two runs differ by this factor in their steps,
_LEAST_FINER = 1.4  # or where dates stand in the way, by at least this.
_REFINEMENTS = 2
_FEWEST_STEPS = 16
_LEAST_STEPS_A_YEAR, _MOST_STEPS_A_YEAR = 24, 1000


class Sampled(NamedTuple):
    """An estimate, on the steps that the search ended with."""

    plan: Plan
    estimate: Estimate
    error: Array
    bias: Array
    """0, unless it is above the standard error by more than chance can explain."""


class _Opening(NamedTuple):
    schedule: Schedule
    a_year: Array
    """Steps, to begin with."""
    other: Array
    """Those to compare them with, or 0."""
    spread: Array | None


class _Run(NamedTuple):
    turn: Array
    """-1 for the run that is only for comparison, and then how often the steps have been refined."""
    steps: Array
    """0 before the first run."""
    estimate: Estimate
    error: Array
    bias: Array
    doubt: Array
    """The standard error of that bias."""


def search(
    inputs: Inputs, key: Array, paths: Array, steps: Array | None, has_controls: bool
) -> Sampled:
    """Default steps are refined while their bias is above the standard error.

    A price is flagged if its bias is then above it by more than chance can explain.
    """
    xp, options = np if at_top_level() else jnp, len(inputs.market.spot)
    opening, last_turn = _opening(inputs, steps), _REFINEMENTS * (steps is None)
    a_year, other = map(xp.asarray, (opening.a_year, opening.other))
    points, spread = (
        xp.ceil(paths / REPLICATES).astype(int),
        opening.spread if has_controls else None,
    )

    def plan_of(turn: Array) -> Plan:
        rate = xp.where(turn < 0, other, a_year * _FINER**turn)
        return Plan(key, points, Steps(opening.schedule, rate, Clock.of(inputs.model)), spread)

    def run(last: _Run) -> _Run:
        plan = plan_of(last.turn + 1)
        return jax.tree.map(xp.asarray, _judged(last, plan, estimate(inputs, plan)))

    def unfinished(last: _Run) -> Array:
        seems_biased = (last.bias > last.error + last.doubt).any()
        return (last.turn < 0) | ((last.turn < last_turn) & seems_biased)

    zeros, none = xp.zeros(options), xp.zeros((), int)
    blank = Estimate.blank(inputs, spread is not None)
    first = _Run(none - 1 - (other > 0), none, blank, zeros, zeros, zeros)
    found = loops.while_loop(xp, unfinished, run, first)
    is_biased = found.bias > found.error + 3 * found.doubt
    bias = is_biased * found.bias
    return Sampled(plan_of(found.turn), found.estimate, found.error + bias, bias)


@cached_jit
def _opening(inputs: Inputs, steps: Array | None) -> _Opening:
    model, maturity = inputs.model, inputs.contract.maturity
    spread = None if model.control is None else deviation(model.control, maturity)
    return _Opening(inputs.schedule, *_steps_a_year(inputs, steps), spread)


@cached_jit
def _judged(last: _Run, plan: Plan, found: Estimate) -> _Run:
    # An event too rare to be drawn may still move the mean by as much as one path does.
    total, unseen = plan.steps.total, found.surprise / (REPLICATES * plan.points)
    error = jnp.hypot(standard_error(found.replicates), unseen)
    bias = (found.replicates - last.estimate.replicates) * last.steps / (total - last.steps)
    return _Run(last.turn + 1, total, found, error, abs(bias.mean(0)), standard_error(bias))


def likely_steps(contract: Contract, model: Model, steps: Array | None) -> float:
    """About how many all the runs of a search take, for concrete input. It compiles nothing."""
    schedule, years = contract.schedule(), np.max(contract.maturity, initial=0)
    dates = (
        1.0
        if schedule is None
        else np.max(schedule.dates)
        if not schedule.is_listed
        else len(schedule.dates)
    )
    dates = ANY_TIME if contract.is_exercisable and schedule is None else dates
    if (model.is_levy or model.has_exact_steps) and contract.between_dates == "nothing":
        return float(max(dates, steps or 0))
    usual = _FINER * max(_FEWEST_STEPS, _LEAST_STEPS_A_YEAR * years)
    return float(max(2 * dates, steps or usual))


def _steps_a_year(inputs: Inputs, steps: Array | None) -> tuple[Array, Array]:
    """Those to begin with, and those to compare them with, which are 0 where there is no need."""
    schedule, clock = inputs.schedule, Clock.of(inputs.model)
    maturity = clock.span(0.0, inputs.contract.maturity)
    usual = jnp.where(_is_exact(inputs), 0, _usual_steps_a_year(inputs))
    a_year = usual if steps is None else jnp.floor(steps) / maturity
    total, fewer = (Steps(schedule, rate, clock).total for rate in (a_year, a_year / _FINER))
    has_coarser = (usual > 0) & (total > _LEAST_FINER * fewer)
    # With a step for each date there are none coarser. Unless those are very short, finer ones serve.
    needs_finer = ~has_coarser & (total < 2 * usual * maturity)
    if steps is None:
        return jnp.where(needs_finer, 2 * total / maturity, a_year), (
            has_coarser | needs_finer
        ) * a_year / _FINER
    return a_year, jnp.where(needs_finer, _FINER * total / maturity, has_coarser * a_year / _FINER)


def _is_exact(inputs: Inputs) -> Array:
    """Whether one step from each date to the next has no bias."""
    model, contract, _ = inputs
    if model.is_brownian and contract.between_dates == "extreme":
        return ~jnp.any(jnp.asarray(contract.pays_early))
    is_exact = model.is_levy or model.has_exact_steps
    return jnp.asarray(is_exact and contract.between_dates == "nothing")


def _usual_steps_a_year(inputs: Inputs) -> Array:
    """Two for each time that the variance forgets its level, and twice that where the path is watched."""
    model, contract, _ = inputs
    paced = jnp.clip(2 * jnp.nan_to_num(model.pace()), _LEAST_STEPS_A_YEAR, _MOST_STEPS_A_YEAR)
    a_year = jnp.maximum(paced, _FEWEST_STEPS / Clock.of(model).span(0.0, contract.maturity))
    return a_year if contract.between_dates == "nothing" else 2 * a_year
