"""A large batch of scenarios from a few values of M, by a rule that is learnt from a sample.

A value is linear in the function M(s) forward^s. Across scenarios that are not far apart, these
functions lie close to a space of few dimensions, so their values at a few nodes determine them:
the "magic points" of Gaß, Glau and Mair (2017). The nodes are chosen on the line Re s = 1/2, where
every model's M exists and is below 1, and the sample's values are regressed on M there.

A few spare nodes check each scenario. If its M there is not what the other nodes predict, it lies
outside the space, and its error estimate grows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize, thin_product
from jaxjd.engines.contour.batch import ACCEPTED, BatchIntegral, BatchRow

CANDIDATES = 0.5 + 1j * np.geomspace(0.2, 2e4, 96)

_BLOCK = 8
_MOST_NODES = 40  # With more, whole contours cost little more.
_POLES = 2  # The first features are 1 and the forward, which are M forward^s at s = 0 and 1.
_SPARE = 8  # The last features, from half as many nodes.
_SAFETY = 8.0  # Times the least estimates that cover the sample's misses without the spare nodes.
_CHOOSING = 128  # Scenarios of the sample that choose the nodes.
_LEAST_PASSING = 0.97  # Of the scenarios held out.
_RIDGE = 1e-15  # Keeps the regression solvable when the scenarios span fewer dimensions.


class ShortRule(NamedTuple):
    """It maps a scenario's features to its values, and to how surprising its spare features are."""

    heights: np.ndarray
    """Im s, of shape (blocks, nodes in a block)."""
    blocks_used: np.ndarray
    of_poles: np.ndarray
    """Of shape (values and spares, 2)."""
    of_nodes: np.ndarray
    """Of shape (blocks, values and spares, real and imaginary parts in a block)."""
    floor: np.ndarray
    """The error of the sample itself."""
    typical_error: np.ndarray
    """For a scenario like the sample's. Both are shares of the scale."""


def moments(row: BatchRow, s: Array) -> Array:
    """M(s) forward^s, of shape (nodes, scenarios)."""
    return materialize(cx.exp(row.log_mgf(s) + cx.scale(s[:, None], row.log_forward)))


def integrate(row: BatchRow, rule: ShortRule) -> BatchIntegral:
    """Every scenario's values by the rule."""

    def add_block(n: Array, total: Array) -> Array:
        m = moments(row, 0.5 + 1j * jnp.asarray(rule.heights)[n])
        of_real, of_imag = jnp.split(jnp.asarray(rule.of_nodes)[n], 2, axis=1)
        real, imag = cx.stored_parts(m)
        return total + thin_product(of_real, real) + thin_product(of_imag, imag)

    forward = jnp.exp(row.log_forward)
    start = rule.of_poles[:, :1] + rule.of_poles[:, 1:] * forward
    total = lax.fori_loop(0, rule.blocks_used, add_block, start)
    errors = _errors(total[-_SPARE:], rule.floor, rule.typical_error)
    values = (total[:-_SPARE] / forward**row.payoff.shift).T
    return BatchIntegral(values, jnp.where(jnp.isnan(errors), jnp.inf, errors))


def _errors(spares: Any, floor: Any, typical_error: Any) -> Any:
    """Each scenario's, from its spare coordinates, whose mean square in the sample is 1.

    It grows with their square. A stray may have moved in a way that no scenario of the sample did,
    and then its miss can be many times larger than in proportion.
    """
    return floor + typical_error * (sum((x**2 for x in spares[1:]), spares[0] ** 2) / _SPARE).clip(
        1
    )


class Sample(NamedTuple):
    """Scenarios that were priced on whole contours, on the host. They are in no particular order."""

    moments: np.ndarray
    """At the `CANDIDATES`, of shape (scenarios, candidates)."""
    forward: np.ndarray
    """Over the common forward."""
    values: np.ndarray
    """For that forward, of shape (scenarios, values)."""
    scale: np.ndarray
    """What each value's error is a share of."""
    error: float


def learn(sample: Sample, tol: float) -> ShortRule | None:
    """The shortest rule that meets the tolerance, on a quarter of the sample that it has not seen.

    There is none if the scenarios are too far apart.
    """
    if len(sample.forward) < 4 * _CHOOSING:
        return None
    chosen = _choose_nodes(sample.moments[:_CHOOSING])
    parts = np.ascontiguousarray(sample.moments[:, chosen]).view(float)
    features = np.column_stack([np.ones(len(parts)), sample.forward, parts])
    seen = 3 * len(features) // 4
    # With features = Q R, the regression on any number of the first columns comes from one Q.
    q, r = np.linalg.qr(np.vstack([features[:seen], _RIDGE * np.eye(features.shape[1])]))
    loadings = q[:seen].T @ sample.values[:seen]

    for nodes in range(_BLOCK, len(chosen) + 1, _BLOCK):
        size = _POLES + 2 * nodes
        without_spares = q[:seen, : size - _SPARE] @ loadings[: size - _SPARE]
        misses = (abs(without_spares - sample.values[:seen]) / sample.scale[:seen]).max(1)
        growth = _errors(np.sqrt(seen) * q[:seen, size - _SPARE : size].T, 0.0, 1.0)
        typical_error = _SAFETY * (misses / growth).max()
        if not sample.error + typical_error < ACCEPTED * tol:
            continue
        spares = np.sqrt(seen) * np.eye(size)[:, -_SPARE:]
        weights = np.linalg.solve(r[:size, :size], np.hstack([loadings[:size], spares]))
        found = features[seen:, :size] @ weights
        errors = _errors(found.T[-_SPARE:], sample.error, typical_error)
        misses = (abs(found[:, :-_SPARE] - sample.values[seen:]) / sample.scale[seen:]).max(1)
        if np.mean(errors < ACCEPTED * tol) > _LEAST_PASSING and (misses < errors).all():
            return _as_rule(chosen, weights, sample.error, typical_error)
    return None


def _choose_nodes(moments: np.ndarray) -> list[int]:
    """Each is the candidate that those before it predict worst, by Gram and Schmidt's process."""
    # A node counts in a price by about 1 / |s|.
    left = np.ascontiguousarray(moments / abs(CANDIDATES)).view(float).T.copy()
    chosen: list[int] = []
    for _ in range(_MOST_NODES):
        sizes = np.einsum("ij,ij->i", left, left).reshape(-1, 2).sum(1)
        sizes[chosen] = -1
        if sizes.max() < _RIDGE**2 * len(moments) and chosen and not len(chosen) % _BLOCK:
            break  # What is left is rounding.
        chosen.append(best := int(sizes.argmax()))
        basis = np.linalg.qr(left[2 * best : 2 * best + 2].T)[0]
        left -= left @ basis @ basis.T
    return chosen


def _as_rule(chosen: list[int], weights: np.ndarray, floor: float, typical: float) -> ShortRule:
    """Padded to the most nodes, so that one program serves every rule."""
    of_nodes = np.zeros((2 * _MOST_NODES, weights.shape[1]))
    of_nodes[: len(weights) - _POLES] = weights[_POLES:]
    by_block = of_nodes.reshape(-1, _BLOCK, 2, weights.shape[1]).transpose(0, 3, 2, 1)
    return ShortRule(
        np.resize(CANDIDATES.imag[chosen], _MOST_NODES).reshape(-1, _BLOCK),
        np.asarray((len(weights) - _POLES) // (2 * _BLOCK)),
        weights[:_POLES].T,
        by_block.reshape(len(by_block), -1, 2 * _BLOCK),
        np.asarray(floor),
        np.asarray(typical),
    )
