"""Many small arrays as one, since a compiled program pays for each array that it takes or gives."""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype

from jaxjd._core.pytree import Pytree, namespace, static


class Packing(NamedTuple):
    """A pytree's structure, with each leaf's shape and type."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, structure: Any, leaves: list[Any]) -> "Packing":
        return cls(structure, tuple([(x.shape, x.dtype.char) for x in leaves]))

    def unpack(self, values: Array | np.ndarray) -> Any:
        """The pytree whose leaves lie end to end along the last axis. Other axes stay in front."""
        leaves, start = [], 0
        for shape, dtype in self.types:
            end = start + math.prod(shape)
            leaf = values[..., start:end].reshape(values.shape[:-1] + shape)
            leaves.append(leaf if dtype in "fd" else leaf.astype(canonicalize_dtype(dtype)))
            start = end
        return jax.tree.unflatten(self.structure, leaves)


def blocks_of(tree: object, shape: tuple[int, ...], length: int) -> list[Any]:
    """Concrete leaves, broadcast to `shape`, in flat blocks of one length. The last repeats its end."""
    (leaves, structure), size = jax.tree.flatten(tree), math.prod(shape)
    fields = np.empty((len(leaves), *shape))
    for n, values in enumerate(leaves):
        fields[n] = values
    fields = fields.reshape(len(leaves), size)
    return [
        jax.tree.unflatten(structure, fields.take(index, 1, mode="clip"))
        for index in np.arange(size + -size % length).reshape(-1, length)
    ]


class Table(Pytree):
    """Pytrees of one structure, with a row of floats for each."""

    values: Array
    """Of shape (rows, numbers)."""
    packing: Packing = static()

    @classmethod
    def of_one(cls, tree: object, height: int = 1) -> "Table":
        """A table with the same pytree in each of its rows."""
        leaves, structure = jax.tree.flatten(tree)
        xp = namespace(leaves)
        leaves = [*map(xp.asarray, leaves)]
        row = xp.concatenate([x.ravel() for x in leaves], dtype=float)
        return cls(row[None].repeat(height, 0), Packing.of(structure, leaves))

    @classmethod
    def of_rows(cls, tree: object) -> "Table":
        """From a concrete pytree whose leaves all have the rows along their first axis."""
        leaves, structure = jax.tree.flatten(tree)
        values = np.concatenate([x.reshape(len(x), -1) for x in leaves], 1, dtype=float)
        return cls(cast(Array, values), Packing.of(structure, [x[0] for x in leaves]))

    def row(self, n: Array | int) -> Any:
        return self.packing.unpack(self.values[n])
