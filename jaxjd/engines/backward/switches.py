"""Applies a contract's `on_date` on a grid, with its jumps and kinks placed between the nodes.

The hook runs once to show where it switches: at its levels, and where a choice changes. It then runs
for each interval between those places, with every comparison fixed as it is there. Each run is smooth
on the whole grid, so the carrier's windows can cut it off to full accuracy, however close two places are.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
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

    def window(self, place: Array) -> Array:
        """Each node's weight in an integral from that place upward."""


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
    places = [nodes.place(jnp.maximum(level - escrow, 1e-300)) for level in levels]
    places += [place for choice in choices for place in choice.places]
    if not places:
        return like(on_date(date, held), date.price)

    ranks = [
        add_up(0 + (other <= place if j < i else other < place) for j, other in enumerate(places))
        for i, place in enumerate(places)
    ]
    in_order = (
        add_up(jnp.where(rank == k, place, 0) for rank, place in zip(ranks, places, strict=True))
        for k in range(len(places))
    )
    ranks, edges = materialize((ranks, list(in_order)))
    windows = [1.0, *map(nodes.window, edges), 0.0]
    parts = []
    for k in range(len(places) + 1):
        passed = [rank < k for rank in ranks]
        values = on_date(_fixed(date, passed[: len(levels)], choices, passed[len(levels) :]), held)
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
