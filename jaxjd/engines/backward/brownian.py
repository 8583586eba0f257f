"""Black-Scholes Americans in a flat market, by `boundary_integral`.

Options under one volatility share a fine boundary, with an estimate of their errors. Those that each
have their own volatility get a quick one each, in blocks that two small programs serve.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.devices import by_device
from jaxjd._core.packing import blocks_of
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.programs.threads import on_every_core
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._numerics.fusion import pairwise_sum
from jaxjd._numerics.grouping import in_blocks
from jaxjd.contracts.terms import Vanilla
from jaxjd.engines.backward.boundary_integral import FINE, QUICK, Boundary, Puts, earnings, solve
from jaxjd.market.market import Market

LEAST_SIGMA = 1e-4  # Below it the boundary is too close to the strike for the solver.


def as_put(kind: Any, rate: Any, dividend: Any) -> tuple[Any, Any]:
    """A call is a put with the spot and strike, and the rate and yield, exchanged."""
    xp = namespace((kind, rate, dividend))
    return xp.where(kind > 0, dividend, rate), xp.where(kind > 0, rate, dividend)


def has_two_boundaries(kind: Any, rate: Any, dividend: Any) -> Any:
    """Whether it is exercised only between two prices, as negative rates and yields allow."""
    earned, lost = as_put(kind, rate, dividend)
    return (lost < earned) & (earned < 0)


def applies(sigma: Array, kind: Array, market: Market, maturity: Array) -> Array:
    """Whether `value` gives a price."""
    rate, dividend = as_put(kind, *market.flat_rates)
    return _is_solvable(sigma, rate, dividend) | _is_perpetual(sigma, rate, dividend, maturity)


def _is_solvable(sigma: Array, rate: Array, dividend: Array) -> Array:
    return Puts(sigma, rate, dividend, sigma > LEAST_SIGMA).is_early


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


def value(sigma: Array, terms: Vanilla, maturity: Array, market: Market) -> tuple[Array, Array]:
    """Prices and errors for a row of one kind, rate and yield. Infinite errors if it does not apply."""
    call, (rate, dividend) = terms.kind > 0, as_put(terms.kind, *market.flat_rates)
    unit, x = (
        jnp.where(call, market.spot, terms.strike),
        terms.kind * jnp.log(terms.strike / market.spot),
    )
    found, error = lax.cond(
        _is_solvable(sigma, rate, dividend),
        lambda: _under_one_boundary(sigma, rate, dividend, x, maturity),
        lambda: (jnp.zeros_like(x), jnp.full_like(x, jnp.inf)),
    )
    is_perpetual = _is_perpetual(sigma, rate, dividend, maturity)
    found = jnp.where(is_perpetual, _perpetual_put(sigma, rate, dividend, x), found)
    return unit * found, unit * jnp.where(is_perpetual, 1e-15, error)


def _under_one_boundary(
    sigma: Array, rate: Array, dividend: Array, x: Array, maturity: Array
) -> tuple[Array, Array]:
    """Puts of strike 1 at log spots x, and their errors."""
    put = Puts(sigma[None], rate[None], dividend[None], jnp.ones(1, bool))
    boundary = solve(put, maturity.min()[None], maturity.max()[None], FINE)
    rougher = boundary._replace(series=boundary.series[: 3 * FINE.nodes // 4])
    # Every other point makes a rule of twice the step. The Europeans' points count in neither.
    alternate = np.tile(np.append((-1.0) ** np.arange(len(FINE.pricing.ahead) - 1), 0), 2)

    def some(x: Array, maturity: Array) -> tuple[Array, Array]:
        now = boundary.at_place(boundary.place(maturity))
        # At a low volatility the integrand steps up where the drift meets the boundary.
        meets = (x - now) / jnp.where(dividend > rate, dividend - rate, 1e-30) / maturity
        cut = lax.stop_gradient(jnp.where((meets > 1e-6) & (meets < 1 - 1e-6), meets, 0.5))
        options = x[:, None], maturity[:, None], FINE.pricing.cut_at(cut[:, None])
        terms, rough = (earnings(put, one, *options)[..., 0] for one in (boundary, rougher))
        held = pairwise_sum(terms)
        error = abs(pairwise_sum(alternate[:, None] * terms)) / 10 + abs(held - pairwise_sum(rough))
        error = jnp.where(x < now - 1e-4, 1e-15, error + 2 * boundary.unsettled + 5e-9)
        return jnp.where(x <= now, -jnp.expm1(x), held), lax.stop_gradient(error)

    return in_blocks(some, by_device(1024, 32768), x, maturity)


class Listed(NamedTuple):
    """Calls and puts on the host, each with its own flat rate and yield, and at most one boundary."""

    kind: Float[np.ndarray, " options"]
    strike: Float[np.ndarray, " options"]
    maturity: Float[np.ndarray, " options"]
    rate: Float[np.ndarray, " options"]
    dividend: Float[np.ndarray, " options"]
    is_american: np.ndarray

    def take(self, index: np.ndarray) -> "Listed":
        return Listed._make(field[index] for field in self)


def at_own_volatilities(
    options: Listed, vols: Float[np.ndarray, " options"], spots: Float[np.ndarray, "spots options"]
) -> Float[np.ndarray, "spots options"]:
    """What has expired is worth its payoff."""
    height, width = by_device(16, 64), _width()
    (count, size), is_live = spots.shape, options.maturity > 0
    x = options.kind * np.log(options.strike / spots)
    padded = np.pad(x, ((0, -count % height), (0, -size % width)))

    def block(some: tuple[Puts, Array], x: Any) -> np.ndarray:
        """One boundary for each put serves all its spots."""
        boundary = _quick_boundaries(*some)
        parts: Any = np.vsplit(x, len(x) // height)
        return np.vstack([_quick_values(*some, boundary, part) for part in parts])

    blocks = zip(
        blocks_of(_as_puts(options, vols), (size,), width),
        np.hsplit(padded, -(-size // width)),
        strict=True,
    )
    found = np.hstack([*on_every_core(functools.partial(block, *one) for one in blocks)])
    per_unit = np.where(is_live, found[:count, :size], -np.expm1(np.minimum(x, 0)))
    return np.where(options.kind > 0, spots, options.strike) * per_unit


def _width() -> int:
    return by_device(64, 1024)


def _as_puts(options: Listed, vols: np.ndarray) -> tuple[Puts, np.ndarray]:
    """With their maturities. A year stands in for what has expired."""
    rates = as_put(options.kind, options.rate, options.dividend)
    maturity = np.where(options.maturity > 0, options.maturity, 1.0)
    return Puts._make((vols, *rates, options.is_american)), maturity


class OwnGreeks(NamedTuple):
    """Of options at their own volatilities. The last two are None unless they are asked for."""

    delta: Any
    gamma: Any
    theta: Any
    vega: Any
    vanna: Any
    volga: Any


class _Order(Pytree):
    twice_in_vol: bool = static()


def own_greeks(
    options: Listed,
    vols: Float[np.ndarray, " options"],
    spots: Float[np.ndarray, " options"],
    drifts: Float[np.ndarray, "2 options"],
    twice_in_vol: bool = False,
) -> OwnGreeks:
    """The derivatives of `at_own_volatilities`. As time passes, the rate and the yield move at `drifts`."""
    kind, is_live = options.kind, options.maturity > 0
    x = kind * np.log(options.strike / spots)
    inputs = *_as_puts(options, vols), x, as_put(kind, *drifts)
    each = blocks_of(inputs, x.shape, _width())
    found = on_every_core(
        functools.partial(_quick_slopes, _Order(twice_in_vol), *one) for one in each
    )
    in_x, in_vol, in_time, twice = jax.tree.map(lambda *x: np.hstack(x)[..., : len(kind)], *found)
    paid = np.exp(np.minimum(x, 0)) * np.heaviside(-x, 0.5)
    in_x = np.where(is_live, in_x, [-np.expm1(np.minimum(x, 0)), -paid, -paid])
    # A call's unit is the spot, and its x falls as the spot rises.
    unit = np.where(kind > 0, spots, options.strike)
    in_spot = lambda each: unit * ((kind > 0) * each[0] - kind * each[1]) / spots  # noqa: E731
    gamma, live = unit * (in_x[2] - in_x[1]) / spots**2, unit * is_live
    more = (is_live * in_spot(in_vol), live * twice) if twice_in_vol else (None, None)
    return OwnGreeks(in_spot(in_x), gamma, live * in_time, live * in_vol[0], *more)


@cached_jit
def _quick_slopes(
    order: _Order, puts: Puts, maturity: Array, x: Array, drifts: tuple[Array, Array]
) -> tuple[Array, Array, Array, Array | None]:
    """Per unit: the value with two slopes in x, the first two's slopes in the volatility, that in time,
    and any second in the volatility."""
    ones = jnp.ones_like(x)

    def in_x(shifts: Array) -> tuple[Array, Array]:
        vol, years = shifts
        rates = puts.rate + years * drifts[0], puts.dividend + years * drifts[1]
        moved = Puts(puts.sigma + vol, *rates, puts.is_american), maturity - years
        boundary = _quick_boundaries(*moved)
        value = lambda x: _quick_values(*moved, boundary, x[None])[0]  # noqa: E731
        (found, first), (_, second) = jax.jvp(
            lambda x: jax.jvp(value, (x,), (ones,)), (x,), (ones,)
        )
        return jnp.stack([found, first]), jnp.stack([found, first, second])

    first_order, zeros = jax.jacfwd(in_x, has_aux=True), jnp.zeros(2)
    if not order.twice_in_vol:
        slopes, values = first_order(zeros)
        return values, slopes[..., 0], slopes[0, :, 1], None
    slopes, bends, values = jax.jvp(first_order, (zeros,), (jnp.array([1.0, 0]),), has_aux=True)
    return values, slopes[..., 0], slopes[0, :, 1], bends[0, :, 0]


@cached_jit
def _quick_boundaries(puts: Puts, maturity: Array) -> Boundary:
    return solve(puts, maturity, maturity, QUICK)


@cached_jit
def _quick_values(puts: Puts, maturity: Array, boundary: Boundary, x: Array) -> Array:
    held, now = pairwise_sum(earnings(puts, boundary, x, maturity, QUICK.pricing)), -jnp.expm1(x)
    is_exercised = (x <= boundary.at_place(jnp.ones_like(maturity))) | (held < now)
    return jnp.where(puts.is_early & is_exercised, now, held)
