"""Americans under Black-Scholes, from the integral equation of their exercise boundary.

It follows Andersen, Lake and Offengenden (2016). The boundary of a put of strike 1 serves every
strike and maturity, and a call is a put with the spot and strike, and the rate and yield, exchanged.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import normal
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.grouping import in_blocks
from jaxjd._numerics.quadrature import tanh_sinh
from jaxjd.contracts.terms import Vanilla
from jaxjd.market.black import black
from jaxjd.market.market import Market

_NODES = 36
_MOST_STEPS = 400
_BLOCK = 1024  # Options whose integrals are in memory at once.
LEAST_SIGMA = 1e-4  # Below it the boundary is too close to the strike for the solver.


_CHEBYSHEV = -np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, _NODES))


class Boundary(NamedTuple):
    """log B(τ) = limit - √H, where H is a Chebyshev series in asinh √(τ / scale)."""

    limit: Array
    scale: Array
    span: Array
    series: Array

    def times(self) -> Array:
        return self.scale * jnp.sinh(self.span * (1 + _CHEBYSHEV[1:]) / 2) ** 2

    def place(self, time: Array) -> Array:
        root = jnp.sqrt(time / self.scale)
        return 2 * cx.log1p(root + root**2 / (1 + jnp.sqrt(1 + root**2)) + 0j).real / self.span - 1

    def at_place(self, x: Array) -> Array:
        current, before = jnp.zeros_like(x), jnp.zeros_like(x)
        for coefficient in self.series[:0:-1]:  # Clenshaw's recurrence.
            current, before = coefficient + 2 * x * current - before, current
        return self.limit - jnp.sqrt(jnp.maximum(self.series[0] + x * current - before, 1e-40))


def applies(sigma: Array, kind: Array, market: Market, maturity: Array) -> Array:
    """Whether `value` gives a price."""
    rate, dividend = _as_put(kind, market)
    return _is_solvable(sigma, rate, dividend) | _is_perpetual(sigma, rate, dividend, maturity)


def _is_solvable(sigma: Array, rate: Array, dividend: Array) -> Array:
    """Whether the put is exercised all the way down from some price, and enough diffuses."""
    return ((rate > 0) | ((rate == 0) & (dividend < 0))) & (sigma > LEAST_SIGMA)


def _is_perpetual(sigma: Array, rate: Array, dividend: Array, maturity: Array) -> Array:
    """Whether the drift takes the price nine deviations up, so that a put's maturity never matters."""
    climb = (rate - dividend - sigma**2 / 2) * maturity
    return (rate >= 0) & (sigma > 1e-100) & (climb > 9 * sigma * jnp.sqrt(maturity))


def _perpetual_put(sigma: Array, rate: Array, dividend: Array, x: Array) -> Array:
    """Merton's (1973) formula, for a strike of 1 and log spots x."""
    drift = rate - dividend - sigma**2 / 2
    power = (drift + jnp.sqrt(drift**2 + 2 * rate * sigma**2)) / sigma**2
    above_boundary = x + jnp.log1p(1 / power)
    held = jnp.exp(-power * jnp.maximum(above_boundary, 0)) / (1 + power)
    return jnp.where(above_boundary > 0, held, -jnp.expm1(x))


def _as_put(kind: Array, market: Market) -> tuple[Array, Array]:
    rate, dividend = market.flat_rates
    return jnp.where(kind > 0, dividend, rate), jnp.where(kind > 0, rate, dividend)


def solve(sigma: Array, rate: Array, dividend: Array, maturities: Array) -> tuple[Boundary, Array]:
    """The boundary up to the longest maturity, and the error in its logarithm."""
    drift, times = lax.stop_gradient((abs(rate - dividend) + sigma**2, maturities))
    longest = times.max()
    scale = jnp.maximum(
        jnp.minimum(times.min(), lax.stop_gradient(sigma / drift) ** 2) / 20, 1e-9 * longest
    )
    below = dividend > rate
    limit = jnp.log(jnp.where(below, rate / jnp.where(below, dividend, 1), 1))
    boundary = Boundary(limit, scale, jnp.arcsinh(jnp.sqrt(longest / scale)), jnp.zeros(_NODES + 1))
    x, rest, weights = tanh_sinh(63)
    time = boundary.times()[:, None]
    # The last column stands for the European option: the whole time, against the strike.
    ahead = time * np.append(x, 1)
    places = materialize(boundary.place(time * rest))
    vol, carry = sigma * jnp.sqrt(ahead), (rate - dividend) * ahead
    cash, asset = (
        materialize(
            jnp.exp(-r * ahead) * jnp.concatenate([r * time * weights, jnp.ones_like(time)], 1)
        )
        for r in (rate, dividend)
    )

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Value matching, solved for the boundary."""
        steps, depth, change, _ = state
        earlier = materialize(through(depth).at_place(places))
        d = ((limit - depth)[:, None] - jnp.pad(earlier, ((0, 0), (0, 1))) + carry) / vol + vol / 2
        paid, received = materialize((cash * normal.cdf(d - vol), asset * normal.cdf(d)))
        ones = jnp.ones(ahead.shape[1])
        ratio = (paid @ ones + 1e-280 * jnp.exp(limit)) / (received @ ones + 1e-280)
        new = jnp.maximum(limit - jnp.log(ratio), 1e-18)
        return steps + 1, new, lax.stop_gradient(abs(new - depth)).max(), change

    def through(depth: Array) -> Boundary:
        return boundary._replace(series=_TO_SERIES[:, 1:] @ depth**2)

    guess = 0.3 * sigma * jnp.sqrt(time[:, 0]) / (1 + drift / sigma * jnp.sqrt(time[:, 0]))
    _, depth, change, before = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[2] > 2e-10),
        improve,
        (jnp.zeros((), int), guess, jnp.ones(()), jnp.ones(())),
    )
    found = through(depth)
    left = change / jnp.maximum(1 - change / before, 0.02)
    return found, lax.stop_gradient(left)


def put(
    sigma: Array, rate: Array, dividend: Array, x: Array, maturity: Array
) -> tuple[Array, Array]:
    """Puts of strike 1 at log spots x, and their errors."""
    boundary, unsettled = solve(sigma, rate, dividend, maturity)
    some = functools.partial(_put_given, boundary, unsettled, sigma, rate, dividend)
    return in_blocks(some, _BLOCK, x, maturity)


def _put_given(
    boundary: Boundary,
    unsettled: Array,
    sigma: Array,
    rate: Array,
    dividend: Array,
    x: Array,
    maturity: Array,
) -> tuple[Array, Array]:
    """The European, and the integral of what exercise earns."""
    now = boundary.at_place(boundary.place(maturity))
    # At a low volatility the integrand steps up where the drift meets the boundary.
    meets = lax.stop_gradient(
        (x - now) / jnp.where(dividend > rate, dividend - rate, 1e-30) / maturity
    )
    cut = jnp.where((meets > 1e-6) & (meets < 1 - 1e-6), meets, 0.5)[:, None]
    points, rest, weights = tanh_sinh(63)
    ahead, behind, widths = (
        maturity[:, None] * jnp.concatenate(halves, 1)
        for halves in (
            (cut * points, cut + (1 - cut) * points),
            (1 - cut + cut * rest, (1 - cut) * rest),
            (cut * weights, (1 - cut) * weights),
        )
    )
    places, vol = materialize(boundary.place(behind)), sigma * jnp.sqrt(ahead)

    def flows(boundary: Boundary) -> Array:
        """The interest on the strike less the yield, while the put is exercised."""
        d = materialize(
            (x[:, None] - boundary.at_place(places) + (rate - dividend) * ahead) / vol + vol / 2
        )
        earned = rate * jnp.exp(-rate * ahead) * normal.cdf(vol - d)
        return materialize(
            widths * (earned - dividend * jnp.exp(x[:, None] - dividend * ahead) * normal.cdf(-d))
        )

    terms, ones = flows(boundary), np.ones(2 * len(points))
    rougher = lax.stop_gradient(flows(boundary._replace(series=boundary.series[: 3 * _NODES // 4])))
    alternate = np.tile((-1.0) ** np.arange(len(points)), 2)
    error = abs(terms @ alternate) / 10 + abs((terms - rougher) @ ones) + 2 * unsettled + 5e-9
    forward = jnp.exp(x + (rate - dividend) * maturity)
    european = (
        jnp.exp(-rate * maturity)
        * forward
        * black(-jnp.log(forward), sigma * jnp.sqrt(maturity), -jnp.ones(()))
    )
    value = jnp.where(x <= now, -jnp.expm1(x), european + terms @ ones)
    return value, lax.stop_gradient(jnp.where(x < now - 1e-4, 1e-15, error))


def value(sigma: Array, terms: Vanilla, maturity: Array, market: Market) -> tuple[Array, Array]:
    """Prices and errors for a row of one kind, rate and yield. Infinite errors if it does not apply."""
    call, (rate, dividend) = terms.kind > 0, _as_put(terms.kind, market)
    unit, x = (
        jnp.where(call, market.spot, terms.strike),
        terms.kind * jnp.log(terms.strike / market.spot),
    )
    found, error = lax.cond(
        _is_solvable(sigma, rate, dividend),
        lambda: put(sigma, rate, dividend, x, maturity),
        lambda: (jnp.zeros_like(x), jnp.full_like(x, jnp.inf)),
    )
    is_perpetual = _is_perpetual(sigma, rate, dividend, maturity)
    found = jnp.where(is_perpetual, _perpetual_put(sigma, rate, dividend, x), found)
    return unit * found, unit * jnp.where(is_perpetual, 1e-15, error)
