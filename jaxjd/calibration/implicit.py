"""The derivatives of a fit: those that keep the cost's gradient G at 0, so that dz = -H⁻¹ dG.

The pricer takes by far the longest to compile. So its prices, their slopes and the Hessian H all come
from the evaluations that found the fit. It is differentiated again only for a move of the market or the
contracts, or for a higher derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.programs.compiling import outside_transformations
from jaxjd._core.promotion import custom_jvp, standard_promotion
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.types import Tree
from jaxjd._numerics import least_squares as lsq
from jaxjd._numerics import loops
from jaxjd._numerics.adjoint import change_in, moving_in
from jaxjd._numerics.linear_maps import of_some
from jaxjd.calibration import search
from jaxjd.calibration.objective import Objective
from jaxjd.calibration.search import Optimum, Problem, evaluate, inverse_curvature, is_inside


def solve(problem: Problem) -> Optimum:
    """`search.solve`, with derivatives in all that the objective holds."""
    if not is_traced(problem):
        return search.solve(problem)
    found, objective = _on_host_if_concrete(search.solve, problem), problem.objective
    z, misses, prices = _at_optimum(objective, found.z, found.fit.residuals, found.prices)
    fit = found.fit.unchecked_replace(model=objective.coordinates.decode(z), residuals=misses)
    return Optimum(fit, z, prices)


def _on_host_if_concrete(function: Callable[..., Tree], *args: Any) -> Tree:
    """With no derivative. Outside `jit`, `grad` has concrete values, which the cached programs take."""
    args = lax.stop_gradient(args)
    if is_traced(args):
        return function(*args)
    with outside_transformations():
        return function(*args)


class Nearby(NamedTuple):
    """The cost around an optimum."""

    hessian: Array
    unweighted: lsq.Solution
    """At the optimum with weights of 1, so that a quote of no weight still shows its slopes."""


def nearby(objective: Objective, z: Array) -> Nearby:
    """H is J Jᵀ, which is exact, plus the residuals times the slope of J.

    That slope is from central differences of the exact Jacobian, so no second derivative has to compile.
    """
    xp, box, moves = namespace(z), objective.coordinates, 3 * epsilon() ** (1 / 3) * np.eye(len(z))
    points = xp.concatenate([z[None], z[None], z + moves, z - moves]).clip(box.lower, box.upper)

    def at(point: tuple[Array, Array]) -> lsq.Solution:
        return evaluate(_weighted(objective, point[0]), point[1])

    found = loops.each(xp, at, (np.arange(len(points)) > 0, points))
    jacobian, residuals = found.jacobian[1], found.residuals[1]
    up, down = xp.split(found.jacobian[2:] @ residuals, 2)
    bend = (up - down) / xp.subtract(*xp.split(points[2:], 2)).diagonal()[:, None]
    unweighted = jax.tree.map(lambda x: x[0], found)
    return Nearby(jacobian @ jacobian.T + (bend + bend.T) / 2, unweighted)


def _weighted(objective: Objective, has_weights: Array | bool) -> Objective:
    xp = namespace((objective.weights, has_weights))
    sets = (
        x.unchecked_replace(weights=xp.where(has_weights, x.weights, 1)) for x in objective.sets
    )
    return objective.unchecked_replace(sets=tuple(sets))


@custom_jvp
def _at_optimum(objective: Objective, z: Array, misses: Array, prices: Array) -> tuple[Array, ...]:
    return z, misses, prices


def _keeping_optimum(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    objective, found = primals[0], _at_optimum(*primals)
    changes = jax.tree.leaves(tangents[0])
    moving, near = moving_in(changes), _on_host_if_concrete(_nearby_anywhere, objective, found[0])
    steps = [changes[n] for n in moving]
    return found, _changes(objective, found[0], near, steps, tuple(moving))


_at_optimum.defjvp(_keeping_optimum, symbolic_zeros=True)


def _nearby_anywhere(objective: Objective, z: Array) -> Nearby:
    if is_traced((objective, z)):
        return nearby(objective, z)
    return nearby(search.on_host(objective), np.asarray(z))  # type: ignore[arg-type]


@jax.jit(static_argnames="moving")
@standard_promotion
def _changes(
    objective: Objective, z: Array, near: Nearby, steps: list[Array], moving: tuple[int, ...]
) -> tuple[Array, ...]:
    """In z, the misses and the prices, for `steps` in the objective's `moving` leaves."""
    leaves, tree = jax.tree.flatten(objective)
    known, moved = _Known.of(*lax.stop_gradient((objective, near))), [leaves[n] for n in moving]
    rebuilt = of_some(lambda *leaves: jax.tree.unflatten(tree, leaves), leaves, moving)

    def residuals(z: Array, objective: Objective) -> Any:
        return objective.given(z, _values(known, z, objective.pricing), known.ok)

    def gradient(*moved: Array) -> Array:
        return lsq.linearise(lambda z: residuals(z, rebuilt(*moved)), z).gradient

    hessian = _already(_hessian, near.hessian, z, objective)
    free = is_inside(*lax.stop_gradient((objective, z)))
    push = jax.jvp(gradient, moved, steps)[1]
    step = -inverse_curvature(hessian, free)[0] @ jnp.where(free, push, 0)
    details = lambda z, *moved: residuals(z, rebuilt(*moved))[1][:2]  # noqa: E731
    return step, *jax.jvp(details, [z, *moved], [step, *steps])[1]


class _Known(NamedTuple):
    """What the pricer gives at the optimum."""

    values: Array
    slopes: Array
    """With a row for each coordinate."""
    ok: Array

    @classmethod
    def of(cls, objective: Objective, near: Nearby) -> "_Known":
        """Each residual depends on its own quote's value alone, so one division undoes the loss."""
        at, plain = near.unweighted, _weighted(objective, False)
        ok, count = at.details.resolved, len(objective.weights)
        values = at.details.price - plain.given(at.z, jnp.zeros(count), ok)[1].price
        own = lambda values: plain.given(at.z, values, ok)[0][-count:]  # noqa: E731
        loss = jax.jvp(own, (values,), (jnp.ones(count),))[1]
        return cls(values, jnp.where(loss != 0, at.jacobian[:, -count:] / loss, 0), ok)


def _priced(z: Array, pricing: Objective) -> Array:
    return pricing.valued(z)[0]


def _slopes(z: Array, pricing: Objective) -> Array:
    return jax.jacfwd(_priced)(z, pricing).T


def _hessian(z: Array, objective: Objective) -> Array:
    return jax.jacfwd(lambda z: lsq.linearise(objective.residuals, z).gradient)(z)


def _already(function: Callable[..., Array], result: Array, *args: Any) -> Array:
    """`function(*args)`, which is known to be `result`. Only its derivatives are worked out."""

    def rule(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        return known(*primals), change_in(function, primals[1:], changes[1:]) + jnp.zeros_like(
            primals[0]
        )

    known = custom_jvp(lambda result, *args: result)
    known.defjvp(rule, symbolic_zeros=True)
    return known(result, *args)


@custom_jvp
def _values(known: _Known, z: Array, pricing: Objective) -> Array:
    return known.values


def _change_in_values(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    known, z, pricing = primals
    change = change_in(lambda pricing: _priced(z, pricing), [pricing], changes[2:])
    if moving_in(changes[1:2]):
        change += changes[1] @ _already(_slopes, known.slopes, z, pricing)
    return _values(*primals), change + jnp.zeros_like(known.values)


_values.defjvp(_change_in_values, symbolic_zeros=True)
