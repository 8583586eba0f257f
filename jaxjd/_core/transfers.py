"""From NumPy's arrays to JAX's, with nothing compiled. `jnp.asarray` compiles for each shape."""

import math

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
