"""Exercise on dates, under a Lévy model.

A call is a put with the share as numeraire. So with y = log(S / strike) for a put and minus that for
a call, exercise pays a - b exp(y), and one induction serves every strike.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.interpolation import crossing
from jaxjd.contracts.base import Contract
from jaxjd.engines.backward.reach import drift_range, reach
from jaxjd.engines.backward.series import FourierGrid, each, period, refined
from jaxjd.engines.backward.stepping import gain_from_haste
from jaxjd.market.curve import accrued
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def value(shared: tuple[Model, Floats], contract: Contract, market: Market) -> tuple[Array, Array]:
    """Prices and errors, for a row of one kind. With cash dividends it is of one strike too."""
    (model, tol), maturity = shared, contract.maturity
    terms, schedule = contract.exercise(), contract.schedule()
    assert terms is not None and schedule is not None
    kind, spot = lax.stop_gradient(terms.kind), market.spot - market.escrow(0.0, maturity)
    tilt, y = (1 + kind) / 2, kind * jnp.log(terms.strike / spot)
    unit = jnp.where(kind > 0, spot, terms.strike)
    tol = tol * lax.stop_gradient(market.spot / unit).min()
    (fall, rise), (least, most) = (
        reach(model, maturity, tilt, tol / 50),
        drift_range(market, maturity),
    )
    down, up = jnp.where(
        kind > 0, jnp.array([rise + most, fall - least]), jnp.array([fall - least, rise + most])
    )

    def payoff(grid: FourierGrid, time: Array, lower: Floats, upper: Floats) -> Array:
        a, b = weights(time)
        return a * grid.exponential(0.0, lower, upper) - b * grid.exponential(1.0, lower, upper)

    def weights(time: Array) -> tuple[Array, Array]:
        owed = 1 - jnp.ravel(market.escrow(time, maturity, ex=True) / terms.strike)[0]
        return jnp.where(kind > 0, 1, owed), jnp.where(kind > 0, owed, 1)

    def induction(grid: FourierGrid) -> Array:
        transform = period(model, market, tilt - 1j * kind * grid.u)
        nodes = materialize(jnp.exp(jnp.minimum(grid.at_place(jnp.arange(grid.points)), 50)))
        places = jnp.arange(grid.points)

        def discounted(series: Array, start: Array, end: Array) -> Array:
            return materialize(
                series
                * transform(start, end)
                * (grid.kept * market.discount(end) / market.discount(start))
            )

        def step_back(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """From one date's series, and its limit far in the money, to those of the date before."""
            series, limit = state
            time, later = schedule.time(last - 1 - n), schedule.time(last - n)
            held = discounted(series, time, later)
            (a, b), waiting = weights(time), grid.values(held)
            cash, asset = (
                jnp.exp(accrued(x, time) - accrued(x, later))
                for x in (market.rate, market.dividend)
            )
            a_kept, b_kept = jnp.where(kind > 0, asset, cash), jnp.where(kind > 0, cash, asset)
            a_later, b_later = weights(later)
            # As in `stepping`, exercise can pay only where it beats exercise on the next date.
            haste = gain_from_haste(a, a_kept * a_later), gain_from_haste(b, b_kept * b_later)
            gain = materialize(a - b * nodes - waiting)
            exercised = (gain > 0) & (b * nodes < a) & (haste[1] * nodes < haste[0])
            top = jnp.where(exercised, places, -1).max()
            bottom = jnp.where(~exercised & (places < top), places, -1).max()
            # The gain is concave in the price, so it has a second root only if its limit is negative.
            has_two = (gain_from_haste(a, a_kept * limit) < 0) & (bottom >= 0)
            lower = jnp.where(has_two, grid.at_place(crossing(gain, bottom)), grid.start)
            upper = jnp.where(top < 0, grid.start, grid.at_place(crossing(gain, top)))
            upper = jnp.where(top == grid.points - 1, grid.end, upper)
            lower, upper = materialize((lower, upper))
            lost = grid.coefficients(waiting * grid.window(lower, upper))
            return held - lost + payoff(grid, time, lower, upper), jnp.maximum(a, a_kept * limit)

        last = schedule.count - 1 + schedule.ends_early
        final = payoff(grid, maturity, grid.start, 0.0), jnp.ones(())
        series, _ = lax.fori_loop(0, last, step_back, final)
        today = discounted(series, jnp.zeros(()), schedule.time(0))
        return each(lambda y: grid.inner(today, grid.spike(y)), y)

    found, error = refined(
        induction, (y.min() - down, y.max() + up), model, schedule, tilt, 0.9 * tol
    )
    return unit * found, unit * (error + tol / 25)
