"""Applies a contract's `on_date` on a grid, with its jumps and kinks placed between the nodes.

The hook runs once to show where it switches: at its levels, and where a choice changes. It then runs
for each interval between those places, with every comparison fixed as it is there. Each run is smooth
on the whole grid, so the carrier's windows can cut it off to full accuracy, however close two places are.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import add_up, materialize
from jaxjd._numerics.interpolation import crossing
from jaxjd.contracts.observations import Date, Occasion, Values
from jaxjd.contracts.one_path import OnDate, like

_TIE = 1e-11  # A gain under this share of the values is rounding, and must not decide a choice.
_FAR = 1000  # Nodes past the end, where a change of choice that does not exist is put.


class Nodes(Protocol):
    """Prices along a first axis. A place is a node's index, with a fraction."""

    @property
    def prices(self) -> Array:
        """Of the same shape as each array of values."""

    def place(self, price: Array) -> Array: ...

    def windows(self, places: Array) -> list[Array]:
        """For each place along a first axis, the nodes' weights in an integral from there upward."""


class _Choice(NamedTuple):
    is_taken: Array
    """At each node."""
    last_nodes: tuple[Array, Array]
    """The node before each of the two changes nearest to the middle. Others are seen only at nodes."""
    places: tuple[Array, Array]


def across(
    on_date: OnDate, occasion: Occasion, held: Values, nodes: Nodes, escrow: Floats
) -> Values:
    """The values just before a date. `escrow` is the part of the price that is in cash dividends."""
    date = occasion.at(nodes.prices + escrow)
    levels, gains = switches_of(on_date, date, held)
    choices = [_choice(gain) for gain in gains]
    places = (
        [*nodes.place(jnp.maximum(jnp.array(levels, float) - escrow, 1e-300))] if levels else []
    )
    places += [place for choice in choices for place in choice.places]
    if not places:
        return like(on_date(date, held), date.price)

    stacked, count = jnp.stack(jnp.broadcast_arrays(*places)), len(places)
    order = _indices(stacked)
    is_before = jnp.where(
        order < order[:, None], stacked <= stacked[:, None], stacked < stacked[:, None]
    )
    ranks = is_before.sum(1)
    edges = jnp.where(ranks == order[:, None], stacked, 0).sum(1)
    edges, passed = materialize(
        (edges, ranks < np.arange(count + 1).reshape(-1, *[1] * ranks.ndim))
    )
    windows = [1.0, *nodes.windows(edges), 0.0]
    parts = []
    for k, below in enumerate(map(list, passed)):
        values = on_date(_fixed(date, below[: len(levels)], choices, below[len(levels) :]), held)
        parts.append(jax.tree.map(lambda x, k=k: x * (windows[k] - windows[k + 1]), values))
    return like(jax.tree.map(lambda *x: add_up(x), *parts), date.price)


def switches_of(on_date: OnDate, date: Date, held: Values) -> tuple[list[Array], list[Array]]:
    """The levels that the hook compares with, and what each of its choices gains, in its order."""
    levels: list[Array] = []
    gains: list[Array] = []

    def noted(level: Floats) -> Array:
        if jnp.size(level) > 1:
            raise ValueError(
                f"A level in on_date has shape {jnp.shape(level)}, but it must be one number, which"
                " does not depend on the price. To compare two values, use date.best"
            )
        levels.append(jnp.reshape(level, ()))
        return levels[-1]

    def best(one: Floats, other: Floats) -> Array:
        tie = _TIE * lax.stop_gradient(jnp.abs(one) + jnp.abs(other))
        gains.append(jnp.zeros_like(date.price) + one - other - tie)
        return date.best(one, other)

    noting = date._replace(
        above=lambda level: date.above(noted(level)),
        below=lambda level: date.below(noted(level)),
        best=best,
    )
    on_date(noting, held)
    return levels, gains


def _choice(gain: Array) -> _Choice:
    gain, size = materialize(gain), len(gain)
    is_taken, index = gain > 0, _indices(gain)[:-1]
    # Far out the values are spoilt by the grid's ends, so changes are ranked by their distance.
    key = 2 * abs(index - size // 2) + (index > size // 2)
    keys = jnp.where(is_taken[1:] != is_taken[:-1], key, 4 * size)
    nearest = keys.min(0)
    found = jnp.stack([nearest, jnp.where(keys > nearest, keys, 4 * size).min(0)])
    last = jnp.where(found < 4 * size, size // 2 + found // 2 * (found % 2 * 2 - 1), size + _FAR)
    places = materialize(crossing(gain, last))
    return _Choice(is_taken, (last[0], last[1]), (places[0], places[1]))


def _fixed(date: Date, levels: list[Array], choices: list[_Choice], changes: list[Array]) -> Date:
    """The date as it is in one interval, given which levels and changes of choice lie below it."""
    next_level, next_choice, next_change = iter(levels), iter(choices), iter(changes)

    def best(one: Floats, other: Floats) -> Array:
        choice = next(next_choice)
        is_taken = choice.is_taken
        for last in choice.last_nodes:  # Undo a change that lies between the interval and the node.
            is_taken ^= (_indices(is_taken) > last) != next(next_change)
        return jnp.where(is_taken, one, other)

    return date._replace(
        above=lambda _: next(next_level), below=lambda _: ~next(next_level), best=best
    )


def _indices(values: Array) -> Array:
    return jnp.arange(len(values), dtype=jnp.int32).reshape(-1, *[1] * (values.ndim - 1))
