"""Brownian motion on a random clock: variance gamma and normal inverse Gaussian."""

import abc
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import gammaln

from jaxjd._core.domains import NonNegative, Positive, Real
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics import bessel, draws
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.elementary import root
from jaxjd.models.base import FINITE_FORWARD, Strip
from jaxjd.models.hyperbolic import GeneralizedHyperbolic
from jaxjd.models.levy import LevyModel
from jaxjd.models.steps import Move, State, Tick
from jaxjd.models.summary import SmileSummary

_LONG_ENOUGH = 0.2  # In units of nu. Over such a time the clock often moves far.


class SubordinatedBrownian(LevyModel):
    """Brownian motion with drift, on an independent clock of mean 1 and variance nu a year."""

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5, "theta": 1, "nu": -1}
    regular: ClassVar[bool] = True
    pathwise: ClassVar[tuple[str, ...]] = ("sigma", "theta")
    clock_limit: ClassVar[float]
    """E[exp(q clock)] is finite for q below clock_limit / nu."""

    sigma: Numbers = parameter(NonNegative, "Volatility on the clock", typical=0.2)
    theta: Numbers = parameter(Real, "Drift on the clock; sets the skew", typical=-0.15)
    nu: Numbers = parameter(Positive, "Variance of the clock; sets the kurtosis", typical=0.2)

    def brownian_exponent(self, s: Floats) -> Array:
        return (self.theta + self.sigma**2 / 2 * s) * s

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

    @abc.abstractmethod
    def draw_clock(self, key: Array, dt: Array, size: int) -> Array:
        """How far the clock runs in the time `dt`."""

    @abc.abstractmethod
    def _clock_log_ratio(self, clock: Array, dt: Array, longer: Array) -> Array:
        """The log of that run's density over the time `longer`, less that over `dt`."""

    def sample(self, key: Array, dt: Array, size: int) -> Array:
        first, second = random.split(key)
        return self._on_clock(self.draw_clock(first, dt, size), draws.normals(second, (size,)))

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        first, second = random.split(key)
        clock, log_weight = self._weighted_clock(first, tick)
        jump = self._on_clock(clock, tick.normal(second))
        return (), Move(self.martingale_drift() * tick.dt, 0.0, jump, log_weight=log_weight)

    def _weighted_clock(self, key: Array, tick: Tick) -> tuple[Array, Floats]:
        """Over a short horizon the clock seldom moves far. So some paths draw it for a longer time."""
        if not tick.least_jumps:
            return self.draw_clock(key, tick.dt, tick.size), 0.0
        extra = lax.stop_gradient(jnp.maximum(_LONG_ENOUGH * self.nu - tick.horizon, 0))
        chance = lax.stop_gradient(jnp.minimum(tick.least_jumps * tick.dt / tick.horizon, 0.5))

        def mixed() -> tuple[Array, Array]:
            is_longer = draws.uniform(random.fold_in(key, 2**30), tick.size) < chance
            clock = self.draw_clock(key, tick.dt + is_longer * extra, tick.size)
            has_run = (clock > 1e-300) & (tick.dt > 1e-30)
            run, dt = jnp.where(has_run, clock, 1), jnp.where(has_run, tick.dt, 1)
            log_ratio = jnp.minimum(self._clock_log_ratio(run, dt, dt + extra), 300)
            return clock, -jnp.log1p(chance * (has_run * jnp.exp(log_ratio) - 1))

        return lax.cond(
            extra > 0,
            mixed,
            lambda: (self.draw_clock(key, tick.dt, tick.size), jnp.zeros(tick.size)),
        )

    def _on_clock(self, clock: Array, noise: Array) -> Array:
        return self.theta * clock + self.sigma * root(clock) * noise

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        vol = level.variance**0.5
        return [cls(vol, 0.5 * level.skew * vol, nu / (1 + vol) ** 2) for nu in (0.3, 0.02)]


class VarianceGamma(SubordinatedBrownian):
    """Brownian motion on a gamma clock (Madan, Carr and Chang 1998).

    ψ(s) = -log(1 - nu q) / nu, where q = theta s + sigma² s² / 2.

    Args:
        sigma: The volatility on the clock, per √year.
        theta: The drift on the clock, per year. It sets the skew.
        nu: The clock's variance per year. It sets the kurtosis.

    Example:
        >>> round(float(jd.VarianceGamma(0.2, -0.15, 0.2).log_mgf(2, 1.0).real), 4)
        0.0414
    """

    clock_limit: ClassVar[float] = 1.0

    def exponent(self, s: Array) -> Array:
        q = self.brownian_exponent(s)
        return q * cx.logrel(-self.nu * q)  # -log(1 - nu q) / nu

    def draw_clock(self, key: Array, dt: Array, size: int) -> Array:
        return self.nu * draws.gamma(key, dt / self.nu, size)

    def _clock_log_ratio(self, clock: Array, dt: Array, longer: Array) -> Array:
        shape, more = dt / self.nu, longer / self.nu
        return (more - shape) * jnp.log(clock / self.nu) + gammaln(shape) - gammaln(more)

    def levy_density(self, x: Numeric) -> Array:
        x, (lower, upper) = jnp.asarray(x, dtype=float), self.strip(1.0)
        return jnp.exp(-jnp.where(x > 0, upper, lower) * x) / (self.nu * abs(x))


class NIG(SubordinatedBrownian):
    """Brownian motion on an inverse Gaussian clock (Barndorff-Nielsen 1997).

    ψ(s) = (1 - √(1 - 2 nu q)) / nu, where q = theta s + sigma² s² / 2.

    Args:
        sigma: The volatility on the clock, per √year.
        theta: The drift on the clock, per year. It sets the skew.
        nu: The clock's variance per year. It sets the kurtosis.

    Example:
        >>> round(float(jd.NIG(0.2, -0.15, 0.3).log_mgf(2, 1.0).real), 4)
        0.0419
    """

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

    def draw_clock(self, key: Array, dt: Array, size: int) -> Array:
        return draws.inverse_gaussian(key, dt, self.nu * dt, size)

    def _clock_log_ratio(self, clock: Array, dt: Array, longer: Array) -> Array:
        return jnp.log(longer / dt) + (longer - dt) * (1 - (longer + dt) / (2 * clock)) / self.nu

    def levy_density(self, x: Numeric) -> Array:
        x, variance = jnp.asarray(x, dtype=float), self.sigma**2
        alpha = jnp.sqrt(self.theta**2 + variance / self.nu) / variance
        log_tail = self.theta / variance * x + bessel.log_k(1.0, alpha * abs(x)).real
        return self.sigma / jnp.sqrt(self.nu) * alpha / (jnp.pi * abs(x)) * jnp.exp(log_tail)
