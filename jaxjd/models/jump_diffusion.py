"""Brownian motion, alone and with compound Poisson jumps."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, random

from jaxjd._core.domains import Above, Between, NonNegative, Positive, Real
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import draws
from jaxjd.models import normal_jumps
from jaxjd.models.base import Strip
from jaxjd.models.levy import LevyModel
from jaxjd.models.steps import Move, NormalJumps, State, Tick, crowding, with_diffusion
from jaxjd.models.summary import SmileSummary

Probability = Between(0, 1)


def _sigma() -> Any:
    return parameter(NonNegative, "Diffusion volatility", typical=0.2)


def intensity_parameter() -> Any:
    return parameter(NonNegative, "Jumps per year", typical=1.0)


def jump_mean_parameter() -> Any:
    return parameter(Real, "Mean of a log jump", typical=-0.1)


def jump_std_parameter() -> Any:
    return parameter(NonNegative, "Standard deviation of a log jump", typical=0.15)


class BlackScholes(LevyModel):
    """Brownian motion (Black and Scholes 1973): ψ(s) = sigma² s² / 2.

    Args:
        sigma: The diffusion's volatility, per √year.

    Example:
        >>> round(float(jd.BlackScholes(0.2).log_mgf(2, 1.0).real), 4)
        0.04
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5}
    regular: ClassVar[bool] = True
    pathwise: ClassVar[tuple[str, ...]] = ("sigma",)
    is_brownian: ClassVar[bool] = True

    sigma: Numbers = _sigma()

    def exponent(self, s: Array) -> Array:
        return self.sigma**2 / 2 * s**2

    def strip(self, maturity: Numeric) -> Strip:
        return -jnp.inf, jnp.inf

    def levy_density(self, x: Numeric) -> Array:
        return jnp.zeros(jnp.shape(jnp.asarray(x)))

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        return (), with_diffusion(key, tick, self.martingale_drift(), self.sigma, 0.0)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(level.variance**0.5)]


class Merton(LevyModel):
    """Brownian motion with normal log jumps (Merton 1976).

    ψ(s) = sigma² s² / 2 + intensity (exp(jump_mean s + jump_std² s² / 2) - 1).

    Args:
        sigma: The diffusion's volatility, per √year.
        intensity: Jumps per year.
        jump_mean, jump_std: The mean and standard deviation of a log jump.

    Example:
        >>> round(float(jd.Merton(0.2, 0.5, -0.1, 0.15).log_mgf(2, 1.0).real), 4)
        0.0531
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5, "intensity": 1}
    regular: ClassVar[bool] = True
    pathwise: ClassVar[tuple[str, ...]] = ("sigma", "jump_mean", "jump_std")

    sigma: Numbers = _sigma()
    intensity: Numbers = intensity_parameter()
    jump_mean: Numbers = jump_mean_parameter()
    jump_std: Numbers = jump_std_parameter()

    def exponent(self, s: Array) -> Array:
        return self.sigma**2 / 2 * s**2 + self.intensity * cx.expm1(self.jump_log_mgf(s))

    def jump_log_mgf(self, s: Floats) -> Array:
        """log E[exp(sJ)] for one jump J."""
        return (self.jump_mean + self.jump_std**2 / 2 * s) * s

    def strip(self, maturity: Numeric) -> Strip:
        return -jnp.inf, jnp.inf

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        spread = 2 * z * self.jump_std**2
        squared_jump = -z * self.jump_mean**2 / (1 + spread) - jnp.log1p(spread) / 2
        return maturity * (self.intensity * jnp.expm1(squared_jump) - z * self.sigma**2), 0.0

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        z, count = self.jump_log_mgf(s), self.intensity * maturity
        # Past this the transform grows inside an exponential, too fast for any probe to follow.
        tame = z.real < 1.5 + jnp.maximum(self.jump_log_mgf(1.0), 0)
        return count * cx.exp(z), jnp.where(tame, count * jnp.exp(z.real), jnp.inf)

    def levy_density(self, x: Numeric) -> Array:
        score = (jnp.asarray(x) - self.jump_mean) / self.jump_std
        return self.intensity * jnp.exp(-(score**2) / 2) / (self.jump_std * jnp.sqrt(2 * jnp.pi))

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        jumps = NormalJumps(self.intensity, self.jump_mean, self.jump_std)
        keys = random.fold_in(key, 1), random.fold_in(key, 2)
        jump, _, log_weight = normal_jumps.draw(jumps, tick, *keys)
        return (), with_diffusion(key, tick, self.martingale_drift(), self.sigma, jump, log_weight)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        vol = level.variance**0.5
        sizes = {intensity: 0.45 * vol / intensity**0.5 for intensity in (1.0, 0.2, 10.0)}
        return [cls(0.75 * vol, rate, level.skew * size, size) for rate, size in sizes.items()]


class Kou(LevyModel):
    """Brownian motion with double-exponential jumps (Kou 2002).

    ψ(s) = sigma² s² / 2 + intensity s (p_up / (eta_up - s) - (1 - p_up) / (eta_down + s)).

    Args:
        sigma: The diffusion's volatility, per √year.
        intensity: Jumps per year.
        p_up: The chance that a jump is up.
        eta_up, eta_down: One over the mean size of a log jump each way. `eta_up` is above 1.

    Example:
        >>> round(float(jd.Kou(0.16, 1.0, 0.4, 10.0, 5.0).log_mgf(2, 1.0).real), 4)
        0.0653
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5, "intensity": 1}
    regular: ClassVar[bool] = True
    pathwise: ClassVar[tuple[str, ...]] = ("sigma", "eta_up", "eta_down")

    sigma: Numbers = _sigma()
    intensity: Numbers = intensity_parameter()
    p_up: Numbers = parameter(Probability, "Probability that a jump is up", typical=0.4)
    eta_up: Numbers = parameter(
        Above(1), "Rate of up jumps; above 1, so that the forward is finite", typical=10.0
    )
    eta_down: Numbers = parameter(Positive, "Rate of down jumps", typical=5.0)

    def exponent(self, s: Array) -> Array:
        up = self.p_up * cx.reciprocal(self.eta_up - s)
        down = (1 - self.p_up) * cx.reciprocal(self.eta_down + s)
        return self.sigma**2 / 2 * s**2 + self.intensity * s * (up - down)

    def strip(self, maturity: Numeric) -> Strip:
        return -self.eta_down, self.eta_up

    def levy_density(self, x: Numeric) -> Array:
        return self.as_hyper_exponential().levy_density(x)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        return self.as_hyper_exponential().step(state, key, tick)

    def as_hyper_exponential(self) -> "HyperExponential":
        """The same process, with one rate on each side."""
        sides = (self.p_up, self.eta_up, 1 - self.p_up, self.eta_down)
        return HyperExponential(self.sigma, self.intensity, *(x[..., None] for x in sides))

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        vol, p_up = level.variance**0.5, 0.5 + 0.15 * level.skew
        rates = {intensity: 2.2 * intensity**0.5 / vol for intensity in (3.0, 0.5, 30.0)}
        return [cls(0.75 * vol, rate, p_up, 1 + eta, eta) for rate, eta in rates.items()]


class HyperExponential(LevyModel):
    """Brownian motion with mixed exponential jumps (Quittard-Pinon and Randrianarivony 2008).

    ψ(s) = sigma² s² / 2 + intensity s (Σ p_up / (eta_up - s) - Σ p_down / (eta_down + s)).

    Args:
        sigma: The diffusion's volatility, per √year.
        intensity: Jumps per year.
        p_up, p_down: Lists of weights, which together sum to 1. A side may be empty.
        eta_up, eta_down: For each weight, one over the mean size of its log jumps.

    Example:
        >>> model = jd.HyperExponential(0.15, 2, [0.4], [20], [0.1, 0.5], [4, 25])
        >>> round(float(model.log_mgf(2, 1.0).real), 4)
        0.0434
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5, "intensity": 1}
    regular: ClassVar[bool] = True
    pathwise: ClassVar[tuple[str, ...]] = ("sigma", "eta_up", "eta_down")

    sigma: Numbers = _sigma()
    intensity: Numbers = intensity_parameter()
    p_up: Numbers = parameter(Probability, "Weights of the up jumps", vector=True)
    eta_up: Numbers = parameter(Above(1), "Rates of the up jumps", vector=True, typical=10.0)
    p_down: Numbers = parameter(Probability, "Weights of the down jumps", vector=True)
    eta_down: Numbers = parameter(Positive, "Rates of the down jumps", vector=True, typical=5.0)

    def check_shapes(self) -> None:
        super().check_shapes()
        for side in ("up", "down"):
            weights, rates = (getattr(self, f"{name}_{side}").shape for name in ("p", "eta"))
            if not weights or weights[-1:] != rates[-1:]:
                raise ValueError(
                    f"HyperExponential has p_{side} of shape {weights} and eta_{side} of shape"
                    f" {rates}, but they must be lists of one length"
                )

    def rules(self) -> Iterator[Rule]:
        total = self.p_up.sum(-1) + self.p_down.sum(-1)
        yield Rule(["p_up", "p_down"], abs(total - 1) < 1e-6, "the weights must sum to 1")

    def exponent(self, s: Array) -> Array:
        ups, downs = (
            zip(self.p_up, self.eta_up, strict=True),
            zip(self.p_down, self.eta_down, strict=True),
        )
        up = sum(p * cx.reciprocal(eta - s) for p, eta in ups)
        down = sum(p * cx.reciprocal(eta + s) for p, eta in downs)
        return self.sigma**2 / 2 * s**2 + self.intensity * s * (up - down)

    def strip(self, maturity: Numeric) -> Strip:
        return -jnp.min(self.eta_down, initial=jnp.inf), jnp.min(self.eta_up, initial=jnp.inf)

    def levy_density(self, x: Numeric) -> Array:
        x = jnp.asarray(x, dtype=float)
        size = abs(x)[..., None]
        up = jnp.sum(self.p_up * self.eta_up * jnp.exp(-self.eta_up * size), -1)
        down = jnp.sum(self.p_down * self.eta_down * jnp.exp(-self.eta_down * size), -1)
        return self.intensity * jnp.where(x >= 0, up, down)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        def exponential(key: Array) -> Array:
            return draws.exponentials(key, (tick.size,))

        expected = self.intensity * jnp.append(self.p_up, self.p_down)
        rates, jump, log_weight = (
            jnp.append(self.eta_up, -self.eta_down),
            jnp.zeros(()),
            jnp.zeros(()),
        )
        for n, rate in enumerate(rates):
            own = random.fold_in(key, n + 1)
            jumps = tick.jumps(random.fold_in(own, 0), expected[n] * tick.dt, len(rates))
            outward = crowding(tick, expected[n] * tick.dt, jumps.number)
            jump += (draws.compound(own, jumps.number, exponential) + outward) / rate
            log_weight += jumps.log_weight
        return (), with_diffusion(key, tick, self.martingale_drift(), self.sigma, jump, log_weight)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """Two rates on each side. Start from an instance for any other number."""

        def split(kou: Kou) -> tuple[Numeric, ...]:
            up = [0.2 * kou.p_up, 0.8 * kou.p_up], [0.5 + 0.5 * kou.eta_up, 2 * kou.eta_up]
            p_down = 1 - kou.p_up
            down = [0.2 * p_down, 0.8 * p_down], [0.5 * kou.eta_down, 2 * kou.eta_down]
            return kou.sigma, kou.intensity, *up, *down

        return [cls(*split(kou)) for kou in Kou.starts(level)]
