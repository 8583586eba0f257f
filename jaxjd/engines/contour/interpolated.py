"""For a model whose log M is costly: a few values on Lewis's line, and a polynomial between them.

f(u) = log M(1/2 + iu) / (u² + 1/4) is far smoother than the integrand, which oscillates with the
strike. The Black-Scholes transform with the same f(0) is taken out, and with it the payoff's poles.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementary
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd.market.black import black
from jaxjd.models.base import Model

_SOLVES, _BLOCK = 25, 64
_ENOUGH = 8  # Of the target, which is a tenth of the tolerance.
_HEIGHTS, _MOMENTS = 2.0 ** np.arange(0, 20, 1 / 3), 2.0 ** np.arange(-3, 12, 0.5)


class Line(NamedTuple):
    """Frequencies u = scale sinh(span y), for y up to 1."""

    scale: Array
    span: Array
    reach: Array
    """How far X gets, but for a chance of `aliasing`."""
    aliasing: Array

    @classmethod
    def of(cls, model: Model, maturity: Array, target: Array) -> "Line":
        model, maturity = lax.stop_gradient((model, maturity))
        orders = jnp.asarray(0.5 + np.array([[-1.0], [1.0]]) * _MOMENTS)
        values = materialize(
            model.envelope(jnp.append(0.5 + 1j * _HEIGHTS, orders.ravel()), maturity).real
        )
        up, across = values[: len(_HEIGHTS)], values[len(_HEIGHTS) :].reshape(orders.shape)
        end = jnp.where(up - np.log(_HEIGHTS) > jnp.log(target), _HEIGHTS, 1).max() * 2 ** (1 / 3)
        exists = model.has_moment(orders, maturity) & jnp.isfinite(across)
        reach = (
            (jnp.where(exists, jnp.maximum(across, 0) - jnp.log(target), jnp.inf) / _MOMENTS)
            .min(1)
            .max()
        )
        scale = jnp.minimum(1.2 * jnp.where(exists.all(0), _MOMENTS, 0.1).max(), end / 2)
        return cls(scale, jnp.arcsinh(end / scale), reach, target)

    def frequencies(self, count: int) -> Array:
        """Chebyshev's points, falling. Every third of three times as many is one of these."""
        return self.scale * jnp.sinh(self.span * np.cos(_angles(count)))


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / (2 * count)


def row(
    model: Model, maturity: Array, k: Array, kind: Array, pays: str, target: Array, max_nodes: Array
) -> tuple[Array, Array]:
    """As `RowMethod.row`, or for a digital as `digital_row`."""
    line = Line.of(model, maturity, target / (3 if pays == "difference" else 1e4))
    few, many = line.frequencies(_SOLVES), line.frequencies(3 * _SOLVES)

    def solved(solver: Callable[[Array, Array], Array], u: Array) -> Array:
        return materialize(solver(0.5 + 1j * u, maturity) / (u**2 + 0.25))

    def with_more_care() -> tuple[Array, Array]:
        finer = solved(model.finer_log_mgf, many)
        return _invert(line, finer, abs(finer[1::3] - f) / 10, k, kind, pays, max_nodes)

    # Each divisor is less than the gain of the better solver over the worse.
    f = solved(model.log_mgf, few)
    missed = abs(solved(lax.stop_gradient(model).rougher_log_mgf, few[2::5]) - f[2::5]) / 3
    first = _invert(line, f, missed, k, kind, pays, max_nodes)
    return lax.cond(first[1].max() > _ENOUGH * target, with_more_care, lambda: first)


def _invert(
    line: Line, f: Array, missed: Array, k: Array, kind: Array, pays: str, max_nodes: Array
) -> tuple[Array, Array]:
    """Prices and errors from f at the line's frequencies, and its error at a sample of them."""
    count, orders = len(f), np.arange(2 * len(f))
    to_series = (
        np.cos(orders[:, None] * _angles(count)) * np.minimum(orders + 1, 2)[:, None] / count
    )
    # f(-u) is the conjugate of f(u), so the real part has the even orders and the imaginary the odd.
    even, odd = to_series[0::2] @ f.real, to_series[1::2] @ f.imag
    variance = jnp.maximum(-2 * even @ (-1.0) ** np.arange(count), 1e-300)

    end, power = line.scale * jnp.sinh(line.span), {"cash": 0, "asset": 1}.get(pays)
    needed = jnp.ceil(end * (line.reach + abs(lax.stop_gradient(k)).max()) / (2 * np.pi) / _BLOCK)
    blocks = jnp.minimum(jnp.nan_to_num(needed, nan=0), max_nodes // _BLOCK)
    step = end / (blocks * _BLOCK)

    def kernel(u: Array) -> Array:
        return -1 / (u**2 + 0.25) + 0j if power is None else cx.reciprocal(0.5 - power + 1j * u)

    def add_block(n: Array, total: Array) -> Array:
        u = (n * _BLOCK + jnp.arange(_BLOCK) + 0.5) * step
        ratio = u / line.scale
        y = materialize(elementary.log(ratio + jnp.sqrt(1 + ratio**2)) / line.span)
        basis = materialize(elementary.sincos(jnp.arccos(jnp.minimum(y, 1))[:, None] * orders)[1])
        m = cx.exp(lax.complex(basis[:, 0::2] @ even, basis[:, 1::2] @ odd) * (u**2 + 0.25))
        terms = materialize((m - jnp.exp(-variance / 2 * (u**2 + 0.25))) * kernel(u) * step / np.pi)
        return total + pairwise_sum(
            materialize((cx.exp(-1j * u[:, None] * k) * terms[:, None]).real)
        )

    total = lax.fori_loop(0, blocks.astype(int), add_block, jnp.zeros_like(k))
    vol, factor = jnp.sqrt(variance), jnp.exp((-0.5 if power == 0 else 0.5) * k)
    if power is None:
        value = black(k, vol, kind) + factor * total
    else:
        value = ndtr(kind * ((power - 0.5) * vol - k / vol)) + kind * factor * total

    u, every = line.frequencies(count), count // len(missed)
    size = jnp.exp(f.real * (u**2 + 0.25)) * abs(kernel(u)) / np.pi
    weight = size * (u**2 + 0.25) * abs(jnp.asarray(jnp.gradient(u)))  # Of an error in f.
    solver = every * missed @ weight[every // 2 :: every]
    series = weight.sum() * (abs(even[-2:]) + abs(odd[-2:])).sum() / 2
    error = solver + series + size[0] * end + line.aliasing * (1 if power is None else end)
    return value, lax.stop_gradient(jnp.where(blocks < needed, jnp.inf, error) * factor)
