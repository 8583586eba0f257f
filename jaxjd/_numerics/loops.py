"""JAX's loops, which for NumPy are Python's: those compile nothing, and can call cached programs."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxjd._core.types import Tree


def scan(
    xp: ModuleType,
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    items: Any,
    reverse: bool = False,
) -> tuple[Tree, Any]:
    """`lax.scan`."""
    if xp is not np:
        return lax.scan(step, carry, items, reverse=reverse)
    (leaves, structure), results = jax.tree.flatten(items), []
    order = slice(None, None, -1 if reverse else 1)
    for item in [*zip(*leaves, strict=True)][order]:
        carry, result = step(carry, jax.tree.unflatten(structure, item))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results[order])


def each(xp: ModuleType, function: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`."""
    return scan(xp, lambda _, item: (None, function(item)), None, items)[1]


def while_loop(
    xp: ModuleType, goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`."""
    if xp is not np:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
