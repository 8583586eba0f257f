"""Black-Scholes Americans that each have their own volatility, and so their own exercise boundary.

It solves the equation of `boundary_integral` with few nodes and a fixed number of steps, for a block
of puts at once. So a price is smooth in its inputs, and two small programs serve every account.
Arrays have the puts along their last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.types import Floats
from jaxjd._numerics import elementary, normal
from jaxjd._numerics.fusion import materialize, pairwise_sum

PUTS, SPOTS = 64, 16
"""The size of a block."""
_NODES, _STEPS = 12, 14


class Puts(NamedTuple):
    """Of strike 1."""

    sigma: Floats
    rate: Floats
    dividend: Floats
    maturity: Floats
    is_american: Floats

    @property
    def is_early(self) -> Array:
        """Whether each is exercised all the way down from some price."""
        gains = (self.rate > 0) | ((self.rate == 0) & (self.dividend < 0))
        return jnp.logical_and(self.is_american, gains)

    @property
    def limit(self) -> Array:
        """The log of the boundary just before expiry."""
        is_lower = (self.dividend > self.rate) & (self.rate > 0)
        return elementary.log(jnp.where(is_lower, self.rate / self.dividend, 1.0))


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of a time, and their weights: Gauss's rule in θ, where the share is sin²θ.

    That removes the square roots at both ends. A last point is the whole time, for the European.
    """
    points, weights = np.polynomial.legendre.leggauss(count - 1)
    angle = (1 + points) * np.pi / 4
    return np.append(np.sin(angle) ** 2, 1), np.append(np.sin(2 * angle) * weights * np.pi / 4, 0)


_CHEBYSHEV = -np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
_TIMES = ((1 + _CHEBYSHEV[1:]) / 2) ** 2


def _interpolation(times: np.ndarray) -> np.ndarray:
    """The matrix from values at the nodes to those at `times`, by a polynomial in √time that starts at 0."""
    vander = np.polynomial.chebyshev.chebvander
    to_series = np.linalg.inv(vander(_CHEBYSHEV, _NODES))
    return (vander(2 * np.sqrt(times) - 1, _NODES) @ to_series)[..., 1:]


class _Flows(NamedTuple):
    """The terms of the integrals over the time ahead, with a point on each place of the first axis."""

    vol: Array
    drift: Array
    cash: Array
    asset: Array


def _flows(puts: Puts, time: Array, shares: np.ndarray, weights: np.ndarray) -> _Flows:
    shares, weights = shares[:, None, None], weights[:, None, None]
    ahead, width = time * shares, time * weights * puts.is_early
    cash, asset = (
        jnp.exp(-r * ahead) * (r * width + (weights == 0)) for r in (puts.rate, puts.dividend)
    )
    vol = jnp.sqrt(ahead) * puts.sigma
    return materialize(_Flows(vol, vol**2 / 2 + (puts.rate - puts.dividend) * ahead, cash, asset))


def _log_boundary(puts: Puts, depth: Array, times: np.ndarray) -> Array:
    """At shares `times` of the maturity. With no time left it is the strike, as the European needs."""
    matrix, squares = _interpolation(times), materialize(depth**2)
    squared = sum(matrix[..., n, None] * squares[n] for n in range(_NODES))
    level = materialize(puts.limit) - jnp.sqrt(jnp.maximum(squared, 0))
    return materialize(jnp.where(times[..., None] > 0, level, 0))


@cached_jit
def solve(puts: Puts) -> Array:
    """How far each log boundary lies under its limit at the nodes, by iterating on value matching."""
    shares, weights = _rule(16)
    time, limit = _TIMES[:, None] * jnp.asarray(puts.maturity), materialize(puts.limit)
    flows = _flows(puts, time, shares, weights)

    def improve(_: int, depth: Array) -> Array:
        earlier = _log_boundary(puts, depth, (1 - shares[:, None]) * _TIMES)
        d = materialize((limit - depth - earlier + flows.drift) / flows.vol)
        paid = pairwise_sum(materialize(flows.cash * normal.cdf(d - flows.vol)))
        received = pairwise_sum(materialize(flows.asset * normal.cdf(d)))
        # Where both vanish, as at a tiny volatility, the boundary stays at its limit.
        ratio = (paid + 1e-280 * jnp.exp(limit)) / (jnp.maximum(received, 0) + 1e-280)
        return jnp.maximum(limit - elementary.log(ratio), 0)

    reach = puts.sigma * jnp.sqrt(time)
    drift = abs(puts.rate - puts.dividend) * time
    return lax.fori_loop(0, _STEPS, improve, reach**2 / (reach + 2 * drift))


@cached_jit
def values(puts: Puts, depth: Floats, x: Floats) -> Array:
    """At the log spots x, with a row for each: the European, and the integral of what exercise earns."""
    (shares, weights), depth, x = _rule(32), jnp.asarray(depth), jnp.asarray(x)
    flows = _flows(puts, jnp.asarray(puts.maturity), shares, weights)
    boundary = _log_boundary(puts, depth, 1 - shares[:, None])
    d, spot = materialize(((x - boundary + flows.drift) / flows.vol, jnp.exp(x)))
    earned = flows.cash * normal.cdf(flows.vol - d) - flows.asset * spot * normal.cdf(-d)
    held = pairwise_sum(materialize(earned))
    is_exercised = (x <= puts.limit - depth[-1]) | (held < 1 - spot)
    return jnp.where(puts.is_early & is_exercised, 1 - spot, held)
