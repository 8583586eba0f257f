"""Derivatives of every order, in both modes, for a batch computed by adaptive loops.

Reverse mode cannot pass a loop of unknown length. But when each output depends on a few shared
numbers and on its own element of each other input, the whole Jacobian costs one forward pass for
each of those few. Multiplying by it is linear, so JAX can transpose that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero


def call(function: Callable[[Any, Any], tuple[Any, Any]], shared: Any, local: Any) -> Any:
    """`function(shared, local)`, which returns values and float diagnostics without derivatives.

    The leaves of `local` broadcast against the values' last axes. `function` closes over no tracer.
    """
    leaves, tree = jax.tree.flatten((shared, local))
    shared_count = len(jax.tree.leaves(shared))
    flat = _with_rule(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), shared_count)
    return flat(*map(jnp.asarray, leaves))


def _with_rule(function: Callable[..., Any], shared_count: int) -> Callable[..., Any]:
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        shapes = [primals[i].shape if i < shared_count else () for i in moving]
        with_jacobian = _with_rule(_with_jacobian(function, moving, shapes), shared_count)
        (values, jacobians), diagnostics = with_jacobian(*primals)
        steps = [
            tangents[i][index]
            for i, shape in zip(moving, shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        change = jax.tree.map(
            lambda jacobian: sum(
                (jacobian[n] * step for n, step in enumerate(steps)),
                jnp.zeros(jacobian.shape[1:], jacobian.dtype),
            ),
            jacobians,
        )
        return (values, diagnostics), (change, jax.tree.map(jnp.zeros_like, diagnostics))

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _with_jacobian(
    function: Callable[..., Any], moving: list[int], shapes: list[tuple[int, ...]]
) -> Callable[..., Any]:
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
        values, jacobians, diagnostics = jax.vmap(along, out_axes=(None, 0, None))(*basis)
        return (values, jacobians), diagnostics

    return extended
