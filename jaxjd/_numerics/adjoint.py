"""Loops and refinements that reverse mode can pass, although their lengths are values.

In forward mode they are JAX's own. `elementwise.call` traces an engine a second time `in_reverse`, and
there each has an adjoint. The engine reads the same either way.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Tree
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.linear_maps import Arrays, linear_map, of_some

in_reverse = jax.make_user_context(False)
"""`with in_reverse(True)`. Unlike a plain flag, it keeps the two traces apart in JAX's caches."""


def loop(
    lower: Array | int,
    upper: Array | int,
    step: Callable[[Array, Tree], Tree],
    state: Tree,
    only_adds: bool = False,
    slots: int = 64,
) -> Tree:
    """`lax.fori_loop`. Its adjoint keeps so many `slots` of states, and works the others out again.

    Up to about slots² / 2 steps, that costs one more pass. If a step `only_adds` to the state or
    overwrites part of it, none need be kept.
    """
    if not in_reverse.value:
        return lax.fori_loop(lower, upper, step, state)
    first, tree = jax.tree.flatten(jax.tree.map(_strong, state))

    def flat(turn: Array, *leaves: Array) -> list[Array]:
        later = jax.tree.leaves(step(lower + turn, jax.tree.unflatten(tree, leaves)))
        return [_strong(x).astype(like.dtype) for x, like in zip(later, first, strict=True)]

    count = _strong(jnp.maximum(upper - lower, 0))
    closed = _Closed.of(flat, count, *first)
    run = _reversible(closed.function, len(closed.values), 0 if only_adds else slots)
    return jax.tree.unflatten(tree, run(count, *closed.values, *first))


def refinement(
    search: Callable[[], tuple[Array, Tree]],
    levels: Sequence[Callable[[], Array]],
    shares: Callable[[Tree], Array],
) -> tuple[Array, Tree]:
    """`search()`, which gives values and findings that have no derivative.

    The values are a sum of the `levels`, in `shares` that follow from the findings. So the adjoint runs
    only the levels that count, and not the search.
    """
    if not in_reverse.value:
        return search()
    with in_reverse(False):
        parts = [_Closed.of(search)]
    parts += map(_Closed.of, levels)
    ends = np.cumsum([0, *(len(part.values) for part in parts)])
    functions = [part.function for part in parts]

    def searched(*args: Array) -> tuple[Array, Tree]:
        return functions[0](*args[: ends[1]])

    def rule(args: Arrays, changes: Sequence[Any]) -> tuple[Any, Any]:
        values, findings = searched(*args)
        change = jnp.zeros_like(values)
        each = zip(functions[1:], shares(findings), ends[1:], ends[2:], strict=False)
        for level, share, start, end in each:
            change += share * _if_wanted(
                share != 0, level, args[start:end], changes[start:end], values
            )
        return (values, findings), (change, jax.tree.map(no_change, findings))

    found = custom_jvp(searched)
    found.defjvp(rule, symbolic_zeros=True)
    return found(*(x for part in parts for x in part.values))


def no_change(x: Array) -> Any:
    """The tangent of a result that has no derivative."""
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


def moving_in(changes: Sequence[Any]) -> list[int]:
    return [n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero)]


def change_in(function: Callable[..., Array], args: Sequence[Any], changes: Sequence[Any]) -> Any:
    """The change in the function's result. It is not traced at all if no argument moves."""
    (leaves, tree), steps = jax.tree.flatten(args), jax.tree.leaves(changes)
    if not (moving := moving_in(steps)):
        return 0.0
    partly = of_some(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), leaves, moving)
    return jax.jvp(partly, [leaves[n] for n in moving], [steps[n] for n in moving])[1]


class _Closed(NamedTuple):
    """A function, with the values that it closed over as its first arguments."""

    function: Callable[..., Any]
    values: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Array) -> "_Closed":
        trace, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
        program, count, tree = trace.jaxpr, len(trace.consts), jax.tree.structure(shapes)

        def opened(*args: Array) -> Any:
            found = jax.core.eval_jaxpr(program, args[:count], *args[count:])
            return jax.tree.unflatten(tree, found)

        return cls(opened, [*map(jnp.asarray, trace.consts)])


def _strong(x: Any) -> Array:
    """With a dtype that no arithmetic changes, as a loop's state must have."""
    return lax.convert_element_type(x, jnp.result_type(x))


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _if_wanted(
    is_wanted: Array,
    function: Callable[..., Array],
    args: Arrays,
    changes: Sequence[Any],
    like: Array,
) -> Array:
    """The change in the function's result, or else 0. It does not run until a mode is chosen."""
    if not (moving := moving_in(changes)):
        return jnp.zeros_like(like)
    types = jax.ShapeDtypeStruct(like.shape, like.dtype)

    def forward(known: Arrays, changes: Arrays) -> Arrays:
        partly, moved = of_some(function, known[1:], moving), [known[1 + n] for n in moving]
        nothing = lambda: jnp.zeros_like(types)  # noqa: E731
        return [lax.cond(known[0], lambda: jax.jvp(partly, moved, [*changes])[1], nothing)]

    def transposed(known: Arrays, weights: Arrays) -> Arrays:
        partly, moved = of_some(function, known[1:], moving), [known[1 + n] for n in moving]
        nothing = lambda: tuple(map(jnp.zeros_like, moved))  # noqa: E731
        return lax.cond(known[0], lambda: jax.vjp(partly, *moved)[1](*weights), nothing)

    steps = [changes[n] for n in moving]
    return linear_map(forward, transposed, [is_wanted, *args], steps, [like])[0]


class _Tape(NamedTuple):
    """A stack of a loop's states. The top one is worked on, and is kept once it reaches a turn that is due.

    The turns that are kept thin out where there are more to go than slots, as in Griewank and Walther's
    (2000) schedule.
    """

    states: list[Array]
    turns: Array
    top: Array
    due: Array

    @classmethod
    def of(cls, state: Arrays, slots: int, zero: Array) -> "_Tape":
        states = [_written(jnp.zeros((slots, *x.shape), x.dtype), x, zero) for x in state]
        return cls(states, jnp.full(slots, zero), zero, zero)

    @property
    def turn(self) -> Array:
        return self.turns[self.top]

    @property
    def state(self) -> list[Array]:
        """Stored apart. Were it read in place, XLA would copy the whole stack before each write."""
        top = [lax.dynamic_index_in_dim(x, self.top, keepdims=False) for x in self.states]
        return materialize(lax.optimization_barrier(top))

    def advanced(self, state: Arrays, end: Array) -> "_Tape":
        """With the state of the next turn, on the way to the last one before `end`."""
        is_kept, left, free = self.turn == self.due, end - self.turn, len(self.turns) - 1 - self.top
        stride = jnp.where(left <= free, 1, jnp.maximum(2 * left // jnp.maximum(free, 1), 2))
        top = self.top + is_kept
        return _Tape(
            [_written(x, new, top) for x, new in zip(self.states, state, strict=True)],
            _written(self.turns, self.turn + 1, top),
            top,
            jnp.where(is_kept, self.turn + stride, self.due),
        )

    def back_to(self, end: Array) -> "_Tape":
        """Without the turns from `end` on."""
        top = (
            jnp.sum((self.turns < end) & (np.arange(len(self.turns)) <= self.top), dtype=end.dtype)
            - 1
        )
        return self._replace(top=top, due=jnp.where(top < self.top, self.turns[top], self.due))


def _written(stack: Array, value: Array, slot: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, slot, 0)


def _reversible(step: Callable[..., Any], constants: int, slots: int) -> Callable[..., Arrays]:
    """The loop of `step(*constants, turn, *state)`, as a function of a count, those and a first state."""

    def run(count: Array, *args: Array) -> list[Array]:
        fixed, first = args[:constants], [*args[constants:]]
        return lax.fori_loop(0 * count, count, lambda n, state: step(*fixed, n, *state), first)

    def recorded(count: Array, *args: Array) -> tuple[list[Array], _Tape]:
        def advance(n: Array, tape: _Tape) -> _Tape:
            return tape.advanced(step(*args[:constants], n, *tape.state), count + 1)

        tape = lax.fori_loop(
            0 * count, count, advance, _Tape.of(args[constants:], slots, 0 * count)
        )
        return tape.state, tape.back_to(count)

    def rule(operands: Arrays, changes: Sequence[Any]) -> tuple[Any, Any]:
        (count, *args), moving = operands, moving_in(changes[1:])
        last, tape = recorded(*operands) if slots else (run(*operands), None)
        real = [n for n, x in enumerate(last) if _is_real(x)]
        known, tree = jax.tree.flatten((count, args, tape))

        def forward(known: Arrays, changes: Arrays) -> Arrays:
            count, args, _ = jax.tree.unflatten(tree, known)
            partly = of_some(lambda *args: run(count, *args), args, moving)
            found = jax.jvp(partly, [args[n] for n in moving], [*changes])[1]
            return [found[n] for n in real]

        def transposed(known: Arrays, weights: Arrays) -> Arrays:
            count, args, tape = jax.tree.unflatten(tree, known)
            chosen = [n for n in moving if n < constants] + [constants + n for n in real]
            found = _sweep_back(step, count, args, constants, chosen, tape, weights)
            return [found[chosen.index(n)] for n in moving]

        steps = linear_map(
            forward, transposed, known, [changes[1 + n] for n in moving], [last[n] for n in real]
        )
        found = dict(zip(real, steps, strict=True))
        return last, [found[n] if n in found else no_change(x) for n, x in enumerate(last)]

    @custom_jvp
    def reversible(*operands: Array) -> list[Array]:
        """Under `vmap` a linear map batches every tangent, and JAX needs the results to match."""
        last, same = run(*operands), lambda _, x: x
        real = [x for x in last if _is_real(x)]
        tied = iter(linear_map(same, same, operands, real, real))
        return [next(tied) if _is_real(x) else x for x in last]

    reversible.defjvp(rule, symbolic_zeros=True)
    return reversible


class _Sweep(NamedTuple):
    end: Array
    """The turns from here on are done."""
    tape: _Tape | None
    slopes: list[Array]
    """In the constants that move."""
    weights: list[Array]
    """The slopes in the state at `end`."""


def _sweep_back(
    step: Callable[..., Any],
    count: Array,
    args: Arrays,
    constants: int,
    chosen: list[int],
    tape: _Tape | None,
    weights: Arrays,
) -> list[Array]:
    """The slopes in the `chosen` of the constants and the first state, from those in the last state.

    A turn that only works a state out again takes the same step, so that the step compiles once.
    """
    moving = len(chosen) - len(weights)

    def take_turn(last: _Sweep) -> _Sweep:
        tape = last.tape
        turn = last.end - 1 if tape is None else tape.turn
        now = args if tape is None else [*args[:constants], *tape.state]

        def later(*args: Array) -> tuple[list[Array], list[Array]]:
            state = step(*args[:constants], turn, *args[constants:])
            return [state[n - constants] for n in chosen[moving:]], state

        _, pull, state = jax.vjp(
            of_some(later, now, chosen), *(now[n] for n in chosen), has_aux=True
        )

        def back() -> tuple[list[Array], list[Array]]:
            found = pull(last.weights)
            return [*map(jnp.add, last.slopes, found)], [*found[moving:]]

        if tape is None:
            return _Sweep(turn, None, *back())
        end = jnp.where(turn == last.end - 1, turn, last.end)
        slopes, weights = lax.cond(turn == end, back, lambda: (last.slopes, last.weights))
        return _Sweep(end, tape.advanced(state, last.end).back_to(end), slopes, weights)

    first = _Sweep(
        count, tape, [_strong(jnp.zeros_like(args[n])) for n in chosen[:moving]], [*weights]
    )
    found = lax.while_loop(lambda sweep: sweep.end > 0, take_turn, first)
    return found.slopes + found.weights
