"""From an objective and its starting points to a `Fit`."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon, warn
from jaxjd._core.compiling import cached_jit
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.types import Floats
from jaxjd._numerics import least_squares as lsq
from jaxjd._numerics.least_squares import Solution
from jaxjd.calibration.coordinates import unflatten
from jaxjd.calibration.fit import NOTHING_RESOLVED, Fit
from jaxjd.calibration.objective import Objective, Slots
from jaxjd.engines.base import Method


class Strategy(Pytree):
    """How to search."""

    max_steps: Floats
    optimizer: Any = static()
    traced: bool = static()
    """Whether the result may be differentiated."""


def best_fit(
    objective: Objective, slots: Slots, starts: Array, strategy: Strategy, judge: Method
) -> Fit:
    """The best of the fits from each row of `starts`. `judge` says which quotes it resolves."""
    fit, z = _search(objective, starts, strategy, judge)
    if not is_traced(fit) and judge is not objective.method and not np.asarray(fit.resolved).all():
        # A search of no steps prices the quotes again, by the program that is compiled already.
        at_end, no_steps = np.broadcast_to(z, starts.shape), np.zeros_like(strategy.max_steps)
        judged, _ = _search(
            objective.unchecked_replace(method=judge),
            cast(Array, at_end),
            strategy.unchecked_replace(max_steps=no_steps),
            judge,
        )
        fit = judged.unchecked_replace(steps=fit.steps)
    fit = fit if is_traced(fit) else jax.tree.map(np.asarray, fit)
    resolved = fit.resolved[slots.home]
    # With no quote resolved, every miss is a stand-in, and may well be 0.
    residuals = namespace(fit).where(resolved.any(), fit.residuals[slots.home], np.nan)
    if not is_traced(fit) and not resolved.any():
        warn(NOTHING_RESOLVED)
    return fit.unchecked_replace(
        residuals=residuals, resolved=resolved, rmse=(residuals**2).mean() ** 0.5
    )


@cached_jit
def _search(
    objective: Objective, starts: Array, strategy: Strategy, judge: Method
) -> tuple[Fit, Array]:
    """The compiled part: the fit, with a residual for every slot, and its coordinates."""
    still, box = lax.stop_gradient(objective), lax.stop_gradient(objective.coordinates)

    def descend(start: Array) -> Solution:
        if strategy.optimizer is not None:
            return _with_optax(still, start, strategy.max_steps, strategy.optimizer)
        return lsq.levenberg_marquardt(
            still.residuals, start, box.lower, box.upper, strategy.max_steps
        )

    starts = lax.stop_gradient(starts)
    if len(starts) == 1:
        best = descend(starts[0])
    else:
        found = jax.vmap(descend)(starts)
        winner = jnp.argmin(jax.vmap(lambda solution: solution.cost)(found))
        best = jax.tree.map(lambda x: x[winner], found)
    free = (best.z > box.lower) & (best.z < box.upper)
    spread, identified = _uncertainty(still, best, free)
    z = _at_optimum(best.z, free, objective)
    # Pricing once more is needed only to differentiate the residuals.
    judged = objective.unchecked_replace(method=judge)
    misses, resolved = judged.residuals(z)[1] if strategy.traced else best.details

    gain, noise = lsq.remaining_gain(best, box.lower, box.upper), epsilon() ** 0.5
    scale = jnp.sum(still.weights) * (still.market.spot.mean() ** 2 if still.loss == "price" else 1)
    stationary = gain <= 5 * noise * best.cost + scale * (noise / 10) ** 2
    # Where every price is too small to resolve, the cost is flat without being least.
    converged = jnp.isfinite(best.cost) & stationary & resolved.any()

    fit = Fit(
        model=objective.coordinates.decode(z),
        rmse=jnp.zeros(()),
        residuals=misses,
        converged=converged,
        steps=best.steps,
        stderr=unflatten(box.template, spread),
        on_bound=unflatten(box.template, box.spread(~free, False)),
        unidentified=unflatten(box.template, box.spread(~identified, False)),
        resolved=resolved,
    )
    return fit, z


def _uncertainty(objective: Objective, at: Solution, free: Array) -> tuple[Array, Array]:
    """Standard errors of all the parameters, and which coordinates the quotes determine."""
    normal = at.jacobian @ at.jacobian.T
    ridge = 50 * epsilon() * jnp.diag(normal).max()
    identity = jnp.eye(len(free))
    inverse, _ = lsq.solve_symmetric(lsq.restricted(normal + ridge * identity, free), identity)
    inverse = jnp.where(free[:, None] & free, inverse, 0)
    slopes = jax.jacfwd(objective.coordinates.values)(at.z)
    variances = jnp.sum(slopes @ inverse * slopes, 1)
    spare = jnp.sum(objective.weights > 0) - free.sum()
    noise = jnp.where(spare > 0, 2 * at.cost / spare, jnp.nan)
    # Rescaled weights leave a flat direction in z that moves no parameter, so judge by the latter.
    index = jnp.array(objective.coordinates.free)
    in_z = variances[index] / (objective.coordinates.scale * jnp.cosh(at.z)) ** 2
    identified = ~((in_z * ridge > 1e-3) | (in_z * noise > 1))
    return jnp.sqrt(jnp.where(variances > 0, variances * noise, 0)), identified


@custom_jvp
def _at_optimum(z: Array, free: Array, objective: Objective) -> Array:
    """z itself, with the derivatives that keep the cost's gradient zero in the free coordinates."""
    return z


@_at_optimum.defjvp
def _implicit_derivative(
    primals: tuple[Array, Array, Objective], tangents: tuple[Array, Array, Objective]
) -> tuple[Array, Array]:
    (z, free, objective), (_, _, change) = primals, tangents
    z = _at_optimum(z, free, objective)

    def gradient(z: Array, objective: Objective) -> Array:
        return lsq.linearise(objective.residuals, z, jnp.zeros(())).gradient

    hessian = jax.jacfwd(gradient)(z, objective)
    identity = jnp.eye(len(z))
    ridge = 50 * epsilon() * jnp.diag(hessian).max() * identity
    inverse, _ = lsq.solve_symmetric(lsq.restricted(hessian + ridge, free), identity)
    _, push = jax.jvp(lambda objective: gradient(z, objective), (objective,), (change,))
    return z, -inverse @ jnp.where(free, push, 0)


def _with_optax(objective: Objective, start: Array, max_steps: Floats, optimizer: Any) -> Solution:
    """Runs any optax optimizer, projecting onto the box, and keeps the best point it visits."""
    import optax

    optimizer, box = optax.with_extra_args_support(optimizer), objective.coordinates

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
        lambda s: (s[4] < max_steps) & (s[5] < 3), advance, state
    )
    return lsq.linearise(objective.residuals, best_z, steps)
