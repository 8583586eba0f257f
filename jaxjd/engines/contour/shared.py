"""Many nearby scenarios on one pair of contours, so that the sum over strikes is a matrix product.

A shock to the forward only adds a multiple of s to log M. So each term is a factor that depends on
the scenario, times one that depends on the strike, and a book collapses to one number for each node.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import Pytree
from jaxjd._core.records import Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import once
from jaxjd.engines.contour import plan as planning
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.plan import BLOCK, Plan
from jaxjd.models.base import Model

_MOST_NODES = 384  # Past this, contours of their own cost the scenarios less.
_CHECKS = 6


class Expiry(NamedTuple):
    """The options of one maturity, padded with repeats of quantity 0."""

    maturity: Numeric
    strike: Numeric
    kind: Numeric
    quantity: Numeric | None


class Cloud(Pytree):
    """Models along a leading axis, each with the log of its forward over a common one.

    To the planner it looks like one model, as bad as its worst member at every point.
    """

    models: Any
    shifts: Array

    def each(self, method: str, s: Array, maturity: Array) -> Array:
        """`log_mgf` or `envelope` of every member, in units of the common forward."""
        values = jax.vmap(lambda model: getattr(model, method)(s, maturity))(self.models)
        return values + cx.scale(s, self.shifts.reshape(-1, *[1] * s.ndim))

    def moments(self, s: Array, maturity: Array) -> Array:
        return jax.vmap(lambda model: model.has_moment(s, maturity) & (s == s))(self.models)

    def envelope(self, s: Array, maturity: Array) -> Array:
        values = once(self.each("envelope", s, maturity))
        return lax.complex(values.real.max(0), values.imag.mean(0))

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return self.moments(s, maturity).all(0)


def shared_values(
    models: Model, forwards: Array, expiry: Expiry, method: Contour, payoff: Payoff
) -> tuple[Array, Array]:
    """Undiscounted values, with a row for each scenario, and which rows met the tolerance.

    The contours are planned on the most extreme scenarios, and then checked on every one.
    """
    common = jnp.exp(jnp.log(forwards).mean())
    cloud, k = Cloud(models, jnp.log(forwards / common)), jnp.log(expiry.strike / common)
    sample: Any = _extremes(cloud, expiry.maturity)
    target = method.target / 10
    plan, right, nearest = planning.plan_sides(
        sample, expiry.maturity, k, payoff, planning.WIDEST_ANGLE, target, jnp.asarray(_MOST_NODES)
    )
    worthwhile = (plan.discretisation_error() < 3 * target).all()
    plan = plan._replace(size=jnp.where(worthwhile, plan.size, 0))
    sign = 1 if len(payoff.poles) == 2 else expiry.kind

    def collapse(per_strike: Array) -> Array:
        per_strike = per_strike * sign
        return per_strike if expiry.quantity is None else per_strike @ expiry.quantity[:, None]

    def add_block(block: Array, total: Array) -> Array:
        s, weight = once(plan.nodes(block * BLOCK + jnp.arange(BLOCK), payoff))
        # Each factor is measured from the side's nearest strike, so that neither overflows.
        pivot, on_side = s * nearest[:, None], jnp.stack([~right, right])[:, None]
        scenario = cx.exp(cloud.each("log_mgf", s.ravel(), expiry.maturity) - pivot.ravel())
        exponent = jnp.where(
            on_side, cx.scale(payoff.shift - s[..., None], k) + pivot[..., None], -jnp.inf
        )
        strike = once(cx.exp(exponent) * weight[..., None]).reshape(2 * BLOCK, -1)
        scenario = once(scenario)
        return total + scenario.real @ collapse(strike.imag) + scenario.imag @ collapse(strike.real)

    residues = sum(
        jnp.exp(pole * cloud.shifts)[:, None]
        * collapse(payoff.residue(pole, k) * plan.pole_share(pole, right, expiry.kind))
        for pole in payoff.poles
    )
    total = lax.fori_loop(0, jnp.ceil(plan.size / BLOCK).astype(int), add_block, residues)
    errors = _errors(cloud, expiry.maturity, plan, nearest, payoff)
    allowed = method.tolerance(jnp.ones(()), jnp.minimum(1, forwards / common))
    return common**payoff.shift * total, worthwhile & (errors < allowed) & jnp.isfinite(total).all(
        1
    )


def _extremes(cloud: Cloud, maturity: Array) -> Cloud:
    """The members with the least and most of each parameter, and with the slowest decay."""
    first = jax.tree.map(lambda x: x[0], cloud.models)
    frequency = 12 / jnp.sqrt(-8 * first.log_mgf(0.5 + 0j, maturity).real + 1e-12)
    far = once(cloud.each("log_mgf", 0.5 + 1j * frequency, maturity))
    columns = jnp.column_stack([far.real, far.imag, *jax.tree.leaves(cloud)])
    members = jnp.append(columns.argmin(0), columns.argmax(0))
    return jax.tree.map(lambda x: x[members], cloud)


def _errors(cloud: Cloud, maturity: Array, plan: Plan, nearest: Array, payoff: Payoff) -> Array:
    """Each member's error, from its level along each contour's edge and at its last node."""
    contour = jax.tree.map(lambda x: x[:, None], plan.contour)
    end = (plan.step * plan.size)[:, None]
    y = end * jnp.append(jnp.linspace(0, 1, _CHECKS), 1)
    s, slope = contour.point(y, jnp.append(jnp.full(_CHECKS, 2.0), 1))
    levels = once(cloud.each("envelope", once(s), maturity).real) + planning.strike_level(
        s.real, payoff, nearest[:, None]
    )
    # Probes further apart than the planner's can miss more of a peak.
    margin = 1 + jnp.maximum(0.25, (end[:, 0] / (_CHECKS - 1)) ** 2 / 2)
    bound = margin * jnp.maximum(levels[..., :-1].max(-1), 0) + 0.5
    aliasing = jnp.exp(bound - 2 * jnp.pi * plan.contour.angle / plan.step)
    tail = (
        jnp.exp(levels[..., -1])
        * abs(slope * payoff.rational(s))[:, -1]
        * jnp.where(plan.decayed, 1, 30)
    )
    inside = cloud.moments(plan.contour.outer, maturity)
    return jnp.where(inside, aliasing + tail + 20 * epsilon() * jnp.exp(bound / 2), jnp.inf).max(1)
