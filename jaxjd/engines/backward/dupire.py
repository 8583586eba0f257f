"""A surface's local variance at the times and nodes of a mesh.

It comes from the total implied variance w(t, y), by the formula in Gatheral (2006). That is smooth
where the density is too steep for the nodes, and constant for Black and Scholes's model.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._numerics.fusion import add_up, materialize
from jaxjd.engines.contour.method import Contour
from jaxjd.market.black import total_vol
from jaxjd.models.leverage_table import POINTS, Mesh, points_of
from jaxjd.models.local_vol import OnSurface
from jaxjd.models.moments import core, reach

NODES = 193
_PIECES = (
    10  # From the settling time to the horizon, besides those that the surface's switches make.
)
_TOL = 1e-12
_LEAST_PRICE = (
    1e-10  # Of the larger of forward and strike. A smaller one is too rough to difference.
)
_LEAST_DENSITY = 1e-3  # Over that of Black's formula at the same volatility.
_STEEPEST = 0.5  # The most by which a trend may change a log, on its way back to today.
_SLIVER = 1e-6  # Years.

Rates = Float[Array, "pieces points nodes"]


class Estimates(NamedTuple):
    """Of one table, such that their difference is about the error in the first."""

    best: Rates
    other: Rates


def mesh_for(model: OnSurface, horizon: Array) -> Mesh:
    """Pieces grow by a constant factor, and end at each of the surface's switches too."""
    surface, first = lax.stop_gradient(model.surface), model.settling_time
    last = jnp.maximum(1.01 * lax.stop_gradient(horizon), 2 * first)
    growing = first * (last / first) ** np.linspace(0, 1, _PIECES + 1)
    edges = jnp.concatenate([jnp.zeros(1), growing, jnp.clip(surface.switch_times, first, last)])
    width, ends = 2 * core(surface, first), jnp.stack(reach(surface, last, 0.5, 1e-7))
    fall, rise = jnp.arcsinh(jnp.minimum(ends, 8) / width)
    # The forward is on a node, and on one of every fourth.
    below = 4 * jnp.round(fall / (fall + rise) * (NODES // 4))
    step = (fall + rise) / (NODES - 1)
    return Mesh(jnp.sort(edges), width, -below * step, (NODES - 1 - below) * step)


def local_variances(model: OnSurface, mesh: Mesh) -> Estimates:
    w, margin = _implied_variances(model, mesh)
    pieces = _PiecesOf(mesh, w)
    fine, coarse = pieces.dupire(1), pieces.dupire(2)
    # Each is of fourth order, in the nodes and in time.
    rough = jnp.maximum(fine + (coarse - fine) / 15, 0)
    return Estimates(filled(mesh, fine, margin), filled(mesh, rough, margin - np.log(100)))


def _implied_variances(model: OnSurface, mesh: Mesh) -> tuple[Rates, Float[Array, "pieces nodes"]]:
    """w, and the log of how far the least price that a piece's differences use is above the noise."""
    y, times = mesh.nodes(NODES), mesh.times
    solved = jnp.append(times[1:, :-1].ravel(), times[-1, -1])
    found = Contour(tol=_TOL).per_unit(
        "difference", model.surface, solved[:, None], y, jnp.where(y < 0, -1.0, 1.0)
    )
    lesser, noise = jnp.exp(jnp.minimum(y, 0)), _LEAST_PRICE * jnp.exp(jnp.maximum(y, 0))
    noise = jnp.maximum(noise, 30 * found.error)
    usable = jnp.where(found.price > noise / 100, found.price, noise / 100) / lesser
    w = materialize(total_vol(jnp.minimum(usable, 1 - 1e-9), abs(y)) ** 2)
    # Total variances that are scaled down admit no arbitrage either.
    index = points_of(len(times) - 1)
    w = jnp.concatenate([(POINTS[:, None] * w[0])[None], w[index]])
    margin = lax.stop_gradient(jnp.log(jnp.maximum(found.price, 1e-300) / noise))
    margin = jnp.concatenate([margin[:1], margin[index].min(1)])
    padded = jnp.pad(margin, ((0, 0), (4, 4)), constant_values=-np.inf)
    margin = jnp.minimum(margin, jnp.minimum(padded[:, :-8], padded[:, 8:]) + np.log(30))
    return w, jnp.where(jnp.diff(mesh.edges)[:, None] > _SLIVER, margin, -np.inf)


class _PiecesOf(NamedTuple):
    mesh: Mesh
    w: Rates

    def dupire(self, stride: int) -> Rates:
        """From every point and node, or every second one."""
        mesh, angle = self.mesh, self.mesh.angles(NODES)
        step, speed = stride * (angle[1] - angle[0]), mesh.width * jnp.cosh(angle)
        padded = jnp.pad(self.w, ((0, 0), (0, 0), (4, 4)), mode="edge")
        near = [padded[..., 4 + n * stride :][..., :NODES] for n in range(-2, 3)]
        first, second = (
            add_up(weight / 12 * x for weight, x in zip(weights, near, strict=True))
            for weights in ((1, -8, 0, 8, -1), (-1, 16, -30, 16, -1))
        )
        slope = first / (step * speed)
        bend = (second / step - jnp.tanh(angle) * first) / (step * speed**2)
        # At time 0 there is no variance, and its relative slope is that of any later time.
        level = self.w.at[0, 0].set(self.w[0, 1])
        relative = slope.at[0, 0].set(slope[0, 1]) / level
        density = (
            (1 - mesh.nodes(NODES) * relative / 2) ** 2
            - slope * (relative / 4 + slope / 16)
            + bend / 2
        )
        known = POINTS[::stride]
        to_powers = np.linalg.inv(np.vander(known, increasing=True))
        values = np.vander(POINTS, len(known), increasing=True)
        in_time = (values[:, :-1] * np.arange(1, len(known))) @ to_powers[1:]
        years = jnp.maximum(jnp.diff(mesh.edges), _SLIVER)[:, None, None]
        growth = jnp.einsum("km,pmn->pkn", in_time, self.w[:, ::stride]) / years
        rates = jnp.maximum(growth, 0) / jnp.maximum(density, _LEAST_DENSITY / stride**4)
        return jnp.einsum("km,pmn->pkn", values @ to_powers, rates[:, ::stride])


def filled(mesh: Mesh, values: Rates, margin: Float[Array, "pieces nodes"]) -> Rates:
    """Where the `margin` is under 0, the trend of the next piece that knows that node.

    Early on, that is where no path has got to yet. A node that no piece knows takes the nearest.
    """
    shares, logs = jnp.clip(margin / np.log(10), 0, 1), jnp.log(values + 1e-8)
    years, steepest = jnp.diff(mesh.edges)[:, None], _STEEPEST / mesh.edges[1:, None]
    trends = jnp.clip((logs[:, -1] - logs[:, 0]) / jnp.maximum(years, _SLIVER), -steepest, steepest)

    def earlier(
        later: tuple[Array, Array], piece: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (start, trend), (own, own_trend, share, length) = later, piece
        found = share * own + (1 - share) * (start - trend * length * (1 - POINTS[:, None]))
        return (found[0], share * own_trend + (1 - share) * trend), found

    nodes, is_known = jnp.arange(values.shape[-1]), shares == 1
    latest = len(shares) - 1 - jnp.argmax(is_known[::-1], 0)
    distance = jnp.where(is_known.any(0), abs(nodes[:, None] - nodes), len(nodes))
    nearest = jnp.argmin(distance, 1)
    last = logs[latest[nearest], -1, nearest] + jnp.where(is_known.any(), 0, jnp.nan)
    pieces = logs, trends, shares, years
    return jnp.exp(lax.scan(earlier, (last, 0 * last), pieces, reverse=True)[1])
