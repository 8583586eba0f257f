"""The fields that many contracts have, and their rules."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import Between, NonNegative, Positive
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Declaration, Rule, as_real, parameter
from jaxjd._core.types import Floats

_MOST_DATES = 100_000
_KINDS = "'call', 'put', 1 or -1"


def as_signs(words: Mapping[str, float]) -> Callable[[object, str], Array]:
    """Converts each of two words, or the numbers that they stand for, to +1 or -1."""

    def convert(value: object, name: str) -> Array:
        if not isinstance(value, str) and is_traced(value):
            return as_real(value, name)
        given = np.asarray(value)
        if given.dtype.kind in "fiu":
            return as_real(given, name)
        entries = np.asarray(value, dtype=object)
        signs = [words.get(entry, entry) for entry in entries.flat]
        for sign in signs:
            if sign not in (1, -1):
                allowed = ", ".join(map(repr, words))
                raise ValueError(f"{name} = {sign!r}, but it must be {allowed}, 1 or -1")
        return as_real(np.reshape(signs, entries.shape), name)

    return convert


as_sign = as_signs({"call": 1.0, "put": -1.0})


def strike_field() -> Any:
    return parameter(Positive, "Strike price")


def maturity_field() -> Any:
    return parameter(NonNegative, "Years to expiry")


def kind_field(default: str = "call") -> Any:
    doc = "Call or put; stored as +1 or -1"
    return parameter(Between(-1, 1), doc, default=default, typical=1.0, convert=as_sign)


def flag_field(doc: str, keyword: bool = False) -> Any:
    """True or False, stored as a number so that both share a program."""
    return parameter(Between(0, 1), doc, typical=0, default=False, keyword=keyword)


def dates_field(
    default: object = dataclasses.MISSING, convert: Callable[[object, str], object] = as_real
) -> Any:
    doc = "A number of equal periods, or times in years"
    return parameter(Positive, doc, vector=True, default=default, convert=convert)


def elapsed_field() -> Any:
    return parameter(NonNegative, "Years since the dates' origin", default=0.0, keyword=True)


def unmoved_field() -> Any:
    return parameter(NonNegative, "Years since the price last moved", default=0.0, keyword=True)


def complete_dates(cls: type) -> None:
    """Makes a user's field `dates` one list for all options, and adds the fields that age it."""
    annotations = inspect.get_annotations(cls)
    field = cls.__dict__.get("dates", dataclasses.MISSING)
    if not isinstance(field, dataclasses.Field):
        field = dates_field(field)
    elif field.metadata.get("static"):
        return
    declared = field.metadata.get("declaration", Declaration(Positive))
    field.metadata = {"declaration": dataclasses.replace(declared, vector=True)}
    added = {"elapsed": elapsed_field(), "unmoved": unmoved_field()}
    added = {n: x for n, x in added.items() if n not in annotations and not hasattr(cls, n)}
    for name, value in ({"dates": field} | added).items():
        setattr(cls, name, value)
    cls.__annotations__ = annotations | dict.fromkeys(added, float)


def date_rules(dates: Array, maturity: Array, elapsed: Array) -> Iterator[Rule]:
    if not dates.ndim:
        whole = (dates % 1 == 0) & (dates >= 1) & (dates <= _MOST_DATES)
        text = f"a whole number of periods up to {_MOST_DATES:,}, or a list of times"
        yield Rule(["dates"], whole, text)
    elif dates.size:
        yield Rule(["dates"], (dates[1:] > dates[:-1]).all(), "in increasing order")
        in_time = dates[-1] <= maturity + elapsed + 1e-12
        yield Rule(["dates", "maturity"], in_time, "no date may be past the maturity")


def is_sign(kind: Array) -> Rule:
    return Rule(["kind"], abs(kind) == 1, _KINDS)


def is_flag(name: str, value: Array) -> Rule:
    return Rule([name], value % 1 == 0, "True or False")


def intrinsic(kind: Array, price: Array, strike: Array) -> Array:
    """A call's or a put's payoff."""
    return jnp.maximum(kind * (price - strike), 0)


def clipped(x: Floats, floor: Floats, cap: Floats) -> Array:
    """`jnp.clip`, with the whole derivative on x where it meets a limit."""
    return jnp.where(x < floor, floor, jnp.where(x > cap, cap, x))
