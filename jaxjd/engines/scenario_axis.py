"""Tells the scenario axis from the options' own."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._core.alerts import warn
from jaxjd._core.records import Record, declarations, named_leaves
from jaxjd.contracts.base import Contract
from jaxjd.engines.batch import Batch, split
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def as_batch(
    model: Model, market: Market, contract: Contract, varying: Collection[str] | None = None
) -> Batch:
    """Finds the leaves that have a scenario axis: those in `varying`, or else by their shapes."""
    leaves = jax.tree.leaves((model, market))
    named = [varying] if isinstance(varying, str) else varying or ()
    fields = [*_fields(model, named), *_fields(market, named)]
    for field, leaf in zip(fields, leaves, strict=True):
        if not field.broadcasts and field.extra not in (0, 1):
            raise ValueError(
                f"{field.label} has shape {leaf.shape}, but it may have only one more axis than usual"
            )
    if varying is None:
        moves = _by_shape(fields, leaves, np.shape(contract.maturity))
    else:
        moves = _by_name(fields, named)
    sizes = [(f.label, len(x)) for f, x, on in zip(fields, leaves, moves, strict=True) if on]
    if len({size for _, size in sizes}) != 1:
        found = ", ".join(f"{label} has {size}" for label, size in sizes) or "none has one"
        raise ValueError(
            f"Scenarios need a leading axis of one length on some parameters or market fields, but {found}"
        )
    return split((model, market), moves)


class _Field(NamedTuple):
    label: str
    path: str
    extra: int
    """How many axes it has beyond those of one value."""
    broadcasts: bool
    """Whether such axes may belong to the options instead."""


def _fields(record: Record, named: Collection[str], prefix: str = "") -> Iterator[_Field]:
    """A description of each leaf, in order."""
    for name, declaration in declarations(type(record)).items():
        value = getattr(record, name)
        if declaration.tree:
            for path, leaf in named_leaves(value, name):
                # Its shape cannot tell whether it has a scenario axis. Only `varying` can.
                is_named = np.ndim(leaf) and any(f".{x}." in f".{prefix}{path}." for x in named)
                yield _Field(f"{type(record).__name__}.{path}", prefix + path, int(is_named), False)
        elif isinstance(value, tuple):
            for n, part in enumerate(value):
                yield from _fields(part, named, f"{prefix}{name}.{n}.")
        elif isinstance(value, Record):
            yield from _fields(value, named, f"{prefix}{name}.")
        elif value is not None:
            label, extra = f"{type(record).__name__}.{name}", np.ndim(value) - declaration.axes
            yield _Field(label, prefix + name, extra, isinstance(record, Market))


def _by_name(fields: list[_Field], names: Collection[str]) -> list[bool]:
    moves = [False] * len(fields)
    for name in names:
        matches = [n for n, field in enumerate(fields) if f".{name}." in f".{field.path}."]
        if not matches:
            known = ", ".join(field.path for field in fields)
            raise ValueError(f"varying names {name!r}, but the fields are {known}")
        if not any(fields[n].extra for n in matches):
            raise ValueError(f"varying names {name!r}, but it has one value and no scenario axis")
        for n in matches:
            moves[n] = fields[n].extra > 0
    for field, on in zip(fields, moves, strict=True):
        if field.extra and not (on or field.broadcasts):
            raise ValueError(
                f"{field.label} has several values. Name {field.path!r} in varying too"
            )
    return moves


def _by_shape(fields: list[_Field], leaves: list[Any], maturities: tuple[int, ...]) -> list[bool]:
    def fits(shape: tuple[int, ...]) -> bool:
        pairs = zip(shape[::-1], maturities[::-1], strict=False)
        return len(shape) <= len(maturities) and all(a in (1, b) for a, b in pairs)

    doubtful = [
        n for n, f in enumerate(fields) if f.broadcasts and f.extra and fits(leaves[n].shape)
    ]
    moves = [f.extra > 0 and n not in doubtful for n, f in enumerate(fields)]
    for n in doubtful:  # It fits the maturities, but may still be the scenarios' axis.
        label, path, size = fields[n].label, fields[n].path, len(leaves[n])
        sizes = {f.path: len(x) for f, x, on in zip(fields, leaves, moves, strict=True) if on}
        if sizes and size not in sizes.values():
            continue
        moves[n] = leaves[n].ndim == 1
        doubt = f"{label} has length {size}, which fits both the scenarios and the maturities."
        remedy = "Name the fields that have a scenario axis, as in varying=('spot', 'rate')"
        if moves[n] and size > 1 and sizes and path != "spot" and "rate" not in sizes:
            raise ValueError(f"{doubt} {remedy}, or for maturities use a Curve")
        if size > 1 and (moves[n] or sizes):
            taken = "scenarios" if moves[n] else "maturities"
            warn(f"{doubt} It is taken as the {taken}'. {remedy}, or add an axis with [:, None]")
    return moves
