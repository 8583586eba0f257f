"""The Meixner process."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import Domain, NonNegative, Positive
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd.models.base import FINITE_FORWARD, Strip
from jaxjd.models.inversion import InvertedLevy
from jaxjd.models.summary import SmileSummary


class Meixner(InvertedLevy):
    """ψ(s) = 2 delta log(cos(beta / 2) / cos((alpha s + beta) / 2)) (Schoutens 2002).

    Args:
        alpha: The scale of log jumps.
        beta: The skew, between -π and π - alpha.
        delta: The activity, per year.

    Example:
        >>> round(float(jd.Meixner(0.3, -1.0, 0.7).log_mgf(2, 1.0).real), 4)
        0.0359
    """

    variance_powers: ClassVar[dict[str, float]] = {"delta": 1}
    regular: ClassVar[bool] = True

    alpha: Numbers = parameter(Positive, "Scale", typical=0.3)
    beta: Numbers = parameter(Domain(-math.pi, math.pi), "Skew", typical=-1.0)
    delta: Numbers = parameter(NonNegative, "Activity", typical=0.7)

    def rules(self) -> Iterator[Rule]:
        text = f"alpha + beta must be below π, {FINITE_FORWARD}"
        yield Rule(["alpha", "beta"], self.alpha + self.beta < math.pi, text)

    def exponent(self, s: Array) -> Array:
        # The ratio of cosines, from the exponential that shrinks, so that its log is continuous.
        turn = jnp.where(s.imag >= 0, 1j, -1j)
        weight = cx.reciprocal(1 + cx.exp(-turn * self.beta))
        shift = turn * self.alpha * s
        return self.delta * (shift - 2 * cx.log1p(weight * cx.expm1(shift)))

    def strip(self, maturity: Numeric) -> Strip:
        return (-math.pi - self.beta) / self.alpha, (math.pi - self.beta) / self.alpha

    def levy_density(self, x: Numeric) -> Array:
        x = jnp.asarray(x, dtype=float)
        size = jnp.pi * abs(x) / self.alpha  # delta exp(beta x / alpha) / (x sinh(π x / alpha))
        decay = jnp.exp(self.beta * x / self.alpha - size)
        return -2 * self.delta * decay / (abs(x) * jnp.expm1(-2 * size))

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        vol = level.variance**0.5
        scales = (1.5 * vol / (1 + vol), 0.4 * vol / (1 + vol))
        return [cls(alpha, level.skew, 1.5 * level.variance / alpha**2) for alpha in scales]
