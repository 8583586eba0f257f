"""From NumPy's arrays to JAX's, with nothing compiled. `jnp.asarray` compiles for each shape."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.types import Tree

_ALIGNMENT = 64  # Bytes. On a CPU, JAX adopts an array that starts at a multiple of this.


def on_device(tree: Tree) -> Tree:
    """With JAX's arrays in place of NumPy's. The caller must not write to those afterwards."""
    if isinstance(tree, Array):
        return tree
    return (
        jax.device_put(tree, may_alias=True) if at_top_level() else jax.tree.map(jnp.asarray, tree)
    )


def adoptable(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that `on_device` need not copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def reserve(shape: tuple[int, ...], dtype: np.dtype) -> Callable[[Array], Array]:
    """`on_device` for one array of this shape, with the work done in advance.

    That work takes as long as a surface's sums do, so it is worth doing while they run. Nothing
    else holds the reserved array until it has its values.
    """
    host = adoptable(shape, dtype)
    reserved = jax.device_put(host, may_alias=True)
    if reserved.unsafe_buffer_pointer() != host.ctypes.data:
        return on_device

    def fill(values: Array) -> Array:
        host[...] = values
        return reserved

    return fill
