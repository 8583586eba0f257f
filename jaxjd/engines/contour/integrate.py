"""The midpoint rule on planned contours: two for a row of strikes, or one for each strike."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.engines.contour import plan as planning
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.plan import BLOCK, Plan, pick
from jaxjd.engines.contour.saddle import saddle_contour
from jaxjd.models.base import Model


class Integral(NamedTuple):
    """Values in units of the forward, with an estimate of their error."""

    value: Array
    error: Array


class Row(NamedTuple):
    """The strikes of one maturity."""

    model: Model
    maturity: Array
    k: Array
    sign: Array


@jax.jit(static_argnames=("payoff", "relative"))
def invert(
    model: Model,
    maturity: Array,
    k: Array,
    sign: Array,
    target: Array,
    max_nodes: Array,
    payoff: Payoff,
    relative: bool,
) -> Integral:
    """The payoff's integral at one maturity and a vector of log strikes `k`.

    The line is right of the poles where `sign` is 1, and left of them where it is -1.
    """
    target, max_nodes = lax.stop_gradient((target, max_nodes))

    def at_angle(angle: Array | float) -> Integral:
        shared = _two_contours(Row(model, maturity, k, sign), payoff, angle, target, max_nodes)
        if not relative:
            return shared
        each = jax.vmap(
            lambda k, sign: _own_contour(Row(model, maturity, k, sign), payoff, angle, max_nodes)
        )
        own = jax.tree.map(jnp.ravel, each(k[:, None], sign[:, None]))
        # Jumps of nearly one size can make M explode beside the saddle, where the row's contours hold.
        holds = own.error <= jnp.maximum(shared.error, target * abs(own.value))
        return jax.tree.map(lambda one, other: jnp.where(holds, one, other), own, shared)

    if model.regular:
        return at_angle(planning.WIDEST_ANGLE)
    # Nothing is known of this model off its strip. A pole or a cut there sets two contours apart.
    values, errors = jax.vmap(at_angle)(jnp.array([0.1, 0.2]))
    return Integral(values[0], errors[0] + lax.stop_gradient(abs(values[0] - values[1])))


def _two_contours(
    row: Row, payoff: Payoff, angle: Array | float, target: Array, max_nodes: Array
) -> Integral:
    model, maturity, k, _ = lax.stop_gradient(row)
    plan, right, nearest = planning.plan_sides(model, maturity, k, payoff, angle, target, max_nodes)
    value, errors = midpoint_sum(
        row,
        payoff,
        plan,
        right,
        nearest,
        lambda s: planning.strike_level(s.real, payoff, nearest[:, None]),
    )
    return Integral(value, (pick(right, errors) + 2 * epsilon()) * payoff.scale(k))


def _own_contour(row: Row, payoff: Payoff, angle: Array | float, max_nodes: Array) -> Integral:
    model, maturity, k, _ = lax.stop_gradient(row)
    contour, log_height = saddle_contour(model, maturity, k[0], payoff, angle)

    def strike_level(s: Array) -> Array:
        return (payoff.shift - s.real) * k - log_height

    def level(s: Array) -> Array:
        # A saddle far out can lie where the envelope gives up. There |M(s)| ≤ M(Re s) still holds.
        bound, on_axis = model.envelope(s, maturity).real, model.log_mgf(s.real + 0j, maturity).real
        instead = jnp.isposinf(bound) & model.has_moment(s.real, maturity)
        return jnp.where(instead, on_axis, bound) + strike_level(s)

    # The value can lie far below the integrand's peak, so aim at rounding error.
    plan = planning.plan(level, contour, jnp.asarray(epsilon()), max_nodes)
    value, error = midpoint_sum(row, payoff, plan, None, k, strike_level)
    lost = epsilon() * (4 + 4 * abs(log_height)) * lax.stop_gradient(abs(value))
    return Integral(value, error * jnp.exp(log_height) + lost)


def midpoint_sum(
    row: Row,
    payoff: Payoff,
    plan: Plan,
    right: Array | None,
    nearest: Array,
    strike_level: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The rule's value for each strike, and each contour's error at its `nearest` strike."""

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, noise = state
        index = first + jnp.arange(BLOCK)
        s, weight = materialize(plan.nodes(index, payoff))
        log_m = materialize(row.model.log_mgf(s, row.maturity))
        exponent = pick(right, log_m) + cx.scale(pick(right, payoff.shift - s), row.k)
        total += _term(exponent, pick(right, weight))

        log_m = lax.stop_gradient(log_m)
        size = jnp.exp(log_m.real + strike_level(s)) * (abs(weight.real) + abs(weight.imag))
        digits_lost = 4 + abs(log_m.real) + abs(log_m.imag) + abs(s.imag * nearest[:, None])
        tail = (index == plan.size - 1) * (jnp.where(plan.decayed, 1.0, 30.0) / plan.step)[:, None]
        return first + BLOCK, total, noise + size * (epsilon() * digits_lost + tail)

    empty = (jnp.zeros(()), jnp.zeros((BLOCK, len(row.k))), jnp.zeros((len(plan.step), BLOCK)))
    _, total, noise = lax.while_loop(lambda state: state[0] < plan.size, add_block, empty)
    residues = sum(
        payoff.residue(p, row.k) * plan.pole_share(p, right, row.sign) for p in payoff.poles
    )
    # The levels leave out the rational factor. This is about its integral along the contour.
    s, slope = plan.contour.point(jnp.zeros_like(plan.step))
    length = jnp.minimum(1.0, 4 * abs(slope * payoff.rational(s))) if payoff.poles else abs(slope)
    return pairwise_sum(total) + residues, pairwise_sum(
        noise.T
    ) + plan.discretisation_error() * length


@custom_jvp
def _term(exponent: Array, weight: Array) -> Array:
    """Im[weight exp(exponent)], for a weight that has no derivative."""
    return (cx.exp(exponent) * weight).imag


@_term.defjvp
def _term_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Stores the term, or XLA would take the sine again for each column of a Jacobian."""
    (exponent, weight), (change, _) = primals, tangents
    term = materialize(cx.exp(exponent) * weight)
    return term.imag, term.real * change.imag + term.imag * change.real
