"""Square-root variance, with jumps in price and in variance.

The formulas follow Kangro, Pärna and Sepp, "Pricing European-style options under jump diffusion
processes with stochastic volatility".
"""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import Between, NonNegative, Real
from jaxjd._core.records import Numeric, Rule, parameter
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import riccati
from jaxjd.models.base import ExplodingModel, Level, compiled
from jaxjd.models.jump_diffusion import (
    Merton,
    intensity_parameter,
    jump_mean_parameter,
    jump_std_parameter,
)


class SquareRootVariance(ExplodingModel):
    """dv = kappa (theta - v) dt + xi √v dW, where W has correlation rho with the price."""

    regular: ClassVar[bool] = True

    v0: Numeric = parameter(NonNegative, "Variance today", typical=0.04)
    kappa: Numeric = parameter(NonNegative, "Speed of mean reversion", typical=2.0)
    theta: Numeric = parameter(NonNegative, "Long-run variance", typical=0.04)
    xi: Numeric = parameter(NonNegative, "Volatility of variance", typical=0.5)
    rho: Numeric = parameter(Between(-1, 1), "Correlation of price and variance", typical=-0.6)

    def riccati_coefficients(self, s: Array) -> tuple[Array, Array, Array]:
        """a, b and c in B' = aB² - bB + c, where B is the loading of log M on the variance."""
        return self.xi**2 / 2, self.kappa - self.rho * self.xi * s, s * (s - 1) / 2

    def diffusion_log_mgf(self, s: Array, maturity: Array) -> Array:
        loading, integral = riccati.solve(*self.riccati_coefficients(s), maturity)
        return self.v0 * loading + self.kappa * self.theta * integral

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return riccati.is_finite(*self.riccati_coefficients(s), maturity)


class Heston(SquareRootVariance):
    """Stochastic variance (Heston 1993). Feller's condition is not required."""

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.diffusion_log_mgf(s, maturity)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        return [cls(*_variance_start(level))]


class JumpingVariance(SquareRootVariance):
    """Square-root variance, and normal jumps in the log price."""

    intensity: Numeric = intensity_parameter()
    jump_mean: Numeric = jump_mean_parameter()
    jump_std: Numeric = jump_std_parameter()

    @property
    def price_jumps(self) -> Merton:
        """The normal jumps alone."""
        return Merton(0.0, self.intensity, self.jump_mean, self.jump_std)


class Bates(JumpingVariance):
    """Heston's model with normal log jumps (Bates 1996)."""

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.diffusion_log_mgf(s, maturity) + self.price_jumps.log_mgf(s, maturity)

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        return self.price_jumps.ripple(s, maturity)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        size = 0.7 * level.variance**0.5
        return [cls(*_variance_start(level.share(0.7)), 0.3, level.skew * size, size)]


class SVSJ(JumpingVariance):
    """Simultaneous jumps in price and variance (Duffie, Pan and Singleton 2000).

    The variance jumps by an exponential Z, and the log price by a normal with mean
    jump_mean + jump_coupling Z.
    """

    var_jump_mean: Numeric = parameter(NonNegative, "Mean of a jump in variance", typical=0.05)
    jump_coupling: Numeric = parameter(
        Real, "Shift of the log jump per unit of variance jump", typical=-0.5
    )

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["var_jump_mean", "jump_coupling"],
            self.var_jump_mean * self.jump_coupling < 1,
            "their product must be below 1, so that the forward is finite",
        )

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        transform = cx.exp(self.price_jumps.jump_log_mgf(s)) * self._variance_jump_integral(
            s, maturity
        )
        compensated = transform - maturity * (1 + s * self.mean_relative_jump)
        return self.diffusion_log_mgf(s, maturity) + self.intensity * compensated

    @property
    def mean_relative_jump(self) -> Array:
        """E[exp(J)] - 1 for a log jump J."""
        coupling = self.var_jump_mean * self.jump_coupling
        return (jnp.expm1(self.price_jumps.jump_log_mgf(1.0)) + coupling) / (1 - coupling)

    def _jump_coefficients(self, s: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """With g = 1 - mean coupling s and ε = mean / g, B / (1 - εB) solves a Riccati equation."""
        a, b, c = self.riccati_coefficients(s)
        g = 1 - self.var_jump_mean * self.jump_coupling * s
        epsilon = self.var_jump_mean / g
        return g, epsilon, (a - b * epsilon + c * epsilon**2, b - 2 * c * epsilon, c)

    def _variance_jump_integral(self, s: Array, maturity: Array) -> Array:
        """∫ E[exp((coupling s + B(t)) Z)] dt = ∫ dt / (g - mean B(t)), up to the maturity."""
        g, epsilon, coefficients = self._jump_coefficients(s)
        _, integral = riccati.solve(*coefficients, maturity)
        return (maturity + epsilon * integral) * cx.reciprocal(g)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        g, _, coefficients = self._jump_coefficients(s)
        return (
            super().has_moment(s, maturity) & (g > 0) & riccati.is_finite(*coefficients, maturity)
        )

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        term, modulus = self.price_jumps.ripple(s, jnp.ones_like(maturity))
        integral = self._variance_jump_integral(s, maturity)
        return term * integral, modulus * jnp.sqrt(cx.abs2(integral))

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        variance, size = _variance_start(level.share(0.6)), 0.3 * level.variance**0.5
        return [
            cls(*variance, 1.5, 0.0, size, level.variance, level.skew),
            cls(*variance, 0.3, 2 * level.skew * size, 2 * size, level.variance, level.skew / 2),
        ]


def _variance_start(level: Level) -> tuple[Numeric, Numeric, Numeric, Numeric, Numeric]:
    return level.short, 3.0, level.long, 4 * level.variance**0.5, 0.6 * level.skew
