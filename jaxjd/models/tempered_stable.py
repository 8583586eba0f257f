"""Lévy processes with a power law of small jumps and exponential tails."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.scipy.special import gammaln

from jaxjd._core.domains import Above, Below, NonNegative, Positive
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.elementary import root
from jaxjd.models.base import Strip
from jaxjd.models.levy import LevyModel
from jaxjd.models.steps import Move, State, Tick, with_diffusion
from jaxjd.models.summary import SmileSummary
from jaxjd.models.tempered_draws import draw_side


class TemperedStable(LevyModel):
    """Lévy density c exp(-eta |x|) / |x|^(1 + alpha) on each side (Cont and Tankov 2004).

    Args:
        c_up, c_down: The activity of jumps, per year.
        eta_up, eta_down: The tails' rates of decay in the log jump. `eta_up` is above 1.
        alpha_up, alpha_down: The stability indices, below 2.

    Example:
        >>> round(float(jd.TemperedStable(0.4, 12.0, 0.4, 0.1, 4.0, 1.2).log_mgf(2, 1.0).real), 4)
        0.04
    """

    variance_powers: ClassVar[dict[str, float]] = {"c_up": 1, "c_down": 1}
    regular: ClassVar[bool] = True

    c_up: Numbers = parameter(NonNegative, "Activity of up jumps", typical=0.5)
    eta_up: Numbers = parameter(Above(1), "Decay rate of up jumps", typical=10.0)
    alpha_up: Numbers = parameter(Below(2), "Stability index of up jumps", typical=0.7)
    c_down: Numbers = parameter(NonNegative, "Activity of down jumps", typical=0.5)
    eta_down: Numbers = parameter(Positive, "Decay rate of down jumps", typical=5.0)
    alpha_down: Numbers = parameter(Below(2), "Stability index of down jumps", typical=0.7)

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

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """Small jumps become a Brownian motion of equal variance (Asmussen and Rosiński 2001)."""
        up = draw_side(random.fold_in(key, 1), tick, 1, self.c_up, self.eta_up, self.alpha_up)
        down = draw_side(
            random.fold_in(key, 2), tick, -1, self.c_down, self.eta_down, self.alpha_down
        )
        jump, variance, compensator, log_weight = jax.tree.map(jnp.add, up, down)
        drift = -compensator - variance / 2
        return (), with_diffusion(key, tick, drift, root(variance), jump, log_weight)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(m.C, m.M, m.Y, m.C, m.G, m.Y) for m in CGMY.starts(level)]


def _tempered_side(c: Array, eta: Array, alpha: Array, s: Array) -> Array:
    """c Γ(-α) η^α ((1 - x)^α - 1 + αx) at x = s/η, with the poles at α = 0 and 1 cancelled."""
    x = cx.scale(s, 1 / eta)
    log, low = cx.log1p(-x), alpha < 0.5
    power = jnp.where(low, 1, 1 - x) * log * cx.exprel(jnp.where(low, alpha, alpha - 1) * log)
    size = c * jnp.exp(gammaln(2 - alpha) + alpha * jnp.log(eta))
    return size / jnp.where(low, alpha - 1, alpha) * (power + x)


class CGMY(LevyModel):
    """Lévy density C exp(-M x) / x^(1 + Y) up, with G for M down (Carr, Geman, Madan and Yor 2002).

    Args:
        C: The activity of jumps, per year.
        G, M: The rates of decay of down and up log jumps. `M` is above 1.
        Y: The stability index, below 2.

    Example:
        >>> round(float(jd.CGMY(0.5, 5.0, 10.0, 0.7).log_mgf(2, 1.0).real), 4)
        0.0699
    """

    variance_powers: ClassVar[dict[str, float]] = {"C": 1}
    regular: ClassVar[bool] = True

    C: Numbers = parameter(NonNegative, "Activity of jumps", typical=0.5)
    G: Numbers = parameter(Positive, "Decay rate of down jumps", typical=5.0)
    M: Numbers = parameter(Above(1), "Decay rate of up jumps", typical=10.0)
    Y: Numbers = parameter(Below(2), "Stability index; the weight of small jumps", typical=0.7)

    def as_tempered_stable(self) -> TemperedStable:
        """The same process, with each side's parameters apart."""
        return TemperedStable(self.C, self.M, self.Y, self.C, self.G, self.Y)

    def exponent(self, s: Array) -> Array:
        return self.as_tempered_stable().exponent(s)

    def strip(self, maturity: Numeric) -> Strip:
        return -self.G, self.M

    def levy_density(self, x: Numeric) -> Array:
        return self.as_tempered_stable().levy_density(x)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        return self.as_tempered_stable().step(state, key, tick)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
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
