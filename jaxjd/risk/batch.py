"""Tells the scenario axis from the others, and cuts it into chunks that may span devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxjd._core.compiling import kept
from jaxjd._core.pytree import Pytree, is_traced
from jaxjd._core.records import Record, declarations
from jaxjd.contracts.vanilla import Contract
from jaxjd.market.curve import Market
from jaxjd.models.base import Model


class Batch(Pytree):
    """A model and a market as two trees: the leaves with a scenario axis, and the others."""

    varying: Any
    constant: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.varying)[0])

    def take(self, index: Any) -> "Batch":
        return Batch(jax.tree.map(lambda x: x[index], self.varying), self.constant)

    def map(self, function: Callable[[Any, Any], Any]) -> Any:
        """`function(model, market)` for each scenario."""

        def one(varying: Any) -> Any:
            either = lambda a, b: b if a is None else a  # noqa: E731
            return function(
                *jax.tree.map(either, varying, self.constant, is_leaf=lambda x: x is None)
            )

        return jax.vmap(one)(self.varying)


def as_batch(model: Model, market: Market, contract: Contract) -> Batch:
    """Finds the leaves that have one more leading axis than usual."""
    leaves, structure = jax.tree.flatten((model, market))
    named = [*_extra_axes(model), *_extra_axes(market)]
    usual = np.shape(contract.maturity)
    doubtful = []
    for n, (name, extra) in enumerate(named):
        if name in ("Market.spot", "Market.rate", "Market.dividend") and extra:
            shape = leaves[n].shape
            fits = len(shape) <= len(usual) and all(
                a in (1, b) for a, b in zip(shape[::-1], usual[::-1], strict=False)
            )
            doubtful += [n] * fits
            named[n] = name, int(not fits)
        elif extra not in (0, 1):
            raise ValueError(
                f"{name} has shape {leaves[n].shape}, but it may have only one more axis than usual"
            )
    sizes = {name: len(leaf) for leaf, (name, extra) in zip(leaves, named, strict=True) if extra}
    for n in doubtful:  # It fits the maturities, but may still be the scenarios' axis.
        name, leaf = named[n][0], leaves[n]
        if leaf.ndim == 1 and (not sizes or len(leaf) in sizes.values()):
            if sizes and name != "Market.spot" and len(leaf) > 1 and "Market.rate" not in sizes:
                raise ValueError(
                    f"{name} has length {len(leaf)}, which fits both the scenarios and the maturities."
                    " For scenarios add an axis with [:, None]; for maturities use a Curve"
                )
            named[n], sizes[name] = (name, 1), len(leaf)
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items()) or "none has one"
        raise ValueError(
            f"Scenarios need a leading axis of one length on some parameters or market fields, but {found}"
        )
    pairs = list(zip(leaves, named, strict=True))
    varying, constant = (
        [x if extra == wanted else None for x, (_, extra) in pairs] for wanted in (1, 0)
    )
    batch = Batch(jax.tree.unflatten(structure, varying), jax.tree.unflatten(structure, constant))
    return batch if is_traced(batch) else jax.tree.map(np.asarray, batch)


def _extra_axes(record: Record) -> list[tuple[str, int]]:
    """For each leaf in order, its name and how many axes it has beyond those of one value."""
    found = []
    for name, declaration in declarations(type(record)).items():
        value = getattr(record, name)
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Record):
                found += _extra_axes(item)
            elif item is not None:
                found.append(
                    (f"{type(record).__name__}.{name}", np.ndim(item) - declaration.vector)
                )
    return found


def as_devices(devices: int | Sequence[Any] | None) -> tuple[Any, ...]:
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
def spread(kernel: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Compiles `kernel(batch, *shared)` with the scenarios split evenly among the devices.

    Every device gets the whole result, so under `jax.distributed` every process does.
    """
    if not devices:
        return kept(kernel)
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
