"""A volatility that follows an Ornstein-Uhlenbeck process."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, random

from jaxjd._core.domains import Between, NonNegative
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import riccati
from jaxjd._numerics.elementary import polynomial, root
from jaxjd.models.base import compiled
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.steps import Move, State, Tick
from jaxjd.models.summary import SmileSummary

_TERMS = range(9)


class SchobelZhu(ExplodingModel):
    """dσ = kappa (theta - σ) dt + xi dW, where W has correlation rho with the price.

    log M = A + B sigma0 + C sigma0², where C solves a Riccati equation (Schöbel and Zhu 1999).

    Args:
        sigma0, theta: The volatility per √year, today and in the long run.
        kappa: The speed of mean reversion, per year.
        xi: The volatility of the volatility.
        rho: The correlation.

    Example:
        >>> round(float(jd.SchobelZhu(0.2, 2.0, 0.2, 0.0, 0.0).log_mgf(2, 1.0).real), 4)
        0.04
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma0": 0.5, "theta": 0.5, "xi": 0.5}
    regular: ClassVar[bool] = True

    sigma0: Numbers = parameter(NonNegative, "Volatility today", typical=0.2)
    kappa: Numbers = parameter(NonNegative, "Speed of mean reversion", typical=2.0)
    theta: Numbers = parameter(NonNegative, "Long-run volatility", typical=0.2)
    xi: Numbers = parameter(NonNegative, "Volatility of volatility", typical=0.25)
    rho: Numbers = parameter(Between(-1, 1), "Correlation of price and volatility", typical=-0.6)

    def _coefficients(self, s: Array) -> tuple[Array, Array, Array]:
        return 2 * self.xi**2, 2 * (self.kappa - self.rho * self.xi * s), s * (s - 1) / 2

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        (a, b, c), pull = self._coefficients(s), self.kappa * self.theta
        square, integral = riccati.solve(a, b, c, maturity)
        linear, constant = _hyperbolic_parts(b / 2, a * c, maturity)
        return (
            self.sigma0**2 * square
            + self.xi**2 * integral
            + c * pull * (2 * self.sigma0 * linear + pull * constant)
        )

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return riccati.is_finite(*self._coefficients(s), maturity)

    def initial_state(self) -> State:
        return (self.sigma0,)

    def variances(self, state: State) -> State:
        return (state[0] ** 2,)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """The volatility's step is exact. The price's is Milstein's, scaled to have the right mean."""
        (sigma,), dt, (first, second) = state, tick.dt, random.split(key)
        z, own = tick.normal(first, 1), tick.normal(second)
        mean = self.theta + (sigma - self.theta) * jnp.exp(-self.kappa * dt)
        end = mean + self.xi * jnp.sqrt(dt * cx.exprel(-2 * self.kappa * dt + 0j).real) * z
        variance = dt * (sigma**2 + sigma * end + end**2) / 3 + (self.xi * dt) ** 2 / 6
        slope, bend = self.rho * (sigma + mean) / 2 * jnp.sqrt(dt), self.rho * self.xi * dt / 2
        shared = slope * z + bend * z**2 - slope**2 / (2 - 4 * bend) + jnp.log1p(-2 * bend) / 2
        rest = (1 - self.rho**2) * variance
        skew = 2 * self.rho * self.xi * dt * variance
        return (end,), Move(shared + root(rest) * own - rest / 2, variance, 0.0, skew)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [
            cls(
                level.short**0.5,
                2.0,
                0.8 * level.long**0.5,
                1.5 * level.variance**0.5,
                0.6 * level.skew,
            )
        ]


def _hyperbolic_parts(beta: Array, ac: Array, t: Array) -> tuple[Array, Array]:
    """Q / D and (t - (S + 2βQ) / D) / γ².

    Here γ² = β² - ac, S = sinh(γt) / γ, Q = (cosh(γt) - 1) / γ² and D = cosh(γt) + βS.
    """
    z = (beta**2 - ac) * t**2
    short = cx.abs2(z) < 1
    small = jnp.where(short, z, 0)
    sine, versine = (
        t**n * polynomial([1 / math.factorial(2 * k + n) for k in _TERMS], small) for n in (1, 2)
    )
    third, fourth = (
        t**n * polynomial([(2 * k + 2) / math.factorial(2 * k + n) for k in _TERMS], small)
        for n in (3, 4)
    )
    whole = 1 + small / t**2 * versine + beta * sine
    series = versine / whole, (third + beta * fourth) / whole

    # The same over exp(γt), with β + γ written so that it does not cancel.
    gamma = cx.sqrt(jnp.where(short, 1, beta**2 - ac))
    fading, aligned = cx.exp(-gamma * t), (beta * gamma.conj()).real >= 0
    sine, versine = (1 - fading**2) / (2 * gamma), ((1 - fading) / gamma) ** 2 / 2
    whole = fading**2 + sine * jnp.where(
        aligned, beta + gamma, ac / jnp.where(aligned, 1, beta - gamma)
    )
    closed = versine / whole, (t - (sine + 2 * beta * versine) / whole) / gamma**2
    return jnp.where(short, series[0], closed[0]), jnp.where(short, series[1], closed[1])
