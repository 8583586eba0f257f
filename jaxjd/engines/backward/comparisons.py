"""Finds the comparisons that a user's `on_date` makes by itself, in the trace of that hook.

A grid cannot see a jump between two nodes, and several grids may agree on one wrong value. So each
plain comparison goes through `date.best`, which places it between the nodes. A step that cannot be
placed, such as a `floor`, is noted, and the price is then flagged.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxjd._core.types import Floats
from jaxjd.contracts.observations import Date, Values
from jaxjd.contracts.one_path import OnDate

# For each comparison: 1 if it asks whether its first operand is the larger, and whether a tie counts.
_COMPARISONS = {"gt": (1, False), "ge": (1, True), "lt": (-1, False), "le": (-1, True)}
_STEPS = {*_COMPARISONS, "eq", "ne", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_MONOTONE = {"neg", "log", "log1p", "exp", "expm1", "sqrt", "mul", "div", "max", "min"}
_JOINS = {
    *("add", "sub", "select_n", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze"),
    *("copy", "stop_gradient"),
}
# JAX's own functions that compare inside, and yet are continuous.
_CONTINUOUS = {"_interp", "logaddexp", "softplus", "log_ndtr"}
_TINY = 1e-300


class _Curve(enum.IntEnum):
    """How a value varies with the price, within one interval between switches."""

    FLAT = 0
    PLAIN = 1
    """As the price does, or the values held: a grid sees where it crosses a level."""
    FOLDED = 2
    """It may cross a level and come back between two nodes."""


class _Value(NamedTuple):
    array: Any
    curve: _Curve = _Curve.FLAT
    signed: Array | None = None
    """The plain value of which this is the modulus, if it is one."""


@jax.jit
def _date_above(price: Array, level: Floats) -> Array:
    return price >= level


@jax.jit
def _date_below(price: Array, level: Floats) -> Array:
    return price <= level


@jax.jit
def _date_best(one: Floats, other: Floats) -> Array:
    return jnp.where(one > other, one, other)


@dataclasses.dataclass
class Declared:
    """The same hook, with every comparison shown to the engine."""

    on_date: OnDate
    hides_a_step: bool = False
    """Whether some call so far has taken a step that could not be shown."""
    compares: bool = False
    """Whether one has made a plain comparison."""

    def __call__(self, date: Date, held: Values) -> Values:
        def marked(price: Array, varying: Values) -> Values:
            """With `above`, `below` and `best` as calls that the trace knows by name."""
            own = date._replace(
                price=price,
                above=lambda level: _date_above(price, level),
                below=lambda level: _date_below(price, level),
                best=_date_best,
            )
            return self.on_date(own, held if date.is_last else varying)

        trace, shapes = jax.make_jaxpr(marked, return_shape=True)(date.price, held)
        inputs = [_Value(x, _Curve.PLAIN) for x in jax.tree.leaves((date.price, held))]
        results = self._run(trace, inputs, date)
        return jax.tree.unflatten(jax.tree.structure(shapes), [x.array for x in results])

    def _run(self, trace: Any, inputs: Sequence[_Value], date: Date) -> list[_Value]:
        program = trace.jaxpr
        known = dict(zip(program.constvars, map(_Value, trace.consts), strict=True))
        known |= zip(program.invars, inputs, strict=True)

        def read(name: Any) -> _Value:
            return _Value(name.val) if isinstance(name, core.Literal) else known[name]

        for step in program.eqns:
            results = self._apply(program, step, [*map(read, step.invars)], date)
            known |= zip(step.outvars, results, strict=True)
        return [*map(read, program.outvars)]

    def _apply(self, program: Any, step: Any, inputs: list[_Value], date: Date) -> list[_Value]:
        name, callee = step.primitive.name, step.params.get("name")
        arrays = [x.array for x in inputs]
        curve = max((x.curve for x in inputs), default=_Curve.FLAT)
        if callee in ("_date_above", "_date_below"):
            compare = date.above if callee == "_date_above" else date.below
            self.hides_a_step |= inputs[1].curve != _Curve.FLAT
            return [_Value(jnp.broadcast_to(compare(arrays[1]), step.outvars[0].aval.shape))]
        if callee == "_date_best":
            return [_Value(date.best(*arrays), curve)]
        if curve == _Curve.FLAT:
            return [*map(_Value, _evaluate(program, step, arrays))]
        if name == "jit" and callee not in _CONTINUOUS:
            return self._run(step.params["jaxpr"], inputs, date)
        if name in _COMPARISONS:
            (sign, on_tie), self.compares = _COMPARISONS[name], True
            one, other = inputs[::sign]
            if (found := _exceeds(one, other, on_tie, date)) is not None:
                return [_Value(found)]
        # A function with a derivative rule of its own is taken to be continuous.
        self.hides_a_step |= name not in ("jit", "custom_jvp_call") and _takes_a_step(step)
        results = _evaluate(program, step, arrays)
        if name == "abs" and curve == _Curve.PLAIN:
            return [_Value(results[0], _Curve.FOLDED, arrays[0])]
        has_one_input = sum(x.curve != _Curve.FLAT for x in inputs) == 1
        if not (name in _JOINS or (name in _MONOTONE and has_one_input)):
            curve = _Curve.FOLDED
        return [_Value(x, curve if _is_real(x) else _Curve.FLAT) for x in results]


def _exceeds(one: _Value, other: _Value, on_tie: bool, date: Date) -> Array | None:
    """Whether `one` is the larger, by the date's own choices. None if they cannot tell."""

    def is_positive(gain: Array) -> Array:
        return date.best(gain + (_TINY if on_tie else -_TINY), 0.0) != 0

    if max(one.curve, other.curve) == _Curve.PLAIN:
        return is_positive(one.array - other.array)
    if one.signed is not None and other.curve == _Curve.FLAT:
        return is_positive(one.signed - other.array) | is_positive(-one.signed - other.array)
    if other.signed is not None and one.curve == _Curve.FLAT:
        return is_positive(one.array - other.signed) & is_positive(one.array + other.signed)
    return None


def _takes_a_step(step: Any) -> bool:
    """Whether it jumps in a real operand, or holds a loop or a branch that does."""
    if inside := [*core.jaxprs_in_params(step.params)]:
        return any(_takes_a_step(one) for program in inside for one in program.eqns)
    name, operands = step.primitive.name, step.invars
    is_nan_test = name == "ne" and operands[0] is operands[1]
    is_cast = name == "convert_element_type" and not _is_real(step.outvars[0].aval)
    return (name in _STEPS or is_cast) and _is_real(operands[0].aval) and not is_nan_test


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _evaluate(program: Any, step: Any, arrays: list[Any]) -> list[Array]:
    """One step of a program, as a program of its own."""
    pairs = zip(step.invars, arrays, strict=True)
    given = {name: x for name, x in pairs if not isinstance(name, core.Literal)}
    alone = program.replace(constvars=[], invars=[*given], outvars=step.outvars, eqns=[step])
    return jax.core.eval_jaxpr(alone, [], *given.values())
