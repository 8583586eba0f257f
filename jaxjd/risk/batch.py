"""Tells the scenario axis from the others, and cuts it into chunks that may span devices."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxjd._core.alerts import warn
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import Pytree, is_traced
from jaxjd._core.records import Record, declarations, named_leaves
from jaxjd._core.types import Tree
from jaxjd.contracts.base import Contract
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class Batch(Pytree):
    """A model and a market as two trees: the leaves with a scenario axis, and the others."""

    varying: Any
    constant: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.varying)[0])

    def take(self, index: Any) -> "Batch":
        return Batch(jax.tree.map(lambda x: x[index], self.varying), self.constant)

    def joined(self) -> tuple[Model, Market]:
        return jax.tree.map(
            lambda a, b: b if a is None else a, self.varying, self.constant, is_leaf=_is_none
        )

    def map(self, function: Callable[[Model, Market], Tree]) -> Tree:
        """`function(model, market)` for each scenario."""
        return jax.vmap(lambda varying: function(*Batch(varying, self.constant).joined()))(
            self.varying
        )

    def changed(self, model: Model, market: Market) -> "Batch":
        """Other values. A field has the scenario axis if it has more axes than one scenario's."""
        new = model, market
        usual = jax.tree.leaves(self._blank)
        moves = [
            np.ndim(x) > np.ndim(one) for x, one in zip(jax.tree.leaves(new), usual, strict=True)
        ]
        return _split(new, moves)

    @property
    def blank_market(self) -> Market:
        """With the shapes of one scenario's."""
        return self._blank[1]

    @property
    def _blank(self) -> tuple[Model, Market]:
        return Batch(
            jax.tree.map(lambda x: np.zeros(x.shape[1:]), self.varying), self.constant
        ).joined()


def _is_none(x: object) -> bool:
    return x is None


def _split(tree: tuple[Model, Market], moves: Sequence[bool]) -> Batch:
    """The batch in which the leaves marked in `moves` vary. Concrete ones stay on the host."""
    leaves, structure = jax.tree.flatten(tree)
    varying, constant = (
        jax.tree.unflatten(
            structure, [x if on == wanted else None for x, on in zip(leaves, moves, strict=True)]
        )
        for wanted in (True, False)
    )
    batch = Batch(varying, constant)
    return batch if is_traced(batch) else jax.tree.map(np.asarray, batch)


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
    return _split((model, market), moves)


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


def as_devices(devices: int | Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
    """The devices to spread over. An empty tuple means JAX's default one."""
    if isinstance(devices, int):
        if not 1 <= devices <= jax.device_count():
            raise ValueError(f"devices = {devices}, but JAX has {jax.device_count()}")
        return tuple(jax.devices()[:devices])
    if devices is not None and not (
        len(devices) and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(
            f"devices must be a number, or a list such as jax.devices(), not {devices!r}"
        )
    return tuple(devices or ())


@functools.cache
def spread(kernel: Callable[..., Any], devices: tuple[jax.Device, ...]) -> Callable[..., Any]:
    """Compiles `kernel(batch, *shared)` with the scenarios split evenly among the devices.

    Every device gets the whole result, so under `jax.distributed` every process does.
    """
    if not devices:
        return cached_jit(kernel)
    mesh, split, whole = (
        Mesh(np.array(devices), "scenarios"),
        PartitionSpec("scenarios"),
        PartitionSpec(),
    )
    sharded = jax.shard_map(
        lambda batch, shared: kernel(batch, *shared),
        mesh=mesh,
        in_specs=(Batch(split, whole), whole),
        out_specs=split,
        check_vma=False,
    )
    compiled = jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))
    return lambda batch, *shared: compiled(batch, shared)
