"""Numerical inversion of a Laplace transform."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import require_float64
from jaxjd._core.domains import Positive
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.records import Record, one_of, parameter
from jaxjd._core.types import Numbers, Numeric

_AVERAGED = 16  # Partial sums in Euler's binomial average, less one.
_ALIASING = 30.0  # Abate and Whitt's A: the images of f come in at exp(-A).


def euler_weights(terms: int) -> np.ndarray:
    """Weights that turn a series' first terms into the binomial average of its last partial sums."""
    binomial = [math.comb(_AVERAGED, n) / 2**_AVERAGED for n in range(_AVERAGED + 1)]
    return np.concatenate([np.ones(terms - _AVERAGED - 1), np.cumsum(binomial)[::-1]])


def euler_rule(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes z and weights w with f(t) ≈ Re Σ w F(z/t) / t, and weights for that sum's error.

    This is Abate and Whitt's algorithm with two nodes to each alternating term, which keeps
    rounding near exp(A/4) ulp. The nodes are midpoints, so none is real.
    """
    nodes = _ALIASING / 4 + 1j * np.pi / 2 * (np.arange(2 * terms) + 0.5)
    full, shorter = (
        np.pad(euler_weights(n), (0, terms - n)).repeat(2) for n in (terms, 3 * terms // 4)
    )
    return nodes, full * np.exp(nodes) / 2, (full - shorter) * np.exp(nodes) / 2


def _zakian_rule() -> tuple[np.ndarray, np.ndarray]:
    """The poles and residues of the [9/10] Padé approximant of exp(-z), which Zakian tabulates."""

    def coefficients(degree: int) -> np.ndarray:
        return np.array(
            [math.comb(degree, n) * math.factorial(19 - n) for n in range(degree + 1)], float
        )

    polynomial = np.polynomial.Polynomial
    numerator, denominator = (
        polynomial(coefficients(9)),
        polynomial(coefficients(10) * (-1.0) ** np.arange(11)),
    )
    poles = denominator.roots()
    poles = poles[poles.imag > 0]
    poles = poles - denominator(poles) / denominator.deriv()(poles)
    return poles, -2 * numerator(poles) / denominator.deriv()(poles)


class _Times(Record):
    t: Numbers = parameter(Positive)


@standard_promotion
def invert_laplace(transform: Callable[[Array], Array], t: Numeric, method: str = "euler") -> Array:
    """f(t), from its transform F(z) = ∫ exp(-zt) f(t) dt, which takes one complex number.

    "euler" gives about eleven digits for a smooth f that grows more slowly than exp(2t'/t) in t'.
    "zakian" needs five evaluations and gives about six, but fails for an f that oscillates.

    Args:
        transform: F, written with `jax.numpy`.
        t: Positive times.
        method: "euler" or "zakian".

    Returns:
        f at each time.

    Example:
        >>> round(float(jd.invert_laplace(lambda z: 1 / (z + 1), 1.0)), 6)
        0.367879
    """
    one_of("method", method, ("euler", "zakian"))
    require_float64("invert_laplace")
    times = _Times(t)
    nodes, weights = euler_rule(48)[:2] if method == "euler" else _zakian_rule()
    t = jnp.asarray(times.sanitised().t)
    points = nodes / t[..., None]
    values = jax.vmap(transform)(points.ravel()).reshape(points.shape)
    return jnp.where(times.valid(), (values @ weights).real / t, jnp.nan)
