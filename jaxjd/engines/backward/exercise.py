"""Chooses the grids for a row of options with early exercise, and refines them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd.engines.backward import lattice, stepping, variance_grid
from jaxjd.engines.backward.convergence import Convergence, converged
from jaxjd.engines.backward.exercise_grid import ExerciseGrid
from jaxjd.engines.backward.lattice import Lattice
from jaxjd.engines.backward.reach import drift_range, extent
from jaxjd.engines.backward.stepping import Grid, Problem
from jaxjd.market.curve import accrued
from jaxjd.models.base import Model

_LATTICES = (512, 2048, 8192, 32768)
# The error in time goes as its step to the power 1.5, so steps are refined faster than nodes.
_LATTICE_STEPS, _VARIANCE_STEPS = 48, 16
_LATTICE_RATE = Convergence(gain=8.0, safety=0.2, needs_three=False)
_VARIANCE_RATE = Convergence(gain=4.5, safety=0.35, needs_three=True)
_THINNEST = 2e-5  # A share of the spot, which is above the usual tolerances.
_NEIGHBOURS = np.array([[0.0], [-0.25], [0.25]])  # In standard deviations.


def grids(
    model: Model, problem: Problem, log_z: Array, chance: Floats
) -> list[tuple[Callable[[Model], Grid], int, int]]:
    """Ever finer grids for these forwards, each with its steps and how many times finer those are."""
    kind, maturity = lax.stop_gradient(problem.terms.kind), problem.maturity
    if model.has_independent_increments:
        ends = lattice.extent(model, kind, maturity, log_z, chance)
        return [
            (
                functools.partial(
                    Lattice.of, kind=kind, maturity=maturity, ends=ends, points=points
                ),
                _LATTICE_STEPS,
                4**n,
            )
            for n, points in enumerate(_LATTICES)
        ]
    spread, fall, rise = extent(model, problem.market, maturity, 1e-4)
    ends = log_z.min() - fall, log_z.max() + rise
    return [
        (
            functools.partial(
                ExerciseGrid.of, problem=problem, spread=spread, ends=ends, sizes=sizes
            ),
            _VARIANCE_STEPS,
            3**n,
        )
        for n, sizes in enumerate(variance_grid.LEVELS)
    ]


def premiums(model: Model, problem: Problem, tol: Floats) -> tuple[Array, Array]:
    """What early exercise adds to the European prices, and its error.

    It leaves out exercise at once, whose value and Greeks the caller has exactly.
    """
    market = problem.market
    spread = extent(model, market, problem.maturity, tol).spread
    log_z = problem.log_z + spread * _NEIGHBOURS
    unit = problem.terms.strike * market.discount(problem.maturity)

    def level(
        grid: Callable[[Model], Grid], steps: int, finer: int, model: Model
    ) -> tuple[Array, Array]:
        premium, at_once = stepping.premium(grid(model), problem, steps, finer, log_z)
        return unit * premium, at_once

    levels = [
        functools.partial(level, *one)
        for one in grids(model, problem, lax.stop_gradient(log_z), tol / 20)
    ]
    rate = _LATTICE_RATE if model.has_independent_increments else _VARIANCE_RATE
    premium, error, at_once = converged(model, levels, 0.9 * tol * market.spot, rate)
    error += tol / 20 * market.spot
    return jnp.where(at_once, 0, premium), jnp.maximum(error, _doubt_of_thin_layer(spread, problem))


def _doubt_of_thin_layer(spread: Array, problem: Problem) -> Array:
    """An error that flags a spot on the strike when the drift dwarfs the volatility.

    The time value then lies in a layer thinner than any grid. The price is near 0, and right, but
    its derivatives are not small, and would be wrong.
    """
    market, maturity = problem.market, problem.maturity
    variance = spread**2 - 1e-8
    least, most = drift_range(market, maturity)
    is_near = abs(jnp.log(market.spot / problem.terms.strike)) < 5 * jnp.sqrt(variance)
    is_thin = (variance < _THINNEST * (most - least)) & (problem.schedule is None)
    return jnp.where(is_near & is_thin, _THINNEST * lax.stop_gradient(market.spot), 0)


def is_never_early(problem: Problem) -> Array:
    """Whether waiting always pays: what is given up never shrinks, and what is received never grows."""
    market, kind = problem.market, problem.terms.kind
    times = jnp.minimum(jnp.append(market.knots, 0.0), problem.maturity)
    rate, dividend = (
        accrued(x, problem.maturity) - accrued(x, times) for x in (market.rate, market.dividend)
    )
    unpaid = (market.escrow(0.0, problem.maturity) == 0).all()
    return (kind * rate >= 0).all() & (kind * dividend <= 0).all() & unpaid
