"""A volatility that is a power of the price."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.alerts import in_float32
from jaxjd._core.domains import Between, Positive
from jaxjd._core.pytree import depth, is_own_class
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import draws
from jaxjd._numerics.elementary import root
from jaxjd._numerics.fusion import add_up
from jaxjd._numerics.zeros import change
from jaxjd.market.market import Market, log_growth
from jaxjd.models.levered import PriceDependent
from jaxjd.models.steps import Move, State, Tick
from jaxjd.models.summary import SmileSummary


class CEV(PriceDependent):
    """Constant elasticity of variance: dS = (r - q) S dt + sigma S^beta dW, absorbed at 0 (Cox 1975).

    Its law depends on the spot, so it has no `log_mgf`. `ClosedForm` and `MonteCarlo` price it.

    Args:
        sigma: The volatility per √year is sigma S^(beta - 1), so this has the spot's units.
        beta: From 0, a normal model, to 1, Black-Scholes.

    Example:
        >>> round(float(jd.price(jd.CEV(sigma=2.0, beta=0.5), jd.European(100, 1.0), jd.Market(100))), 3)
        7.969
    """

    variance_powers: ClassVar[dict[str, float]] = {"sigma": 0.5}

    sigma: Numbers = parameter(Positive, "Scale: the volatility is sigma S^(beta - 1)")
    beta: Numbers = parameter(Between(0, 1), "Elasticity", typical=0.5)

    @property
    def keeps_law(self) -> bool:
        names = "local_volatility", "total_variance", "step"
        return is_own_class(type(self).__mro__[depth(type(self), *names)])

    def local_volatility(self, price: Array) -> Array:
        return self.sigma * price ** (self.beta - 1)

    def total_variance(self, market: Market, maturity: Array) -> Array:
        """∫ σ(F_t)² dt along the forwards F_t, whose logarithm is straight between a curve's times."""
        knots = jnp.sort(market.knots)
        times = [
            0 * maturity,
            *(jnp.where(knot < maturity, knot, maturity) for knot in knots),
            maturity,
        ]
        growth = [2 * (self.beta - 1) * log_growth(market, time) for time in times]
        spans = (
            (later - time) * jnp.exp(start) * cx.exprel(end - start + 0j).real
            for time, later, start, end in zip(times, times[1:], growth, growth[1:], strict=False)
        )
        return self.local_volatility(market.spot - market.escrow(0.0, maturity)) ** 2 * add_up(
            spans
        )

    def initial_state(self) -> State:
        """X itself."""
        return (jnp.zeros(()),)

    def variances(self, state: State) -> State:
        return ()

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """Exact: S^(2b) is a squared Bessel process, for b = 1 - beta, which a gamma draw may absorb."""
        (x,), (first, second, third) = state, random.split(key, 3)
        b = lax.stop_gradient(jnp.maximum(1 - self.beta, 1e-4 if in_float32() else 1e-7))
        b, was_alive = b - change(self.beta), x > _ABSORBED
        price = tick.forward * jnp.exp(jnp.where(was_alive, x, 0))
        variance = self.local_volatility(price) ** 2 * tick.dt
        spent = 2 * b**2 * variance * draws.gamma(first, 1 / (2 * b), tick.size)
        one, other = b * root(variance) * jnp.stack([tick.normal(second), tick.normal(third, 1)])
        alive = (spent < 1) & was_alive
        spent = jnp.where(alive, spent, 0)
        growth = 2 * jnp.sqrt(1 - spent) * one + one**2 + other**2 - spent
        end = jnp.where(alive, x + jnp.log1p(growth) / (2 * b), _ABSORBED)
        return (end,), Move(
            jnp.where(alive, end - x, 0),
            jnp.where(alive, variance, 0),
            jnp.where(alive, 0, end - x),
        )

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(level.variance**0.5 * level.spot**0.3, 0.7)]


_ABSORBED = -200.0
