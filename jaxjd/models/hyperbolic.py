"""The generalized hyperbolic process."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import Domain, Positive, Real
from jaxjd._core.records import Rule, as_real, parameter
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import bessel
from jaxjd._numerics import complex_math as cx
from jaxjd.models.base import FINITE_FORWARD, Strip
from jaxjd.models.inversion import InvertedLevy
from jaxjd.models.summary import SmileSummary


class GeneralizedHyperbolic(InvertedLevy):
    """The Lévy process whose law at one year is generalized hyperbolic (Eberlein and Prause 2002).

    exp ψ(s) = (γ(0) / γ(s))^lam K(delta γ(s)) / K(delta γ(0)), with γ(s)² = alpha² - (beta + s)² and
    K the Bessel function of order lam.

    Args:
        lam: The order. -1/2 is NIG, and 1 is hyperbolic.
        alpha: The steepness of the tails.
        beta: The skew, between -alpha and alpha - 1.
        delta: The scale, per year.

    Example:
        >>> round(float(jd.GeneralizedHyperbolic(0.8, 12.0, -4.0, 0.3).log_mgf(2, 1.0).real), 4)
        0.039
    """

    variance_powers: ClassVar[dict[str, float]] = {"delta": 1}
    regular: ClassVar[bool] = True

    lam: Numbers = parameter(
        Domain(-bessel.MAX_ORDER, bessel.MAX_ORDER, closed=True),
        "Order; -1/2 is NIG and 1 is hyperbolic",
        typical=-0.5,
    )
    alpha: Numbers = parameter(Positive, "Steepness of the tails", typical=10.0)
    beta: Numbers = parameter(Real, "Skew", typical=-4.0)
    delta: Numbers = parameter(Positive, "Scale", typical=0.3)

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["alpha", "beta"],
            (-self.alpha < self.beta) & (self.beta + 1 < self.alpha),
            f"beta must be between -alpha and alpha - 1, {FINITE_FORWARD}",
        )

    def exponent(self, s: Array) -> Array:
        def log_normaliser(beta: Array) -> tuple[Array, Array]:
            gamma = cx.sqrt((self.alpha - beta) * (self.alpha + beta))
            return gamma, bessel.log_scaled_k(self.lam, self.delta * gamma) - self.lam * cx.log(
                gamma
            )

        gamma, at_zero = log_normaliser(cx.as_complex(self.beta))
        gamma_s, at_s = log_normaliser(self.beta + s)
        gamma_less_gamma_s = s * (2 * self.beta + s) * cx.reciprocal(gamma + gamma_s)
        return at_s - at_zero + self.delta * gamma_less_gamma_s

    def strip(self, maturity: Numeric) -> Strip:
        return -self.alpha - self.beta, self.alpha - self.beta

    def levy_density(self, x: Numeric) -> Array:
        """(1/2πi) ∫ exponent(s) exp(-sx) ds, on a hyperbola that wraps the strip's nearer end."""
        x = jnp.asarray(as_real(x, "x"))[..., None]
        side, angle, nodes = jnp.sign(x), 0.6, 160
        width = jnp.minimum(2 / abs(x), self.alpha)
        step = jnp.arcsinh(80 / (width * abs(x))) / nodes
        turned = angle + 1j * step * (jnp.arange(nodes) + 0.5)
        s = side * self.alpha - self.beta + side * width * (jnp.sin(turned) - 1)
        terms = self.exponent(s) * cx.exp(-s * x) * jnp.cos(turned)
        return jnp.sum(width * step * terms.real, -1) / jnp.pi

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        tails = (1.5 + 2.5 / level.variance**0.5, 1.5 + 8 / level.variance**0.5)
        return [cls(-0.5, a, 0.3 * level.skew * a, 0.87 * a * level.variance) for a in tails]
