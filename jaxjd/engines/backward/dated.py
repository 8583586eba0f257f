"""Barriers, lookbacks and averages on dates, under a Lévy model.

Each runs the induction's adjoint, which carries a density forward. So one pass serves every strike.
"""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Barriers, Extremum
from jaxjd.engines.backward.reach import drift_range, reach
from jaxjd.engines.backward.series import FourierGrid, each, period, refined
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_SPREAD = 12  # Points over which a mass that falls between them is shared.


def _option(
    grid: FourierGrid, tilt: Floats, strike: Array, kind: Array, lower: Floats, upper: Floats
) -> Array:
    """The series of (kind (exp(y) - strike))+ exp(-tilt y), within an interval."""
    k = jnp.log(strike)
    lower, upper = (
        jnp.where((kind > 0) & (k > lower), k, lower),
        jnp.where((kind < 0) & (k < upper), k, upper),
    )
    return kind * (
        grid.exponential(1 - tilt, lower, upper) - strike * grid.exponential(-tilt, lower, upper)
    )


def _ends(
    model: Model, market: Market, maturity: Array, tilt: Floats, chance: Floats
) -> tuple[Array, Array]:
    """How far the log price goes down and up over any stretch, under either measure."""
    plain, tilted = reach(model, maturity, 0.0, chance), reach(model, maturity, tilt, chance)
    least, most = drift_range(market, maturity)
    return least - most - jnp.maximum(plain[0], tilted[0]), most - least + jnp.maximum(
        plain[1], tilted[1]
    )


def knock_out(
    model: Model, terms: Barriers, schedule: Schedule, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """Over the spot: each knock-out with no rebate, then 1 paid at the hit, and 1 paid if there is none."""
    tilt = float(terms.upper is None)  # So that the payoff is bounded where the option lives.
    lower, upper = (
        side * jnp.inf if x is None else jnp.log(x / market.spot)
        for side, x in ((-1, terms.lower), (1, terms.upper))
    )
    maturity, chance = schedule.maturity, tol / 1000
    ends = _ends(model, market, maturity, tilt, chance)

    def induction(grid: FourierGrid) -> Array:
        transform, window = (
            period(model, market, tilt - 1j * grid.u),
            materialize(grid.window(lower, upper)),
        )
        alive = materialize(grid.exponential(-tilt, lower, upper))

        def observe(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            density, survival, hit = state
            time = schedule.time(n)
            density = materialize(density * transform(schedule.time(n - 1), time) * grid.kept)
            left = grid.inner(density, alive)
            density = grid.coefficients(grid.values(density) * window)
            return density, left, hit + market.discount(time) * (survival - left)

        last = schedule.count - 1
        state = lax.fori_loop(
            0, last + schedule.ends_early, observe, (grid.spike(0.0), jnp.ones(()), jnp.zeros(()))
        )
        density = materialize(
            state[0]
            * transform(schedule.time(last - 1 + schedule.ends_early), maturity)
            * grid.kept
        )
        survival = jnp.where(schedule.ends_early, state[1], grid.inner(density, alive))
        within = (
            jnp.where(schedule.ends_early, free, end)
            for free, end in ((-jnp.inf, lower), (jnp.inf, upper))
        )
        low, high = (jnp.clip(x, grid.start, grid.end) for x in within)
        options = each(
            lambda k, c: grid.inner(density, _option(grid, tilt, k, c, low, high)),
            terms.strike / market.spot,
            terms.kind,
        )
        discount = market.discount(maturity)
        return jnp.append(
            discount * options,
            jnp.stack([state[2] + discount * (state[1] - survival), discount * survival]),
        )

    found, error = refined(induction, ends, model, schedule, tilt, tol / 2)
    # What leaves the circle comes back on its other side, where after the last date nothing stops it.
    largest = jnp.where(schedule.ends_early, jnp.exp(jnp.where(tilt, -ends[0], ends[1])), 10)
    return found, error + chance * lax.stop_gradient(largest)


def lookback(
    model: Model, terms: Extremum, schedule: Schedule, market: Market, levels: Array, tol: Floats
) -> tuple[Array, Array]:
    """Over the spot, how far the extreme is expected to pass each level.

    The maximum of a walk has the law of W ← max(0, W + R), with the returns R taken last first
    (Lindley 1952).
    """
    side = lax.stop_gradient(terms.direction)
    tilt, chance = (1 + side) / 2, tol / 1000
    down, up = _ends(model, market, schedule.maturity, tilt, chance)
    ends = jnp.where(side > 0, down, -up), jnp.where(side > 0, up, -down)

    def induction(grid: FourierGrid) -> Array:
        transform = period(model, market, tilt - 1j * side * grid.u)
        window, positive, atom = materialize(
            (
                grid.window(0.0, grid.end),
                grid.exponential(-tilt, 0.0, grid.end),
                grid.spike(0.0),
            )
        )

        def moved(density: Array, n: Array | int) -> Array:
            return materialize(
                density * transform(schedule.time(n - 1), schedule.time(n)) * grid.kept
            )

        def reflect(back: Array, density: Array) -> Array:
            density = moved(density, schedule.count - 1 - back)
            return (
                grid.coefficients(grid.values(density) * window)
                + (1 - grid.inner(density, positive)) * atom
            )

        density = moved(lax.fori_loop(0, schedule.count - 1, reflect, atom), 0)

        def excess(level: Array) -> Array:
            past = side * jnp.log(level), grid.end
            return side * grid.inner(
                density,
                grid.exponential(side - tilt, *past) - level * grid.exponential(-tilt, *past),
            )

        return each(excess, levels)

    found, error = refined(induction, ends, model, schedule, tilt, tol / 2)
    return found, error + 50 * chance


def average_puts(
    model: Model, strikes: Array, schedule: Schedule, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """E[(strike - the mean of S / spot at the dates)+].

    The sum is exp(Y), for Y ← R + log(1 + exp(Y)) with the returns R taken last first (Carverhill and
    Clewlow 1990). That map moves masses off the grid, and a non-uniform FFT gathers them again.
    """
    chance, count = tol / 1000, jnp.maximum(schedule.count, 1)
    down, up = _ends(model, market, schedule.maturity, 0.0, chance)

    def induction(grid: FourierGrid) -> Array:
        transform, spacing = period(model, market, -1j * grid.u), grid.length / grid.points
        place = (jnp.logaddexp(0, grid.at_place(jnp.arange(grid.points))) - grid.start) / spacing
        index = jnp.ceil(place - _SPREAD / 2)[:, None] + np.arange(_SPREAD)
        shares = materialize(_kernel(index - place[:, None], jnp))
        index = materialize(index.astype(int) % grid.points)

        def moved(density: Array, n: Array) -> Array:
            return materialize(
                density * transform(schedule.time(n - 1), schedule.time(n)) * grid.kept
            )

        def add_date(back: Array, density: Array) -> Array:
            masses = (
                jnp.zeros(grid.points)
                .at[index]
                .add(shares * grid.values(density)[:, None], mode="promise_in_bounds")
            )
            return moved(
                grid.coefficients(masses) / _kernel_transform(grid.terms), count - 2 - back
            )

        density = lax.fori_loop(0, count - 1, add_date, moved(grid.spike(0.0), count - 1))
        return (
            each(
                lambda k: grid.inner(
                    density, _option(grid, 0.0, k, -jnp.ones(()), grid.start, grid.end)
                ),
                count * strikes,
            )
            / count
        )

    found, error = refined(induction, (down, up + jnp.log(count)), model, schedule, 0.0, tol / 2)
    return found, error + 50 * chance + 1e-10


def _kernel(x: Floats, xp: ModuleType) -> Array:
    """Barnett, Magland and af Klinteberg's (2019) exponential of a semicircle."""
    return xp.exp(2.3 * _SPREAD * (xp.sqrt(xp.maximum(1 - (2 * x / _SPREAD) ** 2, 1e-30)) - 1))


@functools.cache
def _kernel_transform(terms: int) -> np.ndarray:
    x, weights = (_SPREAD / 2 * part for part in np.polynomial.legendre.leggauss(64))
    return np.cos(np.pi / 2 * np.arange(terms)[:, None] / terms * x) @ (
        weights * np.asarray(_kernel(x, np))
    )
