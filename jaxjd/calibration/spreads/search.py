"""A primal-dual interior-point search (Nocedal and Wright 2006, chapter 19), and its derivative.

The cost's pull is already a barrier. It starts far stronger, and eases as the steps lengthen.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp, standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd._core.types import Floats
from jaxjd._numerics import loops, running_totals
from jaxjd.calibration.spreads.cost import Cost
from jaxjd.calibration.spreads.rows import Priced

_FIRST_BOOST = 100.0
_TO_BOUNDARY = 0.95  # The share of the way to 0 that one step may take a variance.
_NEAR = 0.1  # A promised fall in the cost, below which the loss's own curvature is used.


class Found(NamedTuple):
    variance: Array
    stderr: Array
    priced: Priced
    converged: Array
    steps: Array


class _State(NamedTuple):
    x: Array
    priced: Priced
    dual: Array
    """It tends to boost x pull / x."""
    boost: Any
    reach: Any
    """The share of the step to try. It falls each time that one fails."""
    promised: Any
    steps: Any


@np.errstate(all="ignore")  # A wild trial gives NaN, and is turned down.
def descend(cost: Cost, max_steps: Floats) -> Found:
    """The least of the cost, in NumPy for concrete input."""
    xp, x = namespace(cost), cost.centre

    def is_close(state: _State, share: float) -> Array:
        return (state.boost == 1) & (state.promised < share * (1 + cost.value(*state[:2])))

    def goes_on(state: _State) -> Array:
        is_stuck = (state.reach < 1e-5) | xp.isnan(state.promised)
        return ~(is_close(state, epsilon() ** 0.65) | is_stuck) & (state.steps < max_steps)

    scalars = map(xp.asarray, (_FIRST_BOOST, 1.0, np.inf, 0))
    first = _State(x, cost.priced(x), _FIRST_BOOST * cost.pull / x, *scalars)
    last = loops.while_loop(xp, goes_on, lambda state: _advance(cost, state), first)
    x, priced = last[:2]
    curvature = cost.gauss_newton(priced, cost.loss(priced).curvature, cost.pull / x**2)
    stderr = running_totals.inverse_diagonal(running_totals.factor(curvature)) ** 0.5
    return Found(x, stderr, priced, is_close(last, epsilon() ** 0.35), last.steps)


def _advance(cost: Cost, state: _State) -> _State:
    xp, (x, priced, dual, boost, reach, promised, steps) = namespace(state), state
    loss, gradient = cost.loss(priced), cost.gradient(x, priced, boost)
    in_values = xp.where(promised < _NEAR, loss.curvature, loss.safe_curvature)
    factors = running_totals.factor(cost.gauss_newton(priced, in_values, dual / x))
    step = running_totals.solve(factors, gradient)
    length = reach * _TO_BOUNDARY / xp.maximum((-step / x).max(), _TO_BOUNDARY)

    trial = x + length * step
    at_trial, now = cost.priced(trial), cost.value(x, priced, boost)
    is_better = cost.value(trial, at_trial, boost) <= now * (1 + epsilon() ** 0.75)
    on_path = boost * cost.pull / trial
    moved_dual = xp.maximum((boost * cost.pull - dual * step) / x, (1 - _TO_BOUNDARY) * dual)
    eased = xp.where(length > 0.3, xp.maximum(boost / 3, 1), boost)
    # A promise is of the cost at one boost, so it says nothing of the next.
    promised = -(gradient * step).sum() + xp.where(eased < boost, np.inf, 0)
    moved_dual = moved_dual.clip(on_path / 1e3, on_path * 1e3)
    taken = _State(trial, at_trial, moved_dual, eased, 1.0, promised, steps + 1)
    kept = state._replace(reach=reach / 3, promised=promised, steps=steps + 1)
    return jax.tree.map(lambda new, old: xp.where(is_better, new, old), taken, kept)


@jax.jit
@standard_promotion
def descend_traced(cost: Cost, max_steps: Floats) -> Found:
    """The search is not differentiated. The optimum gets the derivatives that keep it one."""
    found = descend(lax.stop_gradient(cost), max_steps)
    x = _at_optimum(found.variance, cost)
    return found._replace(variance=x, priced=cost.priced(x))


@custom_jvp
def _at_optimum(x: Array, cost: Cost) -> Array:
    return x


@_at_optimum.defjvp
def _implicit_derivative(
    primals: tuple[Array, Cost], tangents: tuple[Array, Cost]
) -> tuple[Array, Array]:
    cost, x = primals[1], _at_optimum(*primals)

    def gradient(moved: Cost) -> Array:
        # The expiries are not traced, so the totals stay as they are.
        moved = moved.unchecked_replace(spans=cost.spans, in_expiry=cost.in_expiry)
        moved = moved.unchecked_replace(rows=moved.rows.replace(maturity=cost.rows.maturity))
        return moved.gradient(x, moved.priced(x))

    factors = running_totals.factor(cost.hessian(x, cost.priced(x)))
    return x, running_totals.solve(factors, jax.jvp(gradient, (cost,), tangents[1:])[1])
