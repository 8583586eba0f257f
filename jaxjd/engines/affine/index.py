"""Futures and options on the volatility index, whose square is affine in the model's state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Numeric
from jaxjd._numerics import chebyshev
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.fields import clipped, intrinsic
from jaxjd.contracts.terms import IndexTerms
from jaxjd.contracts.variance import squared_index
from jaxjd.engines.affine.roots import expected_root
from jaxjd.engines.contour.nodes import Row
from jaxjd.engines.contour.payoffs import CASH
from jaxjd.engines.contour.stages import invert
from jaxjd.models.base import Model
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.steps import State

_PROBE = 0.03
_POINTS = 256
_WIDTH = 0.4
_NEAREST = 1e-10  # The first point's distance from the least value, as a share of the mean's.


class ScaledVariance(ExplodingModel):
    """The law of Y = loadings · V at maturity, for the engine that inverts distributions."""

    base: Model
    loadings: State

    def __post_init__(self) -> None:
        """Its parts are checked already."""

    @property
    def regular(self) -> bool:  # type: ignore[override]
        return self.base.keeps_law

    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        s, end = cx.as_complex(s), jnp.asarray(maturity)
        constant, loadings = self.base.transition(
            0 * s, tuple(b * s for b in self.loadings), 0 * end, end
        )
        return constant + sum(
            w * v for w, v in zip(loadings, self.base.initial_state(), strict=True)
        )

    def envelope(self, s: Array, maturity: Array) -> Array:
        """Y is positive, so a phase that stays bounded says that its split is at 0."""
        value = super().envelope(s, maturity)
        return lax.complex(value.real, jnp.where(abs(value.imag) < 20, 0, value.imag))

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return self.base.transition_is_finite(
            0 * s, tuple(b * s for b in self.loadings), 0 * maturity, maturity
        )


def expected_payoffs(
    model: Model, terms: IndexTerms, maturity: Array, max_nodes: Array
) -> tuple[Array, Array]:
    """In index points, with their errors. A put is the integral of the index's distribution function."""
    floor, loadings = materialize(squared_index(model, maturity))
    strike = terms.strike / 100
    if not loadings:
        return 100 * intrinsic(terms.kind, jnp.sqrt(floor), strike), jnp.zeros(())
    law = ScaledVariance(model, loadings)
    # They only place the points. Two derivatives of log M would take as long to compile as the rest.
    near_0 = materialize(lax.stop_gradient(law).log_mgf(1j * _PROBE, lax.stop_gradient(maturity)))
    mean, variance = near_0.imag / _PROBE, -2 * near_0.real / _PROBE**2
    future, future_error = expected_root(
        lambda z: (law.log_mgf(-z, maturity).real, 0.0), floor, mean
    )
    if not terms.is_discounted:
        return 100 * future, 100 * future_error

    spread = jnp.sqrt(jnp.maximum(variance, 0))
    put, error = _puts(law, floor, jnp.atleast_1d(strike), maturity, mean, spread, max_nodes)
    is_certain = spread < 1e-9
    put = jnp.where(is_certain, jnp.maximum(strike - future, 0), put)
    error = jnp.where(is_certain, 1e-9, error + future_error + 1e-10)
    return 100 * (put + (terms.kind > 0) * (future - strike)), 100 * error


def _puts(
    law: ScaledVariance,
    floor: Array,
    strike: Array,
    maturity: Array,
    mean: Array,
    spread: Array,
    max_nodes: Array,
) -> tuple[Array, Array]:
    """∫ P(Y < y) d√(floor + y) up to each strike, for Y of that mean and standard deviation.

    The distribution function is found at one set of points for all strikes, and integrated as a
    polynomial in t, where y = least + reach exp(_WIDTH sinh t). That resolves both a narrow peak at
    the mean, and the power with which the function leaves 0.
    """
    least = jnp.maximum(mean - 9 * spread, 0)
    reach = mean - least + 1e-30
    ratio = jnp.maximum((strike**2 - floor - least) / reach, _NEAREST)
    t = jnp.arcsinh(jnp.log(ratio) / _WIDTH)
    first, last = np.arcsinh(np.log(_NEAREST) / _WIDTH), lax.stop_gradient(t).max(initial=0) + 0.01
    half = (last - first) / 2
    nodes = first + half * (1 + chebyshev.points(_POINTS))
    above = reach * jnp.exp(_WIDTH * jnp.sinh(nodes))

    scale = mean + 4 * spread**2 / (mean + 1e-12) + 1e-12  # Moments of Y / scale exist past 1.
    y = jnp.maximum((least + above) / scale, 1e-10)
    scaled = ScaledVariance(law.base, tuple(b / scale for b in law.loadings))
    value, errors = invert(
        Row(scaled, maturity, y, -jnp.ones_like(y), CASH, jnp.asarray(1e-10), max_nodes)
    )
    below, speed = -value, half * _WIDTH * jnp.cosh(nodes) * above
    speed /= 2 * jnp.sqrt(floor + least + above)
    series = chebyshev.to_integral(_POINTS) @ (speed * below)
    # Short of the first point, the distribution function is taken to be flat.
    low, high = (jnp.sqrt(floor + least + x + 1e-300) for x in (0, reach * _NEAREST))
    sliver = clipped(strike, low, high) - low
    put = below[0] * sliver + chebyshev.evaluate(series, (t - first) / half - 1)
    weights = np.pi / _POINTS * np.sqrt(1 - chebyshev.points(_POINTS) ** 2)
    error = (
        weights @ (speed * errors)
        + 4 * abs(series[-_POINTS // 8 :]).sum()
        + sliver * abs(below[_POINTS // 8] - below[0])
    )
    return put, error
