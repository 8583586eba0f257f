"""Newton's equations for n pieces' rates x, when the cost also sees their running totals c.

With c[j] = c[j-1] + span[j] x[j], the quadratic to minimise is

    Σ c[j]ᵀ H[j] c[j] / 2 + Σ d[j] · x[j]² / 2 + Σ e[j] · (x[j] - x[j-1])² / 2 + gradient · x.

That is a problem of linear control with the state (c, x). Riccati's recursion solves it at a cost in
proportion to n, where a dense solver's grows as n³.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.pytree import namespace
from jaxjd._numerics import linear, loops


class Curvature(NamedTuple):
    spans: Array
    """Of shape (n,)."""
    of_totals: Array
    """H, of shape (n, m, m)."""
    of_rates: Array
    """d, of shape (n, m)."""
    of_changes: Array
    """e, of shape (n - 1, m)."""


class Factors(NamedTuple):
    """For each piece, the best x is gain @ (the state before it) - inverse @ (the slope in x)."""

    spans: Array
    inverse: Array
    gain: Array


def factor(curvature: Curvature) -> Factors:
    """From the last piece to the first, carrying the curvature of all that is to come in (c, x)."""
    xp, size = namespace(curvature), curvature.of_rates.shape[1]
    invert: Any = np.linalg.inv if xp is np else linear.inverse
    totals, ties = np.eye(size, 2 * size), xp.pad(curvature.of_changes, ((1, 1), (0, 0)))

    def earlier(ahead: Array, piece: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        span, of_total, of_rate, tie = piece
        ahead = ahead + totals.T @ of_total @ totals
        moved = span * ahead[:size] + ahead[size:]
        inverse = invert(span * moved[:, :size] + moved[:, size:] + xp.diag(of_rate))
        coupling = xp.concatenate([moved[:, :size], -xp.diag(tie)], 1)
        gain = -inverse @ coupling
        ahead = totals.T @ ahead[:size, :size] @ totals + coupling.T @ gain
        return (ahead + ahead.T) / 2, (inverse, gain)

    diagonal = curvature.of_rates + ties[:-1] + ties[1:]
    pieces = curvature.spans, curvature.of_totals, diagonal, ties[:-1]
    _, found = loops.scan(xp, earlier, xp.zeros((2 * size, 2 * size)), pieces, reverse=True)
    return Factors(curvature.spans, *found)


def solve(factors: Factors, gradient: Array) -> Array:
    """The x, of shape (n, m), at which the quadratic is least."""
    xp, size = namespace((factors, gradient)), gradient.shape[1]

    def earlier(ahead: Array, piece: tuple[Factors, Array]) -> tuple[Array, Array]:
        (span, inverse, gain), own = piece
        slope = own + span * ahead[:size] + ahead[size:]
        return ahead * (np.arange(2 * size) < size) + slope @ gain, -inverse @ slope

    def later(state: Array, piece: tuple[Factors, Array]) -> tuple[Array, Array]:
        (span, _, gain), offset = piece
        rates = gain @ state + offset
        return xp.concatenate([state[:size] + span * rates, rates]), rates

    zero = xp.zeros(2 * size)
    _, offsets = loops.scan(xp, earlier, zero, (factors, gradient), reverse=True)
    return loops.scan(xp, later, zero, (factors, offsets))[1]


def inverse_diagonal(factors: Factors) -> Array:
    """The variance of each x, if the quadratic is minus the log of their density."""
    xp, size = namespace(factors), factors.inverse.shape[1]

    def later(covariance: Array, piece: Factors) -> tuple[Array, Array]:
        enters = xp.concatenate([piece.spans * np.eye(size), np.eye(size)])
        moves = np.diag(1.0 * (np.arange(2 * size) < size)) + enters @ piece.gain
        covariance = moves @ covariance @ moves.T + enters @ piece.inverse @ enters.T
        return covariance, covariance.diagonal()[size:]

    return loops.scan(xp, later, xp.zeros((2 * size, 2 * size)), factors)[1]


def in_rates(xp: ModuleType, spans: Array, in_totals: Array) -> Array:
    """A gradient in the totals, as one in the rates."""
    return spans[:, None] * xp.cumsum(in_totals[::-1], 0)[::-1]
