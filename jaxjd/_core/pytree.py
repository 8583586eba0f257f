"""Frozen dataclasses that are pytrees.

Equinox modules would serve, but each of their method calls costs 30 µs, and building a model and
pricing a surface makes a dozen.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._core.alerts import in_float32

_PLAIN_NUMBERS = frozenset([np.ndarray, np.float64, np.bool_, float])
_Tracer, _leaves = jax.core.Tracer, jax.tree_util.tree_leaves


def static(default: object = dataclasses.MISSING, keyword: bool = False) -> Any:
    """Declares a field that is part of the structure: a new value compiles a new program."""
    return dataclasses.field(default=default, kw_only=keyword, metadata={"static": True})


def is_traced(tree: object) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    if type(tree) in _PLAIN_NUMBERS:  # Host code asks this of single arrays many times a call.
        return False
    return any([isinstance(leaf, _Tracer) for leaf in _leaves(tree)])


def namespace(tree: object) -> ModuleType:
    """`jax.numpy` if any leaf is traced. Else NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def is_own_class(cls: type) -> bool:
    """Whether this package defines it, rather than a user."""
    return cls.__module__.startswith("jaxjd.")


def is_built_in(structure: Any) -> bool:
    """Whether a pytree's structure holds only this package's classes, and plain data."""
    if (node := structure.node_data()) is None:
        return True
    cls, fixed_fields = node
    known = cls in (tuple, list, dict, type(None)) or is_own_class(cls)
    return known and _is_plain(fixed_fields) and all(map(is_built_in, structure.children()))


def _is_plain(value: object) -> bool:
    """Whether its repr says all there is to it. A function's does not."""
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return is_built_in(value)
    return isinstance(value, str | bytes | int | float | None)


def depth(cls: type, *names: str) -> int:
    """How far up the class's ancestry the nearest definition of any of `names` is."""
    owners = (n for n, owner in enumerate(cls.__mro__) if owner.__dict__.keys() & set(names))
    return next(owners, len(cls.__mro__) - 1)


def forget_inherited(cls: type, base: type, meaning: Sequence[str], facts: Sequence[str]) -> None:
    """Resets to `base`'s each of the `facts` that a user's class inherits from above its `meaning`.

    What a parent knew of its own law or payoff says nothing of a new one.
    """
    changed = depth(cls, *meaning)
    if not is_own_class(cls.__mro__[changed]):
        for name in facts:
            if changed < depth(cls, name) < cls.__mro__.index(base):
                setattr(cls, name, getattr(base, name))


def same_layout(one: object, other: object) -> bool:
    """Whether two pytrees have one structure, and leaves of the same shapes."""
    layouts = [(jax.tree.structure(x), [*map(np.shape, jax.tree.leaves(x))]) for x in (one, other)]
    return layouts[0] == layouts[1]


@dataclass_transform()  # Told that they are frozen, mypy mistypes the fields that a class inherits.
class Pytree:
    """Makes each subclass a frozen dataclass and a pytree. Unflattening skips `__init__`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = dataclasses.fields(
            dataclasses.dataclass(
                init="__init__" not in cls.__dict__, frozen=True, eq=False, repr=False
            )(cls)
        )
        fixed = [field.name for field in fields if field.metadata.get("static")]
        names = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in names]

        def flatten(tree: Pytree) -> tuple[list[object], tuple[object, ...]]:
            values = tree.__dict__
            children = [values[name] for name in names]
            if in_float32():
                # JAX remembers how it converted each NumPy array, even once the precision changes.
                children = [x.view() if type(x) is np.ndarray else x for x in children]
            return children, tuple(values[name] for name in fixed)

        def flatten_with_keys(
            tree: Pytree,
        ) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Pytree:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(names + fixed, (*children, *structure), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)

    def unchecked_replace(self, **changes: object) -> Self:
        """A copy with some fields changed to anything: tangents, masks, batches."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def __eq__(self, other: object) -> bool:
        leaves = map(jax.tree.leaves, (self, other))
        return same_layout(self, other) and all(map(np.array_equal, *leaves))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        fields = (f"{f.name}={_show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


_format = functools.partial(np.array2string, separator=", ", threshold=8)


def _show(value: object) -> str:
    if (
        isinstance(value, np.ndarray | jax.Array)
        and not is_traced(value)
        and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    ):
        return _format(np.asarray(value), formatter={"float_kind": "{:.6g}".format})
    return repr(value)
