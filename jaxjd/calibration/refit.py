"""How a fit moves with each quote, from the same evaluations that found it.

At the optimum the cost's gradient G(z, vols) is 0, so dz = -H⁻¹ ∂G/∂vol, where H is the Hessian.
"""

import numpy as np
from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import namespace
from jaxjd._numerics import loops
from jaxjd.calibration import in_parts
from jaxjd.calibration.calibrate import calibrate, pose
from jaxjd.calibration.coordinates import flatten
from jaxjd.calibration.implicit import nearby, solve
from jaxjd.calibration.objective import Misses, size_of
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.search import evaluate, inverse_curvature, is_inside
from jaxjd.calibration.settings import Settings, loss_unit
from jaxjd.calibration.spreads import problem as spreads
from jaxjd.models.base import Model


def through_refit(
    slopes: Model, model: Model, sets: list[Quotes], settings: Settings
) -> tuple[Array, Model]:
    """A value's slope in each quoted volatility, or else price, from its `slopes` in the parameters.

    The fit starts at `model`, and the second result is where it ends.
    """
    if in_parts.applies(model):
        parts = (
            in_parts.smooth_enough(x, sets, calibrate)[0]
            for x in in_parts.parts(model, sets, settings)
        )
        found = {
            part.name: through_refit(getattr(slopes, part.name), part.start, sets, part.settings)
            for part in parts
        }
        refitted = model.unchecked_replace(**{name: one[1] for name, one in found.items()})
        return sum(one[0] for one in found.values()), refitted  # type: ignore[return-value]
    if spreads.applies(model, sets, settings):
        return spreads.Problem.of(model, sets, settings).through_refit(slopes)
    problem = pose(model, sets, settings)
    (fit, z, _), objective = solve(problem), problem.objective
    xp, box, step = namespace(z), objective.coordinates, 3 * epsilon() ** (1 / 3)
    hessian = nearby(objective, z).hessian
    pull = inverse_curvature(hessian, is_inside(objective, z))[0] @ box.slopes(z) @ flatten(slopes)

    # A quote's term in G depends on that quote alone, so one shift of all gives every slope.
    units = [_unit(one) for one in sets]

    def terms(shift: Array) -> Array:
        each = zip(objective.sets, sets, units, settings.weights, strict=True)  # type: ignore[arg-type]
        moved = tuple(_shifted(one, quotes, shift * unit, how) for one, quotes, unit, how in each)
        found = evaluate(objective.unchecked_replace(sets=moved), z)
        return (pull @ found.jacobian * found.residuals)[-len(objective.weights) :]

    up, down = loops.each(xp, terms, xp.array([step, -step]))
    return (down - up) / (2 * step * xp.concatenate(units)), fit.model


def _unit(quotes: Quotes) -> Array:
    size = 1.0 if quotes.is_fitted_in_vol else size_of(quotes.contract, quotes.market)
    return size * np.ones(len(quotes))  # type: ignore[return-value]


def _shifted(misses: Misses, quotes: Quotes, shift: Array, weighing: object) -> Misses:
    """A spread in volatility is one in price over vega, so such weights move with the quotes."""
    quoted, weights = misses.quoted + shift, misses.weights
    if isinstance(weighing, str):
        moved = quotes.unchecked_replace(**{"implied_vol" if misses.in_vol else "price": quoted})
        weights = weights * (loss_unit(moved, misses.loss) / loss_unit(quotes, misses.loss)) ** 2
    return misses.unchecked_replace(quoted=quoted, weights=weights)
