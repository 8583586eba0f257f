"""A row of options, and the nodes at which its model is evaluated."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import complex_math as cx
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.models.base import Model


class Row(NamedTuple):
    """The options of one maturity, and how well to price them."""

    model: Model
    maturity: Array
    k: Array
    """log(strike / forward), of shape (strikes,)."""
    sign: Array
    """1 where the integral runs right of the payoff's poles, as for a call, and -1 for left."""
    payoff: Payoff
    target: Array
    """The error aimed at, as a share of the payoff's scale."""
    max_nodes: Array


class Path(Protocol):
    """The upper half of a contour. The lower half is its mirror image, and adds the conjugate."""

    def point(self, y: Array) -> tuple[Array, Array]:
        """s(y) and s'(y)."""

    def lead(self, pole: float, step: Array) -> Array:
        """2π / step times how far right of the contour a real pole is, in y."""


class Points(NamedTuple):
    """The integral is Im Σ weight M(s) exp((shift - s) k). Both have shape (sides, nodes, 1)."""

    s: Array
    weight: Array


class Rule(NamedTuple):
    """The midpoint rule, with nodes at y = (j + 1/2) step for j < size.

    Each field has shape (sides,). There is a left and a right contour, or just one.
    """

    path: Path
    step: Array
    size: Array
    aliasing: Array
    """The error that the rule would have with no last node. A batch adds an axis of scenarios."""
    tail_length: Array
    """What lies past the last node is at most the integrand there, times this length in y."""

    def points(self, index: Array, payoff: Payoff) -> Points:
        """The nodes numbered `index`. Those past the last repeat it, with no weight."""
        path, step, size = jax.tree.map(
            lambda x: x[:, None, None], (self.path, self.step, self.size)
        )
        s, slope = path.point((jnp.minimum(index[:, None], size - 1) + 0.5) * step)
        weight = (index[:, None] < size) * step / jnp.pi
        return Points(s, cx.scale(slope * payoff.rational(s), weight))


class Nodes(NamedTuple):
    """A rule, and how it serves a row's strikes."""

    rule: Rule
    split: Array
    """Log strikes above this take the right contour, and the others the left."""
    nearest: Array
    """Each side's log strike nearest the split, whose integrand decays most slowly."""
