"""Early exercise by small steps of time, on any grid that can take one.

The grid is in z = forward / strike, and values are carried to maturity. So rates, curves and
dividends enter only through what exercise pays. The constraint is met by Ikonen and Toivanen's (2004)
splitting. The European option runs beside it on the same grid, and only their difference is used.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import adjoint
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.schedule import SAME_MOMENT, Schedule
from jaxjd.contracts.terms import Vanilla
from jaxjd.market.market import Market, log_growth

_CROWDING = 1.7  # Step j after a stop ends at a time that goes as this power of j.
_SHORTEST_STRETCH = 1e-7  # Years. A curve's time this near another stop gets none of its own.
RECORDED = 16384  # Steps at which the boundary can be noted.


class Grid(Protocol):
    """Values at nodes. The first of a tuple of them is the option, and the rest is the grid's own."""

    def exercised(self, cash: Array, asset: Array, time: Array) -> Array:
        """What exercise pays at each node, when that is kind (asset z - cash)."""

    def start_values(self, payoff: Array) -> tuple[Array, ...]: ...

    def entered(
        self, values: tuple[Array, ...], start: Array, end: Array
    ) -> tuple["Grid", tuple[Array, ...]]:
        """The grid for the stretch between two stops, and the values before any jump at its end."""

    def advance(
        self, values: tuple[Array, ...], flow: Array, time: Array, dt: Array, last_dt: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """One step back to `time` with an added `flow`, and the time for which that flow counts.

        `last_dt` is 0 where the solution has just changed abruptly.
        """

    def read(self, values: tuple[Array, ...], stopped: Array, log_z: Array) -> tuple[Array, Array]:
        """Today's premium over the European for a strike of 1, and whether to exercise at once."""

    def frontier(self, stopped: Array, time: Array) -> Array:
        """The log z nearest the strike at which the option is exercised, or NaN."""


class Problem(NamedTuple):
    """A row of one kind and maturity. With cash dividends it is of one strike too."""

    terms: Vanilla
    maturity: Array
    schedule: Schedule | None
    market: Market
    switches: Array
    """The times at which the model changes."""

    @property
    def log_z(self) -> Array:
        return jnp.log(self.market.forward(self.maturity) / self.terms.strike)

    def weights(self, time: Array, ex: bool) -> tuple[Array, Array]:
        """Cash and asset in the exercise value, after a dividend at that time or just before it."""
        market = self.market
        carried = market.discount(time) / market.discount(self.maturity)
        owed = 1 - jnp.ravel(market.escrow(time, self.maturity, ex) / self.terms.strike)[0]
        return owed * carried, carried * jnp.exp(
            log_growth(market, time) - log_growth(market, self.maturity)
        )

    def stops(self) -> tuple[Array, Callable[[Array], Array]]:
        """The number of smooth stretches, and the time at which each ends. Before the first is today."""
        if self.schedule is not None:
            return self.schedule.count + self.schedule.ends_early, self.schedule.time
        times = stop_times(self.market, self.maturity, self.switches)
        count = (times < self.maturity).sum() + 1
        return count, lambda n: jnp.where(n < 0, 0.0, times[jnp.maximum(n, 0)])


def stop_times(market: Market, maturity: Array, switches: Array | None = None) -> Array:
    """The times of dividends, curves and switches, in order. Those that are not needed become the maturity.

    Theta moves a dividend and leaves a curve, so where two coincide the stop must be the dividend's.
    """
    cash = market.cash_dividends
    paid = jnp.zeros(0) if cash is None else cash.times
    paid = jnp.where((paid > SAME_MOMENT) & (paid < maturity - SAME_MOMENT), paid, maturity)
    paid, knots = jnp.append(paid, maturity), market.knots
    is_apart = (abs(knots[:, None] - jnp.append(paid, 0.0)) > _SHORTEST_STRETCH).all(1)
    if switches is not None and switches.size:
        is_apart &= (abs(knots[:, None] - switches) > _SHORTEST_STRETCH).all(1)
        is_own = (abs(switches[:, None] - paid) > SAME_MOMENT).all(1) & (switches > 0)
        knots, is_apart = jnp.append(knots, switches), jnp.append(is_apart, is_own)
    return jnp.sort(jnp.append(paid, jnp.where(is_apart & (knots < maturity), knots, maturity)))


def gain_from_haste(now: Array, later: Array) -> Array:
    """The difference between two weights of a payoff, or exactly 0 if it is only rounding."""
    return lax.stop_gradient(jnp.where(abs(now - later) > 1e-14, now - later, 0))


class Solution(NamedTuple):
    values: tuple[Array, ...]
    flow: Array
    """What keeps the option from falling under its exercise value."""
    last_flow: Array
    notes: Array
    """Times, and the boundary at each."""
    noted: Array


def solve(grid: Grid, problem: Problem, steps: int, finer: int, notes: int = 0) -> Solution:
    """From maturity to today, in about `steps` x `finer` steps, which are shortest after each stop."""
    count, stop = problem.stops()
    any_time = problem.schedule is None

    def payoff(time: Array, ex: bool = True) -> Array:
        return grid.exercised(*problem.weights(time, ex), time)

    def worth_taking(time: Array, ex: bool, later: Array, later_ex: bool) -> Array:
        """What exercise pays where it beats exercise at the next chance, and else 0.

        Elsewhere only the grid's own error would choose it. That costs the price nothing, but at a
        rate of 0 it gives the wrong rho.
        """
        weights = problem.weights(time, ex)
        cash, asset = map(gain_from_haste, weights, problem.weights(later, later_ex))
        return jnp.where(grid.exercised(cash, asset, time) > 0, grid.exercised(*weights, time), 0)

    def noting(found: Solution, stopped: Array, time: Array) -> Solution:
        if not notes:
            return found
        row = jnp.stack([time, grid.frontier(stopped, time)])
        return found._replace(notes=found.notes.at[found.noted].set(row), noted=found.noted + 1)

    def stretch(n: Array, found: Solution) -> Solution:
        start, end = stop(count - 2 - n), stop(count - 1 - n)
        share = lax.stop_gradient((end - start) / problem.maturity)
        taken = finer * jnp.ceil(steps * jnp.sqrt(share) - 1e-9).astype(int)
        at_stop = payoff(end, ex=not any_time)
        stopped = (at_stop > found.values[0]) | (found.flow > 0) | ((n == 0) & (at_stop > 0))
        found = noting(found, stopped & (at_stop > 0), end)
        taking = worth_taking(end, not any_time, end if any_time else stop(count - n), True)
        own, (option, *others) = grid.entered(found.values, start, end)
        values = (jnp.where((taking > 0) & (taking > option), taking, option), *others)

        def step(j: Array, found: Solution) -> Solution:
            before, now, after = (
                (end - start) * (jnp.maximum(j + k, 0) / taken) ** _CROWDING for k in (-1, 0, 1)
            )
            time, dt, last_dt = jnp.maximum(end - after, start), after - now, now - before
            # Left as it was, the flow would lag the boundary, and cost half an order.
            guess = jnp.maximum(found.flow + (j > 1) * (found.flow - found.last_flow), 0)
            (held, *rest), counted = own.advance(found.values, guess, time, dt, last_dt)
            if not any_time:
                return found._replace(values=(held, *rest))
            floor = worth_taking(time, True, end - now, False)
            floor, free = materialize((floor, held - counted * guess))
            flow = jnp.where(floor > 0, jnp.maximum(floor - free, 0), 0) / counted
            moved = found._replace(
                values=(free + counted * flow, *rest), flow=flow, last_flow=found.flow
            )
            return noting(moved, flow > 0, time)

        return adjoint.loop(0, taken, step, found._replace(values=values))

    final = jnp.maximum(payoff(problem.maturity), 0)
    first = Solution(
        grid.start_values(final),
        jnp.zeros_like(final),
        jnp.zeros_like(final),
        jnp.full((notes, 2), jnp.nan),
        jnp.zeros((), int),
    )
    return adjoint.loop(0, count, stretch, first)


def premium(
    grid: Grid, problem: Problem, steps: int, finer: int, log_z: Array
) -> tuple[Array, Array]:
    found = solve(grid, problem, steps, finer)
    return grid.read(found.values, found.flow > 0, log_z)
