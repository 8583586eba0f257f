"""Models built from other models."""

import functools
import operator
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.domains import NonNegative, Real
from jaxjd._core.records import Record, nested, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics import riccati
from jaxjd._numerics.fusion import add_up
from jaxjd.models.base import Model, Strip, compiled
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.inversion import InvertedLevy
from jaxjd.models.jump_diffusion import Kou
from jaxjd.models.levy import LevyModel
from jaxjd.models.square_root import pace, variance_step
from jaxjd.models.steps import Move, State, Tick
from jaxjd.models.stochastic_volatility import Heston
from jaxjd.models.subordinated import NIG
from jaxjd.models.summary import SmileSummary


def _as_parts(parts: object, name: str) -> tuple[Model, ...]:
    if not isinstance(parts, list | tuple) or not all(isinstance(part, Model) for part in parts):
        raise TypeError(f"{name} must be a list of models, as in Sum([Heston(...), Kou(...)])")
    if not parts:
        raise ValueError(f"{name} is empty, but it must hold at least one model")
    if local := [type(part).__name__ for part in parts if not part.has_transform]:
        raise TypeError(
            f"{name} holds {local[0]}, whose law depends on the spot, so it cannot be summed"
        )
    return tuple(parts)


class Sum(Model):
    """The sum of independent log returns, as in Kangro, Pärna and Sepp (2004): log M = Σ log M of each.

    Args:
        parts: A list of models.

    Example:
        >>> round(float(jd.Sum([jd.BlackScholes(0.3), jd.BlackScholes(0.4)]).log_mgf(2, 1.0).real), 4)
        0.25
    """

    parts: tuple[Model, ...] = nested(_as_parts)

    @property
    def regular(self) -> bool:  # type: ignore[override]
        return all(part.regular for part in self.parts)

    @property
    def is_levy(self) -> bool:
        return all(part.is_levy for part in self.parts)

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return add_up(part.log_mgf(s, maturity) for part in self.parts)

    def strip(self, maturity: Numeric) -> Strip:
        lowers, uppers = zip(*(part.strip(maturity) for part in self.parts), strict=True)
        return functools.reduce(jnp.maximum, lowers), functools.reduce(jnp.minimum, uppers)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return functools.reduce(operator.and_, (p.has_moment(s, maturity) for p in self.parts))

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        terms, moduli = zip(*(part.ripple(s, maturity) for part in self.parts), strict=True)
        return add_up(terms), add_up(moduli)

    def envelope(self, s: Array, maturity: Array) -> Array:
        return add_up(part.envelope(s, maturity) for part in self.parts)

    def levy_density(self, x: Numeric) -> Array:
        return add_up(part.levy_density(x) for part in self.parts)

    def initial_state(self) -> State:
        return tuple(v for part in self.parts for v in part.initial_state())

    @property
    def precision(self) -> float | None:  # type: ignore[override]
        return max((part.precision or 0.0 for part in self.parts), default=0.0) or None

    def rougher_log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        return add_up(part.rougher_log_mgf(s, maturity) for part in self.parts)

    def finer_log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        return add_up(part.finer_log_mgf(s, maturity) for part in self.parts)

    def variances(self, state: State) -> State:
        return tuple(v for part, own in self._with_states(state) for v in part.variances(own))

    def scaled(self, factor: Floats) -> Model:
        return self.unchecked_replace(parts=tuple(part.scaled(factor) for part in self.parts))

    def _with_states(self, state: State) -> list[tuple[Model, State]]:
        values = iter(state)
        return [(part, tuple(next(values) for _ in part.initial_state())) for part in self.parts]

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        found = [part.transition(s, own, start, end) for part, own in self._with_states(w)]
        return add_up(constant for constant, _ in found), tuple(b for _, own in found for b in own)

    def between(self, s: Array) -> Callable[[Array, Array], Array]:
        if self.is_levy:
            return super().between(s)
        each = [part.between(s) for part in self.parts]
        return lambda start, end: add_up(exponent(start, end) for exponent in each)

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        flags = (
            part.transition_is_finite(s, own, start, end) for part, own in self._with_states(w)
        )
        return functools.reduce(operator.and_, flags)

    @property
    def has_transition(self) -> bool:
        return super().has_transition and all(part.has_transition for part in self.parts)

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        values, errors = zip(
            *(part.variation_log_mgf(z, maturity) for part in self.parts), strict=True
        )
        return add_up(values), add_up(errors)

    @property
    def has_variation(self) -> bool:
        return super().has_variation and all(part.has_variation for part in self.parts)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        # The parts are independent, so only one of them may take the tick's draws.
        ticks = [tick, *[tick._replace(normals=())] * (len(self.parts) - 1)]
        each = zip(self._with_states(state), random.split(key, len(ticks)), ticks, strict=True)
        found = [part.step(own, key, tick) for (part, own), key, tick in each]
        moves = (move for _, move in found)
        return tuple(v for own, _ in found for v in own), functools.reduce(Move.plus, moves)

    def pace(self) -> Floats:
        return functools.reduce(jnp.maximum, (part.pace() for part in self.parts))

    @property
    def has_sampler(self) -> bool:
        return super().has_sampler and all(part.has_sampler for part in self.parts)

    def split_by_smoothness(self) -> tuple[Self, list[Array]]:
        parts, rough = zip(*(part.split_by_smoothness() for part in self.parts), strict=True)
        return self.unchecked_replace(parts=parts), jax.tree.leaves(rough)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """Heston with Kou's jumps. Start from an instance for any other parts."""
        (heston,) = Heston.starts(level.share(0.7))
        return [cls((heston, kou)) for kou in Kou.starts(level.share(0.3))[:2]]


class CIR(Record):
    """A clock whose rate v follows dv = kappa (theta - v) dt + xi √v dW (Cox, Ingersoll, Ross 1985).

    Args:
        v0, theta: The rate today and in the long run. At 1 it keeps calendar time.
        kappa: The speed of mean reversion, per year.
        xi: The volatility of the rate.

    Example:
        >>> round(float(jd.CIR(1.0, 2.0, 1.0, 0.0).log_mgf(2, 1.0).real), 4)
        2.0
    """

    v0: Numbers = parameter(NonNegative, "Rate of the clock today", typical=1.0)
    kappa: Numbers = parameter(NonNegative, "Speed of mean reversion", typical=2.0)
    theta: Numbers = parameter(NonNegative, "Long-run rate", typical=1.0)
    xi: Numbers = parameter(NonNegative, "Volatility of the rate", typical=1.0)

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        """log E[exp(s ∫v dt)]."""
        loading, integral = riccati.solve(self.xi**2 / 2, self.kappa, s, maturity)
        return self.v0 * loading + self.kappa * self.theta * integral

    def has_moment(self, s: Array, maturity: Array) -> Array:
        """Whether E[exp(s ∫v dt)] is finite, for real s."""
        return riccati.is_finite(self.xi**2 / 2, self.kappa, s, maturity)


def as_levy(base: object, name: str) -> Model:
    if not (isinstance(base, Model) and base.is_levy):
        raise TypeError(f"{name} must be a Lévy model, such as Kou or NIG, not {base!r}")
    return base


def _as_clock(clock: object, name: str) -> CIR:
    if not isinstance(clock, CIR):
        raise TypeError(f"{name} must be CIR(v0, kappa, theta, xi), not {clock!r}")
    return clock


class TimeChanged(ExplodingModel):
    """A Lévy model on an independent clock τ (Carr, Geman, Madan and Yor 2003): M(s) = E[exp(ψ(s) τ)].

    Args:
        base: The Lévy model.
        clock: A `CIR`.

    Example:
        >>> model = jd.TimeChanged(jd.NIG(0.2, -0.15, 0.3), jd.CIR(1.2, 2.0, 0.9, 0.8))
        >>> round(float(model.log_mgf(2, 1.0).real), 4)
        0.0432
    """

    base: Model = nested(as_levy)
    clock: CIR = nested(_as_clock)

    @property
    def regular(self) -> bool:  # type: ignore[override]
        return self.base.regular

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.clock.log_mgf(self.base.log_mgf(s, 1.0), maturity)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        year = jnp.ones_like(maturity)
        exponent = self.base.log_mgf(s + 0j, year).real
        return self.base.has_moment(s, year) & self.clock.has_moment(exponent, maturity)

    def initial_state(self) -> State:
        return (self.clock.v0,)

    def scaled(self, factor: Floats) -> Model:
        return self.unchecked_replace(
            clock=self.clock.replace(v0=self.clock.v0 * factor, theta=self.clock.theta * factor)
        )

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        clock, exponent = self.clock, self.base.log_mgf(s, 1.0)
        loading, integral = riccati.solve_from(
            clock.xi**2 / 2, clock.kappa, exponent, w[0], end - start
        )
        return clock.kappa * clock.theta * integral, (loading,)

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        clock, exponent = self.clock, self.base.log_mgf(s + 0j, 1.0).real
        coefficients = riccati.from_value(clock.xi**2 / 2, clock.kappa, exponent, w[0])
        return self.base.has_moment(s, jnp.ones(())) & riccati.is_finite(*coefficients, end - start)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        first, second = random.split(key)
        clock = variance_step(self.clock, tick.normal(first, 1), state[0], tick.dt)
        return (clock.end,), self.base.step((), second, tick._replace(dt=clock.integral))[1]

    def pace(self) -> Floats:
        return pace(self.clock, self.clock.v0)

    @property
    def has_sampler(self) -> bool:
        """A table of a period's law cannot serve a time for each path."""
        return super().has_sampler and self.base.has_sampler and not _has_table(self.base)

    def envelope(self, s: Array, maturity: Array) -> Array:
        if not self.regular:
            return super().envelope(s, maturity)
        # The base's exponent swings within a disc. Take the corner nearest to the clock's poles,
        # which lie on the positive real axis, and keep clear of them.
        year = jnp.ones_like(maturity)
        term, radius = self.base.ripple(s, year)
        centre = self.base.log_mgf(s, year) - term
        height = jnp.maximum(abs(centre.imag) - radius, 0)
        worst = lax.complex(centre.real + radius, jnp.sign(centre.imag) * height)
        clear = self.clock.has_moment(worst.real - 3 * height, maturity)
        return jnp.where(clear, self.clock.log_mgf(worst, maturity), jnp.inf)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """NIG on the clock. Start from an instance for any other base."""
        clock = CIR(level.short / level.variance, 3.0, level.long / level.variance, 1.5)
        return [cls(base, clock) for base in NIG.starts(level)]


def _has_table(model: Record) -> bool:
    return isinstance(model, InvertedLevy) or any(map(_has_table, model.children()))


class Tilted(LevyModel):
    """A Lévy model with its jump measure times exp(tilt x), for families that `esscher` does not know."""

    base: Model = nested(as_levy)
    tilt: Numbers = parameter(Real, "The Esscher parameter")

    def exponent(self, s: Array) -> Array:
        return self.base.log_mgf(s + self.tilt, 1.0) - self.base.log_mgf(self.tilt, 1.0)

    def strip(self, maturity: Numeric) -> Strip:
        lower, upper = self.base.strip(maturity)
        return lower - self.tilt, upper - self.tilt

    def levy_density(self, x: Numeric) -> Array:
        return jnp.exp(self.tilt * jnp.asarray(x)) * self.base.levy_density(x)
