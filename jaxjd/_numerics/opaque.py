"""Hides a kernel's insides from `checkify`, and lets it choose how it is batched."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxjd._core.promotion import standard_promotion

Function = Callable[..., Any]
BatchRule = Callable[[Sequence[bool], int], Function | None]
"""Given which arguments have a batch axis and its size, a better way than `vmap`, if it knows one."""


def opaque(function: Function, batch_rule: BatchRule | None = None) -> Function:
    """`function` of arrays as one operation, which closes over no tracer.

    `checkify` refuses a loop whose length differs across a batch, and would report the infinities
    and NaNs that probes meet on purpose. It does not look inside a `custom_vmap`.
    """
    hidden = custom_vmap(standard_promotion(function))

    @hidden.def_vmap
    def _(size: int, batched: Sequence[bool], *args: jax.Array) -> tuple[object, object]:
        axes = tuple(0 if flag else None for flag in batched)
        better = batch_rule and batch_rule(batched, size)
        mapped = better or jax.vmap(function, axes, axis_size=size)
        results = opaque(mapped, in_turn(mapped) if better else None)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return hidden


def in_turn(function: Function, at_once: int | None = None) -> BatchRule:
    """Takes a batch one element at a time, so that each has its own branches and loop counts.

    Or it takes so many `at_once`, so that what it works on stays in the cache.
    """

    def batch_rule(batched: Sequence[bool], size: int) -> Function:
        def one(args: Sequence[jax.Array], n: jax.Array) -> object:
            return function(*(x[n] if flag else x for x, flag in zip(args, batched, strict=True)))

        def in_blocks(*args: jax.Array) -> object:
            assert at_once
            least = -(-size // at_once)
            # Blocks that divide the batch spare a copy of the results. Else the last repeats its end.
            count = next((n for n in range(least, 2 * least) if size % n == 0), least)
            index = jnp.minimum(jnp.arange(count * -(-size // count)), size - 1).reshape(count, -1)
            found = lax.map(jax.vmap(lambda n: one(args, n)), index)
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], found)

        if at_once:
            return in_blocks
        return lambda *args: lax.map(lambda n: one(args, n), jnp.arange(size))

    return batch_rule
