"""Derivatives of every order, in both modes, for a batch computed by adaptive loops.

Each output depends on some shared numbers, and on its own element of each other input. Where those are
few, the whole Jacobian costs one forward pass for each, and JAX can transpose a product with it. Where
they are many, nothing is worked out until the mode is known. A direction then costs one forward pass,
and a gradient one reverse pass, through the loops of `adjoint`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Tree
from jaxjd._numerics import opaque as batching
from jaxjd._numerics.adjoint import in_reverse, moving_in, no_change
from jaxjd._numerics.linear_maps import Arrays, linear_map, of_some
from jaxjd._numerics.opaque import BatchRule, Function, opaque

Shared = TypeVar("Shared")
Local = TypeVar("Local")
Kernel = Callable[[Shared, Local], tuple[Tree, Any]]
Looped = Callable[[Function, Sequence[bool], int], Function | None]
"""A `BatchRule` that suits any function."""

FORWARD_PASSES = 4
"""About as many cost what one reverse pass does."""
MOST_FORWARD = 32
"""A reverse pass takes longer to compile, which a quick engine does not repay in fewer directions."""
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
    most_forward: int = MOST_FORWARD,
) -> tuple[Tree, Any]:
    """`function(shared, local)`, which returns values and float diagnostics without derivatives.

    The leaves of `local` broadcast against the values' last axes. `function` closes over no tracer.
    Under `vmap`, `batch_rule` is told which leaves have the batch's axis, and its size. It may give a
    function of the whole batch. Or with `in_turn`, the batch is taken one element at a time,
    or so many `at_once`. In up to `most_forward` numbers it builds the whole Jacobian.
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

    is_shared = np.arange(len(leaves)) < len(jax.tree.leaves(shared))
    work = _Work(
        _traced_once(of_leaves(function)), [*is_shared], looped, most_forward, choose, True
    )
    return work.differentiable()(*map(jnp.asarray, leaves))


class _Work(NamedTuple):
    """A function of arrays that gives values and diagnostics, and how to batch and differentiate it."""

    function: Function
    is_shared: list[bool]
    """For each argument."""
    looped: Looped
    """Such a batch takes derivatives inside its loop, so each turn writes them straight to the result."""
    most_forward: int
    batch_rule: BatchRule = lambda batched, size: None
    """It gives a new function of the whole batch, and that is what is differentiated."""
    has_adjoint: bool = False
    """A function that holds derivatives already has none."""

    def derived(self, function: Function, is_shared: list[bool] | None = None) -> "_Work":
        return _Work(
            _traced_once(function), is_shared or self.is_shared, self.looped, self.most_forward
        )

    def differentiable(self, quicker: Function | None = None) -> Function:
        """The function, with derivatives of every order. A `quicker` one may give its results."""
        function = quicker or self.function
        hidden = opaque(
            function, lambda *batch: self.looped(function, *batch) or self.batch_rule(*batch)
        )
        found = custom_jvp(hidden)
        found.defjvp(self._rule, symbolic_zeros=True)
        return found

    def _rule(self, primals: Arrays, tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = moving_in(tangents)
        shapes = [primals[n].shape if self.is_shared[n] else () for n in moving]
        chosen = _Moving(self, moving, shapes)
        by_mode = chosen.by_jacobian if chosen.count <= self.most_forward else chosen.on_demand
        (values, diagnostics), change = by_mode(primals, [tangents[n] for n in moving])
        return (values, diagnostics), (change, jax.tree.map(no_change, diagnostics))


class _Moving(NamedTuple):
    """The arguments of some work in which derivatives are wanted."""

    work: _Work
    places: list[int]
    shapes: list[tuple[int, ...]]
    """Of the independent numbers in each."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(map(math.prod, self.shapes))

    def by_jacobian(self, primals: Arrays, changes: Arrays) -> tuple[Any, Any]:
        """The results, and the change in the values."""
        work, places, shapes = self

        def choose(batched: Sequence[bool], size: int) -> Function | None:
            better = work.batch_rule(batched, size)
            return better and _with_jacobian(better, places, shapes, axis=1)

        extended = work.derived(_with_jacobian(work.function, places, shapes))
        (values, jacobians), diagnostics = extended._replace(batch_rule=choose).differentiable()(
            *primals
        )
        steps = [*zip(changes, shapes, strict=True)]
        change = jax.tree.map(lambda x, slopes: _along(x, slopes, steps), values, jacobians)
        return (values, diagnostics), change

    def on_demand(self, primals: Arrays, changes: Arrays) -> tuple[Any, Any]:
        """The same, as a linear map. The first pass keeps what a reverse pass would need of it."""
        work, count, pullbacks = self.work, len(primals), []

        def keeping(*primals: Array) -> Any:
            values, pull, diagnostics = self._linearised(primals)
            kept, structure = jax.tree.flatten(pull)
            pullbacks.append(structure)
            return values, (diagnostics, kept)

        if work.has_adjoint:
            values, (diagnostics, kept) = work.derived(keeping).differentiable()(*primals)
        else:
            (values, diagnostics), kept = work.differentiable()(*primals), []
        like, tree = jax.tree.flatten(values)
        known = [*primals, *lax.stop_gradient(kept)]

        def pushed(*args: Array) -> Any:
            partly, moved = self._of(work.function, args[:count])
            return jax.tree.leaves(jax.jvp(partly, moved, [*args[count:]], has_aux=True)[1]), ()

        def pulled(way: str, *args: Array) -> Any:
            primals, weights = args[:count], jax.tree.unflatten(tree, args[-len(like) :])
            # A loop in a user's model may have no adjoint. Forward mode passes any.
            with contextlib.suppress(ValueError, NotImplementedError):
                if work.has_adjoint and way == "from kept":
                    return [
                        *jax.tree.unflatten(pullbacks[0], args[count : -len(like)])(weights)
                    ], ()
                if work.has_adjoint and way == "anew":
                    return [*self._linearised(primals)[1](weights)], ()
            moved = [primals[n] for n in self.places]
            pull = jax.vjp(lambda *changes: self.by_jacobian(primals, changes)[1], *moved)[1]
            return [*pull(weights)], ()

        def directions(function: Function, batched: Sequence[bool], size: int) -> Function | None:
            """Those at one point share its values, unless there are too many to hold."""
            if any(batched[:count]):
                return work.looped(function, batched, size)
            return batching.in_turn(function, _FEW)(batched, size) if size > _MOST_AT_ONCE else None

        def outputs(function: Function, batched: Sequence[bool], size: int) -> Function | None:
            """Many of those are served sooner by the whole Jacobian."""
            if any(batched[:count]) or size * FORWARD_PASSES < self.count:
                return work.looped(function, batched, size) or directions(function, batched, size)
            axes = [0 if flag else None for flag in batched]
            return jax.vmap(functools.partial(pulled, "forward"), axes)

        def forward(known: Arrays, changes: Arrays) -> Arrays:
            is_shared = work.is_shared + [work.is_shared[n] for n in self.places]
            derived = work.derived(pushed, is_shared)._replace(looped=directions)
            return derived.differentiable()(*known[:count], *changes)[0]

        def transposed(known: Arrays, weights: Arrays) -> Arrays:
            anew, quicker = (functools.partial(pulled, way) for way in ("anew", "from kept"))
            derived = work.derived(anew, [True] * len([*known, *weights]))._replace(looped=outputs)
            return derived.differentiable(_traced_once(quicker))(*known, *weights)[0]

        change = linear_map(forward, transposed, known, changes, like)
        return (values, diagnostics), jax.tree.unflatten(tree, change)

    def _of(self, function: Function, primals: Arrays) -> tuple[Function, list[Array]]:
        return of_some(function, primals, self.places), [primals[n] for n in self.places]

    def _linearised(self, primals: Arrays) -> Any:
        partly, moved = self._of(self.work.function, primals)
        with in_reverse(True):
            return jax.vjp(partly, *moved, has_aux=True)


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
        def along(*direction: Any) -> Any:
            primals = [leaves[i] for i in moving]
            tangents = [
                jnp.broadcast_to(part, leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(direction, primals, strict=True)
            ]
            with in_reverse(False):
                return jax.jvp(of_some(function, leaves, moving), primals, tangents, has_aux=True)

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
