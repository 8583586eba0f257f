"""The fractional Riccati equation D^α h = a h² - b h + c, with h(0) = 0 and 1/2 < α ≤ 1.

Its solution is a smooth function of x = (t / T)^α. So h = I^α F(h) is collocated with a polynomial in
a stretched x, and solved by Newton's method. Being implicit, it stays stable far along a contour,
where Adams' method does not.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxjd._core.alerts import epsilon
from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import linear, riccati
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.quadrature import tanh_sinh

_MOST_STEPS = 40
_SLOW = 0.05  # The square of a step over the last, above which the inverse is found again.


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


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def collocation(alpha: Array, stretch: Array, size: int) -> Collocation:
    """`Collocation.of`, with one pass for its slope in α, and none for the stretch."""
    return Collocation.of(alpha, stretch, size)


@collocation.defjvp
def _in_alpha(size: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    alpha, stretch = primals
    rule, slopes = materialize(
        jax.jvp(
            lambda alpha: Collocation.of(alpha, stretch, size), (alpha,), (jnp.ones_like(alpha),)
        )
    )
    return rule, jax.tree.map(lambda slope: slope * tangents[0], slopes)


def first_guess(a: Array, b: Array, c: Array, alpha: Array, x: Array) -> Array:
    """The ordinary equation's solution on the clock x / Γ(1 + α), which is right at both ends."""
    return riccati.solve(
        a[..., None], b[..., None], c[..., None], x * jnp.exp(-gammaln(1 + alpha))
    )[0]


def solve(a: Array, b: Array, c: Array, alpha: Array, rule: Collocation) -> tuple[Array, Array]:
    """The integrals of h and of F(h) up to T = 1. They are NaN where Newton's method does not settle."""
    shape = jnp.broadcast_shapes(a.shape, b.shape, c.shape)
    a, b, c = (jnp.broadcast_to(x, shape).ravel() for x in (a, b, c))
    guess = first_guess(*lax.stop_gradient((a, b, c, alpha, rule.x))).T
    equation = _Equation(a, b, c, rule.fractional)
    h = _root(equation, guess)
    loading, flow = (_product(rule.whole[None], x) for x in (h, equation.flow(h)))
    return loading.reshape(shape), flow.reshape(shape)


class _Equation(NamedTuple):
    """h = matrix F(h). Each h has shape (nodes, batch), in which the loops vectorise."""

    a: Array
    b: Array
    c: Array
    matrix: Array

    def flow(self, h: Array) -> Array:
        return (cx.times(self.a, h) - self.b) * h + self.c

    def miss(self, h: Array) -> Array:
        return _product(self.matrix, self.flow(h)) - h

    def newton(self, h: Array) -> linear.Parts:
        """The inverse of minus the slope of `miss`."""
        real, imag = cx.stored_parts(2 * cx.times(self.a, h) - self.b)
        matrix = self.matrix[..., None]
        return linear.batch_last_inverse(
            (jnp.eye(len(h))[..., None] - matrix * real, -matrix * imag)
        )


def _product(matrix: Array, z: Array) -> Array:
    """matrix @ z, for a real matrix."""
    return lax.complex(*(matrix @ x for x in cx.stored_parts(z)))


def _applied(inverse: linear.Parts, z: Array) -> Array:
    return lax.complex(*linear.batch_last_product(inverse, cx.stored_parts(z)))


class _Progress(NamedTuple):
    steps: Array
    h: Array
    inverse: linear.Parts
    moved: Array
    """The square of the last relative step."""
    is_stale: Array


@custom_jvp
def _root(equation: _Equation, guess: Array) -> Array:
    """The inverse is the costly part, so it serves for as long as each step is far below the last."""

    def improve(state: _Progress) -> _Progress:
        inverse = lax.cond(state.is_stale, lambda: equation.newton(state.h), lambda: state.inverse)
        step = _applied(inverse, equation.miss(state.h))
        moved = cx.abs2(step).sum(0) / (cx.abs2(state.h).sum(0) + 1e-300)
        is_slow = (moved > _SLOW * state.moved) & (moved > settled)
        return _Progress(state.steps + 1, state.h + step, inverse, moved, is_slow.any())

    (size, batch), settled = guess.shape, epsilon() ** (4 / 3)
    blank = (jnp.zeros((size, size, batch)),) * 2
    first = _Progress(jnp.zeros((), int), guess, blank, jnp.full(batch, jnp.inf), jnp.asarray(True))
    last = lax.while_loop(
        lambda state: (state.steps < _MOST_STEPS) & (state.moved > settled).any(), improve, first
    )
    return last.h * jnp.where(last.moved > epsilon() ** 0.8, jnp.nan, 1)


@_root.defjvp
def _(primals: tuple[_Equation, Array], tangents: tuple[_Equation, Array]) -> tuple[Array, Array]:
    equation, h = primals[0], _root(*primals)
    _, push = jax.jvp(lambda moved: moved.miss(h), (equation,), tangents[:1])
    return h, _applied(equation.newton(h), push)
