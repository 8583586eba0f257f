"""From an objective and its starting points to a `Fit`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.types import Floats
from jaxjd._numerics import least_squares as lsq
from jaxjd._numerics.least_squares import Solution
from jaxjd.calibration import tiled
from jaxjd.calibration.coordinates import unflatten
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.objective import Details, Objective, joined
from jaxjd.engines.base import Method


class Strategy(Pytree):
    """How to search."""

    max_steps: Floats
    optimizer: Any = static()


class Problem(NamedTuple):
    """All that `calibrate` makes of its arguments."""

    objective: Objective
    starts: Array
    """Of shape (starts, coordinates)."""
    strategy: Strategy
    judges: tuple[Method, ...]
    """For each set, the method that says which quotes the fit resolves."""


class Optimum(NamedTuple):
    fit: Fit
    z: Array
    prices: Array


def solve(problem: Problem) -> Optimum:
    """The best of the fits from each start. `implicit.solve` adds its derivatives."""
    if not at_top_level() or is_traced(problem):
        return _traced(*problem)
    objective, starts, strategy, judges = problem
    return _on_host(on_host(objective), np.asarray(starts), strategy, judges)  # type: ignore[arg-type]


def on_host(objective: Objective) -> Objective:
    """With NumPy's arrays, and the very same methods."""
    methods = [one.method for one in objective.sets]
    return jax.tree.map(np.asarray, objective.priced_by([None] * len(methods))).priced_by(methods)


@np.errstate(all="ignore")  # A fit that failed is told by its NaN.
def _on_host(
    objective: Objective, starts: Array, strategy: Strategy, judges: tuple[Method, ...]
) -> Optimum:
    best = min(_from_each(objective, starts, strategy), key=lambda solution: solution.cost)
    details = best.details
    is_judged = all(one.method is judge for one, judge in zip(objective.sets, judges, strict=True))
    if not is_judged and not details.resolved.all():
        details = evaluate(objective.priced_by(judges), best.z).details
    return Optimum(_summary(objective, best, details), best.z, details.price)


@cached_jit
def _traced(
    objective: Objective, starts: Array, strategy: Strategy, judges: tuple[Method, ...]
) -> Optimum:
    if len(starts) == 1:
        best = _descend(objective, starts[0], strategy)
    else:
        found = jax.vmap(lambda start: _descend(objective, start, strategy))(starts)
        winner = jnp.argmin(jax.vmap(lambda solution: solution.cost)(found))
        best = jax.tree.map(lambda x: x[winner], found)
    details = objective.priced_by(judges).residuals(best.z)[1]
    return Optimum(_summary(objective, best, details), best.z, details.price)


def evaluate(objective: Objective, z: Array) -> Solution:
    """The residuals and their Jacobian at z."""
    if not at_top_level() or is_traced((objective, z)):
        return lsq.linearise(objective.residuals, z)
    if tiled.can_tile(objective):
        # A search of no steps gives them, by programs that are compiled already.
        return _from_each(objective, z[None], Strategy(np.asarray(0), None))[0]
    if len(objective.sets) == 1:
        return _unpadded(objective, _linearise(_padded(objective), z))
    found = [evaluate(part, z) for part in objective.parts()]
    return Solution(z, *joined([one[1:4] for one in found]), found[0].steps)


@cached_jit
def _linearise(objective: Objective, z: Array) -> Solution:
    return lsq.linearise(objective.residuals, z)


def _from_each(objective: Objective, starts: Array, strategy: Strategy) -> list[Solution]:
    """Where the search ends from each start, outside transformations."""
    padded = _padded(objective)
    if strategy.optimizer is not None:
        found = [_descend(padded, start, strategy) for start in starts]
    elif tiled.can_tile(objective):
        found = tiled.descend(padded, len(objective.weights), starts, strategy.max_steps)
    else:
        found = [_set_by_set(padded, start, strategy) for start in starts]
    return [_unpadded(objective, one) for one in found]


def _padded(objective: Objective) -> Objective:
    return objective.unchecked_replace(sets=tuple(one.padded() for one in objective.sets))


def _unpadded(objective: Objective, found: Solution) -> Solution:
    z, residuals, jacobian, details, steps = jax.device_get(found)
    is_quote = np.concatenate([np.arange(one.slots) < len(one.quoted) for one in objective.sets])
    kept = np.append(np.ones(len(residuals) - len(is_quote), bool), is_quote)
    details = Details(*(x[is_quote] for x in details))
    return Solution(z, residuals[kept], jacobian[:, kept], details, steps)


def _set_by_set(objective: Objective, start: Array, strategy: Strategy) -> Solution:
    """Levenberg-Marquardt in Python's loop, so that each set is priced by its own best program."""
    box, at = objective.coordinates, functools.partial(evaluate, objective)
    return lsq.minimise(at, at(start), box.lower, box.upper, strategy.max_steps)


@cached_jit
def _descend(objective: Objective, start: Array, strategy: Strategy) -> Solution:
    if strategy.optimizer is not None:
        return _with_optax(objective, start, strategy)
    box = objective.coordinates
    return lsq.levenberg_marquardt(
        objective.residuals, start, box.lower, box.upper, strategy.max_steps
    )


def is_inside(objective: Objective, z: Array) -> Array:
    """Which coordinates are off their bounds."""
    return (z > objective.coordinates.lower) & (z < objective.coordinates.upper)


def _summary(objective: Objective, best: Solution, details: Details) -> Fit:
    """All but what `with_errors` adds."""
    xp, box, free = namespace(best), objective.coordinates, is_inside(objective, best.z)
    spread, identified = _uncertainty(objective, best, free)
    gain, noise = lsq.remaining_gain(best, box.lower, box.upper), epsilon() ** 0.5
    floor = sum(
        one.weights.sum()
        * ((one.market.spot.mean() if one.loss == "price" else 1) * noise / 10) ** 2
        for one in objective.sets
    )
    stationary = gain <= 5 * noise * best.cost + floor
    return Fit(
        model=box.decode(best.z),
        rmse=xp.zeros(()),
        residuals=details.miss,
        # Where every price is too small to resolve, the cost is flat without being least.
        converged=xp.isfinite(best.cost) & stationary & details.resolved.any(),
        steps=best.steps,
        stderr=unflatten(box.template, spread),
        on_bound=unflatten(box.template, box.spread(~free, False)),
        unidentified=unflatten(box.template, box.spread(~identified, False)),
        resolved=details.resolved,
    )


def _uncertainty(objective: Objective, at: Solution, free: Array) -> tuple[Array, Array]:
    """Standard errors of all the parameters, and which coordinates the quotes determine."""
    xp, box = namespace(at), objective.coordinates
    inverse, ridge = inverse_curvature(at.normal, free)
    slopes = box.slopes(at.z).T
    variances = xp.sum(slopes @ inverse * slopes, 1)
    spare = xp.sum(objective.weights > 0) - free.sum()
    noise = xp.where(spare > 0, 2 * at.cost / spare, np.nan)
    # Rescaled weights leave a flat direction in z that moves no parameter, so judge by the latter.
    in_z = variances[np.array(box.free)] / (box.scale * xp.cosh(at.z)) ** 2
    identified = ~((in_z * ridge > 1e-3) | (in_z * noise > 1))
    return xp.sqrt(xp.where(variances > 0, variances * noise, 0)), identified


def inverse_curvature(matrix: Array, free: Array) -> tuple[Array, Array]:
    """The inverse among the free coordinates, and the ridge that kept it finite if they are flat."""
    xp = namespace((matrix, free))
    ridge, identity = 50 * epsilon() * matrix.diagonal().max(), xp.eye(len(free))
    matrix = lsq.restricted(matrix + ridge * identity, free)
    if xp is not np:
        inverse = lsq.solve_symmetric(matrix, identity)[0]
    else:  # A failed fit has no curvature.
        inverse = xp.linalg.inv(matrix) if ridge > 0 else np.nan * identity
    return xp.where(free[:, None] & free, inverse, 0), ridge


def _with_optax(objective: Objective, start: Array, strategy: Strategy) -> Solution:
    """The best point that an optax optimizer visits, projecting onto the box."""
    import optax

    optimizer, box = optax.with_extra_args_support(strategy.optimizer), objective.coordinates

    def cost(z: Array) -> Array:
        inside = jnp.where(z < box.lower, box.lower, jnp.where(z > box.upper, box.upper, z))
        residuals, _ = objective.residuals(inside)
        return jnp.nan_to_num(residuals @ residuals / 2, nan=jnp.inf, posinf=jnp.inf)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, memory, best_z, lowest, steps, stalls = state
        value, gradient = jax.value_and_grad(cost)(z)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = usable & (value < lowest)
        best_z, lowest = jnp.where(better, z, best_z), jnp.where(better, value, lowest)
        updates, learnt = optimizer.update(
            gradient, memory, z, value=value, grad=gradient, value_fn=cost
        )
        # From a point outside the model's domain, go halfway back and learn nothing.
        moved = jnp.where(usable, jnp.clip(z + updates, box.lower, box.upper), (z + best_z) / 2)
        memory = jax.tree.map(
            lambda new, old: jnp.where(usable, new, old).astype(jnp.result_type(old)),
            learnt,
            memory,
        )
        stalls = jnp.where(abs(moved - z).max() > epsilon() ** 0.5 / 10, 0, stalls + 1)
        return moved, memory, best_z, lowest, steps + 1, stalls

    zero = jnp.zeros((), int)
    state = (start, optimizer.init(start), start, jnp.asarray(jnp.inf), zero, zero)
    _, _, best_z, _, steps, _ = lax.while_loop(
        lambda s: (s[4] < strategy.max_steps) & (s[5] < 3), advance, state
    )
    return lsq.linearise(objective.residuals, best_z, steps)
