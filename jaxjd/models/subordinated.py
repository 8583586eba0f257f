"""Lévy processes that move only by jumps, infinitely many of them small."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxjd._core.domains import Above, Below, Domain, NonNegative, Positive, Real
from jaxjd._core.records import Numeric, Rule, as_real, parameter
from jaxjd._numerics import bessel
from jaxjd._numerics import complex_math as cx
from jaxjd.models.base import Level, LevyModel, Strip

FINITE_FORWARD = "so that the forward is finite"


class SubordinatedBrownian(LevyModel):
    """Brownian motion with drift, on an independent clock of mean 1 and variance nu a year."""

    regular: ClassVar[bool] = True
    clock_limit: ClassVar[float]
    """E[exp(q clock)] is finite for q below clock_limit / nu."""

    sigma: Numeric = parameter(NonNegative, "Volatility on the clock", typical=0.2)
    theta: Numeric = parameter(Real, "Drift on the clock; sets the skew", typical=-0.15)
    nu: Numeric = parameter(Positive, "Variance of the clock; sets the kurtosis", typical=0.2)

    def brownian_exponent(self, s: Numeric) -> Array:
        return s * (self.theta + self.sigma**2 / 2 * s)

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["sigma", "theta", "nu"],
            self.nu * self.brownian_exponent(1.0) < self.clock_limit,
            f"nu (theta + sigma²/2) must be below {self.clock_limit:g}, {FINITE_FORWARD}",
        )

    def strip(self, maturity: Numeric) -> Strip:
        limit = self.clock_limit / self.nu
        root = jnp.sqrt(self.theta**2 + 2 * self.sigma**2 * limit)
        return -2 * limit / (root - self.theta), 2 * limit / (root + self.theta)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        vol = level.variance**0.5
        return [cls(vol, 0.5 * level.skew * vol, nu / (1 + vol) ** 2) for nu in (0.3, 0.02)]


class VarianceGamma(SubordinatedBrownian):
    """Brownian motion on a gamma clock (Madan, Carr and Chang 1998)."""

    clock_limit: ClassVar[float] = 1.0

    def exponent(self, s: Array) -> Array:
        q = self.brownian_exponent(s)
        return q * cx.logrel(-self.nu * q)  # -log(1 - nu q) / nu

    def levy_density(self, x: Numeric) -> Array:
        x, (lower, upper) = jnp.asarray(x, dtype=float), self.strip(1.0)
        return jnp.exp(-jnp.where(x > 0, upper, lower) * x) / (self.nu * abs(x))


class NIG(SubordinatedBrownian):
    """Brownian motion on an inverse Gaussian clock (Barndorff-Nielsen 1997)."""

    clock_limit: ClassVar[float] = 0.5

    @classmethod
    def from_alpha_beta_delta(cls, alpha: Numeric, beta: Numeric, delta: Numeric) -> Self:
        """From the exponent delta (√(alpha² - beta²) - √(alpha² - (beta + s)²))."""
        checked = GeneralizedHyperbolic(-0.5, alpha, beta, delta)
        gamma = (checked.alpha**2 - checked.beta**2) ** 0.5
        variance = checked.delta / gamma
        return cls(variance**0.5, checked.beta * variance, 1 / (checked.delta * gamma))

    def exponent(self, s: Array) -> Array:
        q = self.brownian_exponent(s)
        return 2 * q * cx.reciprocal(1 + cx.sqrt(1 - 2 * self.nu * q))  # (1 - √(1 - 2 nu q)) / nu

    def levy_density(self, x: Numeric) -> Array:
        x, variance = jnp.asarray(x, dtype=float), self.sigma**2
        alpha = jnp.sqrt(self.theta**2 + variance / self.nu) / variance
        log_tail = self.theta / variance * x + bessel.log_k(1.0, alpha * abs(x)).real
        return self.sigma / jnp.sqrt(self.nu) * alpha / (jnp.pi * abs(x)) * jnp.exp(log_tail)


class TemperedStable(LevyModel):
    """Lévy density c exp(-eta |x|) / |x|^(1 + alpha) on each side (Cont and Tankov 2004)."""

    regular: ClassVar[bool] = True

    c_up: Numeric = parameter(NonNegative, "Activity of up jumps", typical=0.5)
    eta_up: Numeric = parameter(Above(1), "Decay rate of up jumps", typical=10.0)
    alpha_up: Numeric = parameter(Below(2), "Stability index of up jumps", typical=0.7)
    c_down: Numeric = parameter(NonNegative, "Activity of down jumps", typical=0.5)
    eta_down: Numeric = parameter(Positive, "Decay rate of down jumps", typical=5.0)
    alpha_down: Numeric = parameter(Below(2), "Stability index of down jumps", typical=0.7)

    def exponent(self, s: Array) -> Array:
        up = _tempered_side(self.c_up, self.eta_up, self.alpha_up, s)
        return up + _tempered_side(self.c_down, self.eta_down, self.alpha_down, -s)

    def strip(self, maturity: Numeric) -> Strip:
        return -self.eta_down, self.eta_up

    def levy_density(self, x: Numeric) -> Array:
        x = jnp.asarray(x, dtype=float)
        up = self.c_up * jnp.exp(-self.eta_up * abs(x)) / abs(x) ** (1 + self.alpha_up)
        down = self.c_down * jnp.exp(-self.eta_down * abs(x)) / abs(x) ** (1 + self.alpha_down)
        return jnp.where(x > 0, up, down)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        return [cls(m.C, m.M, m.Y, m.C, m.G, m.Y) for m in CGMY.starts(level)]


def _tempered_side(c: Array, eta: Array, alpha: Array, s: Array) -> Array:
    """c Γ(-α) η^α ((1 - x)^α - 1 + αx) at x = s/η, with the poles at α = 0 and 1 cancelled."""
    x = cx.scale(s, 1 / eta)
    log, low = cx.log1p(-x), alpha < 0.5
    power = jnp.where(low, 1, 1 - x) * log * cx.exprel(jnp.where(low, alpha, alpha - 1) * log)
    size = c * jnp.exp(gammaln(2 - alpha) + alpha * jnp.log(eta))
    return size / jnp.where(low, alpha - 1, alpha) * (power + x)


class CGMY(LevyModel):
    """The tempered stable process of Carr, Geman, Madan and Yor (2002)."""

    regular: ClassVar[bool] = True

    C: Numeric = parameter(NonNegative, "Activity of jumps", typical=0.5)
    G: Numeric = parameter(Positive, "Decay rate of down jumps", typical=5.0)
    M: Numeric = parameter(Above(1), "Decay rate of up jumps", typical=10.0)
    Y: Numeric = parameter(Below(2), "Stability index; the weight of small jumps", typical=0.7)

    def as_tempered_stable(self) -> TemperedStable:
        """The same process, with each side's parameters apart."""
        return TemperedStable(self.C, self.M, self.Y, self.C, self.G, self.Y)

    def exponent(self, s: Array) -> Array:
        return self.as_tempered_stable().exponent(s)

    def strip(self, maturity: Numeric) -> Strip:
        return -self.G, self.M

    def levy_density(self, x: Numeric) -> Array:
        return self.as_tempered_stable().levy_density(x)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        rate = 2 / level.variance**0.5
        down, up = rate * (1 + 0.4 * level.skew), 1 + rate * (1 - 0.4 * level.skew)
        return [
            cls(
                level.variance / (math.gamma(2 - y) * (down ** (y - 2) + up ** (y - 2))),
                down,
                up,
                y,
            )
            for y in (0.7, 1.4)
        ]


class Meixner(LevyModel):
    """Per year, M(s) = (cos(beta/2) / cos((alpha s + beta)/2))^(2 delta) (Schoutens 2002)."""

    regular: ClassVar[bool] = True

    alpha: Numeric = parameter(Positive, "Scale", typical=0.3)
    beta: Numeric = parameter(Domain(-math.pi, math.pi), "Skew", typical=-1.0)
    delta: Numeric = parameter(NonNegative, "Activity", typical=0.7)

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
    def starts(cls, level: Level) -> list[Self]:
        vol = level.variance**0.5
        scales = (1.5 * vol / (1 + vol), 0.4 * vol / (1 + vol))
        return [cls(alpha, level.skew, 1.5 * level.variance / alpha**2) for alpha in scales]


class GeneralizedHyperbolic(LevyModel):
    """The Lévy process whose law at one year is generalized hyperbolic (Eberlein and Prause)."""

    regular: ClassVar[bool] = True

    lam: Numeric = parameter(
        Domain(-bessel.MAX_ORDER, bessel.MAX_ORDER, closed=True),
        "Order; -1/2 is NIG and 1 is hyperbolic",
        typical=-0.5,
    )
    alpha: Numeric = parameter(Positive, "Steepness of the tails", typical=10.0)
    beta: Numeric = parameter(Real, "Skew", typical=-4.0)
    delta: Numeric = parameter(Positive, "Scale", typical=0.3)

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
    def starts(cls, level: Level) -> list[Self]:
        tails = (1.5 + 2.5 / level.variance**0.5, 1.5 + 8 / level.variance**0.5)
        return [cls(-0.5, a, 0.3 * level.skew * a, 0.87 * a * level.variance) for a in tails]
