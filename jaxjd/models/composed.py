"""Models built from other models."""

import functools
import operator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import NonNegative
from jaxjd._core.records import Numeric, Record, nested, parameter
from jaxjd._numerics import riccati
from jaxjd.models.base import ExplodingModel, Level, Model, Strip, compiled
from jaxjd.models.jump_diffusion import Kou
from jaxjd.models.stochastic_volatility import Heston
from jaxjd.models.subordinated import NIG


def _as_parts(parts: Any, name: str) -> tuple[Model, ...]:
    if not isinstance(parts, list | tuple) or not all(isinstance(part, Model) for part in parts):
        raise TypeError(f"{name} must be a list of models, as in Sum([Heston(...), Kou(...)])")
    if not parts:
        raise ValueError(f"{name} is empty, but it must hold at least one model")
    return tuple(parts)


class Sum(Model):
    """The sum of independent log returns."""

    parts: tuple[Model, ...] = nested(_as_parts)

    @property
    def regular(self) -> bool:  # type: ignore[override]
        return all(part.regular for part in self.parts)

    @property
    def is_levy(self) -> bool:
        return all(part.is_levy for part in self.parts)

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return _total(part.log_mgf(s, maturity) for part in self.parts)

    def strip(self, maturity: Numeric) -> Strip:
        lowers, uppers = zip(*(part.strip(maturity) for part in self.parts), strict=True)
        return functools.reduce(jnp.maximum, lowers), functools.reduce(jnp.minimum, uppers)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return functools.reduce(operator.and_, (p.has_moment(s, maturity) for p in self.parts))

    def ripple(self, s: Array, maturity: Array) -> tuple[Array, Array]:
        terms, moduli = zip(*(part.ripple(s, maturity) for part in self.parts), strict=True)
        return _total(terms), _total(moduli)

    def envelope(self, s: Array, maturity: Array) -> Array:
        return _total(part.envelope(s, maturity) for part in self.parts)

    def levy_density(self, x: Numeric) -> Array:
        return _total(part.levy_density(x) for part in self.parts)

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        """Heston with Kou's jumps. Start from an instance for any other parts."""
        (heston,) = Heston.starts(level.share(0.7))
        return [cls((heston, kou)) for kou in Kou.starts(level.share(0.3))[:2]]


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


class CIR(Record):
    """A clock that runs at the rate v, where dv = kappa (theta - v) dt + xi √v dW."""

    v0: Numeric = parameter(NonNegative, "Rate of the clock today", typical=1.0)
    kappa: Numeric = parameter(NonNegative, "Speed of mean reversion", typical=2.0)
    theta: Numeric = parameter(NonNegative, "Long-run rate", typical=1.0)
    xi: Numeric = parameter(NonNegative, "Volatility of the rate", typical=1.0)

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        """log E[exp(s ∫v dt)]."""
        loading, integral = riccati.solve(self.xi**2 / 2, self.kappa, s, maturity)
        return self.v0 * loading + self.kappa * self.theta * integral

    def has_moment(self, s: Array, maturity: Array) -> Array:
        """Whether E[exp(s ∫v dt)] is finite, for real s."""
        return riccati.is_finite(self.xi**2 / 2, self.kappa, s, maturity)


def as_levy(base: Any, name: str) -> Model:
    if not (isinstance(base, Model) and base.is_levy):
        raise TypeError(f"{name} must be a Lévy model, such as Kou or NIG, not {base!r}")
    return base


def _as_clock(clock: Any, name: str) -> CIR:
    if not isinstance(clock, CIR):
        raise TypeError(f"{name} must be CIR(v0, kappa, theta, xi), not {clock!r}")
    return clock


class TimeChanged(ExplodingModel):
    """A Lévy model on an independent square-root clock (Carr, Geman, Madan and Yor 2003)."""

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
    def starts(cls, level: Level) -> list[Self]:
        """NIG on the clock. Start from an instance for any other base."""
        clock = CIR(level.short / level.variance, 3.0, level.long / level.variance, 1.5)
        return [cls(base, clock) for base in NIG.starts(level)]
