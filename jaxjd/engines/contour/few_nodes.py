"""A large batch of scenarios from a few values of M, by a rule that is learnt from a sample.

A value is linear in the function M(s) forward^s. Across scenarios that are not far apart, these
functions lie close to a space of few dimensions, so their values at a few nodes determine them:
the "magic points" of Gaß, Glau and Mair (2017). The nodes are chosen on the line Re s = 1/2, where
every model's M exists and is below 1, and the sample's values are regressed on M there.

A few spare nodes check each scenario. If its M there is not what the other nodes predict, it lies
outside the space, and its error estimate grows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize, thin_product
from jaxjd.engines.contour.batch import ACCEPTED, BatchIntegral, BatchRow

CANDIDATES = 0.5 + 1j * np.geomspace(0.2, 2e4, 96)

_BLOCK = 8
_MOST_NODES = 40  # With more, whole contours cost little more.
_POLES = 2  # The first features are 1 and the forward, which are M forward^s at s = 0 and 1.
SPARE = 8  # The last features, from half as many nodes.
_SAFETY = 8.0  # Times the least estimates that cover the sample's misses without the spare nodes.
_CHOOSING = 128  # Scenarios of the sample that choose so many nodes.
FEWEST_TO_LEARN_FROM = 512
_LEAST_PASSING = 0.97  # Of the scenarios held out.
_RIDGE = 1e-15  # Keeps the regression solvable when the scenarios span fewer dimensions.


class ShortRule(NamedTuple):
    """It maps a scenario's features to its values, and then to how surprising its spare features are.

    Its nodes are padded, with no weight, so that one program serves every rule.
    """

    heights: Float[np.ndarray, " nodes"]
    """Im s."""
    nodes_used: np.ndarray
    of_poles: Float[np.ndarray, "2 results"]
    of_real: Float[np.ndarray, "nodes results"]
    of_imag: Float[np.ndarray, "nodes results"]
    floor: np.ndarray
    """The error of the sample itself."""
    typical_error: np.ndarray
    """For a scenario like the sample's. Both are shares of the scale."""

    def read(self, results: Float[Array, "results ..."]) -> tuple[Array, Array]:
        """The values for the common forward, and their error."""
        errors = _errors(results[-SPARE:], self.floor, self.typical_error)
        return results[:-SPARE], jnp.where(jnp.isnan(errors), jnp.inf, errors)


def moments(row: BatchRow, s: Complex[Array, " nodes"]) -> Complex[Array, "nodes scenarios"]:
    """M(s) forward^s."""
    return materialize(cx.exp(row.log_mgf(s) + cx.scale(s[:, None], row.log_forward)))


def integrate(row: BatchRow, rule: ShortRule) -> BatchIntegral:
    """Every scenario's values by the rule, a block of nodes at a time."""

    def add_block(n: Array, total: Array) -> Array:
        heights, of_real, of_imag = (
            lax.dynamic_slice_in_dim(x, n * _BLOCK, _BLOCK)
            for x in (rule.heights, rule.of_real, rule.of_imag)
        )
        real, imag = cx.stored_parts(moments(row, 0.5 + 1j * heights))
        return total + thin_product(of_real.T, real) + thin_product(of_imag.T, imag)

    forward = jnp.exp(row.log_forward)
    start = rule.of_poles[0, :, None] + rule.of_poles[1, :, None] * forward
    values, errors = rule.read(lax.fori_loop(0, rule.nodes_used // _BLOCK, add_block, start))
    return BatchIntegral((values / forward**row.payoff.shift).T, errors)


def _errors(spares: Any, floor: Any, typical_error: Any) -> Any:
    """Each scenario's, from its spare coordinates, whose mean square in the sample is 1.

    It grows with their square. A stray may have moved in a way that no scenario of the sample did,
    and then its miss can be many times larger than in proportion.
    """
    return floor + typical_error * (sum((x**2 for x in spares[1:]), spares[0] ** 2) / SPARE).clip(1)


class Sample(NamedTuple):
    """Scenarios that were priced on whole contours, on the host. They are in no particular order."""

    moments: Complex[np.ndarray, "scenarios candidates"]
    """M(s) forward^s at the `CANDIDATES`."""
    forward: Float[np.ndarray, " scenarios"]
    """Over the common forward."""
    values: Float[Any, "scenarios values"]
    """For that forward."""
    scale: Float[Any, "scenarios values"]
    """What each value's error is a share of."""
    error: float


class Lesson(NamedTuple):
    rule: ShortRule
    passing: float
    """The share of the scenarios held out whose estimated errors are within the tolerance."""


def learn(sample: Sample, tol: float) -> ShortRule | None:
    """The shortest rule that serves nearly all of a batch, or none if its scenarios are too far apart."""
    if len(sample.forward) < FEWEST_TO_LEARN_FROM:
        return None
    found = lessons(sample, ACCEPTED * tol, _MOST_NODES)
    return next((rule for rule, passing in found if passing > _LEAST_PASSING), None)


def lessons(sample: Sample, tol: float, most_nodes: int) -> Iterator[Lesson]:
    """Longer and longer rules, each judged on a quarter of the sample that it has not seen.

    Those that cannot meet the tolerance are left out, but for the longest.
    """
    chosen = _choose_nodes(sample.moments[: _CHOOSING * most_nodes // _MOST_NODES], most_nodes)
    parts = np.ascontiguousarray(sample.moments[:, chosen]).view(float)
    features = np.column_stack([np.ones(len(parts)), sample.forward, parts])
    seen = 3 * len(features) // 4
    # With features = Q R, the regression on any number of the first columns comes from one Q.
    q, r = np.linalg.qr(np.vstack([features[:seen], _RIDGE * np.eye(features.shape[1])]))
    loadings = q[:seen].T @ sample.values[:seen]

    for nodes in range(_BLOCK, len(chosen) + 1, _BLOCK):
        size = _POLES + 2 * nodes
        without_spares = q[:seen, : size - SPARE] @ loadings[: size - SPARE]
        misses = (abs(without_spares - sample.values[:seen]) / sample.scale[:seen]).max(1)
        growth = _errors(np.sqrt(seen) * q[:seen, size - SPARE : size].T, 0.0, 1.0)
        typical_error = _SAFETY * (misses / growth).max()
        if not sample.error + typical_error < tol and nodes < len(chosen):
            continue
        spares = np.sqrt(seen) * np.eye(size)[:, -SPARE:]
        weights = np.linalg.solve(r[:size, :size], np.hstack([loadings[:size], spares]))
        found = features[seen:, :size] @ weights
        misses = (abs(found[:, :-SPARE] - sample.values[seen:]) / sample.scale[seen:]).max(1)
        # An estimate is a promise, so it must cover the misses of those held out too.
        growth = _errors(found.T[-SPARE:], 0.0, 1.0)
        typical_error = max(typical_error, 2 * ((misses - sample.error) / growth).max())
        of_nodes = np.pad(weights[_POLES:], ((0, 2 * (most_nodes - nodes)), (0, 0)))
        rule = ShortRule(
            np.resize(CANDIDATES.imag[chosen], most_nodes),
            np.asarray(nodes),
            weights[:_POLES],
            of_nodes[0::2],
            of_nodes[1::2],
            np.asarray(sample.error),
            np.asarray(typical_error),
        )
        yield Lesson(rule, np.mean(sample.error + typical_error * growth < tol))


def _choose_nodes(moments: np.ndarray, most: int) -> list[int]:
    """Each is the candidate that those before it predict worst, by Gram and Schmidt's process."""
    # A node counts in a price by about 1 / |s|.
    left = np.ascontiguousarray(moments / abs(CANDIDATES)).view(float).T.copy()
    chosen: list[int] = []
    for _ in range(most):
        sizes = np.einsum("ij,ij->i", left, left).reshape(-1, 2).sum(1)
        sizes[chosen] = -1
        if sizes.max() < _RIDGE**2 * len(moments) and chosen and not len(chosen) % _BLOCK:
            break  # What is left is rounding.
        chosen.append(best := int(sizes.argmax()))
        basis = np.linalg.qr(left[2 * best : 2 * best + 2].T)[0]
        left -= left @ basis @ basis.T
    return chosen
