"""The midpoint rule on planned contours: two for a row of strikes, or one for each strike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd.alerts import epsilon
from jaxjd.inversion import plan as planning
from jaxjd.inversion.payoffs import Payoff
from jaxjd.inversion.plan import BLOCK, Plan
from jaxjd.inversion.saddle import saddle_contour
from jaxjd.models.base import Model
from jaxjd.numerics import complex_math as cx
from jaxjd.numerics.fusion import once


class Integral(NamedTuple):
    """Values in units of the forward, with an estimate of their error."""

    value: Array
    error: Array


@jax.jit(static_argnames=("payoff", "relative"))
def invert(
    model: Model,
    maturity: Array,
    k: Array,
    sign: Array,
    target: Array,
    max_nodes: Array,
    payoff: Payoff,
    relative: bool = False,
) -> Integral:
    """The payoff's integral at one maturity and a vector of log strikes `k`.

    The line is right of the poles where `sign` is 1, and left of them where it is -1.
    """

    def at_angle(angle: float) -> Integral:
        settings = (target, max_nodes, payoff, angle)
        if relative:
            return jax.vmap(lambda k, sign: _own_contour(model, maturity, k, sign, *settings))(k, sign)
        return _two_contours(model, maturity, k, sign, *settings)

    if model.regular:
        return at_angle(planning.WIDEST_ANGLE)
    # Nothing is known of this model off its strip. A pole or a cut there sets the two apart.
    first, second = at_angle(0.2), at_angle(0.13)
    return Integral(second.value, second.error + lax.stop_gradient(abs(first.value - second.value)))


def _two_contours(
    model: Model,
    maturity: Array,
    k: Array,
    sign: Array,
    target: Array,
    max_nodes: Array,
    payoff: Payoff,
    angle: float,
) -> Integral:
    still, when, strikes, target, max_nodes = lax.stop_gradient((model, maturity, k, target, max_nodes))
    found = planning.survey(still, when, payoff)
    right = strikes > found.split
    # A side with no strike gets a distant one, which is cheap.
    nearest = jnp.stack(
        [
            jnp.where(right, found.split - 50, strikes).max(),
            jnp.where(right, strikes, found.split + 50).min(),
        ]
    )

    def strike_level(s: Array) -> Array:
        return planning.strike_level(s.real, payoff, nearest[:, None])

    contours = planning.side_contours(found, payoff, nearest, angle)
    level = lambda s: still.envelope(s, when).real + strike_level(s)  # noqa: E731
    plan = planning.plan(level, contours, target, max_nodes)
    value, noise = _midpoint_sum(model, maturity, k, sign, right, plan, payoff, strike_level, nearest)
    error = _pick(right, noise + plan.discretisation_error() * _size(plan, payoff)) + 2 * epsilon()
    return Integral(value, error * payoff.scale(strikes))


def _own_contour(
    model: Model,
    maturity: Array,
    k: Array,
    sign: Array,
    target: Array,
    max_nodes: Array,
    payoff: Payoff,
    angle: float,
) -> Integral:
    still, when, strike, max_nodes = lax.stop_gradient((model, maturity, k, max_nodes))
    contour, log_height = saddle_contour(still, when, strike, payoff, angle)

    def strike_level(s: Array) -> Array:
        return (payoff.shift - s.real) * strike - log_height

    level = lambda s: still.envelope(s, when).real + strike_level(s)  # noqa: E731
    # The value can lie far below the integrand's peak, so aim at rounding error.
    plan = planning.plan(level, contour, jnp.asarray(epsilon()), max_nodes)
    value, noise = _midpoint_sum(
        model, maturity, k[None], sign[None], None, plan, payoff, strike_level, strike[None]
    )
    error = (noise + plan.discretisation_error() * _size(plan, payoff)) * jnp.exp(log_height)
    return Integral(value[0], error[0] + 4 * epsilon() * lax.stop_gradient(abs(value[0])))


def _size(plan: Plan, payoff: Payoff) -> Array:
    """About ∫ |rational(s) ds| over the contour, which the levels leave out."""
    s, slope = plan.contour.point(jnp.zeros_like(plan.step))
    if payoff.poles:
        return jnp.minimum(1.0, 4 * abs(slope * payoff.rational(s)))
    return abs(slope)


def _pick(right: Array | None, sides: Array) -> Array:
    """Each strike's entry from the left and right contours' values, along a new last axis."""
    if right is None:
        return sides[0][..., None]
    return jnp.where(right, sides[1][..., None], sides[0][..., None])


def _midpoint_sum(model, maturity, k, sign, right, plan, payoff, strike_level, nearest):
    """The rule's value for each strike, and for each contour its rounding and truncation error."""
    contour, step = jax.tree.map(lambda x: x[:, None], (plan.contour, plan.step))

    def add_block(state):
        first, total, noise = state
        index = first + jnp.arange(BLOCK)
        s, slope = contour.point((jnp.minimum(index, plan.count - 1) + 0.5) * step)
        weight = cx.scale(slope * payoff.rational(s), (index < plan.count) * step / jnp.pi)
        s, weight = once((s, weight))
        log_m = once(model.log_mgf(s, maturity))
        exponent = _pick(right, log_m) + cx.scale(_pick(right, payoff.shift - s), k)
        total += (cx.exp(exponent) * _pick(right, weight)).imag

        log_m = lax.stop_gradient(log_m)
        size = jnp.exp(log_m.real + strike_level(s)) * jnp.sqrt(cx.abs2(weight))
        digits_lost = 4 + abs(log_m.real) + abs(log_m.imag) + abs(s.imag * nearest[:, None])
        tail = (index == plan.count - 1) * jnp.where(plan.decayed, 1.0, 30.0)[:, None] / step
        return first + BLOCK, total, noise + size * (epsilon() * digits_lost + tail)

    empty = (jnp.zeros(()), jnp.zeros((BLOCK, len(k))), jnp.zeros((len(plan.step), BLOCK)))
    _, total, noise = lax.while_loop(lambda state: state[0] < plan.count, add_block, empty)
    value = _fold(total)
    for pole in payoff.poles:
        lacking, excess = (_pick(right, plan.contour.share(pole, plan.step, side)) for side in (1, -1))
        value += payoff.residue(pole, k) * jnp.where(sign > 0, lacking, -excess)
    return value, _fold(noise.T)


def _fold(lanes: Array) -> Array:
    """The sum over the first axis. XLA's own reduction is ten times slower at this size."""
    while len(lanes) > 1:
        lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
    return lanes[0]
