"""Solves the leverage of a model on a surface: L² is the local variance over E[v | S].

The grid's own step, transposed, carries the chance of each price and variance forward. Each step reads
E[v | S] off those chances, as in Ren, Madan and Qian (2007).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import namespace
from jaxjd._core.records import refuse_batch
from jaxjd._numerics import adjoint, linear
from jaxjd.engines.backward import dupire
from jaxjd.engines.backward.dupire import NODES, Estimates
from jaxjd.engines.backward.variance_grid import Operator
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Mesh, Tabulated, points_of
from jaxjd.models.local_vol import OnSurface
from jaxjd.models.stochastic_volatility import Heston

_VARIANCES = (24, 32)
_STEPS_IN_A_DOUBLING = 8  # Of the time since today, on the coarser grid.
_MOST_STEPS = 64  # From one of the mesh's times to the next.
_TIE = 1e-4  # Between neighbours' E[v | S], as a chance.
_SMOOTHING = 0.03  # In mean moves of the price so far. Long steps on close nodes need it.
_LEAST_CHANCE = 1e-5  # At a node. Under it, E[v | S] is mostly its neighbours'.


def solved(model: Model, maturity: Array) -> Model:
    """A model that grids and paths can step, up to the longest maturity. Most are so already."""
    if not isinstance(model, OnSurface):
        return model
    return tabulated(model, namespace(maturity).max(maturity, initial=0))


@cached_jit
def tabulated(model: OnSurface, maturity: Array) -> Tabulated:
    refuse_batch(model)
    mesh = dupire.mesh_for(model, maturity + model.elapsed)
    squares = dupire.local_variances(model, mesh)
    if (process := model.process) is not None:
        means = _conditional_means(process, mesh, mesh.integrated(squares.best))
        squares = Estimates(squares.best / means.best, squares.other / means.other)
    doubt = lax.stop_gradient(mesh.integrated(squares.other - squares.best))
    return Tabulated(model, mesh, mesh.integrated(squares.best), doubt)


class _Found(NamedTuple):
    log_mean: Array
    """Of the variance, given the price."""
    chance: Array
    """Of each price."""


def _conditional_means(process: Heston, mesh: Mesh, local: Array) -> Estimates:
    """Extrapolated from two grids. What is left of the error is taken as half of the finer one's."""
    coarse, fine = (_forward(process, mesh, local, level) for level in range(2))
    change, points = fine.log_mean - coarse.log_mean, points_of(len(mesh.edges) - 1)
    chance = lax.stop_gradient(fine.chance)[np.maximum(points[:, 0], 1)]
    margin = jnp.log(jnp.maximum(chance, 1e-300) / _LEAST_CHANCE)

    def extrapolated(share: float, margin: Array) -> Array:
        """Where no later piece knows a node either, the last one's own value has to do."""
        margin -= jnp.minimum(lax.cummax(margin, reverse=True) - np.log(10), 0)
        return dupire.filled(mesh, jnp.exp(fine.log_mean + share * change)[points], margin)

    return Estimates(extrapolated(1 / 3, margin), extrapolated(1 / 6, margin - np.log(4)))


def _forward(process: Heston, mesh: Mesh, local: Array, level: int) -> _Found:
    """At the mesh's times and nodes. Each level has twice the steps, and twice the nodes in price."""
    finer, horizon = 2**level, mesh.edges[-1]
    y, times = mesh.nodes(finer * (NODES - 1) + 1), jnp.append(mesh.times[:, :-1].ravel(), horizon)
    grid = Operator.of(process.variance_pieces(), horizon, y, _VARIANCES[level])
    a_year = lax.stop_gradient(process.pace()) / 2

    def across(chances: Array, ends: Array) -> tuple[Array, _Found]:
        start, years = ends[0], ends[1] - ends[0]
        wanted = years * jnp.maximum(a_year, _STEPS_IN_A_DOUBLING / ends[1])
        count = finer * jnp.ceil(jnp.minimum(jnp.nan_to_num(wanted), _MOST_STEPS)).astype(int)

        def step(j: Array, chances: Array) -> Array:
            power = jnp.where(start > 0, 1, 2)  # All the chance starts on one node.
            now, then = (start + years * (n / count) ** power for n in (j, j + 1))
            variance = mesh.at(local, y, now, then)

            def corrected(later: Array, _: None) -> tuple[Array, None]:
                mean = _read((chances + later) / 2, y, grid.variances, finer).log_mean
                back = grid.stepper(then - now, squared_leverage=variance * jnp.exp(-mean))
                return jax.linear_transpose(back, chances)(chances)[0], None

            return lax.scan(corrected, chances, length=2)[0]

        with adjoint.in_reverse(True):
            later = adjoint.loop(0, count, step, chances, slots=8)
        return later, _read(later, y, grid.variances, finer)

    today = (abs(y) == abs(y).min())[:, None, None] * grid.today
    later = lax.scan(jax.checkpoint(across), today, jnp.stack([times[:-1], times[1:]], 1))[1]
    first = _Found(jnp.log(process.v0) + 0 * y, today[:, 0].sum(1))
    return jax.tree.map(lambda x, rest: jnp.vstack([x, rest])[:, ::finer], first, later)


def _read(chances: Array, y: Array, variances: Array, finer: int) -> _Found:
    """E[v | S], by least squares with a penalty on its change from node to node.

    A plain ratio is noise where the chance is tiny. That noise feeds back through the leverage, and
    a reverse pass magnifies it. Elsewhere the penalty is an error of second order, like the grid's.
    """
    mass, moment = (
        abs(linear.banded(jnp.array([0.25, 0.5, 0.25]), x))
        for x in (chances[:, 0].sum(1), chances[:, 0] @ variances)
    )
    nodes = _SMOOTHING / finer * (mass @ abs(y)) / jnp.diff(y)
    ties = lax.stop_gradient(_TIE / finer + (mass[1:] + mass[:-1]) / 2 * nodes**2)
    lower, upper = jnp.pad(ties, (1, 0)), jnp.pad(ties, (0, 1))
    return _Found(jnp.log(linear.tridiagonal(-lower, mass + lower + upper, -upper)(moment)), mass)
