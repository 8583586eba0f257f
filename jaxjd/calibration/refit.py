"""How a fit moves with each quote, from the same evaluations that found it.

At the optimum the cost's gradient G(z, vols) is 0, so dz = -H⁻¹ ∂G/∂vol, where H is the Hessian.
H is J Jᵀ, which is exact, plus the residuals times the slope of J. That slope is from central
differences of the exact Jacobian, so no second derivative of the pricer has to compile.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import namespace
from jaxjd._core.types import Tree
from jaxjd.calibration.calibrate import Settings, pose, spreads
from jaxjd.calibration.coordinates import flatten
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.search import evaluate, inverse_curvature, is_inside, solve
from jaxjd.models.base import Model


def through_refit(
    slopes: Model, model: Model, quotes: Quotes, settings: Settings
) -> tuple[Array, Model]:
    """A value's slope in each quoted volatility, from its `slopes` in the fitted parameters.

    The fit starts at `model`, and the second result is where it ends.
    """
    problem = pose(model, quotes, settings)
    (fit, z), objective = solve(problem), problem.objective
    xp, box, step = namespace(z), objective.coordinates, 3 * epsilon() ** (1 / 3)
    moves = step * np.eye(len(z))

    points = xp.concatenate([z[None], z + moves, z - moves]).clip(box.lower, box.upper)
    nearby = _each(lambda z: evaluate(objective, z), points)
    jacobian, residuals = nearby.jacobian[0], nearby.residuals[0]
    up, down = xp.split(nearby.jacobian[1:] @ residuals, 2)
    bend = (up - down) / xp.subtract(*xp.split(points[1:], 2)).diagonal()[:, None]
    hessian = jacobian @ jacobian.T + (bend + bend.T) / 2
    pull = inverse_curvature(hessian, is_inside(objective, z))[0] @ box.slopes(z) @ flatten(slopes)

    # A quote's term in G depends on its own volatility alone, so one shift of all gives every slope.
    def terms(shift: Array) -> Array:
        weights = objective.weights * _reweighting(quotes, shift, settings)
        found = evaluate(objective.unchecked_replace(vol=objective.vol + shift, weights=weights), z)
        return (pull @ found.jacobian * found.residuals)[-len(quotes) :]

    up, down = _each(terms, xp.array([step, -step]))
    return (down - up) / (2 * step), fit.model


def _reweighting(quotes: Quotes, shift: Array, settings: Settings) -> Array | float:
    """A spread in volatility is one in price over vega, so such weights move with the quotes."""
    if not isinstance(settings.weights, str):
        return 1.0
    moved = quotes.unchecked_replace(implied_vol=quotes.implied_vol + shift)
    return (spreads(quotes, settings.loss) / spreads(moved, settings.loss)) ** 2


def _each(function: Callable[[Array], Tree], rows: Array) -> Tree:
    """`lax.map`, which for NumPy's rows is Python's loop, so that it can call cached programs."""
    if not isinstance(rows, np.ndarray):
        return lax.map(function, rows)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, rows))
