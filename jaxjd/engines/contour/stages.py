"""A row of one model, in two stages: `choose_nodes`, then `integrate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd.engines.contour import interpolated, probing
from jaxjd.engines.contour.law import VALUE, Columns, Law
from jaxjd.engines.contour.nodes import Nodes, Row
from jaxjd.engines.contour.saddle import saddle_contour
from jaxjd.engines.contour.sums import OneModel, sum_contours

# Of a model that is not `regular`, nothing is known off its strip. A pole or a cut there would set
# the sums on contours of these two angles apart.
CAUTIOUS_ANGLES = (0.1, 0.2)


class Integral(NamedTuple):
    """Undiscounted values for a forward of 1, with an estimate of their error."""

    value: Array
    """Of shape (strikes,), or (columns, strikes) from `integrate`."""
    error: Array
    """Of shape (strikes,)."""


def choose_nodes(row: Row) -> Nodes:
    """Where to evaluate the model. The integral does not depend on it, so it has no derivative."""
    row = lax.stop_gradient(row)
    return interpolated.choose_nodes(row) if _is_costly(row) else _hyperbolas(row)


def integrate(row: Row, nodes: Nodes, columns: Columns = VALUE) -> Integral:
    """The columns' sums at the nodes that `choose_nodes` gave."""
    if _is_costly(row):
        return Integral(*interpolated.integrate(row, nodes, columns))
    return _along_hyperbolas(row, nodes, columns)


def _is_costly(row: Row) -> bool:
    """Whether log M comes from a solver. A density needs it further out than a polynomial reaches."""
    return bool(row.model.precision and row.payoff.poles)


@jax.jit
def invert(row: Row) -> Integral:
    """Both stages, for the value."""
    value, error = integrate(row, choose_nodes(row))
    return Integral(value[0], error)


@jax.jit(static_argnames="relative")
def invert_on_hyperbolas(row: Row, relative: bool) -> Integral:
    """The same with no interpolation. With `relative`, each strike gets its own contour."""
    columns, error = _along_hyperbolas(row, _hyperbolas(lax.stop_gradient(row)), VALUE)
    shared = Integral(columns[0], error)
    if not relative:
        return shared

    def at_angle(angle: Array | float) -> Integral:
        def alone(k: Array, sign: Array) -> Integral:
            return _through_saddle(row._replace(k=k, sign=sign), angle)

        return jax.tree.map(jnp.ravel, jax.vmap(alone)(row.k[:, None], row.sign[:, None]))

    if row.model.regular:
        own = at_angle(probing.WIDEST_ANGLE)
    else:
        own = _cross_checked(jax.vmap(at_angle)(jnp.array(CAUTIOUS_ANGLES)))
    # Jumps of nearly one size can make M explode beside the saddle, where the row's contours hold.
    holds = own.error <= jnp.maximum(shared.error, lax.stop_gradient(row.target * abs(own.value)))
    return jax.tree.map(lambda one, other: jnp.where(holds, one, other), own, shared)


def _hyperbolas(row: Row) -> Nodes:
    def at_angle(angle: Array | float) -> Nodes:
        return probing.two_hyperbolas(
            row.model, row.maturity, row.k, row.payoff, angle, row.target, row.max_nodes
        )

    if row.model.regular:
        return at_angle(probing.WIDEST_ANGLE)
    return jax.vmap(at_angle)(jnp.array(CAUTIOUS_ANGLES))


def _along_hyperbolas(row: Row, nodes: Nodes, columns: Columns) -> Integral:
    def along(nodes: Nodes) -> Integral:
        values, error = sum_row(row, nodes, columns)
        return Integral(
            values, (error + 2 * epsilon()) * row.payoff.scale(lax.stop_gradient(row.k))
        )

    return along(nodes) if row.model.regular else _cross_checked(jax.vmap(along)(nodes))


def sum_row(row: Row, nodes: Nodes, columns: Columns = VALUE) -> Integral:
    """The sums of the model's own log M, with errors as a share of the payoff's scale."""

    def law(s: Array) -> Law:
        return columns.law(lambda model, t: model.log_mgf(s, t), row.model, row.maturity)

    strikes = OneModel(row.k, row.sign, row.k > nodes.split, nodes.nearest[:, None, None])
    values, errors = sum_contours(law, nodes.rule, strikes, row.payoff, probing.BLOCK, columns)
    return Integral(values, strikes.spread(errors)[0])


def _cross_checked(both: Integral) -> Integral:
    """The first of two integrals, with the gap between their values added to its error."""
    gap = lax.stop_gradient(abs(both.value[0] - both.value[1]))
    return Integral(both.value[0], both.error[0] + jnp.atleast_2d(gap)[0])


def _through_saddle(row: Row, angle: Array | float) -> Integral:
    """For a row of one strike."""
    model, maturity, k, _, payoff, _, max_nodes = lax.stop_gradient(row)
    contour, log_height = saddle_contour(model, maturity, k[0], payoff, angle)

    def level(s: Array) -> Array:
        # A saddle far out can lie where the envelope gives up. There |M(s)| ≤ M(Re s) still holds.
        bound, on_axis = model.envelope(s, maturity).real, model.log_mgf(s.real + 0j, maturity).real
        instead = jnp.isposinf(bound) & model.has_moment(s.real, maturity)
        return jnp.where(instead, on_axis, bound) + (payoff.shift - s.real) * k - log_height

    # The value can lie far below the integrand's peak, so aim at rounding error.
    rule = probing.fitted_rule(level, contour, payoff, jnp.asarray(epsilon()), max_nodes)
    rule = rule._replace(aliasing=rule.aliasing * jnp.exp(log_height))
    # With no band, levels are the integrand's own, and so errors are absolute.
    exact = payoff.replace(lower=payoff.shift, upper=payoff.shift)
    (value,), error = sum_row(row._replace(payoff=exact), Nodes(rule, k[0], k))
    lost = epsilon() * (4 + 4 * abs(log_height)) * lax.stop_gradient(abs(value))
    return Integral(value, error + lost)
