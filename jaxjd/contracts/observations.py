"""What a contract is shown: a `Date` of an induction, and a `Step` of a sampled path."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats
from jaxjd.contracts.levels import reaches

Memory: TypeAlias = tuple[Array, ...]
Values: TypeAlias = Any
"""A contract's value at each price, or a tuple of such arrays with the contract's own first."""


def _holders_choice(one: Floats, other: Floats) -> Array:
    return jnp.where(one > other, one, other)


class Date(NamedTuple):
    """What `Contract.on_date` sees of one of the contract's dates, or of its maturity.

    Compare prices by `above` and `below`, and choose by `best`. They tell the engine where the values
    jump or kink, and it can then resolve those places between the nodes of its grid.

    Attributes:
        time: In years from today.
        number: Which of the contract's dates it is, from 0. Dates that have passed count too.
        price: The underlying's prices then, as an array.
        is_last: A plain bool, which is true at the maturity.
        is_listed: Whether it is one of the contract's dates. Only the maturity may not be.
        above: Gives whether each price is at or above a level, which must not depend on the price.
        below: Gives whether each price is at or below a level.
        best: Gives the larger of two values, as a holder would choose. A tie goes to the second.

    Example:
        >>> def on_date(self, date: jd.Date, held):  # A put that may be exercised on each date.
        ...     return date.best(self.strike - date.price, held)
    """

    time: Array
    number: Array
    price: Array
    is_last: bool
    is_listed: Array
    above: Callable[[Floats], Array]
    below: Callable[[Floats], Array]
    best: Callable[[Floats, Floats], Array]


class Occasion(NamedTuple):
    """The part of a `Date` that is the same at every price."""

    time: Array
    number: Array
    is_last: bool
    is_listed: Array

    def at(self, price: Array) -> Date:
        """The date at these prices, each taken by itself."""
        return Date(
            self.time,
            self.number,
            price,
            self.is_last,
            self.is_listed,
            lambda level: reaches(price, level, 1),
            lambda level: reaches(price, level, -1),
            _holders_choice,
        )


class Step(NamedTuple):
    """What a contract sees of one step, with a row for each path and a column for each option.

    Attributes:
        spot: Today's price.
        price: The price at the step's end.
        previous: The price at its start.
        jump: The gross return from its jumps alone.
        discount: Today's value of 1 paid at its end.
        midway_discount: The same, for an event somewhere within it.
        on_date: Whether it ends on one of the contract's dates.
        farthest: Gives its highest price for a direction of 1, and its lowest for -1.
        time: When it ends, in years from today.
        variation: The quadratic variation of the log price within it.

    Example:
        >>> def remember(self, memory, step: jd.Step):  # A contract's running maximum.
        ...     return (jnp.maximum(memory[0], step.farthest(1)),)
    """

    spot: Array
    price: Array
    previous: Array
    jump: Array
    discount: Array
    midway_discount: Array
    on_date: Array
    farthest: Callable[[Floats], Array]
    time: Floats = 0.0
    variation: Floats = 0.0


def to_a_date(spot: Array, previous: Array, price: Array, time: Floats, discount: Array) -> Step:
    """A step that ends on one of the contract's dates, with no noise on the way."""
    jump, on_date = jnp.ones(()), jnp.asarray(True)
    return Step(spot, price, previous, jump, discount, discount, on_date, lambda _: price, time)
