"""Spreads a block of scenarios over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxjd._core.programs.compiling import cached_jit
from jaxjd.engines.batch import Batch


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
