"""Lookbacks and averages on dates, under a model with independent increments.

A change of variable brings each down to one dimension. Its density is then carried forward, so that
one pass serves every strike.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Extremum
from jaxjd.engines.backward.reach import drift_range
from jaxjd.engines.backward.series import FourierGrid, each, period, refined
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.moments import reach

_SPREAD = 12  # Points over which a mass that falls between them is shared.


def _ends(
    model: Model, market: Market, maturity: Array, tilt: Floats, chance: Floats
) -> tuple[Array, Array]:
    """How far the log price goes down and up over any stretch, under either measure."""
    plain, tilted = reach(model, maturity, 0.0, chance), reach(model, maturity, tilt, chance)
    least, most = drift_range(market, maturity)
    return least - most - jnp.maximum(plain[0], tilted[0]), most - least + jnp.maximum(
        plain[1], tilted[1]
    )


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

        density = moved(adjoint.loop(0, schedule.count - 1, reflect, atom), 0)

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
    Clewlow 1990).
    """
    chance, count = tol / 1000, jnp.maximum(schedule.count, 1)
    down, up = _ends(model, market, schedule.maturity, 0.0, chance)

    def induction(grid: FourierGrid) -> Array:
        transform = period(model, market, -1j * grid.u)
        moves = lambda turn: transform(*(schedule.time(count - turn - n) for n in (2, 1)))  # noqa: E731
        return _puts_on_sum(grid, 0.0, moves, count, count * strikes) / count

    found, error = refined(induction, (down, up + jnp.log(count)), model, schedule, 0.0, tol / 2)
    return found, error + 50 * chance + 1e-10


def average_strike_call(
    model: Model, fixed: Array, fixings: Array, schedule: Schedule, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """E[(S at maturity - the mean)+] over the spot, where `fixed` is the past fixings' sum over the spot.

    With the share as numeraire it is a put on the sum over the last price. That is exp(Y), for
    Y ← log(1 + exp(Y - R)) with the returns R in their own order (Henderson and Wojakowski 2002).
    """
    chance, has_past = tol / 1000, fixed > 0
    down, up = _ends(model, market, schedule.maturity, 1.0, chance)
    # With no past the sum is 1 after the first date, and that period only grows the numeraire.
    start, skipped = jnp.log(jnp.where(has_past, fixed, 1)), 1 - has_past
    turns = schedule.count + schedule.ends_early - skipped
    strike = fixings - ~schedule.ends_early  # A fixing at maturity adds 1 to the sum.

    def induction(grid: FourierGrid) -> Array:
        transform = period(model, market, 1 + 1j * grid.u)
        moves = lambda turn: transform(*(schedule.time(turn + skipped - n) for n in (1, 0)))  # noqa: E731
        return _puts_on_sum(grid, start, moves, turns, jnp.maximum(strike, 1.0)[None]) / fixings

    ends = jnp.minimum(start, 0) - up, jnp.log(fixed + schedule.count + 1) - down
    found, error = refined(induction, ends, model, schedule, 1.0, tol / 2)
    found *= jnp.exp(skipped * log_growth(market, schedule.time(0)))
    return jnp.where(turns > 0, found, 0), jnp.where(turns > 0, error + 50 * chance + 1e-10, 0)


def _puts_on_sum(
    grid: FourierGrid, start: Floats, moves: Callable[[Array], Array], turns: Array, strikes: Array
) -> Array:
    """Puts on exp(Y), where Y makes each move in turn, and between two of them becomes log(1 + exp(Y)).

    That map moves masses off the grid, and a non-uniform FFT gathers them again.
    """
    nodes = grid.at_place(jnp.arange(grid.points))
    place = (jnp.logaddexp(0, nodes) - grid.start) / grid.length * grid.points
    index = jnp.ceil(place - _SPREAD / 2)[:, None] + np.arange(_SPREAD)
    shares = materialize(_kernel(index - place[:, None], jnp))
    index = materialize(index.astype(int) % grid.points)

    def moved(density: Array, turn: Array) -> Array:
        return materialize(density * moves(turn) * grid.kept)

    def add_date(turn: Array, density: Array) -> Array:
        spread = shares * grid.values(density)[:, None]
        masses = jnp.zeros(grid.points).at[index].add(spread, mode="promise_in_bounds")
        return moved(grid.coefficients(masses) / _kernel_transform(grid.terms), turn)

    density = adjoint.loop(1, turns, add_date, moved(grid.spike(start), jnp.zeros((), int)))

    def put(strike: Array) -> Array:
        within = grid.start, jnp.log(strike)
        return grid.inner(
            density, strike * grid.exponential(0.0, *within) - grid.exponential(1.0, *within)
        )

    return each(put, strikes)


def _kernel(x: Floats, xp: ModuleType) -> Array:
    """Barnett, Magland and af Klinteberg's (2019) exponential of a semicircle."""
    return xp.exp(2.3 * _SPREAD * (xp.sqrt(xp.maximum(1 - (2 * x / _SPREAD) ** 2, 1e-30)) - 1))


@functools.cache
def _kernel_transform(terms: int) -> np.ndarray:
    x, weights = (_SPREAD / 2 * part for part in np.polynomial.legendre.leggauss(64))
    return np.cos(np.pi / 2 * np.arange(terms)[:, None] / terms * x) @ (
        weights * np.asarray(_kernel(x, np))
    )
