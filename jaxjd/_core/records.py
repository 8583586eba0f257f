"""Immutable pytrees whose fields declare their domains.

Concrete values are checked on construction. Traced values cannot raise, so compiled code asks
`valid()` and returns NaN where it is false.
"""

import abc
import dataclasses
import functools
import operator
import reprlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.devices import other_device
from jaxjd._core.domains import Domain, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, is_traced
from jaxjd._core.types import Floats


def as_real(value: object, name: str) -> Array:
    """`value` as a float array. Concrete input stays in NumPy, which is quicker to build."""
    if isinstance(value, float):  # A model is built for each price, so this case must be quick.
        return _frozen(np.array(value))
    # An array on another device stays there, so that the work can follow it.
    if type(value) is not np.ndarray and (is_traced(value) or other_device(value)):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be real numbers, got {reprlib.repr(value)}") from None
    return _frozen(array)


def as_real_tree(value: object, name: str) -> Any:
    """A pytree of float arrays. Lists of plain numbers, at any depth, are arrays."""

    def is_array(node: object) -> bool:
        if type(node) not in (list, tuple):
            return isinstance(node, int | float)
        return all(map(is_array, cast(Sequence[object], node)))

    return jax.tree.map(lambda leaf: as_real(leaf, name), value, is_leaf=is_array)


def named_leaves(tree: object, name: str) -> Iterator[tuple[str, Array]]:
    """Each array in a pytree, with a path such as `name.layers.0.bias`."""
    for keys, leaf in jax.tree.leaves_with_path(tree):
        steps = jax.tree_util.keystr(keys, simple=True, separator=".")
        yield f"{name}.{steps}" if steps else name, leaf


def _frozen(array: np.ndarray) -> Array:
    """NumPy's arrays stand in for JAX's wherever they are concrete."""
    array.setflags(write=False)
    return cast(Array, array)


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What `parameter` records about a field."""

    domain: Domain = Real
    doc: str = ""
    typical: float | None = None
    vector: bool = False
    optional: bool = False
    convert: Callable[[object, str], object] = as_real
    tree: bool = False
    matrix: bool = False

    @property
    def axes(self) -> int:
        """How many one value has. A tree's are not known."""
        return self.vector + self.matrix

    @property
    def start(self) -> float:
        """A value to begin a search from."""
        return self.domain.interior if self.typical is None else self.typical


def parameter(
    domain: Domain = Real,
    doc: str = "",
    *,
    typical: float | None = None,
    default: object = dataclasses.MISSING,
    vector: bool = False,
    optional: bool = False,
    keyword: bool = False,
    convert: Callable[[object, str], object] = as_real,
    tree: bool = False,
) -> Any:
    """Declares a numeric field. Validation, calibration and the command line's help read this.

    Args:
        domain: The values allowed, such as `Positive`.
        doc: A few words on it.
        typical: Where a fit starts. It also sets the fit's step size.
        default: Its value when it is left out.
        vector: Whether one value is a list.
        optional: Whether it may be None.
        keyword: Whether it must be passed by name.
        convert: Turns what is passed, and the field's name, into what is stored.
        tree: Whether one value is an array of any shape, or a pytree of them, such as a network's
            weights. For models only.

    Returns:
        A field, for the body of a model, a contract or a method.

    Example:
        >>> sigma = jd.parameter(jd.Positive, "Volatility", typical=0.2)
    """
    convert = as_real_tree if tree and convert is as_real else convert
    optional = optional or default is None
    declaration = Declaration(domain, doc, typical, vector, optional, convert, tree)
    return dataclasses.field(
        default=default, kw_only=keyword, metadata={"declaration": declaration}
    )


def matrix_parameter(domain: Domain, doc: str, typical: float) -> Any:
    """Declares a field of which one value is a list of lists."""
    declaration = Declaration(domain, doc, typical, vector=True, matrix=True)
    return dataclasses.field(metadata={"declaration": declaration})


def nested(convert: Callable[[object, str], object]) -> Any:
    """Declares a field that holds other records. `convert(value, name)` checks it."""
    return parameter(convert=convert)


@functools.cache
def declarations(cls: type) -> dict[str, Declaration]:
    """The declaration of each field that holds leaves. A plain field is any real number."""
    return {
        field.name: field.metadata.get("declaration", Declaration())
        for field in dataclasses.fields(cls)
        if not field.metadata.get("static")
    }


class Rule(NamedTuple):
    """A condition on the fields `names`. `text` completes the phrase "it must be"."""

    names: Sequence[str]
    holds: Array | np.ndarray | bool
    text: str


class Limit(NamedTuple):
    """A condition across records. `text` is a format for the `values` where it first fails."""

    holds: Array | np.ndarray | bool
    text: str
    values: Sequence[Floats]

    def require(self, owner: str) -> None:
        holds, *values = np.broadcast_arrays(self.holds, *self.values)
        if not holds.all():
            raise ValueError(
                f"{owner}: " + self.text.format(*(value[~holds][0] for value in values))
            )


class Record(Pytree, abc.ABC):
    """The base of models, contracts, markets and methods."""

    def __post_init__(self) -> None:
        owner, fields, sound = type(self).__name__, self.__dict__, True
        for name, declaration in declarations(type(self)).items():
            value, plain = fields[name], declaration.convert is as_real
            scalar = plain and isinstance(value, float) and not declaration.vector
            sound = sound and scalar and declaration.domain.holds(float(value))
            is_record = plain and not scalar and isinstance(value, Record)
            if not is_record and not (value is None and declaration.optional):
                fields[name] = declaration.convert(value, f"{owner}.{name}")
        if not sound or not all(rule.holds for rule in self._all_rules()):
            self.check()

    def rules(self) -> Iterator[Rule]:
        """Conditions that tie fields together, in operators that NumPy and JAX both have."""
        return iter(())

    def _all_rules(self) -> Iterator[Rule]:
        """`rules`, and any that a subclass keeps whether or not it asks for them."""
        return self.rules()

    def check_shapes(self) -> None:
        """Raises unless the fields broadcast against each other."""
        shapes = {name: value.shape for name, value, spec in self.numbers() if not spec.vector}
        if any(shapes.values()):
            broadcast_shape(type(self).__name__, shapes)

    def numbers(self) -> Iterator[tuple[str, Array, Declaration]]:
        """The name, value and declaration of each numeric field."""
        for name, declaration in declarations(type(self)).items():
            value = getattr(self, name)
            if not (value is None or declaration.tree or isinstance(value, Record | tuple)):
                yield name, value, declaration

    def tree_leaves(self) -> Iterator[tuple[str, Array, Declaration]]:
        """The same for each array in the fields that hold trees."""
        for name, declaration in declarations(type(self)).items():
            if declaration.tree:
                yield from ((*x, declaration) for x in named_leaves(getattr(self, name), name))

    def children(self) -> Iterator["Record"]:
        """The records directly inside this one."""
        for name in declarations(type(self)):
            value = getattr(self, name)
            for child in value if isinstance(value, tuple) else (value,):
                if isinstance(child, Record):
                    yield child

    @standard_promotion
    def check(self) -> None:
        """Raises `ValueError` for the first concrete value that breaks a rule."""
        self.check_shapes()
        for name, value, declaration in (*self.numbers(), *self.tree_leaves()):
            if not isinstance(value, jax.core.Tracer):
                values = np.asarray(value) if value.shape else float(value)
                holds = declaration.domain.holds(values)
                if holds is not True and not np.all(holds):
                    unbounded = declaration.domain != Real and np.isinf(values).any()
                    text = f"{'finite and ' if unbounded else ''}{declaration.domain}"
                    self._require(Rule([name], holds, text))
        for rule in self._all_rules():
            self._require(rule)
        for child in self.children():
            child.check()

    def _require(self, rule: Rule) -> None:
        if isinstance(rule.holds, jax.core.Tracer) or np.asarray(rule.holds).all():
            return
        holds = np.asarray(rule.holds)
        index = tuple(int(i) for i in np.argwhere(~holds)[0])
        found, leaves = [], {name: leaf for name, leaf, _ in self.tree_leaves()}
        for name in rule.names:
            value = np.asarray(leaves[name] if name in leaves else getattr(self, name))
            value = value[index] if value.shape == holds.shape else value
            found.append(f"{name} = {reprlib.repr(value.tolist())}")
        where = f" at index {', '.join(map(str, index))}" if index else ""
        rule_text = f"{rule.names[0]} must be {rule.text}" if len(found) == 1 else rule.text
        raise ValueError(f"{type(self).__name__} has {', '.join(found)}{where}, but {rule_text}")

    def valid(self) -> jax.Array:
        """Where every rule holds, for use under a transformation."""
        masks = [
            jnp.all(spec.domain.holds(value), range(-min(spec.axes, value.ndim), 0))
            if spec.vector
            else spec.domain.holds(value)
            for _, value, spec in self.numbers()
        ]
        masks += [jnp.all(spec.domain.holds(leaf)) for _, leaf, spec in self.tree_leaves()]
        masks += [rule.holds for rule in self._all_rules()]
        masks += [child.valid() for child in self.children()]
        return functools.reduce(operator.and_, masks, jnp.asarray(True))

    def sanitised(self) -> Self:
        """A copy with harmless values for bad ones, so that they spoil no neighbour's result."""
        safe = {
            name: jnp.where(spec.domain.holds(value), value, spec.start)
            for name, value, spec in self.numbers()
        }
        return self.unchecked_replace(**safe)


def broadcast_shape(owner: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The common shape, or a `ValueError` that lists the shapes by name."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The shapes in {owner} do not broadcast: {listed}. Give them one length, or add an"
            " axis with [:, None] to get a grid"
        ) from None


def one_of(name: str, value: object, choices: Sequence[str | bool]) -> None:
    """Raises `ValueError` unless `value` is among `choices`."""
    if not isinstance(value, str | bool) or value not in choices:
        raise ValueError(
            f"{name} = {value!r}, but it must be one of {', '.join(map(repr, choices))}"
        )


def refuse_batch(record: Record) -> None:
    """Raises if a parameter of `record`, or of one inside it, has more than one value."""
    for name, value, declaration in record.numbers():
        if jnp.ndim(value) != declaration.axes:
            raise ValueError(
                f"{type(record).__name__}.{name} has shape {jnp.shape(value)}, but it takes one"
                " value here. For a batch of parameters use jax.vmap or jaxjd.scenarios"
            )
    for child in record.children():
        refuse_batch(child)
