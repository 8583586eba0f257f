"""Futures and options on the volatility index, whose square is affine in the model's state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.quadrature import tanh_sinh
from jaxjd.contracts.fields import intrinsic
from jaxjd.contracts.terms import IndexTerms
from jaxjd.contracts.variance import squared_index
from jaxjd.engines.affine.roots import expected_root
from jaxjd.engines.contour.nodes import Row
from jaxjd.engines.contour.payoffs import CASH
from jaxjd.engines.contour.stages import invert
from jaxjd.models.base import ExplodingModel, Model
from jaxjd.models.steps import State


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
    floor, loadings = squared_index(model, maturity)
    strike = terms.strike / 100
    if not loadings:
        return 100 * intrinsic(terms.kind, jnp.sqrt(floor), strike), jnp.zeros(())
    law, zero = ScaledVariance(model, loadings), jnp.zeros(())

    def slope(s: Array) -> Array:
        return jax.jvp(lambda s: law.log_mgf(s, maturity).real, (s,), (zero + 1,))[1]

    mean, variance = jax.jvp(slope, (zero,), (zero + 1,))
    future, future_error = expected_root(
        lambda z: (law.log_mgf(-z, maturity).real, 0.0), floor, mean
    )
    if not terms.is_discounted:
        return 100 * future, 100 * future_error

    base, centre, spread = lax.stop_gradient((floor, mean, jnp.sqrt(jnp.maximum(variance, 0))))
    scale = centre + 4 * spread**2 / (centre + 1e-12) + 1e-12  # Moments of Y / scale exist past 1.
    least = jnp.sqrt(floor + jnp.maximum(centre - 9 * spread, 0) + 1e-300)
    top = jnp.maximum(jnp.atleast_1d(strike), least)[:, None]
    middle = jnp.clip(jnp.sqrt(base + centre), least, top)
    x, _, weights = tanh_sinh(111, 2.9)
    levels = jnp.concatenate([least + (middle - least) * x, middle + (top - middle) * x], 1)
    widths = jnp.concatenate([(middle - least) * weights, (top - middle) * weights], 1)
    y = jnp.maximum((levels**2 - floor) / scale, 1e-10).ravel()
    scaled = ScaledVariance(model, tuple(b / scale for b in loadings))
    below, errors = invert(
        Row(scaled, maturity, y, -jnp.ones_like(y), CASH, jnp.asarray(1e-10), max_nodes)
    )
    parts = -widths * below.reshape(widths.shape)
    rule = abs(parts @ np.tile((-1.0) ** np.arange(len(x)), 2))
    error = (
        (widths * errors.reshape(widths.shape)).sum(1)
        + jnp.minimum(rule, 1e3 * rule**1.5)
        + future_error
        + 1e-10
    )
    is_certain = spread < 1e-9
    put = jnp.where(is_certain, jnp.maximum(strike - future, 0), parts.sum(1))
    return 100 * (put + (terms.kind > 0) * (future - strike)), 100 * jnp.where(
        is_certain, 1e-9, error
    )
