"""Heston's model with a rough variance."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import gammaln

from jaxjd._core.domains import Between, NonNegative
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import draws, fractional, riccati
from jaxjd._numerics.elementary import root
from jaxjd.models.base import compiled
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.steps import Move, State, Tick
from jaxjd.models.summary import SmileSummary

_CHECKING_NODES, _NODES, _MOST_NODES = 16, 20, 30
_LOG_STEP = 1.2


def _rates() -> np.ndarray:
    """Of the exponentials that sum to K."""
    return np.append(0, 1e-3 * np.exp(_LOG_STEP * np.arange(23)))


class RoughHeston(ExplodingModel):
    """V = v0 + K * (kappa (theta - V) dt + xi √V dW), with K(t) = t^(hurst - 1/2) / Γ(hurst + 1/2).

    log M = kappa theta ∫h + v0 ∫D^α h, where h solves Heston's Riccati equation with a derivative of
    order α = hurst + 1/2 (El Euch and Rosenbaum 2019). Its `strip` errs on the narrow side.

    Args:
        v0, kappa, theta, xi, rho: As for `Heston`, which it is at `hurst=0.5`.
        hurst: The roughness of the variance, from 0.01 to 0.5.

    Example:
        >>> model = jd.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.65, hurst=0.1)
        >>> round(float(jd.price(model, jd.European(100, 1.0), jd.Market(100))), 3)
        7.642
    """

    variance_powers: ClassVar[dict[str, float]] = {"v0": 1, "theta": 1}
    regular: ClassVar[bool] = True
    precision: ClassVar[float | None] = 1e-8

    v0: Numbers = parameter(NonNegative, "Variance today", typical=0.04)
    kappa: Numbers = parameter(NonNegative, "Speed of mean reversion", typical=0.5)
    theta: Numbers = parameter(NonNegative, "Long-run variance", typical=0.05)
    xi: Numbers = parameter(NonNegative, "Volatility of variance", typical=0.3)
    rho: Numbers = parameter(Between(-1, 1), "Correlation of price and variance", typical=-0.6)
    hurst: Numbers = parameter(Between(0.01, 0.5), "Roughness; 0.5 is Heston", typical=0.1)

    def _coefficients(self, s: Array, maturity: Array) -> tuple[Array, Array, Array]:
        """Of the equation on a clock that ends at 1."""
        unit = maturity ** (self.hurst + 0.5)
        return (
            unit * self.xi**2 / 2,
            unit * (self.kappa - self.rho * self.xi * s),
            unit * s * (s - 1) / 2,
        )

    def _combined(self, maturity: Array, loading: Array, flow: Array) -> Array:
        return (
            maturity * self.kappa * self.theta * loading
            + maturity ** (0.5 - self.hurst) * self.v0 * flow
        )

    def _solved(self, s: Array, maturity: Array, nodes: int) -> Array:
        alpha, longest = self.hurst + 0.5, maturity.max()
        # How sharply h rises at the frequencies that matter.
        frequency = (
            3
            * self.xi
            / jnp.sqrt(
                longest * (self.v0 + self.theta * self.kappa * longest / (1 + self.kappa * longest))
                + 1e-8
            )
        )
        stretch = lax.stop_gradient(jnp.clip((self.kappa + frequency) * longest**alpha, 0.3, 1e3))
        rule = fractional.collocation(alpha, stretch, nodes)
        return self._combined(
            maturity, *fractional.solve(*self._coefficients(s, maturity), alpha, rule)
        )

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self._solved(s, maturity, _NODES)

    @compiled
    def rougher_log_mgf(self, s: Array, maturity: Array) -> Array:
        return self._solved(s, maturity, _CHECKING_NODES)

    @compiled
    def finer_log_mgf(self, s: Array, maturity: Array) -> Array:
        return self._solved(s, maturity, _MOST_NODES)

    def envelope(self, s: Array, maturity: Array) -> Array:
        """From the first guess at h, which is enough to plan a contour."""
        alpha, (points, weights) = self.hurst + 0.5, np.polynomial.legendre.leggauss(4)
        t, order = (1 + points) / 2, jnp.maximum(1 - alpha, 1e-3)
        times = jnp.concatenate([t, 1 - t ** (1 / order)])
        h = fractional.first_guess(*self._coefficients(s, maturity), alpha, times**alpha)
        flow = h[..., 4:] @ weights / 2 * jnp.exp(-gammaln(2 - alpha))  # ∫F(h) = I^(1 - α) h.
        value = self._combined(maturity, h[..., :4] @ weights / 2, flow)
        return lax.complex(value.real * jnp.where(value.real < 0, 0.8, 1.2), value.imag)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        """h explodes sooner than the ordinary equation's, and this leaves a margin beyond that."""
        return riccati.is_finite(
            *self._coefficients(s, maturity), jnp.asarray(4.2 - 6 * self.hurst)
        )

    def initial_state(self) -> State:
        """K is a sum of exponentials, and each has a factor (Abi Jaber 2019)."""
        return (jnp.zeros(()),) * len(_rates())

    def _weights(self) -> Array:
        order, rates = 0.5 - self.hurst + 1e-12, _rates()
        scale = jnp.sin(jnp.pi * order) / jnp.pi * _LOG_STEP
        return scale * jnp.append(
            rates[1] ** order / jnp.expm1(_LOG_STEP * order), rates[1:] ** order
        )

    def variances(self, state: State) -> State:
        slow = sum(
            w * x for w, x, rate in zip(self._weights(), state, _rates(), strict=True) if rate < 30
        )
        return (jnp.maximum(self.v0 + slow, 0),)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """The step's integrated variance is inverse Gaussian (Abi Jaber and Attal 2025)."""
        (first, second), dt, weights = random.split(key), tick.dt, self._weights()
        spent = _rates() * dt + 1e-30
        mean_fade = -jnp.expm1(-spent) / spent
        echo = dt * weights @ jnp.where(spent < 1e-4, 0.5 - spent / 6, (1 - mean_fade) / spent)
        known = dt * (
            self.v0 + (weights * mean_fade) @ jnp.stack(state) + echo * self.kappa * self.theta
        )
        mean, noise = (
            jnp.maximum(known / (1 + echo * self.kappa), 1e-20),
            echo * self.xi / (1 + echo * self.kappa) + 1e-9,
        )
        variance = draws.inverse_gaussian(first, mean, mean * noise**2, tick.size)
        shock = (variance - mean) / noise
        push = self.kappa * (self.theta * dt - variance) + self.xi * shock
        own = root((1 - self.rho**2) * variance) * tick.normal(second)
        moved = jnp.exp(-spent)[:, None] * jnp.stack(state) + mean_fade[:, None] * push
        return tuple(moved), Move(self.rho * shock + own - variance / 2, variance, 0.0)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        return [cls(level.short, 1.0, level.long, 2 * level.variance**0.5, 0.6 * level.skew, 0.2)]
