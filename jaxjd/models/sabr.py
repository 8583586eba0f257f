"""The SABR model, and the formula in which it is quoted."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.domains import Between, NonNegative, Positive
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.records import Record, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics.elementary import root
from jaxjd.market.market import Market
from jaxjd.models.levered import Extent, Levered, Moment, stepped
from jaxjd.models.steps import LognormalVolatility, Move, State, Tick
from jaxjd.models.summary import SmileSummary

_ABSORBED = -25.0  # A log price under this stays put.


class _Quoted(Record):
    strike: Numbers = parameter(Positive)
    maturity: Numbers = parameter(NonNegative)


class SABR(Levered):
    """dF = σ F^beta dW and dσ = nu σ dZ, absorbed at 0 (Hagan, Kumar, Lesniewski and Woodward 2002).

    F is the forward to the option's maturity. Prices come from a grid, so they hold where
    `hagan_vol` does not: at long maturities, at low strikes and for a large `nu`.

    Args:
        alpha: σ today. The volatility per √year is σ F^(beta - 1), so this has the spot's units.
        beta: From 0, a normal model, to 1, a lognormal one.
        nu: The volatility of σ.
        rho: The correlation of W and Z.

    Example:
        >>> model = jd.SABR(alpha=0.2, beta=1.0, nu=1.0, rho=-0.75)
        >>> round(float(jd.price(model, jd.European(100, 1.0), jd.Market(100))), 2)
        7.71
    """

    variance_powers: ClassVar[dict[str, float]] = {"alpha": 0.5}

    alpha: Numbers = parameter(Positive, "Scale today: the volatility is alpha F^(beta - 1)")
    beta: Numbers = parameter(Between(0, 1), "Elasticity", typical=0.5)
    nu: Numbers = parameter(NonNegative, "Volatility of volatility", typical=1.0)
    rho: Numbers = parameter(Between(-1, 1), "Correlation of price and volatility", typical=-0.5)

    @standard_promotion
    def hagan_vol(self, strike: Numeric, maturity: Numeric, market: Market) -> Array:
        """Black's volatility by the paper's formula, an expansion for short maturities.

        Args:
            strike: In the spot's currency.
            maturity: In years. It broadcasts against the strike.
            market: It gives the forward.

        Returns:
            Volatilities per √year.

        Example:
            >>> round(float(jd.SABR(0.2, 1.0, 1.0, -0.75).hagan_vol(100, 1.0, jd.Market(100))), 4)
            0.1951
        """
        quoted, b, nu, rho = _Quoted(strike, maturity), 1 - self.beta, self.nu, self.rho
        forward = market.forward(quoted.maturity)
        k, vol = (
            jnp.log(forward / quoted.strike),
            self.alpha * (forward * quoted.strike) ** (-b / 2),
        )
        in_time = (
            (b * vol) ** 2 / 24 + rho * self.beta * nu * vol / 4 + (2 - 3 * rho**2) * nu**2 / 24
        )
        in_strike = 1 + (b * k) ** 2 / 24 + (b * k) ** 4 / 1920
        return vol / in_strike * _z_over_x(nu * k / vol, rho) * (1 + in_time * quoted.maturity)

    def variance_pieces(self) -> LognormalVolatility:
        return LognormalVolatility(self.alpha, self.nu, self.rho)

    def squared_leverage(self, prices: Array, moment: Moment) -> Array:
        return (prices * jnp.exp(moment.growth)) ** (2 * self.beta - 2)

    def extent(self, market: Market, maturity: Array, chance: Floats) -> Extent:
        """For short times a move of y is arcsinh(nu y / vol) / nu deviations away, where beta is 1."""
        model, forward, years = lax.stop_gradient((self, market.forward(maturity).min(), maturity))
        spread, b = (
            model.alpha * forward ** (model.beta - 1) * jnp.sqrt(years),
            1 - model.beta + 1e-6,
        )
        angle, deviations = model.nu * jnp.sqrt(years) + 1e-6, jnp.sqrt(-2 * jnp.log(chance))
        far = spread * jnp.expm1(angle * deviations) / angle + spread**2 / 2
        fall, rise = -jnp.log(jnp.maximum(1 - b * far, 1e-9)) / b, jnp.log1p(b * far) / b
        return Extent(*map(stepped, (spread, fall, rise)))

    def initial_state(self) -> State:
        """X itself, and σ²."""
        return jnp.zeros(()), self.alpha**2

    def variances(self, state: State) -> State:
        return state[1:]

    def pace(self) -> Floats:
        return 32 + 16 * self.nu**2

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """σ moves exactly. The log price takes Euler's step, which keeps the forward."""
        (x, v), (first, second), rho = state, random.split(key), self.rho
        z, spread = tick.normal(first, 1), self.nu * root(tick.dt)
        later, is_alive = v * jnp.exp(2 * spread * z - spread**2), x > _ABSORBED
        price = tick.forward * jnp.exp(jnp.maximum(x, _ABSORBED))
        squares = is_alive * self.squared_leverage(price, Moment.of(tick)) * tick.dt
        shared, own = squares * v, (1 - rho**2) * squares * (v + later) / 2
        move = (
            rho * root(shared) * z + root(own) * tick.normal(second) - (rho**2 * shared + own) / 2
        )
        move, variance = jnp.maximum(move, 2 * _ABSORBED), rho**2 * shared + own
        skew = 2 * variance * (rho * spread * root(variance) + (self.beta - 1) * variance)
        return (x + move, later), Move(move, variance, 0.0, skew)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(level.variance**0.5 * level.spot**0.3, 0.7, 1.0, 0.5 * level.skew)]


def _z_over_x(z: Array, rho: Array) -> Array:
    """z / x(z), for x = log((√(1 - 2ρz + z²) + z - ρ) / (1 - ρ)), which is odd in z and ρ together."""
    is_small, sign = abs(z) < 1e-4, jnp.where(z < 0, -1, 1)
    far, r = jnp.where(is_small, 1, sign * z), sign * rho
    x = jnp.log1p(2 * far / (jnp.sqrt(1 - 2 * r * far + far**2) + 1 - far))
    return jnp.where(is_small, 1 - rho * z / 2 + (2 - 3 * rho**2) * z**2 / 12, far / x)
