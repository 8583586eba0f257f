"""`jax.jit`, tuned for calls outside transformations."""

import contextlib
import functools
from collections.abc import Callable, MutableMapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxjd._core import program_cache
from jaxjd._core.one_kernel import as_one_kernel, pack, tuned
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.types import Tree

Function = TypeVar("Function", bound=Callable[..., Any])
_JOBS: MutableMapping[object, Callable[..., tuple[program_cache.Job, bool]]] = {}

try:
    from jax.extend.core import get_opaque_trace_state

    with getattr(jax.core, "eval_context", contextlib.nullcontext)():
        _TOP_LEVEL = get_opaque_trace_state()
except ImportError:
    _TOP_LEVEL = None


def at_top_level() -> bool:
    """Whether it is known that no JAX transformation is under way."""
    return _TOP_LEVEL is not None and get_opaque_trace_state() == _TOP_LEVEL


def _is_jit_off() -> bool:
    return getattr(jax.config, "jax_disable_jit", False)


def on_device(tree: Tree) -> Tree:
    """With JAX's arrays in place of NumPy's."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else _put()(np.asarray(x)), tree)


@functools.cache
def _put() -> Callable[[np.ndarray], jax.Array]:
    """`jax.device_put` takes a quarter as long as a surface does. What it calls takes far less."""
    with contextlib.suppress(Exception):  # That is not public, so use it only if it still works.
        from jax._src.interpreters.pxla import batched_device_put

        usual = jax.device_put(np.ones(2))
        sharding, devices = usual.sharding, list(usual.devices())

        def put(x: np.ndarray) -> jax.Array:
            return batched_device_put(
                jax.core.ShapedArray(x.shape, x.dtype), sharding, [x], devices, False
            )

        if jax.device_count() == 1 and put(np.ones(2)).tolist() == [1, 1]:
            return put
    return jax.device_put


def cached_jit(function: Function) -> Function:
    """`jax.jit(function)`, for positional arguments, tuned for calls outside transformations."""
    guarded = standard_promotion(function)
    plain = jax.jit(guarded)

    def job(args: tuple[object, ...]) -> tuple[program_cache.Job, bool]:
        if (packed := pack(args)) is None:
            leaves, structure = jax.tree.flatten(args)
            jitted = functools.partial(tuned, guarded, (structure, *map(np.shape, leaves)))
            return program_cache.Job(function, args, jitted, args), False
        layout, values = packed
        jitted = functools.partial(as_one_kernel, guarded, layout)
        return program_cache.Job(function, args, jitted, (values,)), True

    @functools.wraps(function)
    def call(*args: object) -> object:
        if _is_jit_off():  # Step by step, a pricer's loops would take hours.
            with jax.disable_jit(False):
                return call(*args)
        if not at_top_level():
            return plain(*args)
        work, has_witness = job(args)
        result = program_cache.run(work)
        return result[0] if has_witness else result

    _JOBS[call] = job
    return cast(Function, call)


def compile_ahead(function: Callable[..., object], *args: object) -> None:
    """Starts to compile a `cached_jit` function for arguments like these, on another core."""
    program_cache.start(_JOBS[function](args)[0])
