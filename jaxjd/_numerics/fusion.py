"""Control over what XLA's CPU compiler fuses."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching

from jaxjd._core.types import Floats, Tree
from jaxjd._numerics.platforms import by_platform


def materialize(values: Tree) -> Tree:
    """The same values, which a CPU computes once and stores. On an accelerator it does nothing.

    XLA copies a chain of cheap operations into every loop that reads it, and ignores an
    optimization barrier when it does. It cannot fuse into a branch that it cannot predict.

    A loop that overwrites one of its own inputs does not vectorise, outside one kernel. So a costly
    term is also stored before it is added to a running sum.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _STORE.bind(*map(jnp.asarray, leaves)))


def _behind_a_branch(*arrays: Array) -> Sequence[Array]:
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)


def _store_nonzero(changes: Sequence[Any]) -> list[Any]:
    """Storing is linear, so tangents and cotangents are stored in their turn."""
    stored = materialize([None if type(x) is ad.Zero else x for x in changes])
    return [x if kept is None else kept for x, kept in zip(changes, stored, strict=True)]


_STORE = by_platform("store", _behind_a_branch, lambda *arrays: arrays, lambda *types: types)
ad.primitive_jvps[_STORE] = lambda arrays, changes: (_STORE.bind(*arrays), _store_nonzero(changes))
ad.primitive_transposes[_STORE] = lambda changes, *arrays: [
    change if ad.is_undefined_primal(x) else None
    for change, x in zip(_store_nonzero(changes), arrays, strict=True)
]
batching.fancy_primitive_batchers[_STORE] = lambda _, arrays, axes: (_STORE.bind(*arrays), axes)


def pairwise_sum(lanes: Array) -> Array:
    """The sum over a first axis whose length is a power of 2. XLA's own is ten times slower."""
    while len(lanes) > 1:
        lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
    return lanes[0]


def thin_product(left: Array, right: Array) -> Array:
    """left @ right over a short inner axis, written out. It beats the library's, and fits in one kernel."""
    return add_up(left[:, n, None] * right[n] for n in range(len(right)))


def row_by_row(left: Array, right: Array) -> Array:
    """left @ right.T. In one kernel XLA vectorises a matrix times a vector, but not times a matrix."""
    return lax.map(lambda row: right @ row, left)


def add_up(terms: Iterable[Floats]) -> Array:
    """The sum of a few arrays, written out so that XLA fuses it."""
    return jnp.asarray(functools.reduce(operator.add, terms))
