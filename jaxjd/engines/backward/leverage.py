"""Solves the leverage of a model on a surface: L² is the local variance over E[v | S].

The grid's own step, transposed, carries the chance of each price and variance forward. Each step reads
E[v | S] off those chances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import namespace
from jaxjd._core.records import refuse_batch
from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint, linear
from jaxjd.engines.backward import dupire
from jaxjd.engines.backward.dupire import NODES, Estimates
from jaxjd.engines.backward.variance_grid import Operator
from jaxjd.models.base import Model
from jaxjd.models.events import with_bursts
from jaxjd.models.leverage_table import Mesh, Tabulated, points_of
from jaxjd.models.local_vol import OnSurface
from jaxjd.models.stochastic_volatility import Heston

_VARIANCES = (17, 24, 34)
_STEPS_IN_A_DOUBLING = 8  # Of the time since today, on the middle grid.
_MOST_STEPS = 64  # From one of the mesh's times to the next.
_DEEP = 5.0  # Past this ratio of E[v] to the least E[v | S], steps shorten in proportion.
_TIE = 1e-4  # Between neighbours' E[v | S], as a chance.
_SMOOTHING = 0.03  # In mean moves of the price so far. Long steps on close nodes need it.
_LEAST_CHANCE = 4e-5  # At a node. Under it, E[v | S] is mostly its neighbours'.


def solved(model: Model, maturity: Array) -> Model:
    """A model that grids and paths can step, up to the longest maturity. Most are so already."""
    if not isinstance(model, OnSurface):
        return model
    return tabulated(model, namespace(maturity).max(maturity, initial=0))


@cached_jit
def tabulated(model: OnSurface, maturity: Array) -> Tabulated:
    refuse_batch(model)
    model = model.unchecked_replace(surface=with_bursts(model.surface))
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
    """Extrapolated from the two finer of three grids. The two coarser show how far to trust that."""
    middle, counts = _forward(process, mesh, local, 1, None)
    fine = _forward(process, mesh, local, 2, 2 * counts)[0]
    coarse = _forward(*lax.stop_gradient((process, mesh, local)), 0, (counts + 1) // 2)[0]
    change, points = fine.log_mean[:, ::2] - middle.log_mean, points_of(len(mesh.edges) - 1)
    # At second order each change is a quarter of the last, and this is 0.
    surprise = change[:, ::2] - (middle.log_mean[:, ::2] - coarse.log_mean) / 4
    surprise = jax.vmap(lambda x: jnp.interp(np.arange(NODES), np.arange(0, NODES, 2), x))(surprise)
    chance = lax.stop_gradient(fine.chance)[np.maximum(points[:, 0], 1), ::2]
    margin = jnp.log(jnp.maximum(chance, 1e-300) / _LEAST_CHANCE)

    def extrapolated(doubt: Floats, margin: Array) -> Array:
        """Where no later piece knows a node either, the last one's own value has to do."""
        margin -= jnp.minimum(lax.cummax(margin, reverse=True) - np.log(10), 0)
        return dupire.filled(
            mesh, jnp.exp(fine.log_mean[:, ::2] + change / 3 + doubt)[points], margin
        )

    return Estimates(extrapolated(0.0, margin), extrapolated(surprise / 5, margin - np.log(2)))


def _forward(
    process: Heston, mesh: Mesh, local: Array, level: int, counts: Array | None
) -> tuple[_Found, Array]:
    """At the mesh's times, and the `counts` of steps between them, which it may choose as it goes.

    Level 1 has the mesh's nodes, and each level twice those of the last.
    """
    finer, horizon = 2**level / 2, mesh.edges[-1]
    y = mesh.nodes(int(finer * (NODES - 1)) + 1)
    times = jnp.append(mesh.times[:, :-1].ravel(), horizon)
    grid = Operator.of(process.variance_pieces(), horizon, y, _VARIANCES[level])

    def steps_for(now: _Found, years: Array, end: Array) -> Array:
        """Where E[v | S] is small it changes fast, and on long steps it then swings from node to node."""
        inverse = jnp.exp(-now.log_mean)
        depth = (now.chance @ (1 / inverse)) * jnp.where(now.chance > _TIE, inverse, 0).max()
        pace = process.kappa + process.xi**2 * (now.chance @ inverse) * jnp.maximum(
            depth / _DEEP, 1
        )
        wanted = years * jnp.maximum(lax.stop_gradient(pace) / 2, _STEPS_IN_A_DOUBLING / end)
        return jnp.ceil(jnp.minimum(jnp.nan_to_num(wanted), _MOST_STEPS)).astype(int)

    def across(chances: Array, stretch: tuple[Array, ...]) -> tuple[Array, tuple[_Found, Array]]:
        start, end, count = stretch
        years = end - start
        if counts is None:
            count = steps_for(_read(chances, y, grid.variances, finer), years, end)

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
        return later, (_read(later, y, grid.variances, finer), count)

    today = (abs(y) == abs(y).min())[:, None, None] * grid.today
    stretches: Any = times[:-1], times[1:], counts
    later, taken = lax.scan(jax.checkpoint(across), today, stretches)[1]
    first = _Found(jnp.log(process.v0) + 0 * y, today[:, 0].sum(1))
    return jax.tree.map(lambda x, rest: jnp.vstack([x, rest]), first, later), taken


def _read(chances: Array, y: Array, variances: Array, finer: float) -> _Found:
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
