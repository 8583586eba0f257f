"""A row of many scenarios on one pair of contours, so that the sums are a matrix product.

The contours are chosen for some extreme scenarios, and checked on every one. A scenario that
they do not suit gets a large error, and its caller prices it again on its own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import Pytree, namespace
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import add_up, materialize, thin_product
from jaxjd.engines.contour import probing
from jaxjd.engines.contour.hyperbola import Hyperbola
from jaxjd.engines.contour.law import Law
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.nodes import Rule
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.sums import sum_contours
from jaxjd.models.base import Model

ACCEPTED = 0.9  # The share of the tolerance within which a scenario is not priced again.

_BLOCK = 8
_MOST_NODES = 384  # Past this, contours of their own cost the scenarios less.
_CHECKS = 7  # Along each edge. With the last node, a whole number of vector lanes.
_SAMPLE = 48  # Scenarios among which the extremes are sought.
_LARGEST_EXPONENT = 600.0
_HEIGHTS = np.array([25.0, 200.0, 5e3, 1e10])
_NEGLIGIBLE = -12.0  # As log |M|.


class BatchRow(NamedTuple):
    """The options of one maturity, under many scenarios."""

    models: ModelBatch
    maturity: Float[Array, ""]
    log_forward: Float[Array, " scenarios"]
    """Each scenario's over a common forward. NaN leaves a scenario out."""
    k: Float[Array, " strikes"]
    """Log strikes over the common forward, rising."""
    kind: Float[Array, " strikes"]
    quantity: Float[Array, " strikes"] | None
    """For a book."""
    payoff: Payoff
    tol: Float[Array, ""]

    @property
    def own_k(self) -> Float[Array, "scenarios strikes"]:
        """Log strikes over each scenario's own forward."""
        return self.k - self.log_forward[:, None]

    def scale(self) -> Float[Array, "scenarios values"]:
        """What the error of each value is a share of."""
        if self.quantity is None:
            return self.payoff.scale(self.own_k)
        # Strikes up to the forward have a scale of 1, and the others one in proportion to the strike.
        xp, size, power = namespace(self), abs(self.quantity), len(self.payoff.poles) - 1
        below = xp.searchsorted(self.k, self.log_forward)
        low, high = (xp.append(0, xp.cumsum(x)) for x in (size, size * xp.exp(power * self.k)))
        return (low[below] + (high[-1] - high[below]) * xp.exp(-power * self.log_forward))[:, None]

    def at(self, function: Callable[[Model, Array], Array], s: Array) -> Array:
        """`function(model, s)`, with the scenarios along a new last axis."""
        return self.models.at(function, s, len(self.log_forward))

    def log_mgf(self, s: Array) -> Array:
        return self.at(lambda model, s: model.log_mgf(s, self.maturity), s)


class SharedNodes(NamedTuple):
    """A rule for all the scenarios, and how it serves each."""

    rule: Rule
    below: Array
    """How many strikes take the left contour in each scenario."""
    split: Array
    """The log strike at which each scenario changes sides, over the common forward."""
    nearest: Array
    """As in `Strikes`."""
    pivot: Array


class BatchIntegral(NamedTuple):
    """Undiscounted values, over each scenario's own forward."""

    values: Float[Array, "scenarios values"]
    """One for each strike, or just one for a book."""
    errors: Float[Array, " scenarios"]
    """Each scenario's worst, as a share of the payoff's scale."""


class _WorstCase(Pytree):
    """An upper bound on log M over the scenarios, each moved so that its split is at 0."""

    models: ModelBatch
    splits: Array
    payoff: Payoff

    def envelope(self, s: Array, maturity: Array) -> Array:
        def level(model: Model, split: Array) -> Array:
            return model.envelope(s, maturity).real + self.payoff.strike_level(s.real, split)

        return materialize(self.models.each(level, self.splits)).max(0) + 0j

    def has_moment(self, s: Array, maturity: Array) -> Array:
        def has(model: Model, _: Array) -> Array:
            return jnp.broadcast_to(model.has_moment(s, maturity), s.shape)

        return self.models.each(has, self.splits).all(0)


def choose_nodes(row: BatchRow) -> SharedNodes:
    """Contours for the scenarios that are extreme in some respect."""
    row = lax.stop_gradient(row)
    splits, extremes = _survey(row)
    split = row.log_forward + splits
    below = jnp.searchsorted(row.k, split, "right")
    beyond = jnp.concatenate([np.array([-np.inf]), row.k, np.array([np.inf])])
    gaps = jnp.stack([split - beyond[below], beyond[below + 1] - split])
    gaps, sides = jnp.clip(gaps, 1e-30, probing.DISTANT), np.array([[-1.0], [1.0]])

    worst = _WorstCase(row.models.take(extremes), splits[extremes], row.payoff)
    rule = probing.two_hyperbolas(
        worst,
        row.maturity,
        sides[:, 0] * jnp.nanmin(gaps, 1),
        row.payoff,
        probing.WIDEST_ANGLE,
        jnp.clip(row.tol / 4, 4 * epsilon(), 1e-3),
        jnp.asarray(1e4),
        _BLOCK,
    ).rule
    lowest, highest = jnp.nanmin(split), jnp.nanmax(split)
    return SharedNodes(
        _short_of_overflow(rule, highest - lowest),
        below,
        split,
        (splits + sides * gaps)[:, None],
        jnp.full((2, 1, 1), (lowest + highest) / 2),
    )


def _survey(row: BatchRow) -> tuple[Array, Array]:
    """Each scenario's split over its own forward, and the indices of the extreme scenarios."""
    heights = jnp.asarray(0.5 + 1j * _HEIGHTS)
    far = row.at(lambda model, s: model.envelope(s, row.maturity), heights)
    turn = far.imag / _HEIGHTS[:, None]
    splits = turn[-1]
    for n in reversed(range(len(_HEIGHTS) - 1)):  # The first height at which M is negligible.
        splits = jnp.where(far.real[n] < _NEGLIGIBLE, turn[n], splits)
    parameters = (x.reshape(len(splits), -1).T for x in row.models.varying())
    traits = jnp.concatenate([far.real[:2], splits[None], *parameters])
    traits = jnp.where(
        jnp.isfinite(splits + row.log_forward), jnp.stack([traits, -traits]), -jnp.inf
    )
    # The worst of a sample will do. The few beyond it cost less alone than longer contours would cost all.
    sample = np.unique(np.linspace(0, len(splits) - 1, _SAMPLE).round().astype(int))
    return splits, jnp.asarray(sample)[traits[..., sample].argmax(-1).ravel()]


def _short_of_overflow(rule: Rule, spread: Array) -> Rule:
    """Far out, a term's two factors overflow unless the scenarios' splits lie close together."""
    path = cast(Hyperbola, rule.path)
    growth = abs(path.point(jnp.zeros(2))[0].real - path.inner)  # |Re s| is about this times e^y.
    reach = jnp.log(2 * _LARGEST_EXPONENT / (growth * (spread + 1e-30)))
    size = jnp.minimum(rule.size, jnp.floor(reach / rule.step))
    return rule._replace(
        size=jnp.where((size > 0) & (size <= _MOST_NODES), size, 0),
        tail_length=jnp.where(size < rule.size, probing.SLOW_TAIL, rule.tail_length),
    )


class _ManyModels(NamedTuple):
    """The `Strikes` of many scenarios. A strike's side varies, so it has terms on both."""

    k: Array
    sign: Array
    quantity: Array | None
    log_forward: Array
    nodes: SharedNodes

    @property
    def pivot(self) -> Array:
        return self.nodes.pivot

    @property
    def nearest(self) -> Array:
        return self.nodes.nearest

    def spread(self, of_node: Array) -> Array:
        return of_node

    def combine(self, of_model: Array, of_strike: Array) -> Array:
        """Of shape (strikes, scenarios), or (1, scenarios) for a book."""
        model, strike = of_model[0], materialize(of_strike.swapaxes(1, 2))

        def on_side(side: int) -> Array:
            real, imag = cx.stored_parts(model[side])
            return thin_product(strike[side].imag, real) + thin_product(strike[side].real, imag)

        if self.quantity is None:
            return materialize(
                jnp.where(self.k[:, None] > self.nodes.split, on_side(1), on_side(0))
            )
        # A book needs one number for each node and each place at which the sides may change.
        left, right = strike * self.quantity[:, None]
        left = jnp.cumsum(jnp.pad(left, ((1, 0), (0, 0))), 0)
        right = lax.cumsum(jnp.pad(right, ((0, 1), (0, 0))), 0, reverse=True)
        held = materialize(jnp.concatenate([left, right], 1).T)[:, self.nodes.below]
        return materialize(add_up((held * model.reshape(held.shape)).imag))[None]


def integrate(row: BatchRow, nodes: SharedNodes) -> BatchIntegral:
    """Every scenario's values on the shared contours."""

    def law(s: Array) -> Law:
        return Law(row.log_mgf(s[..., 0]), jnp.zeros((0, *s.shape), s.dtype))

    orientation = row.payoff.orientation(row.kind)
    quantity = None if row.quantity is None else orientation * row.quantity
    strikes = _ManyModels(row.k, row.kind, quantity, row.log_forward, nodes)
    rule = nodes.rule._replace(aliasing=_checked_aliasing(lax.stop_gradient(row), nodes))
    values, errors = sum_contours(law, rule, strikes, row.payoff, _BLOCK)
    values = values.T * (orientation if quantity is None else 1)
    is_used = jnp.stack([nodes.below > 0, nodes.below < len(row.k)])
    errors = jnp.where(is_used, errors[:, 0], 0).max(0) + 2 * epsilon()
    known = jnp.isfinite(nodes.split + errors)
    return BatchIntegral(values, jnp.where(known, errors, jnp.inf))


def _checked_aliasing(row: BatchRow, nodes: SharedNodes) -> Array:
    """Each scenario's own bound on each side, from its level along the edge and at the last node."""
    path, step, size = jax.tree.map(
        lambda x: x[:, None, None], (nodes.rule.path, nodes.rule.step, nodes.rule.size)
    )
    end, on_edge = step * size, np.arange(_CHECKS + 1)[:, None] < _CHECKS
    y = end * np.append(np.linspace(0, 1, _CHECKS), 1)[:, None]
    s, slope = materialize(path.point(y, np.where(on_edge, 2.0, 1.0)))

    inside = row.at(lambda model, x: model.has_moment(x, row.maturity), path.outer[..., 0])
    levels = row.at(lambda model, s: model.envelope(s, row.maturity).real, s[..., 0])
    levels += row.payoff.strike_level(s.real, nodes.nearest)
    # Probes further apart than those that chose the nodes can miss more of a peak.
    margin = 1 + jnp.maximum(0.25, (end / (_CHECKS - 1)) ** 2 / 2)
    peak = materialize(functools.reduce(jnp.maximum, [levels[:, n] for n in range(_CHECKS)]))
    log_bound = margin * jnp.maximum(peak[:, None], 0) + 0.5
    # The contours were not cut for this scenario, so its tail may die away slowly. And the last node
    # that the sums see may lie in a trough of its ripple.
    tail = jnp.exp(levels[:, -1:]) * abs(slope * row.payoff.rational(s))[:, -1:] * probing.SLOW_TAIL
    bound = probing.aliasing(path, step, log_bound, row.payoff) + tail
    return jnp.where(inside & (size > 0), bound, jnp.inf)[:, 0]
