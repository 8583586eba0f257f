"""Runs a function once for each distinct key, on all the elements that share it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Tree

_DIRECT_SIZE = 4096  # Above this many elements, rows go through in tiles that fit the cache.
_TILE_ROWS = 8
_LONG_ROW = 16  # Rows this long gain little from being merged with others of the same key.
_FEW_KEYS = 16  # Of more rows than this, a costly function takes those with equal keys together.
_MOST_RANKED = 1024  # So few keys are sorted by counting, which can be part of one kernel.

RowFunction = Callable[[Array, Any], Any]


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
        results = _each_new_row(function, key.ravel(), rows)
    elif not whole_rows and size <= _DIRECT_SIZE and (width > 1 or size <= _TILE_ROWS):
        results = jax.vmap(function)(key.ravel(), rows)
    else:
        leading, keys = 1, jnp.repeat(key.ravel(), width)
        tile = (1, min(size, whole_rows)) if whole_rows else _tile_shape(size, width)
        flat = jax.tree.map(jnp.ravel, rows)
        if width >= _LONG_ROW or key.size == 1:
            results = _by_run(function, keys, flat, *tile)
        else:
            by_value, rank = _sorting(lax.stop_gradient(keys))
            keys, flat = jax.tree.map(lambda x: x[by_value], (keys, flat))
            results = jax.tree.map(lambda x: x[rank], _by_run(function, keys, flat, *tile))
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


def _each_new_row(function: RowFunction, keys: Array, rows: Tree) -> Tree:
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

    by_value, rank = _sorting(lax.stop_gradient(keys))
    keys, rows = jax.tree.map(lambda x: x[by_value], (keys, rows))
    return jax.tree.map(lambda x: x[rank], _by_run(joined, keys, rows, 1, most))


def _tile_shape(size: int, known_width: int) -> tuple[int, int]:
    """Rows and columns that waste little padding."""

    def even_share(total: int, most: int) -> int:
        return math.ceil(total / math.ceil(total / most))

    if known_width < _LONG_ROW:
        return _TILE_ROWS, min(64, 2 ** math.ceil(math.log2(size) / 2))
    width = even_share(known_width, 128)
    return even_share(math.ceil(size / width), _TILE_ROWS), width


def _by_run(function: RowFunction, keys: Array, items: Any, height: int, width: int) -> Any:
    """Cuts each run of equal keys into rows, and maps the function over tiles of those."""
    size, window = len(keys), height * width
    function = jax.jit(function)  # So that it is traced once, for its shapes and for its use.

    def tile(start: Array) -> tuple[Array, Any]:
        """The results for the next few rows of elements, and where those rows end."""
        ahead = jnp.minimum(start + jnp.arange(window + width), size - 1)
        nearby = lax.stop_gradient(keys)[ahead]

        def next_row(first: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            row = lax.dynamic_slice_in_dim(nearby, first, width)
            length = jnp.maximum(jnp.where(row == row[0], width, jnp.arange(width)).min(), 1)
            return first + length, (first, length)

        used, (firsts, lengths) = lax.scan(next_row, jnp.zeros_like(start), length=height)
        # A short row repeats its last element.
        members = ahead[firsts[:, None] + jnp.minimum(jnp.arange(width), lengths[:, None] - 1)]
        if height == 1:  # Under `vmap` a function would take all its branches.
            return start + used, function(
                keys[members[0, 0]], jax.tree.map(lambda x: x[members[0]], items)
            )
        results = jax.vmap(function)(keys[members[:, 0]], jax.tree.map(lambda x: x[members], items))
        place = jnp.arange(window)
        row = sum(place >= firsts[n] for n in range(height)) - 1
        column = jnp.minimum(place - firsts[row], width - 1)
        return start + used, jax.tree.map(lambda result: result[row, column], results)

    def advance(state: tuple[Array, Any]) -> tuple[Array, Any]:
        start, outputs = state
        end, results = tile(start)
        # Whatever lies past `end` in the window is overwritten by the next tile.
        write = lambda output, result: lax.dynamic_update_slice_in_dim(output, result, start, 0)  # noqa: E731
        return end, jax.tree.map(write, outputs, results)

    start = jnp.zeros((), int)
    shapes = jax.eval_shape(
        function, keys[0], jax.tree.map(lambda x: jnp.resize(x, (width, *x.shape[1:])), items)
    )
    empty = jax.tree.map(
        lambda result: jnp.zeros((size + window, *result.shape[1:]), result.dtype), shapes
    )
    _, outputs = lax.while_loop(lambda state: state[0] < size, advance, (start, empty))
    return jax.tree.map(lambda output: output[:size], outputs)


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
