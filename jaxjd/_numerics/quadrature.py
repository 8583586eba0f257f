"""Composite Gauss-Legendre quadrature that chooses its own panels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.fusion import materialize

_X, _W = np.polynomial.legendre.leggauss(10)
# The ten-point rule on a unit panel, and on each of its halves.
_NODES = np.concatenate([(_X + 1) / 2, (_X + 1) / 4, (_X + 3) / 4])
_FINE = np.concatenate([0 * _W, _W / 4, _W / 4])
_COARSE = np.concatenate([_W / 2, 0 * _W, 0 * _W])


def integrate(
    integrand: Callable[[Array], Array],
    end: Array,
    widest: Callable[[Array], Array],
    tolerance: Array,
    max_panels: Array | int,
) -> tuple[Array, Array, Array]:
    """The integral from 0 toward `end`, its error, and the point reached.

    `integrand` maps points to values along a last axis. A panel that starts at u is no wider than
    `widest(u)`, and is halved until its two rules agree within `tolerance`. Forward mode only.
    """
    end, tolerance = lax.stop_gradient((end, tolerance))
    integrand = jax.jit(integrand)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, total, error, panels = state
        width = jnp.minimum(width, lax.stop_gradient(widest(start)))
        values = materialize(integrand(start + width * _NODES))
        miss = width * abs(lax.stop_gradient(values) @ (_FINE - _COARSE))
        accept = ~(miss.max() > tolerance)
        growth = jnp.where(accept, jnp.where(miss.max() < tolerance / 1000, 1.5, 1.0), 0.5)
        total += jnp.where(accept, width * (values @ _FINE), 0)
        return start + accept * width, growth * width, total, error + accept * miss, panels + 1

    zero = jnp.zeros(())
    empty = jnp.zeros(integrand.eval_shape(zero + _NODES).shape[:-1])
    unfinished = lambda state: (state[0] < end) & (state[4] < max_panels)  # noqa: E731
    first: tuple[Array, ...] = (zero, zero + 1, empty, empty, zero)
    reached, _, total, error, _ = lax.while_loop(unfinished, advance, first)
    return total, error, reached


def tanh_sinh(count: int, end: float = 2.75) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points of (0, 1), their distances from 1, and weights. They crowd both ends, at every scale."""
    t = np.linspace(-end, end, count)
    x = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    return x, x[::-1], (t[1] - t[0]) * np.pi * np.cosh(t) * x * x[::-1]
