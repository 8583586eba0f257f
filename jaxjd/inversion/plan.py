"""Chooses contours by probing the integrand, so that no model has to state its own cone.

A "level" is the log of |M(s) exp(-sk)| over the payoff's scale. The integral does not depend on any
choice made here, so callers pass values without tangents.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd.alerts import epsilon, in_float32
from jaxjd.inversion.hyperbola import Hyperbola
from jaxjd.inversion.payoffs import Payoff
from jaxjd.models.base import Model
from jaxjd.numerics.fusion import once

WIDEST_ANGLE = 0.375  # The edge stays below π/4, where a Gaussian stops decaying.
BLOCK = 16  # Nodes summed in one turn of the loop.

_NARROWING = 0.7
_NARROWEST_ANGLE = 1e-4
_PROBES, _PROBE_STEP = 8, 0.7
_REACHES = 2.0 ** np.arange(-4, 12)


class Plan(NamedTuple):
    """A contour and its nodes y = (j + 1/2) step, j < count."""

    contour: Hyperbola
    step: Array
    count: Array
    log_bound: Array
    """The log of a bound on the integrand between the contour's edges."""
    decayed: Array
    """Whether the integrand was negligible at the last node."""

    def discretisation_error(self) -> Array:
        return jnp.exp(self.log_bound - 2 * jnp.pi * self.contour.angle / self.step)


class Survey(NamedTuple):
    """A first look at one maturity, along the two axes."""

    split: Array
    """Strikes above this log moneyness lean right, and the others left."""
    orders: Array
    """Real s at growing distances left of the payoff's band, and right of it."""
    log_moments: Array
    """log M there, or infinity near the strip's end and past it."""


def farthest() -> float:
    """The largest |s| whose fourth power, and more, is still a float."""
    return 3e6 if in_float32() else 1e14


def survey(model: Model, maturity: Array, payoff: Payoff) -> Survey:
    """Evaluates the model on two ladders: up the middle of the band, and out along the axis."""
    ends, sides = np.array([[payoff.lower], [payoff.upper]]), np.array([[-1.0], [1.0]])
    orders = ends + sides * _REACHES
    heights = np.geomspace(2.0, farthest(), len(_REACHES))
    ladders = jnp.asarray(np.vstack([orders, ends.mean() + 1j * heights]))
    values = once(model.envelope(ladders, maturity))
    finite = model.has_moment(jnp.asarray(ends + 1.15 * sides * _REACHES), maturity)

    # Far out, M(s) turns like exp(s split): at the drift for pure jumps, elsewhere for Heston.
    negligible = values[2].real - np.log(heights) < 0.8 * math.log(epsilon())
    rung = jnp.minimum(_leading(~negligible), len(heights) - 1)
    split = (values[2].imag / heights)[rung]
    return Survey(split, jnp.asarray(orders), jnp.where(finite, values[:2].real, jnp.inf))


def side_contours(found: Survey, payoff: Payoff, nearest: Array, angle: float) -> Hyperbola:
    """The left and the right contour, for the strike of each side that is `nearest` the split."""
    levels = found.log_moments + strike_level(found.orders, payoff, nearest[:, None])
    rungs = _leading(levels < _ceiling() / 3)
    ends = jnp.array([payoff.lower, payoff.upper])
    reach = jnp.where(rungs > 0, _REACHES[0] * 2.0 ** (rungs - 1), 0.0)
    return Hyperbola(ends[::-1], ends + jnp.array([-1, 1]) * reach, jnp.full(2, angle))


def strike_level(x: Array, payoff: Payoff, k: Array) -> Array:
    """The strike's part of the level at Re s = x: a bound for k and every strike further out."""
    return (jnp.clip(x, payoff.lower, payoff.upper) - x) * k


class _Search(NamedTuple):
    angle: Array
    start: Array  # Where the next probes begin.
    peak: Array
    end: Array
    decayed: Array
    done: Array


def plan(
    level: Callable[[Array], Array], contour: Hyperbola, target: Array, max_nodes: Array
) -> Plan:
    """Narrows each contour until the level on its edge is low, and finds where to cut it off.

    `level` maps points of shape (contours, n) to levels. The error aimed at is `target`.
    """
    floor = jnp.log(target) - 1.5
    offsets = jnp.arange(_PROBES) * _PROBE_STEP

    def probe(search: _Search) -> _Search:
        curve = Hyperbola(contour.inner[:, None], contour.outer[:, None], search.angle[:, None])
        y = search.start[:, None] + offsets
        points, _ = curve.point(jnp.tile(y, 2), jnp.repeat(jnp.array([1.0, 2.0]), _PROBES))
        middle, edge = jnp.split(once(level(once(points))), 2, axis=1)
        # The extra y/4 is for gamma, whose integrand decays more slowly than the price's.
        excess = middle + y / 4 - floor
        near = points[:, :_PROBES].imag < farthest()
        alive = _leading(~(excess < 0) & near)
        stopped = alive < _PROBES
        cut, before, after = _crossing(excess, alive)
        # Past the cut the edge does not matter: the contour could turn straight up from there.
        partial = jnp.where(cut > 0.05, _at(edge, alive - 1) * (1 - cut) + _at(edge, alive) * cut, 0)
        seen = jnp.where(jnp.arange(_PROBES) < alive[:, None], edge, 0).max(1)
        peak = jnp.maximum(search.peak, jnp.maximum(seen, jnp.where(stopped, partial, 0)))
        steep = ~(peak < _ceiling())
        hopeless = jnp.isnan(middle[:, 0] + search.start) & (search.start == 0)
        hopeless |= steep & (search.angle < _NARROWEST_ANGLE)
        again = steep & ~hopeless
        end = search.start + _PROBE_STEP * (jnp.maximum(alive - 1, 0) + jnp.log1p(cut * math.expm1(_PROBE_STEP)) / _PROBE_STEP)
        moved = _Search(
            angle=jnp.where(again, _NARROWING * search.angle, search.angle),
            start=jnp.where(again, 0.0, y[:, -1]),
            peak=jnp.where(again, 0.0, jnp.where(hopeless, jnp.inf, peak)),
            end=jnp.where(hopeless, 1.0, end),
            decayed=after < 0,
            done=hopeless | (stopped & ~again),
        )
        return _Search(*(jnp.where(search.done, old, new) for old, new in zip(search, moved, strict=True)))

    zero, no = jnp.zeros_like(contour.angle), jnp.zeros(contour.angle.shape, bool)
    first = _Search(contour.angle, zero, zero, zero, no, no)
    found = lax.while_loop(lambda search: ~search.done.all(), probe, first)

    # Probes a factor of two apart can miss a fifth of a peak.
    log_bound, end = 1.25 * found.peak + 0.5, jnp.maximum(found.end, 0.5)
    needed = end * (log_bound - jnp.log(target)) / (2 * jnp.pi * found.angle)
    needed = jnp.where(jnp.isfinite(needed), needed, 1.0).max()
    count = jnp.minimum(BLOCK * jnp.ceil(needed / BLOCK), jnp.floor(max_nodes))
    return Plan(contour._replace(angle=found.angle), end / count, count, log_bound, found.decayed)


def _ceiling() -> float:
    """The highest level allowed on an edge. A higher one costs more nodes than narrowing does."""
    return 3.0 if in_float32() else 9.0


def _leading(flags: Array) -> Array:
    """How many flags in a row are true, from the start of the last axis."""
    size = flags.shape[-1]
    return jnp.where(flags, size, jnp.arange(size)).min(-1)


def _at(values: Array, index: Array) -> Array:
    return jnp.take_along_axis(values, jnp.clip(index, 0, _PROBES - 1)[:, None], 1)[:, 0]


def _crossing(excess: Array, alive: Array) -> tuple[Array, Array, Array]:
    """How far past the last live probe the excess reaches zero, as a fraction of |s|'s growth."""
    before, after = _at(excess, alive - 1), _at(excess, alive)
    fraction = jnp.where((after < 0) & (before > 0), before / (before - after), 1.0)
    return jnp.minimum(fraction + 0.1, 1.0), before, after
