"""Groups elements by a key, such as their maturity, so that they can share one computation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.types import Tree
from jaxjd._numerics import adjoint

_DIRECT_SIZE = 4096  # Above this many elements, rows go through in tiles that fit the cache.
_TILE_ROWS = 8
_LONG_ROW = 16  # Rows this long gain little from being merged with others of the same key.
_FEW_KEYS = 16  # Of more rows than this, a costly function takes those with equal keys together.
_MOST_RANKED = 1024  # So few keys are sorted by counting, which can be part of one kernel.

RowFunction = Callable[[Array, Any], Any]


class Layout(NamedTuple):
    """Elements in rows of one width, with one key in each row. Slots are numbered row by row."""

    order: Array
    """The elements, in the order of their slots."""
    slots: Array
    """Their slots, rising."""
    width: int

    @property
    def rows(self) -> Array:
        return self.slots[-1] // self.width + 1

    def places(self, rows: Array | np.ndarray) -> Array:
        """Where in `order` each slot of these rows is. An empty slot repeats the one before it."""
        slots = rows[:, None] * self.width + np.arange(self.width)
        return namespace((self, rows)).searchsorted(self.slots, slots, side="right") - 1


def lay_out(keys: Array | np.ndarray, width: int, order: Any = None) -> Layout:
    """Fills rows with the elements of each key in turn. Concrete keys are laid out on the host.

    `order` brings equal keys together. By default it sorts them.
    """
    xp, place = namespace((keys, order)), np.arange(len(keys))
    order = xp.argsort(keys, stable=True) if order is None else order
    ordered = keys[order]
    is_first = xp.append(True, ordered[1:] != ordered[:-1])
    running_maximum = lax.cummax if is_traced(is_first) else np.maximum.accumulate
    column = (place - running_maximum(place * is_first)) % width
    return Layout(order, (xp.cumsum(column == 0) - 1) * width + column, width)


def joint_key(fields: Sequence[Array]) -> Array:
    """A key in the fields' common shape, which is equal exactly where all of them are."""
    shape = jnp.broadcast_shapes(*(x.shape for x in fields))
    varying = [jnp.broadcast_to(lax.stop_gradient(x), shape).ravel() for x in fields if x.size > 1]
    if len(varying) < 2:
        return varying[0].reshape(shape) if varying else jnp.zeros(shape)
    *ordered, order = lax.sort([*varying, jnp.arange(math.prod(shape))], num_keys=len(varying))
    is_new = (jnp.stack(ordered) != jnp.roll(jnp.stack(ordered), 1, 1)).any(0)
    return jnp.zeros(len(order)).at[order].set(jnp.cumsum(is_new)).reshape(shape)


def by_key(
    function: RowFunction, key: Array, items: Any, whole_rows: int = 0, merge: bool = True
) -> Any:
    """Maps `function(one key, vectors of items)` over `key` and `items`, broadcast together.

    Elements share a call when `key` broadcasts over them, or else when their keys are equal. The
    grouping by value happens on the device, so new keys of the same shape compile nothing.
    `whole_rows` is for a costly function: it gets rows one at a time, of this length if they must be
    found by value. Its results may then have more axes, which come last. `merge=False` is
    for one whose cost is mostly in the length of its rows.
    """
    shape = jnp.broadcast_shapes(key.shape, *(item.shape for item in jax.tree.leaves(items)))
    key = key.reshape((1,) * (len(shape) - key.ndim) + key.shape)
    order = sorted(range(len(shape)), key=lambda axis: key.shape[axis] == 1)
    size = math.prod(shape)
    width = size // max(key.size, 1)
    rows = jax.tree.map(
        lambda item: jnp.broadcast_to(item, shape).transpose(order).reshape(key.size, width), items
    )
    if size and key.size == 1 and size <= _DIRECT_SIZE:
        return jax.tree.map(
            lambda result: result.reshape(*shape, *result.shape[1:]),
            function(key.ravel()[0], jax.tree.map(jnp.ravel, rows)),
        )
    if not size:
        results = jax.eval_shape(function, key.sum(), jax.tree.map(lambda x: x.sum()[None], rows))
        return jax.tree.map(lambda result: jnp.zeros(shape, result.dtype), results)
    leading = 2
    if whole_rows and width > 1 and key.size > _FEW_KEYS and merge:
        results = _merged_rows(function, key.ravel(), rows, min(key.size, whole_rows))
    elif whole_rows and (width > 1 or size == 1):
        results = each_new_row(function, key.ravel(), rows)
    elif not whole_rows and size <= _DIRECT_SIZE and (width > 1 or size <= _TILE_ROWS):
        results = jax.vmap(function)(key.ravel(), rows)
    else:
        leading, keys = 1, jnp.repeat(key.ravel(), width)
        tile = (1, min(size, whole_rows)) if whole_rows else _tile_shape(size, width)
        flat = jax.tree.map(jnp.ravel, rows)
        results = _by_row(function, keys, flat, *tile, sort=width < _LONG_ROW and key.size > 1)
    inverse = [order.index(axis) for axis in range(len(shape))]
    moved = [shape[axis] for axis in order]

    def restored(result: Array) -> Array:
        result = result.reshape(*moved, *result.shape[leading:])
        return result.transpose(*inverse, *range(len(moved), result.ndim))

    return jax.tree.map(restored, results)


def in_blocks(function: Callable[..., Tree], size: int, *columns: Array) -> Tree:
    """An elementwise function of vectors, `size` elements at a time, so that memory stays small."""
    count = len(columns[0])
    if count <= size:
        return function(*columns)
    blocks = [jnp.pad(x, (0, -count % size), mode="edge").reshape(-1, size) for x in columns]
    return jax.tree.map(lambda x: x.ravel()[:count], lax.map(lambda x: function(*x), blocks))


def each_new_row(function: RowFunction, keys: Array, rows: Tree) -> Tree:
    """Takes one row at a time. One that repeats the last, as padding does, costs nothing."""
    function = jax.jit(function)  # So that it is traced once, for its shapes and for its use.
    table = lax.stop_gradient(jnp.column_stack([keys, *jax.tree.leaves(rows)]))
    repeats = jnp.append(False, (table[1:] == table[:-1]).all(1))

    def advance(last: Any, row: tuple[Array, Array, Tree]) -> tuple[Any, Any]:
        results = lax.cond(row[0], lambda: last, lambda: function(*row[1:]))
        return results, results

    shapes = function.eval_shape(*jax.tree.map(lambda x: x[0], (keys, rows)))
    return lax.scan(advance, jax.tree.map(jnp.zeros_like, shapes), (repeats, keys, rows))[1]


def _merged_rows(function: RowFunction, keys: Array, rows: Tree, most: int) -> Tree:
    """Gives the function up to `most` rows of one key at a time, end to end."""

    def joined(key: Array, some: Tree) -> Tree:
        results = function(key, jax.tree.map(jnp.ravel, some))
        return jax.tree.map(lambda x: x.reshape(most, -1, *x.shape[1:]), results)

    return _by_row(joined, keys, rows, 1, most, sort=True)


def _tile_shape(size: int, known_width: int) -> tuple[int, int]:
    """Rows and columns that waste little padding."""

    def even_share(total: int, most: int) -> int:
        return math.ceil(total / math.ceil(total / most))

    if known_width < _LONG_ROW:
        return _TILE_ROWS, min(64, 2 ** math.ceil(math.log2(size) / 2))
    width = even_share(known_width, 128)
    return even_share(math.ceil(size / width), _TILE_ROWS), width


def _by_row(
    function: RowFunction, keys: Array, items: Any, height: int, width: int, sort: bool
) -> Any:
    """Lays the elements out on the device, and maps the function over `height` rows at a time.

    Without `sort`, only neighbours with equal keys share a row.
    """
    size, window, detached = len(keys), height * width, lax.stop_gradient(keys)
    order, rank = _sorting(detached) if sort else (jnp.arange(size), None)
    layout = lay_out(detached, width, order)
    later_slots = jnp.pad(layout.slots, (0, window), mode="edge")
    function = jax.jit(function)  # So that it is traced once, for its shapes and for its use.

    def advance(turn: Array, outputs: Any) -> Any:
        first_row = turn * height
        places = layout.places(first_row + jnp.arange(height))
        members, start = order[places], places[0, 0]
        rows = keys[members[:, 0]], jax.tree.map(lambda x: x[members], items)
        if height == 1:  # Under `vmap` a function would take all its branches.
            results = function(*jax.tree.map(lambda x: x[0], rows))
        else:
            slots = lax.dynamic_slice_in_dim(later_slots, start, window) - first_row * width
            results = jax.tree.map(
                lambda x: x.reshape(window, *x.shape[2:])[jnp.minimum(slots, window - 1)],
                jax.vmap(function)(*rows),
            )
        # What is written past these rows' last element is overwritten by the next turn.
        write = lambda output, result: lax.dynamic_update_slice_in_dim(output, result, start, 0)  # noqa: E731
        return jax.tree.map(write, outputs, results)

    shapes = jax.eval_shape(
        function, keys[0], jax.tree.map(lambda x: jnp.resize(x, (width, *x.shape[1:])), items)
    )
    empty = jax.tree.map(
        lambda result: jnp.zeros((size + window, *result.shape[1:]), result.dtype), shapes
    )
    outputs = adjoint.loop(0, -(-layout.rows // height), advance, empty, only_adds=True)
    return jax.tree.map(lambda output: output[:size] if rank is None else output[rank], outputs)


def _sorting(keys: Array) -> tuple[Array, Array]:
    """The permutation that sorts `keys`, and its inverse. Most input is already sorted."""
    identity = jnp.arange(len(keys))

    def sort() -> tuple[Array, Array]:
        if len(keys) > _MOST_RANKED:
            order = jnp.argsort(keys).astype(identity.dtype)
            return order, identity.at[order].set(identity)
        plain = jnp.where(jnp.isnan(keys), jnp.inf, keys)
        rank = lax.map(
            lambda n: jnp.sum((plain < plain[n]) | (plain == plain[n]) & (identity < n)), identity
        )
        return lax.map(lambda n: jnp.argmax(rank == n), identity), rank

    return lax.cond(jnp.all(keys[1:] >= keys[:-1]), lambda: (identity, identity), sort)
