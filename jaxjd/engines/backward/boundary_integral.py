"""Americans under Black-Scholes, from the integral equation of their exercise boundary.

It follows Andersen, Lake and Offengenden (2016). The boundary of a put of strike 1 serves every
strike and maturity, and a call is a put with the spot and strike, and the rate and yield, exchanged.
Many boundaries are solved at once, along the last axis of every array.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxjd._numerics import elementary, normal
from jaxjd._numerics.fusion import add_up, materialize, pairwise_sum
from jaxjd._numerics.quadrature import tanh_sinh


class Puts(NamedTuple):
    """Of strike 1."""

    sigma: Float[Array, " puts"]
    rate: Float[Array, " puts"]
    dividend: Float[Array, " puts"]
    is_american: Bool[Array, " puts"]

    @property
    def is_early(self) -> Array:
        """Whether each is exercised all the way down from some price."""
        gains = (self.rate > 0) | ((self.rate == 0) & (self.dividend < 0))
        return jnp.logical_and(self.is_american, gains)

    @property
    def limit(self) -> Array:
        """The log of the boundary just before expiry."""
        is_lower = (self.dividend > self.rate) & (self.rate > 0)
        return elementary.log(
            jnp.where(is_lower, self.rate / jnp.where(is_lower, self.dividend, 1), 1.0)
        )


class TimeRule(NamedTuple):
    """A quadrature over the time ahead, in shares of it. Its length is a power of 2.

    The last point is the whole time, and stands for the European option. It has no weight.
    """

    ahead: Float[Array, "points times puts"]
    left: Float[Array, "points times puts"]
    """1 - ahead, with all its digits."""
    weight: Float[Array, "points times puts"]

    @classmethod
    def of(cls, *fields: np.ndarray) -> "TimeRule":
        ends = zip(fields, (1.0, 0.0, 0.0), strict=True)
        return cls._make(np.append(x, end)[:, None, None] for x, end in ends)

    def cut_at(self, share: Array) -> "TimeRule":
        """The rule on each side of `share`. The first side's last point is left with nothing to add."""
        before = share * self.ahead, 1 - share + share * self.left, share * self.weight
        after = share + (1 - share) * self.ahead, (1 - share) * self.left, (1 - share) * self.weight
        return TimeRule(*map(jnp.concatenate, zip(before, after, strict=True)))


def _gauss(count: int) -> TimeRule:
    """Gauss's rule in θ, where the share is sin²θ. That removes the square roots at both ends."""
    points, weights = np.polynomial.legendre.leggauss(count)
    angle = (1 + points) * np.pi / 4
    return TimeRule.of(
        np.sin(angle) ** 2, np.cos(angle) ** 2, np.sin(2 * angle) * weights * np.pi / 4
    )


class Resolution(NamedTuple):
    nodes: int
    """In time, on the boundary."""
    solving: TimeRule
    pricing: TimeRule
    most_steps: int
    settled: float
    """The change in the log boundary at which the steps stop."""


_TANH_SINH = TimeRule.of(*tanh_sinh(63))
FINE = Resolution(36, _TANH_SINH, _TANH_SINH, 400, 2e-10)
"""For one boundary that serves many options, to 1e-7 of the strike at any volatility."""
QUICK = Resolution(12, _gauss(15), _gauss(31), 14, 0.0)
"""For a boundary of each option's own. With a fixed number of steps, a price is smooth in its inputs."""


class Boundary(NamedTuple):
    """log B(τ) = limit - √H, where H is a Chebyshev series in asinh √(τ / scale)."""

    limit: Float[Array, " puts"]
    scale: Float[Array, " puts"]
    span: Float[Array, " puts"]
    series: Float[Array, "terms puts"]
    unsettled: Float[Array, " puts"]
    """The error that more steps would remove."""

    def place(self, time: Array) -> Array:
        """Where a time to expiry lies, from -1 to 1."""
        return materialize(2 * _arcsinh_of_root(time / self.scale) / self.span - 1)

    def at_place(self, x: Array) -> Array:
        current, before = jnp.zeros_like(x), jnp.zeros_like(x)
        for coefficient in self.series[:0:-1]:  # Clenshaw's recurrence.
            current, before = coefficient + 2 * x * current - before, current
        squared = self.series[0] + x * current - before
        return materialize(self.limit - jnp.sqrt(jnp.maximum(squared, 1e-40)))


def _arcsinh_of_root(x: Array) -> Array:
    """It vectorises, and has a slope of 0 at 0, where the European's point lies."""
    root = jnp.sqrt(jnp.maximum(x, 1e-300))
    return elementary.log(root + jnp.sqrt(1 + x))


class _Flows(NamedTuple):
    """The terms of the integrals over the time ahead, with the rule's points along the first axis."""

    vol: Array
    drift: Array
    cash: Array
    asset: Array
    place: Array
    is_european: np.ndarray

    @classmethod
    def of(cls, puts: Puts, boundary: Boundary, time: Array, rule: TimeRule) -> "_Flows":
        ahead, width = time * rule.ahead, time * rule.weight * puts.is_early
        is_european = (np.arange(len(ahead)) == len(ahead) - 1)[:, None, None]
        cash, asset = (
            jnp.exp(-r * ahead) * (r * width + is_european) for r in (puts.rate, puts.dividend)
        )
        vol = jnp.sqrt(ahead) * puts.sigma
        drift = vol**2 / 2 + (puts.rate - puts.dividend) * ahead
        stored = materialize((vol, drift, cash, asset))
        return cls._make((*stored, boundary.place(time * rule.left), is_european))

    def d_plus(self, x: Array, boundary: Boundary) -> Array:
        """Black and Scholes's, from the log spot x to the boundary, or to the European's strike."""
        level = jnp.where(self.is_european, 0, boundary.at_place(self.place))
        return materialize((x - level + self.drift) / self.vol)


def solve(
    puts: Puts, shortest: Float[Array, " puts"], longest: Float[Array, " puts"], at: Resolution
) -> Boundary:
    """The boundaries for maturities in that range, by iterating on value matching."""
    (sigma, rate, dividend, _), limit = puts, materialize(puts.limit)
    # The boundary moves most before the drift overtakes the diffusion, so the nodes crowd there.
    turn = (sigma / (abs(rate - dividend) + sigma**2)) ** 2
    scale = lax.stop_gradient(jnp.maximum(jnp.minimum(shortest, turn) / 20, 1e-9 * longest))
    span = materialize(_arcsinh_of_root(lax.stop_gradient(longest) / scale))
    nodes = -np.cos(np.pi * np.arange(at.nodes + 1) / at.nodes)
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, at.nodes))
    time = materialize(scale * jnp.sinh(span * (1 + nodes[1:, None]) / 2) ** 2)
    blank = Boundary(limit, scale, span, jnp.zeros((len(nodes), len(limit))), 0 * limit)
    flows = _Flows.of(puts, blank, time, at.solving)

    def through(depth: Array) -> Boundary:
        """From how far it lies under its limit at the nodes. At expiry that is 0."""
        squares = materialize(depth**2)
        series = add_up(to_series[:, n + 1, None] * squares[n] for n in range(at.nodes))
        return blank._replace(series=materialize(series))

    def improve(last: _Iterate) -> _Iterate:
        d = flows.d_plus(limit - last.depth, through(last.depth))
        paid = pairwise_sum(materialize(flows.cash * normal.cdf(d - flows.vol)))
        received = pairwise_sum(materialize(flows.asset * normal.cdf(d)))
        # Where both vanish, as at a tiny volatility, the boundary stays at its limit.
        # A smaller floor would overflow in a second derivative.
        ratio = (paid + 1e-70 * jnp.exp(limit)) / (jnp.maximum(received, 0) + 1e-70)
        depth = materialize(jnp.maximum(limit - elementary.log(ratio), 1e-18))
        change = lax.stop_gradient(abs(depth - last.depth)).max(0)
        return _Iterate(last.steps + 1, depth, change, last.change)

    reach, one = sigma * jnp.sqrt(time), jnp.ones_like(limit)
    guess = reach**2 / (reach + 2 * abs(rate - dividend) * time)
    found = lax.while_loop(
        lambda last: (last.steps < at.most_steps) & (last.change > at.settled).any(),
        improve,
        _Iterate(jnp.zeros((), int), guess, one, one),
    )
    # The changes fall geometrically, so what is left is the rest of that series.
    left = found.change / jnp.maximum(1 - found.change / (found.change_before + 1e-300), 0.02)
    return through(found.depth)._replace(unsettled=left)


class _Iterate(NamedTuple):
    steps: Array
    depth: Float[Array, "nodes puts"]
    change: Float[Array, " puts"]
    change_before: Float[Array, " puts"]


def earnings(
    puts: Puts,
    boundary: Boundary,
    x: Float[Array, "spots puts"],
    maturity: Float[Array, "#spots puts"],
    rule: TimeRule,
) -> Float[Array, "points spots puts"]:
    """The interest on the strike less the yield, while the put is exercised. The last is the European.

    Their sum is the value of holding on, at log spots x.
    """
    flows = _Flows.of(puts, boundary, maturity, rule)
    d, spot = flows.d_plus(x, boundary), materialize(jnp.exp(x))
    return materialize(flows.cash * normal.cdf(flows.vol - d) - flows.asset * spot * normal.cdf(-d))
