"""The device on which a call runs: that of its committed inputs, or else JAX's default."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxjd._core.pytree import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

AS_ACCELERATOR = os.environ.get("JAXJD_ACCELERATOR") == "1"
"""Whether a CPU takes the accelerator's route, so that the route can be tested without one."""


def default_device() -> Any:
    """This thread's, as `jax.default_device` sets it."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_accelerator() -> bool:
    """Whether work should go in batches that fill a device, and not in pieces that fit a cache."""
    return AS_ACCELERATOR or (_has_a_choice() and default_device().platform != "cpu")


def by_device(cpu: Result, accelerator: Result) -> Result:
    """The size, or other setting, that suits the default device."""
    return accelerator if on_accelerator() else cpu


def other_device(value: object) -> Any:
    """The one device that a concrete array is committed to, unless that is the default."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return None
    devices = value.devices() if value.committed else set()
    return next(iter(devices - {default_device()}), None) if len(devices) == 1 else None


def on_inputs_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, run where its inputs are. The host lays the work out, and would else forget that."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((args, kwargs)) if _has_a_choice() else []
        device = next(filter(None, map(other_device, leaves)), None)
        if device is None or is_traced(leaves):
            return function(*args, **kwargs)
        args, kwargs = jax.tree.map(_on_host, (args, kwargs))
        with jax.default_device(device):
            result = function(*args, **kwargs)
        return jax.tree.map(
            lambda x: jax.device_put(x, device) if isinstance(x, jax.Array) else x, result
        )

    return call


@functools.cache
def _has_a_choice() -> bool:
    return jax.local_device_count() > 1 or jax.default_backend() != "cpu"


def _on_host(leaf: Any) -> Any:
    """A random key has no form in NumPy, and takes the work to its own device."""
    is_plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )
    return np.asarray(leaf) if is_plain else leaf
