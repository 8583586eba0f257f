"""The one sum along a contour, with its error. It knows no model.

Each term is a factor that depends on the model, times one that depends on the strike:

    weight M(s) exp(-s pivot)  x  exp(shift k - s (k - pivot)).

The pivot is a log strike near the split, which keeps both from overflowing.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import adjoint
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.engines.contour.law import VALUE, Columns, Law
from jaxjd.engines.contour.nodes import Rule
from jaxjd.engines.contour.payoffs import Payoff


class Strikes(Protocol):
    """A row's strikes, and how the factors of its terms combine."""

    @property
    def k(self) -> Array:
        """Log strikes over a common forward, of shape (strikes,)."""

    @property
    def sign(self) -> Array:
        """As in `Row`."""

    @property
    def log_forward(self) -> Array:
        """The log of each scenario's forward over the common one, of shape (scenarios,)."""

    @property
    def pivot(self) -> Array:
        """Of shape (sides, 1, 1)."""

    @property
    def nearest(self) -> Array:
        """Each side's log strike nearest the split, over each scenario's own forward.

        Its shape is (sides, 1, scenarios).
        """

    def spread(self, of_node: Array) -> Array:
        """What has shape (..., sides, nodes, 1), ready to broadcast against the strikes."""

    def combine(self, of_model: Array, of_strike: Array) -> Array:
        """Im Σ of the two factors over the nodes, taking each strike's own side.

        The first has shape (columns, sides, nodes, scenarios), and the second was `spread`.
        """


class OneModel(NamedTuple):
    """The strikes of one scenario. Each needs terms on its own contour only."""

    k: Array
    sign: Array
    is_right: Array
    nearest: Array

    @property
    def log_forward(self) -> Array:
        return jnp.zeros(1)

    @property
    def pivot(self) -> Array:
        return self.nearest

    def spread(self, of_node: Array) -> Array:
        return jnp.where(self.is_right, of_node[..., -1, :, :], of_node[..., 0, :, :])

    def combine(self, of_model: Array, of_strike: Array) -> Array:
        """Of shape (columns, strikes)."""
        model, strike = cx.stored_parts(of_model), cx.stored_parts(of_strike)
        terms = self.spread(model[0]) * strike[1] + self.spread(model[1]) * strike[0]
        return materialize(pairwise_sum(terms.swapaxes(0, 1)))


class Sums(NamedTuple):
    values: Array
    """Undiscounted, for a forward of 1, in the shape that `Strikes.combine` gives."""
    errors: Array
    """Of the value, as a share of the payoff's scale. Its shape is (sides, 1, scenarios)."""


class _Progress(NamedTuple):
    values: Array
    noise: Array  # Of shape (sides, scenarios).


def sum_contours(
    law: Callable[[Array], Law],
    rule: Rule,
    strikes: Strikes,
    payoff: Payoff,
    block: int,
    columns: Columns = VALUE,
) -> Sums:
    """The rule's sums, taken `block` nodes at a time, so that memory does not grow with them.

    The error has three parts: the rule's aliasing, what lies past its last node, and rounding.
    """
    k, pivot, log_forward = strikes.k, strikes.pivot, strikes.log_forward
    last, tail = (x[:, None, None] for x in (rule.size - 1, rule.tail_length / rule.step))
    law = jax.jit(law)  # So that it is traced once, for its shapes and for its use.

    def add_block(turn: Array, progress: _Progress) -> _Progress:
        index = turn * block + jnp.arange(block, dtype=float)
        s, weight = materialize(rule.points(index, payoff))
        log_m, slopes = law(s)
        # A move of the forward only adds a multiple of s to log M.
        of_model = _stored_exp(
            log_m + cx.scale(s, log_forward - pivot) - payoff.shift * log_forward
        )
        exponent = payoff.shift * k - cx.scale(strikes.spread(s), k - strikes.spread(pivot))
        # A row's width is no multiple of the vector lanes, so the exponentials take one flat loop.
        flat = lax.complex(*(x.ravel() for x in cx.stored_parts(exponent)))
        of_strike = _stored_exp(flat).reshape(exponent.shape)
        values = strikes.combine(columns.of_terms(weight * of_model, s, slopes), of_strike)

        log_m = lax.stop_gradient(log_m)
        level = log_m.real + payoff.strike_level(s.real, strikes.nearest)
        size = jnp.exp(level) * (abs(weight.real) + abs(weight.imag))
        # An exponential's relative error is the absolute error of its argument.
        digits_lost = 4 + abs(log_m.real) + abs(log_m.imag) + abs(s.imag * strikes.nearest)
        noise = size * (epsilon() * digits_lost + (index[:, None] == last) * tail)
        noise = pairwise_sum(materialize(noise).swapaxes(0, 1))
        return _Progress(progress.values + values, progress.noise + noise)

    like = law.eval_shape(jnp.zeros((len(rule.step), block, 1), complex))
    start = _Progress(
        _residues(rule, strikes, payoff, columns, len(like.slopes)),
        jnp.zeros((len(rule.step), len(log_forward))),
    )
    blocks = jnp.ceil(jnp.nan_to_num(rule.size.max()) / block).astype(int)
    end = adjoint.loop(0, blocks, add_block, start, only_adds=True)
    errors = end.noise + rule.aliasing.reshape(len(rule.step), -1)
    return Sums(end.values, errors[:, None])


def _residues(rule: Rule, strikes: Strikes, payoff: Payoff, columns: Columns, slopes: int) -> Array:
    """What the poles add. Each counts as one more node, at which M is 1 whatever the parameters.

    The midpoint rule lacks logistic(lead) of a pole's residue, for a line right of the pole. That is
    exact on either side of the contour, so a pole close to it does no harm.
    """
    sign, poles = strikes.sign, payoff.poles or (0,)
    shape = len(rule.step), len(poles), 1
    s = jnp.broadcast_to(jnp.array(poles, float)[:, None], shape)
    of_model = jnp.exp((s - payoff.shift) * strikes.log_forward)
    of_model = columns.of_terms(of_model, s, jnp.zeros((slopes, *shape)))
    if not payoff.poles:  # Zeros, in the shape of the sums.
        return strikes.combine(of_model + 0j, 0j * sign * strikes.spread(s))
    leads = materialize(jnp.stack([rule.path.lead(pole, rule.step) for pole in poles], 1))
    share = sign / (1 + jnp.exp(-sign * strikes.spread(leads[..., None])))
    residues = jnp.stack([payoff.residue(pole, strikes.k) for pole in poles])
    return strikes.combine(of_model + 0j, 1j * (share * residues))


@custom_jvp
def _stored_exp(z: Array) -> Array:
    """exp(z), stored. XLA would take its sine again for each column or derivative that reads it."""
    return materialize(cx.exp(z))


_stored_exp.defjvps(lambda dz, value, z: value * dz)
