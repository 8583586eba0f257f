"""A linear map with its own transpose, so that one derivative rule serves both modes.

`jax.custom_vjp` rules out forward mode, and `linear_call` has no rule for `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching

from jaxjd._core.promotion import standard_promotion
from jaxjd._numerics.platforms import by_platform

Arrays = Sequence[Array]
Map = Callable[[Arrays, Arrays], Arrays]
"""Of what is known, and of the arrays in which it is linear."""


def linear_map(
    forward: Map, transposed: Map, known: Arrays, changes: Arrays, like: Arrays
) -> Arrays:
    """`forward(known, changes)`, whose results have the shapes of `like`.

    Neither function closes over a tracer, and only the one that is needed is traced.
    """
    types = tuple(jax.typeof(x).update(weak_type=False) for x in like)
    pair = _Pair(standard_promotion(forward), standard_promotion(transposed), len(known), types)
    return _LINEAR.bind(*known, *changes, pair=pair)


def of_some(
    function: Callable[..., Any], args: Arrays, chosen: Sequence[int]
) -> Callable[..., Any]:
    """`function` of its `chosen` arguments. The others stay as they are in `args`."""

    def partly(*values: Array) -> Any:
        replaced = dict(zip(chosen, values, strict=True))
        return function(*(replaced.get(n, x) for n, x in enumerate(args)))

    return partly


class _Pair(NamedTuple):
    forward: Map
    transposed: Map
    known: int
    """How many of the operands are."""
    types: tuple[Any, ...]


def _apply(*operands: Array, pair: _Pair) -> list[Array]:
    return [*pair.forward(operands[: pair.known], operands[pair.known :])]


def _differentiate(operands: Arrays, changes: Sequence[Any], pair: _Pair) -> tuple[Any, Any]:
    moving = [n for n, change in enumerate(changes) if type(change) is not ad.Zero]
    function = of_some(lambda *args: _apply(*args, pair=pair), operands, moving)
    return jax.jvp(function, [operands[n] for n in moving], [changes[n] for n in moving])


def _transpose(weights: Sequence[Any], *operands: Any, pair: _Pair) -> list[Array | None]:
    found = pair.transposed(operands[: pair.known], [*map(ad.instantiate_zeros, weights)])
    wanted = zip(found, map(ad.is_undefined_primal, operands[pair.known :]), strict=True)
    return [None] * pair.known + [x if is_wanted else None for x, is_wanted in wanted]


def _batch(
    batch: Any, operands: Arrays, axes: Sequence[Any], pair: _Pair
) -> tuple[Arrays, list[Any]]:
    if all(axis is None for axis in axes):
        return _LINEAR.bind(*operands, pair=pair), [None] * len(pair.types)
    known_axes = tuple(axes[: pair.known])
    changes = [
        jnp.broadcast_to(x, (batch.size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[pair.known :], axes[pair.known :], strict=True)
    ]
    forward, transposed = (jax.vmap(one, (known_axes, 0)) for one in pair[:2])
    types = tuple(jax.core.ShapedArray((batch.size, *x.shape), x.dtype) for x in pair.types)
    mapped = _Pair(forward, transposed, pair.known, types)
    return _LINEAR.bind(*operands[: pair.known], *changes, pair=mapped), [0] * len(types)


_LINEAR = by_platform("linear_map", _apply, _apply, lambda *_, pair: pair.types)
ad.primitive_jvps[_LINEAR] = _differentiate
ad.primitive_transposes[_LINEAR] = _transpose
batching.fancy_primitive_batchers[_LINEAR] = _batch
