"""For a model whose log M is costly: a few values on Lewis's line, and a polynomial between them.

f(u) = log M(1/2 + iu) / (u² + 1/4) is far smoother than the integrand, which oscillates with the
strike. So f is solved for at a few frequencies, and the sums read its Chebyshev series.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import chebyshev, elementary
from jaxjd._numerics.fusion import materialize, row_by_row
from jaxjd.engines.contour.law import Columns, Law
from jaxjd.engines.contour.nodes import Nodes, Row, Rule
from jaxjd.engines.contour.sums import OneModel, sum_contours

_SOLVES, _BLOCK = 25, 64
_ENOUGH = 8  # Of the target, which is a tenth of the tolerance.


class Line(NamedTuple):
    """s = 1/2 + iy. The series is in x, where y = scale sinh(span x) and x runs up to 1."""

    scale: Array
    span: Array

    def point(self, y: Array) -> tuple[Array, Array]:
        return 0.5 + 1j * y, jnp.full(y.shape, 1j)

    def lead(self, pole: float, step: Array) -> Array:
        return 2 * np.pi * (pole - 0.5) / step

    def frequencies(self, count: int) -> Array:
        """Chebyshev's points, falling. Every third of three times as many is one of these."""
        return self.scale * jnp.sinh(self.span * np.cos(_angles(count)))


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / (2 * count)


def choose_nodes(row: Row) -> Nodes:
    """Even steps up to where M is negligible, fine enough for the tails of X."""
    model, maturity, is_digital = row.model, row.maturity, len(row.payoff.poles) == 1
    target = row.target / (1e4 if is_digital else 3)  # A digital's integrand decays more slowly.
    heights, moments = 2.0 ** np.arange(0, 20, 1 / 3), 2.0 ** np.arange(-3, 12, 0.5)
    orders = jnp.asarray(0.5 + np.array([[-1.0], [1.0]]) * moments)
    values = materialize(
        model.envelope(jnp.append(0.5 + 1j * heights, orders.ravel()), maturity).real
    )
    up, across = values[: len(heights)], values[len(heights) :].reshape(orders.shape)
    end = jnp.where(up - np.log(heights) > jnp.log(target), heights, 1).max() * 2 ** (1 / 3)
    exists = model.has_moment(orders, maturity) & jnp.isfinite(across)
    scale = jnp.minimum(1.2 * jnp.where(exists.all(0), moments, 0.1).max(), end / 2)

    # By Chernoff's bound X gets no further than this, but for a chance of `target`.
    bounds = jnp.where(exists, jnp.maximum(across, 0) - jnp.log(target), jnp.inf) / moments
    reach = bounds.min(1).max()
    needed = _BLOCK * jnp.ceil(end * (reach + abs(row.k).max()) / (2 * np.pi) / _BLOCK)
    size = jnp.minimum(jnp.nan_to_num(needed, nan=0), row.max_nodes // _BLOCK * _BLOCK)
    aliasing = jnp.where(size < needed, jnp.inf, target * (end if is_digital else 1))
    rule = Rule(Line(scale, jnp.arcsinh(end / scale)), end / size, size, aliasing, end)
    return Nodes(jax.tree.map(lambda x: x[None], rule), jnp.zeros(()), jnp.zeros(1))


def integrate(row: Row, nodes: Nodes, columns: Columns) -> tuple[Array, Array]:
    """The fields of an `Integral`. A finer solver is tried if the error is too large."""
    line = cast(Line, nodes.rule.path)
    few, many = line.frequencies(_SOLVES), line.frequencies(3 * _SOLVES)

    def solved(solver: str, u: Array) -> Law:
        def f(model: object, maturity: Array) -> Array:
            return getattr(model, solver)(0.5 + 1j * u, maturity) / (u**2 + 0.25)

        return columns.law(f, row.model, row.maturity)

    def with_more_care() -> tuple[Array, Array]:
        finer = solved("finer_log_mgf", many)
        return _sum_series(row, nodes, columns, finer, abs(finer.log_m[1::3] - f.log_m) / 10)

    # Each divisor is less than the gain of the better solver over the worse.
    f, sample = solved("log_mgf", few), few[2::5]
    model, maturity = lax.stop_gradient((row.model, row.maturity))
    rougher = materialize(model.rougher_log_mgf(0.5 + 1j * sample, maturity)) / (sample**2 + 0.25)
    first = _sum_series(row, nodes, columns, f, abs(rougher - f.log_m[2::5]) / 3)
    return lax.cond(first[1].max() > _ENOUGH * row.target, with_more_care, lambda: first)


def _sum_series(
    row: Row, nodes: Nodes, columns: Columns, f: Law, missed: Array
) -> tuple[Array, Array]:
    """From f at the line's frequencies, and the solver's error at a sample of them."""
    line, payoff, count = cast(Line, nodes.rule.path), row.payoff, len(f.log_m)
    orders = np.arange(2 * count)
    to_series = np.cos(_angles(count)[:, None] * orders) * np.minimum(orders + 1, 2) / count
    # f(-u) is the conjugate of f(u), so the real part has the even orders and the imaginary the odd.
    known = jnp.concatenate([f.log_m[None], f.slopes])
    even, odd = known.real @ to_series[:, 0::2], known.imag @ to_series[:, 1::2]

    def law(s: Array) -> Law:
        u = s.imag.ravel()
        ratio = u / line.scale
        x = materialize(elementary.log(ratio + jnp.sqrt(1 + ratio**2)) / line.span)
        basis = chebyshev.basis(jnp.minimum(x, 1), len(orders))
        parts = row_by_row(even, basis[0::2].T), row_by_row(odd, basis[1::2].T)
        found = lax.complex(*parts) * (u**2 + 0.25)
        found = materialize(found).reshape(-1, *s.shape)
        return Law(found[0], found[1:])

    strikes = OneModel(row.k, row.sign, row.k > 0, nodes.nearest[:, None, None])
    values, errors = sum_contours(law, nodes.rule, strikes, payoff, _BLOCK, columns)

    u, every = line.frequencies(count), count // len(missed)
    size = jnp.exp(f.log_m.real * (u**2 + 0.25)) * abs(payoff.rational(0.5 + 1j * u)) / np.pi
    weight = size * (u**2 + 0.25) * abs(jnp.asarray(jnp.gradient(u)))  # Of an error in f.
    solver = every * missed @ weight[every // 2 :: every]
    series = weight.sum() * (abs(even[0, -2:]) + abs(odd[0, -2:])).sum() / 2
    error = (errors[0, 0] + solver + series) * jnp.exp((payoff.shift - 0.5) * row.k)
    return values, lax.stop_gradient(error)
