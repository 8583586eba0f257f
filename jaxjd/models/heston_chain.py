"""Heston's transitions, chained through several pieces of time from the last to the first."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import add_up
from jaxjd.models.stochastic_volatility import Heston


class Stretch(NamedTuple):
    """Some time under one piece's parameters."""

    row: Array
    """kappa, theta, xi and rho."""
    span: Array
    is_used: Array
    """1 if any maturity reaches it. The others are skipped."""


def heston(row: Array) -> Heston:
    return jax.tree.unflatten(jax.tree.structure(Heston(0, 0, 0, 0, 0)), (jnp.zeros(()), *row))


def _through(s: Array, w: Array, row: Array, span: Array) -> tuple[Array, Array]:
    constant, (loading,) = heston(row).transition(s, (w,), jnp.zeros(()), span)
    return constant, loading


def _zeros(s: Array, w: Array, stretches: Stretch) -> Array:
    return jnp.zeros(jnp.broadcast_shapes(s.shape, w.shape, stretches.span.shape[1:]), complex)


def backward(s: Array, w: Array, stretches: Stretch) -> tuple[Array, Array, Array]:
    """The transition's constant and loading, and whether it is finite."""

    def earlier(found: Any, one: Stretch) -> tuple[Any, None]:
        def used(total: Array, w: Array, finite: Array) -> tuple[Array, ...]:
            piece, (constant, loading) = heston(one.row), _through(s, w, one.row, one.span)
            finite &= piece.transition_is_finite(s.real, (w.real,), jnp.zeros(()), one.span)
            return total + constant, loading, finite

        return lax.cond(one.is_used > 0, used, lambda *same: same, *found), None

    zero = _zeros(s, w, stretches)
    total, w, finite = lax.scan(earlier, (zero, zero + w, zero == 0), stretches, reverse=True)[0]
    return total, w, finite


def _plain_log_mgf(s: Array, v0: Array, stretches: Stretch) -> Array:
    constant, loading, _ = backward(s, 0 * s, stretches)
    return constant + v0 * loading


def _slopes(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """By the adjoint: each piece is differentiated in its own six inputs, however many pieces there are."""
    is_zero = lambda x: isinstance(x, SymbolicZero)  # noqa: E731
    moves_s = not is_zero(tangents[0])
    tangents = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if is_zero(x) else x, tangents)
    if moves_s:
        return jax.jvp(_plain_log_mgf, primals, tangents)
    (s, v0, stretches), (_, v0_change, changes) = primals, tangents
    zero, units = _zeros(s, s, stretches), jnp.eye(6)

    def earlier(w: Array, one: Stretch) -> tuple[Array, Any]:
        def along(unit: Array) -> Any:
            direction = zero + unit[0], unit[1:5], jnp.full_like(one.span, unit[5])
            return jax.jvp(functools.partial(_through, s), (w, one.row, one.span), direction)

        def skipped() -> Any:
            in_w = zero + units[0].reshape(-1, *[1] * zero.ndim)
            return (zero, w), (0 * in_w, in_w)

        (constant, loading), partials = lax.cond(
            one.is_used > 0, lambda: jax.vmap(along, out_axes=(None, 0))(units), skipped
        )
        return loading, (constant, partials)

    def later(in_loading: Array, partials: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        slopes = partials[0] + in_loading * partials[1]
        return slopes[0], (slopes[1:5].real, slopes[1:5].imag, slopes[5])

    loading, (constants, partials) = lax.scan(earlier, zero, stretches, reverse=True)
    *in_rows, in_spans = lax.scan(later, zero + v0, partials)[1]

    def add_piece(sums: Any, piece: Any) -> tuple[Any, None]:
        pairs = zip(sums, piece[1], strict=True)
        return [total + add_up(piece[0][n] * x[n] for n in range(4)) for total, x in pairs], None

    change = lax.complex(*lax.scan(add_piece, [zero.real] * 2, (changes.row, in_rows))[0])
    change += add_up([cx.scale(loading, v0_change), *map(cx.scale, in_spans, changes.span)])
    return constants.sum(0) + v0 * loading, change


log_mgf = custom_jvp(_plain_log_mgf)
log_mgf.defjvp(_slopes, symbolic_zeros=True)
