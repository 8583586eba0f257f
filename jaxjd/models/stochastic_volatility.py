"""Square-root variance, with jumps in price and in variance.

The formulas follow Kangro, Pärna and Sepp, "Pricing European-style options under jump diffusion
processes with stochastic volatility".
"""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, random

from jaxjd._core.domains import Between, NonNegative, Real
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import riccati
from jaxjd.models import normal_jumps
from jaxjd.models.base import Model, compiled
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.jump_diffusion import (
    Merton,
    intensity_parameter,
    jump_mean_parameter,
    jump_std_parameter,
)
from jaxjd.models.square_root import heston_step, pace
from jaxjd.models.steps import Move, NormalJumps, State, Tick, Variance, VariancePieces
from jaxjd.models.summary import SmileSummary


class SquareRootVariance(ExplodingModel):
    """dv = kappa (theta - v) dt + xi √v dW, where W has correlation rho with the price."""

    variance_powers: ClassVar[dict[str, float]] = {"v0": 1, "theta": 1}
    regular: ClassVar[bool] = True

    v0: Numbers = parameter(NonNegative, "Variance today", typical=0.04)
    kappa: Numbers = parameter(NonNegative, "Speed of mean reversion", typical=2.0)
    theta: Numbers = parameter(NonNegative, "Long-run variance", typical=0.04)
    xi: Numbers = parameter(NonNegative, "Volatility of variance", typical=0.5)
    rho: Numbers = parameter(Between(-1, 1), "Correlation of price and variance", typical=-0.6)

    def riccati_coefficients(self, s: Array) -> tuple[Array, Array, Array]:
        """a, b and c in B' = aB² - bB + c, where B is the loading of log M on the variance."""
        return self.xi**2 / 2, self.kappa - self.rho * self.xi * s, s * (s - 1) / 2

    def diffusion_log_mgf(self, s: Array, maturity: Array) -> Array:
        loading, integral = riccati.solve(*self.riccati_coefficients(s), maturity)
        return self.v0 * loading + self.kappa * self.theta * integral

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return riccati.is_finite(*self.riccati_coefficients(s), maturity)

    def variance_pieces(self) -> Variance:
        kappa, theta, xi, rho = jnp.array([self.kappa, self.theta, self.xi, self.rho])[:, None]
        jumps = self.independent_jumps
        normal = NormalJumps(jumps.intensity, jumps.jump_mean, jumps.jump_std) if jumps else None
        return VariancePieces(
            self.v0, kappa, theta, xi, rho, jnp.zeros(1), jnp.full(1, jnp.inf), normal
        )

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        loading, integral = riccati.solve(self.xi**2 / 2, self.kappa, -z, maturity)
        own, jumps = (
            (self.v0 * loading + self.kappa * self.theta * integral).real,
            self.independent_jumps,
        )
        return own + (jumps.variation_log_mgf(z, maturity)[0] if jumps else 0), 0.0

    @property
    def independent_jumps(self) -> Merton | None:
        return None

    def initial_state(self) -> State:
        return (self.v0,)

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        loading, integral = riccati.solve_from(*self.riccati_coefficients(s), w[0], end - start)
        return self.kappa * self.theta * integral, (loading,)

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        return riccati.is_finite(
            *riccati.from_value(*self.riccati_coefficients(s), w[0]), end - start
        )

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        v, move = heston_step(self, self.rho, random.split(key)[0], state[0], tick)
        return (v,), move

    def pace(self) -> Floats:
        return pace(self, self.v0)


class Heston(SquareRootVariance):
    """Stochastic variance (Heston 1993): dv = kappa (theta - v) dt + xi √v dW.

    Feller's condition is not required.

    Args:
        v0, theta: The variance per year, today and in the long run.
        kappa: The speed of mean reversion, per year.
        xi: The volatility of variance.
        rho: The correlation of W with the price.

    Example:
        >>> round(float(jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7).log_mgf(2, 1.0).real), 4)
        0.0357
    """

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.diffusion_log_mgf(s, maturity)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(*_variance_start(level))]


class JumpingVariance(SquareRootVariance):
    """Square-root variance, and normal jumps in the log price."""

    variance_powers: ClassVar[dict[str, float]] = {"v0": 1, "theta": 1, "intensity": 1}

    intensity: Numbers = intensity_parameter()
    jump_mean: Numbers = jump_mean_parameter()
    jump_std: Numbers = jump_std_parameter()

    @property
    def price_jumps(self) -> Merton:
        """The normal jumps alone."""
        return Merton(0.0, self.intensity, self.jump_mean, self.jump_std)


class Bates(JumpingVariance):
    """Heston's model with Merton's jumps (Bates 1996): log M is the sum of theirs.

    Args:
        v0, kappa, theta, xi, rho: As for `Heston`.
        intensity, jump_mean, jump_std: As for `Merton`.

    Example:
        >>> round(float(jd.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15).log_mgf(2, 1.0).real), 4)
        0.0435
    """

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.diffusion_log_mgf(s, maturity) + self.price_jumps.log_mgf(s, maturity)

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        return self.price_jumps.ripple(s, maturity)

    @property
    def independent_jumps(self) -> Merton:
        return self.price_jumps

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        constant, loadings = super().transition(s, w, start, end)
        return constant + self.price_jumps.log_mgf(s, end - start), loadings

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        state, move = super().step(state, key, tick)
        return state, move.plus(self.price_jumps.step((), random.split(key)[1], tick)[1])

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        size = 0.7 * level.variance**0.5
        return [cls(*_variance_start(level.share(0.7)), 0.3, level.skew * size, size)]


class SVSJ(JumpingVariance):
    """Simultaneous jumps in price and variance (Duffie, Pan and Singleton 2000).

    The variance jumps by an exponential Z, and the log price by a normal with mean
    jump_mean + jump_coupling Z.

    Args:
        v0, kappa, theta, xi, rho, intensity, jump_mean, jump_std: As for `Bates`.
        var_jump_mean: The mean of Z, a variance per year.
        jump_coupling: The shift of the log jump for each unit of Z.

    Example:
        >>> model = jd.SVSJ(0.04, 2.0, 0.04, 0.4, -0.7, 0.8, -0.05, 0.1, 0.05, -0.6)
        >>> round(float(model.log_mgf(2, 1.0).real), 4)
        0.0546
    """

    var_jump_mean: Numbers = parameter(NonNegative, "Mean of a jump in variance", typical=0.05)
    jump_coupling: Numbers = parameter(
        Real, "Shift of the log jump per unit of variance jump", typical=-0.5
    )

    # Its jumps move the variance, so neither of these holds.
    variance_pieces = Model.variance_pieces
    variation_log_mgf = Model.variation_log_mgf

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["var_jump_mean", "jump_coupling"],
            self.var_jump_mean * self.jump_coupling < 1,
            "their product must be below 1, so that the forward is finite",
        )

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.diffusion_log_mgf(s, maturity) + self._jump_part(s, maturity)

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        constant, loadings = super().transition(s, w, start, end)
        return constant + self._jump_part(s, end - start, w[0]), loadings

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        g, _, coefficients = self._jump_coefficients(s, w[0])
        diffusion = super().transition_is_finite(s, w, start, end)
        return diffusion & (g > 0) & riccati.is_finite(*coefficients, end - start)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        first, second = random.split(random.split(key)[1])
        jumps, rate = (
            NormalJumps(self.intensity, self.jump_mean, self.jump_std),
            self.intensity * tick.dt,
        )
        own, paired, log_weight = normal_jumps.draw(
            jumps, tick, random.fold_in(first, 0), second, first
        )
        lift = self.var_jump_mean * paired
        jump = own + self.jump_coupling * lift
        (v,), move = super().step((state[0] + tick.jumps_first * lift,), key, tick)
        return (v + ~tick.jumps_first * lift,), move.plus(
            Move(-rate * self.mean_relative_jump, 0.0, jump, log_weight=log_weight)
        )

    def _jump_part(self, s: Array, maturity: Array, w: Array | None = None) -> Array:
        transform = cx.exp(self.price_jumps.jump_log_mgf(s)) * self._variance_jump_integral(
            s, maturity, w
        )
        return self.intensity * (transform - maturity * (1 + s * self.mean_relative_jump))

    @property
    def mean_relative_jump(self) -> Array:
        """E[exp(J)] - 1 for a log jump J."""
        coupling = self.var_jump_mean * self.jump_coupling
        return (jnp.expm1(self.price_jumps.jump_log_mgf(1.0)) + coupling) / (1 - coupling)

    def _jump_coefficients(
        self, s: Array, w: Array | None = None
    ) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """With g = 1 - mean coupling s and ε = mean / g, B / (1 - εB) solves a Riccati equation."""
        a, b, c = self.riccati_coefficients(s)
        g = 1 - self.var_jump_mean * self.jump_coupling * s
        if w is not None:  # B starts there.
            (a, b, c), g = riccati.from_value(a, b, c, w), g - self.var_jump_mean * w
        epsilon = self.var_jump_mean / g
        return g, epsilon, (a - b * epsilon + c * epsilon**2, b - 2 * c * epsilon, c)

    def _variance_jump_integral(self, s: Array, maturity: Array, w: Array | None = None) -> Array:
        """∫ E[exp((coupling s + B(t)) Z)] dt = ∫ dt / (g - mean B(t)), up to the maturity."""
        g, epsilon, coefficients = self._jump_coefficients(s)
        if w is None:
            _, integral = riccati.solve(*coefficients, maturity)
        else:
            _, integral = riccati.solve_from(*coefficients, w / (1 - epsilon * w), maturity)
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
    def starts(cls, level: SmileSummary) -> list[Self]:
        variance, size = _variance_start(level.share(0.6)), 0.3 * level.variance**0.5
        return [
            cls(*variance, 1.5, 0.0, size, level.variance, level.skew),
            cls(*variance, 0.3, 2 * level.skew * size, 2 * size, level.variance, level.skew / 2),
        ]


def _variance_start(level: SmileSummary) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    return level.short, 3.0, level.long, 4 * level.variance**0.5, 0.6 * level.skew
