"""Derivatives of every order, in both modes, for a batch computed by adaptive loops.

Reverse mode cannot pass a loop of unknown length. But when each output depends on a few shared
numbers and on its own element of each other input, the whole Jacobian costs one forward pass for
each of those few. Multiplying by it is linear, so JAX can transpose that.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Tree
from jaxjd._numerics import opaque as batching
from jaxjd._numerics.opaque import BatchRule, Function, opaque

Shared = TypeVar("Shared")
Local = TypeVar("Local")
Kernel = Callable[[Shared, Local], tuple[Tree, Any]]

_FEW = 16
_MOST_AT_ONCE = 64  # Directions. Each takes as much memory as the value does.


def call(
    function: Kernel[Shared, Local, Tree],
    shared: Shared,
    local: Local,
    batch_rule: Callable[[tuple[Shared, Local], int], Kernel[Shared, Local, Tree] | None]
    | None = None,
    in_turn: bool = False,
    at_once: int | None = None,
) -> tuple[Tree, Any]:
    """`function(shared, local)`, which returns values and float diagnostics without derivatives.

    The leaves of `local` broadcast against the values' last axes. `function` closes over no tracer.
    Under `vmap`, `batch_rule` is told which leaves have the batch's axis, and its size. It may give a
    function of the whole batch. Or with `in_turn`, the batch is taken one element at a time,
    or so many `at_once`.
    """
    leaves, tree = jax.tree.flatten((shared, local))

    def of_leaves(function: Kernel[Shared, Local, Tree]) -> Function:
        return lambda *leaves: function(*jax.tree.unflatten(tree, leaves))

    def choose(batched: Sequence[bool], size: int) -> Function | None:
        better = batch_rule and batch_rule(jax.tree.unflatten(tree, batched), size)
        return of_leaves(better) if better else None

    def looped(function: Function, batched: Sequence[bool], size: int) -> Function | None:
        is_looped = in_turn or (at_once and size > at_once)
        return batching.in_turn(function, at_once)(batched, size) if is_looped else None

    flat = _with_rule(of_leaves(function), choose, looped, len(jax.tree.leaves(shared)))
    return flat(*map(jnp.asarray, leaves))


def _with_rule(
    function: Function,
    batch_rule: BatchRule,
    looped: Callable[[Function, Sequence[bool], int], Function | None],
    shared_count: int,
) -> Function:
    """`function` with derivatives of every order.

    A `looped` batch takes them inside its loop, so each turn writes its slopes straight to the result.
    A `batch_rule` gives a new function of the whole batch, and that is what is differentiated.
    """
    function = _traced_once(function)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        shapes = [primals[i].shape if i < shared_count else () for i in moving]

        def choose(batched: Sequence[bool], size: int) -> Function | None:
            better = batch_rule(batched, size)
            return better and _with_jacobian(better, moving, shapes, axis=1)

        extended = _with_rule(
            _with_jacobian(function, moving, shapes), choose, looped, shared_count
        )
        (values, jacobians), diagnostics = extended(*primals)
        steps = [(tangents[i], shape) for i, shape in zip(moving, shapes, strict=True)]
        change = jax.tree.map(lambda x, slopes: _along(x, slopes, steps), values, jacobians)
        return (values, diagnostics), (change, jax.tree.map(jnp.zeros_like, diagnostics))

    differentiable = custom_jvp(
        opaque(function, lambda *batch: looped(function, *batch) or batch_rule(*batch))
    )
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _along(value: Array, jacobian: Any, steps: list[tuple[Array, tuple[int, ...]]]) -> Array:
    """The change in `value` for each argument's step, which has that shape of independent numbers."""
    change, start = jnp.zeros(value.shape, value.dtype), 0
    for step, shape in steps:
        rows = jacobian[start : start + math.prod(shape)]
        if len(rows) > _FEW:
            change += jnp.tensordot(step.ravel(), rows, 1)
        else:  # Written out, it fuses.
            change += sum(rows[n] * step[index] for n, index in enumerate(np.ndindex(shape)))
        start += len(rows)
    return change


def _traced_once(function: Function) -> Function:
    """For its value and its derivatives. JAX's cache tells an unset mesh from an empty one, so it is set."""
    jitted = jax.jit(function)

    def call(*leaves: Array) -> Any:
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(*leaves)

    return call


def _with_jacobian(
    function: Function, moving: list[int], shapes: list[tuple[int, ...]], axis: int = 0
) -> Function:
    """Adds the derivatives in the `moving` arguments, each with `shapes` independent numbers."""
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def extended(*leaves: Array) -> Any:
        def of_moving(*moved: Array) -> Any:
            replaced = dict(zip(moving, moved, strict=True))
            return function(*(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

        def along(*direction: Any) -> Any:
            primals = [leaves[i] for i in moving]
            tangents = [
                jnp.broadcast_to(part, leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(direction, primals, strict=True)
            ]
            return jax.jvp(of_moving, primals, tangents, has_aux=True)

        columns = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        basis = [c.reshape(len(c), *shape) for c, shape in zip(columns, shapes, strict=True)]
        if ends[-1] <= _MOST_AT_ONCE:
            values, jacobians, diagnostics = jax.vmap(along, out_axes=(None, axis, None))(*basis)
        else:
            values, diagnostics = function(*leaves)
            jacobians = lax.map(lambda one: along(*one)[1], basis, batch_size=_FEW)
            jacobians = jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), jacobians)
        if ends[-1] <= _FEW:  # Apart, or a large batch would have each copied out afterwards.
            jacobians = jax.tree.map(lambda x: jnp.unstack(x, axis=axis), jacobians)
        return (values, jacobians), diagnostics

    return extended
