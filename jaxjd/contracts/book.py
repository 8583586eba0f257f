"""Positions in contracts of any kinds."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxjd._core.domains import Between
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.records import as_real, broadcast_shape, parameter
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd.contracts.base import Contract


class Underlying(Contract):
    """One share, as a position in a `Book`. Over a horizon it earns its dividends.

    Example:
        >>> float(jd.price(jd.BlackScholes(0.2), jd.Book([(jd.Underlying(), 3)]), jd.Market(100)))
        300.0
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path",)
    is_share: ClassVar[bool] = True  # Its released name for what the function below says.

    maturity: Numbers = parameter(
        Between(0, 0), "It is worth the spot now", default=0.0, keyword=True
    )

    def payoff(self, spot: Array) -> Array:
        return spot

    def aged(self, years: Floats) -> Self:
        return self


def is_share(contract: Contract) -> bool:
    return isinstance(contract, Underlying)


class Group(NamedTuple):
    """The options of one kind, as flat lists."""

    contract: Contract
    quantity: Array
    position: np.ndarray
    """The position that each belongs to."""


class Book(Pytree):
    """Positions in contracts of any kinds. Those of one kind are priced together.

    `price`, `evaluate`, `greeks` and `scenarios` give its totals, or with `by_position=True` a last
    axis with the value of each position.

    Args:
        positions: Pairs of a contract and a quantity, which is negative for a short position. A
            contract may hold many options, and its quantity then broadcasts against them.
        names: One for each position. By default they are numbered from 1.

    Example:
        >>> book = jd.Book([(jd.European(100, 1.0), 2), (jd.Underlying(), -1)])
        >>> print(jd.price(jd.BlackScholes(0.2), book, jd.Market(100), by_position=True).round(2))
        [  15.93 -100.  ]
    """

    contracts: tuple[Contract, ...]
    quantities: tuple[Array, ...]
    owners: tuple[bytes, ...] = static()
    names: tuple[str, ...] = static()

    def __init__(
        self, positions: Iterable[tuple[Contract, Numeric]], names: Iterable[str] | None = None
    ) -> None:
        alike: dict[Hashable, list[Group]] = {}
        count = 0
        for count, position in enumerate(positions, 1):
            one = _flattened(position, count - 1)
            alike.setdefault(_kind_of(one.contract), []).append(one)
        groups = [_joined(parts) for parts in alike.values()]
        names = tuple(map(str, range(1, count + 1) if names is None else names))
        if len(names) != count:
            raise ValueError(
                f"Book has {count} positions but {len(names)} names. Give one for each"
            )
        self.__dict__.update(
            contracts=tuple(group.contract for group in groups),
            quantities=tuple(group.quantity for group in groups),
            owners=tuple(group.position.tobytes() for group in groups),
            names=names,
        )

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[tuple[Contract, Array]]:
        """The positions, in their order. One that holds many options has them as a flat list."""
        found: dict[int, tuple[Contract, Array]] = {}
        for contract, quantity, position in self.groups():
            for n, start, size in zip(
                *np.unique(position, return_index=True, return_counts=True), strict=True
            ):
                chosen = start if size == 1 else slice(start, start + size)
                found[n] = (
                    contract.unchecked_replace(
                        **{name: x[chosen] for name, x in _per_option(contract).items()}
                    ),
                    quantity[chosen],
                )
        return (found[n] for n in sorted(found))

    def __repr__(self) -> str:
        kinds = ", ".join(
            f"{len(group.position)} {type(group.contract).__name__}" for group in self.groups()
        )
        return f"Book({kinds})"

    def groups(self) -> Iterator[Group]:
        for contract, quantity, owners in zip(
            self.contracts, self.quantities, self.owners, strict=True
        ):
            yield Group(contract, quantity, np.frombuffer(owners, np.int64))

    def totals(
        self, values: Iterable[Array], by_position: bool, leading: tuple[int, ...] = ()
    ) -> Array:
        """From each group's values for one option, along a last axis, to the positions' or the book's."""
        values = list(values)
        xp: Any = namespace((values, self.quantities))  # NumPy compiles nothing for a new book.
        held = [xp.asarray(x) * xp.asarray(q) for x, q in zip(values, self.quantities, strict=True)]
        if not by_position:
            return on_device(sum((x.sum(-1) for x in held), xp.zeros(leading)))
        total = xp.zeros((*leading, len(self)))
        for x, group in zip(held, self.groups(), strict=True):
            if xp is np:
                xp.add.at(total, (..., group.position), x)
            else:
                total = total.at[..., group.position].add(x)
        return on_device(total)


def _per_option(contract: Contract) -> dict[str, Array]:
    return {name: x for name, x, spec in contract.numbers() if not spec.vector}


def _flattened(position: tuple[Contract, Numeric], index: int) -> Group:
    if not (
        isinstance(position, tuple | list)
        and len(position) == 2
        and isinstance(position[0], Contract)
    ):
        raise TypeError(
            f"Position {index + 1} must be a pair such as (European(100, 1.0), -5), not {position!r}"
        )
    contract, quantity = position[0], as_real(position[1], f"The quantity of position {index + 1}")
    if not is_traced(quantity) and not np.isfinite(quantity).all():
        raise ValueError(
            f"The quantity of position {index + 1} is {quantity}, but it must be finite"
        )
    fields = _per_option(contract)
    shape = broadcast_shape(
        f"position {index + 1}",
        {"quantity": quantity.shape} | {n: x.shape for n, x in fields.items()},
    )

    def flat(x: Array) -> Array:
        return x.ravel() if x.shape == shape else namespace(x).broadcast_to(x, shape).ravel()

    contract = contract.unchecked_replace(**{name: flat(x) for name, x in fields.items()})
    return Group(contract, flat(quantity), np.full(math.prod(shape), index, np.int64))


def _kind_of(contract: Contract) -> Hashable:
    """Options go together if they differ only in fields that have one value for each."""
    shared = jax.tree.leaves(contract.unchecked_replace(**dict.fromkeys(_per_option(contract))))
    lists = (id(x) if is_traced(x) else (x.shape, np.asarray(x).tobytes()) for x in shared)
    return jax.tree.structure(contract), *lists


def _joined(parts: list[Group]) -> Group:
    def join(arrays: list[Array]) -> Array:
        return namespace(arrays).concatenate(arrays)

    first = parts[0].contract
    fields = {
        name: join([getattr(part.contract, name) for part in parts]) for name in _per_option(first)
    }
    positions = np.concatenate([part.position for part in parts])
    return Group(
        first.unchecked_replace(**fields), join([part.quantity for part in parts]), positions
    )
