"""The fractional Riccati equation D^α h = a h² - b h + c, with h(0) = 0 and 1/2 < α ≤ 1.

Its solution is a smooth function of x = (t / T)^α. So h = I^α F(h) is collocated with a polynomial in
a stretched x, and solved by Newton's method. Being implicit, it stays stable far along a contour,
where Adams' method does not.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import linear, riccati
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.quadrature import tanh_sinh

_MOST_STEPS = 12
_SETTLED = 3e-6  # The square of Newton's last relative step.


@functools.cache
def _radau(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Radau's points of (0, 1], and the matrix from values there to Chebyshev coefficients."""
    x = np.polynomial.legendre.legroots([0] * (size - 1) + [-1, 1]).real  # Complex in NumPy 2.5.
    return (1 + x) / 2, np.linalg.inv(np.polynomial.chebyshev.chebvander(x, size - 1))


class Collocation(NamedTuple):
    """For T = 1, at nodes x."""

    x: Array
    fractional: Array
    """The matrix of I^α."""
    whole: Array
    """The weights of the integral over t from 0 to 1."""

    @classmethod
    def of(cls, alpha: Array, stretch: Array, size: int) -> "Collocation":
        """Nodes are spread evenly in log(1 + stretch x)."""
        y, to_series = _radau(size)
        span = jnp.log1p(stretch)
        x, (u, rest, weights) = jnp.expm1(span * y) / stretch, tanh_sinh(2 * size + 25, 3.6)
        earlier = materialize(x[:, None] * jnp.exp(alpha * np.log(u)))
        z = materialize(2 * cx.log1p(stretch * earlier + 0j).real / span - 1)
        kernels = (
            jnp.stack([jnp.exp((alpha - 1) * np.log(rest) - gammaln(alpha)), jnp.ones_like(u)], 1)
            * weights[:, None]
        )

        def next_order(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * z * pair[1] - pair[0]), pair[0] @ kernels

        moments = lax.scan(next_order, (jnp.ones_like(z), z), length=size)[1]
        return cls(x, x[:, None] * moments[..., 0].T @ to_series, moments[:, -1, 1] @ to_series)


def first_guess(a: Array, b: Array, c: Array, alpha: Array, x: Array) -> Array:
    """The ordinary equation's solution on the clock x / Γ(1 + α), which is right at both ends."""
    return riccati.solve(
        a[..., None], b[..., None], c[..., None], x * jnp.exp(-gammaln(1 + alpha))
    )[0]


def solve(a: Array, b: Array, c: Array, alpha: Array, rule: Collocation) -> tuple[Array, Array]:
    """The integrals of h and of F(h) up to T = 1. They are NaN where Newton's method does not settle."""
    size = len(rule.x)

    def flow(h: Array, a: Array, b: Array, c: Array) -> Array:
        return (a[..., None] * h - b[..., None]) * h + c[..., None]

    def correction(inverse: Array, h: Array, matrix: Array, *terms: Array) -> Array:
        return (inverse @ (flow(h, *terms) @ matrix.T - h)[..., None])[..., 0]

    matrix, *terms = lax.stop_gradient((rule.fractional + 0j, a, b, c))

    def newton(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, h, *_ = state
        slope = 2 * terms[0][..., None] * h - terms[1][..., None]
        inverse = linear.inverse(jnp.eye(size) - matrix * slope[..., None, :])
        # The inverse is the costly part, so it serves three corrections.
        new = lax.fori_loop(0, 3, lambda _, h: h + correction(inverse, h, matrix, *terms), h)
        return steps + 1, new, inverse, cx.abs2(new - h).sum(-1) / (cx.abs2(h).sum(-1) + 1e-300)

    h = lax.stop_gradient(first_guess(a, b, c, alpha, rule.x))
    _, h, inverse, moved = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[3] > _SETTLED).any(),
        newton,
        (jnp.zeros((), int), h, jnp.zeros((*h.shape, size), h.dtype), jnp.ones(h.shape[:-1])),
    )
    # From the root, each further step carries one more order of derivatives.
    h = lax.fori_loop(
        0, 2, lambda _, h: h + correction(inverse, h, rule.fractional + 0j, a, b, c), h
    )
    h = h * jnp.where(moved > _SETTLED, jnp.nan, 1)[..., None]
    return h @ rule.whole, flow(h, a, b, c) @ rule.whole
