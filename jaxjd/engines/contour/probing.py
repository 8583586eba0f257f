"""Chooses contours by probing the integrand, so that no model has to state its own cone.

A "level" is the log of |M(s) exp(-sk)| over the payoff's scale. The integral does not depend on any
choice made here, so callers pass values without tangents.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon, in_float32
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.contour.hyperbola import Hyperbola
from jaxjd.engines.contour.nodes import Nodes, Rule
from jaxjd.engines.contour.payoffs import Payoff

WIDEST_ANGLE = 0.375  # The edge stays below π/4, where a Gaussian stops decaying.
BLOCK = 16  # Nodes summed in one turn of the loop.
DISTANT = 50.0  # A side with no strike gets one this far out, which is cheap.
SLOW_TAIL = 30.0  # In y, the length allowed for an integrand that has not died away.

_NARROWING = 0.7
_NARROWEST_ANGLE = 1e-4
_PROBES, _PROBE_STEP = 8, 0.7
_REACHES = 2.0 ** np.arange(-4, 12)


class Bounded(Protocol):
    """What probing asks of a model."""

    def envelope(self, s: Array, maturity: Array) -> Array: ...
    def has_moment(self, s: Array, maturity: Array) -> Array: ...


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


def survey(model: Bounded, maturity: Array, payoff: Payoff) -> Survey:
    """Evaluates the model on two ladders: up the middle of the band, and out along the axis."""
    ends, sides = np.array([[payoff.lower], [payoff.upper]]), np.array([[-1.0], [1.0]])
    orders = ends + sides * _REACHES
    heights = np.geomspace(2.0, farthest(), len(_REACHES))
    ladders = jnp.asarray(np.vstack([orders, ends.mean() + 1j * heights]))
    values = materialize(model.envelope(ladders, maturity))
    finite = model.has_moment(jnp.asarray(ends + 1.15 * sides * _REACHES), maturity)

    # Far out, M(s) turns like exp(s split): at the drift for pure jumps, elsewhere for Heston.
    negligible = values[2].real - np.log(heights) < 0.8 * math.log(epsilon())
    rung = jnp.minimum(_leading(~negligible), len(heights) - 1)
    split = (values[2].imag / heights)[rung]
    return Survey(split, jnp.asarray(orders), jnp.where(finite, values[:2].real, jnp.inf))


def two_hyperbolas(
    model: Bounded,
    maturity: Array,
    k: Array,
    payoff: Payoff,
    angle: Array | float,
    target: Array,
    max_nodes: Array,
    block: int = BLOCK,
) -> Nodes:
    """A contour that leans left for the low strikes, and one that leans right for the high.

    Each leans the way in which exp(-sk) M(s) dies away, as far out as the model's moments allow.
    """
    found, sides = survey(model, maturity, payoff), np.array([[-1.0], [1.0]])
    on_side = (k > found.split) == (sides > 0)
    nearest = sides * jnp.where(on_side, sides * k, sides * found.split + DISTANT).min(
        1, keepdims=True
    )

    def level(s: Array) -> Array:
        return model.envelope(s, maturity).real + payoff.strike_level(s.real, nearest)

    on_axis = found.log_moments + payoff.strike_level(found.orders, nearest)
    reach = jnp.asarray(np.append(0, _REACHES))[_leading(on_axis < _ceiling() / 3)]
    ends = jnp.array([payoff.lower, payoff.upper])
    widest = Hyperbola(ends[::-1], ends + sides[:, 0] * reach, jnp.full(2, angle))
    rule = fitted_rule(level, widest, payoff, target, max_nodes, block)
    return Nodes(rule, found.split, nearest[:, 0])


class _Search(NamedTuple):
    """The state of the probing, with an entry for each contour."""

    angle: Array
    start: Array  # Where the next probes begin.
    peak: Array  # The highest level met on the edge.
    end: Array
    decayed: Array  # Whether the integrand is negligible at the end.
    done: Array


def fitted_rule(
    level: Callable[[Array], Array],
    contour: Hyperbola,
    payoff: Payoff,
    target: Array,
    max_nodes: Array,
    block: int = BLOCK,
) -> Rule:
    """Narrows each contour until the level on its edge is low, and finds where to cut it off.

    `level` maps points of shape (contours, n) to levels. The error aimed at is `target`, and the
    count of nodes is a multiple of `block`.
    """
    floor = jnp.log(target) - 1.5
    offsets = jnp.arange(_PROBES) * _PROBE_STEP

    def probe(search: _Search) -> _Search:
        curve = Hyperbola(contour.inner[:, None], contour.outer[:, None], search.angle[:, None])
        y = search.start[:, None] + offsets
        points, _ = curve.point(jnp.tile(y, 2), jnp.repeat(jnp.array([1.0, 2.0]), _PROBES))
        middle, edge = jnp.split(materialize(level(materialize(points))), 2, axis=1)
        # The extra y/4 is for gamma, whose integrand decays more slowly than the price's.
        excess = middle + y / 4 - floor
        near = points[:, :_PROBES].imag < farthest()
        alive = _leading(~(excess < 0) & near)
        stopped = alive < _PROBES
        # The cut falls between the last live probe and the next, in proportion to |s|.
        last, next_ = (jnp.arange(_PROBES) == jnp.maximum(alive + n, 0)[:, None] for n in (-1, 0))
        before, after = (jnp.where(at, excess, 0).sum(1) for at in (last, next_))
        cut = jnp.minimum(
            jnp.where((after < 0) & (before > 0), before / (before - after) + 0.1, 1), 1
        )
        # Past the cut the edge does not matter: the contour could turn straight up from there.
        counted = jnp.where(
            next_, cut[:, None] * edge, jnp.where(jnp.arange(_PROBES) < alive[:, None], edge, 0)
        )
        peak = jnp.maximum(search.peak, counted.max(1))
        steep = ~(peak < _ceiling())
        hopeless = (jnp.isnan(middle[:, 0]) & (search.start == 0)) | (
            steep & (search.angle < _NARROWEST_ANGLE)
        )
        again = steep & ~hopeless
        end = (
            search.start
            + _PROBE_STEP * jnp.maximum(alive - 1, 0)
            + jnp.log(1 + cut * math.expm1(_PROBE_STEP))
        )
        moved = _Search(
            angle=jnp.where(again, _NARROWING * search.angle, search.angle),
            start=jnp.where(again, 0.0, y[:, -1]),
            peak=jnp.where(again, 0.0, jnp.where(hopeless, jnp.inf, peak)),
            end=jnp.where(hopeless, 1.0, end),
            decayed=after < 0,
            done=hopeless | (stopped & ~again),
        )
        return _Search(
            *(jnp.where(search.done, old, new) for old, new in zip(search, moved, strict=True))
        )

    zero, no = jnp.zeros_like(contour.angle), jnp.zeros(contour.angle.shape, bool)
    first = _Search(contour.angle, zero, zero, zero, no, no)
    found = lax.while_loop(lambda search: ~search.done.all(), probe, first)

    # Probes a factor of two apart can miss a fifth of a peak.
    log_bound, end = 1.25 * found.peak + 0.5, jnp.maximum(found.end, 0.5)
    needed = end * (log_bound - jnp.log(target)) / (2 * jnp.pi * found.angle)
    needed = jnp.where(jnp.isfinite(needed), needed, 1.0).max()
    count = jnp.minimum(block * jnp.ceil(needed / block), jnp.floor(max_nodes))
    contour, step = contour._replace(angle=found.angle), end / count
    return Rule(
        contour,
        step,
        jnp.full_like(step, count),
        aliasing(contour, step, log_bound, payoff),
        jnp.where(found.decayed, 1.0, SLOW_TAIL),
    )


def aliasing(contour: Hyperbola, step: Array, log_bound: Array, payoff: Payoff) -> Array:
    """The midpoint rule's error, for an integrand whose level is below `log_bound` on the edge."""
    # The levels leave out the rational factor. This is about its integral along the contour.
    s, slope = contour.point(jnp.zeros_like(step))
    length = jnp.minimum(1.0, 4 * abs(slope * payoff.rational(s))) if payoff.poles else abs(slope)
    return length * jnp.exp(log_bound - 2 * jnp.pi * contour.angle / step)


def _ceiling() -> float:
    """The highest level allowed on an edge. A higher one costs more nodes than narrowing does."""
    return 3.0 if in_float32() else 9.0


def _leading(flags: Array) -> Array:
    """How many flags in a row are true, from the start of the last axis."""
    size = flags.shape[-1]
    return jnp.where(flags, size, jnp.arange(size)).min(-1)
