"""A contract's `on_date` along one known path of prices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd.contracts.observations import Date, Values
from jaxjd.contracts.schedule import Schedule

OnDate = Callable[[Date, Values], Values]


def like(values: Values, prices: Array) -> Values:
    """The values as arrays of floats, each at least as large as the prices."""
    return jax.tree.map(lambda x: x + jnp.zeros_like(prices), values)


def value_along(
    on_date: OnDate,
    schedule: Schedule,
    price: Callable[[Array], Array],
    discount: Callable[[Array], Floats],
) -> Array:
    """Today's value, when the price and today's value of 1 at each time are known.

    The prices have the shape of the options.
    """
    maturity = schedule.maturity
    final = like(on_date(schedule.last_occasion.at(price(maturity)), 0.0), price(maturity))
    today = jax.tree.map(lambda x: x * discount(maturity), final)
    return back_through(on_date, schedule, schedule.before_maturity, today, price, discount)


def back_through(
    on_date: OnDate,
    schedule: Schedule,
    count: Array | int,
    values: Values,
    price: Callable[[Array], Array],
    discount: Callable[[Array], Floats],
) -> Array:
    """Takes values in today's money back through the first `count` dates to come, and those due.

    The options may differ in their dates, so each skips the turns that are not its own.
    """

    def earlier(turn: Array, values: Values) -> Values:
        n = count - 1 - turn
        occasion = schedule.occasion(n)
        factor = discount(occasion.time)
        held = jax.tree.map(lambda x: x / factor, values)
        found = on_date(occasion.at(price(occasion.time)), held)
        return jax.tree.map(
            lambda new, old: jnp.where(n >= -schedule.due, new * factor, old), found, values
        )

    turns = jnp.max(count + schedule.due, initial=0)
    return jax.tree.leaves(adjoint.loop(0, turns, earlier, values))[0]
