"""Control over what XLA's CPU compiler fuses."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def once(values: Tree) -> Tree:
    """The same values, computed once and stored.

    XLA copies a chain of cheap operations into every loop that reads it, and ignores an
    optimization barrier when it does. It cannot fuse into a branch that it cannot predict.
    """
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), values)


def on_one_thread(function: Callable[[], Tree]) -> Tree:
    """`function()`, with no loop split between threads, as XLA leaves those inside a branch.

    For small arrays, waking another core takes longer than the loop does.
    """
    traced = jax.jit(function)
    nothing = lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape())  # noqa: E731
    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), traced, nothing)
