"""`jax.jit`, tuned for calls outside transformations."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from jaxjd._core.devices import default_device
from jaxjd._core.programs import cache
from jaxjd._core.programs.cache import Job
from jaxjd._core.programs.one_kernel import as_inputs, as_one_kernel, tuned
from jaxjd._core.promotion import standard_promotion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

outside_transformations = getattr(jax.core, "eval_context", contextlib.nullcontext)
"""A context in which concrete input gives concrete results, even under `jit`."""

try:
    from jax.extend.core import get_opaque_trace_state

    with outside_transformations():
        _TOP_LEVEL = get_opaque_trace_state()
except ImportError:
    _TOP_LEVEL = None


def at_top_level() -> bool:
    """Whether it is known that no JAX transformation is under way."""
    return _TOP_LEVEL is not None and get_opaque_trace_state() == _TOP_LEVEL


def is_jit_off() -> bool:
    return getattr(jax.config, "jax_disable_jit", False)


class cached_jit(Generic[Arguments, Result]):
    """`jax.jit(function)`, for positional arguments, tuned for calls outside transformations.

    Args:
        function: Of pytrees.
        packed: Whether to join all their leaves on the host. Not for a few large arrays, or for
            those that another program is still computing.
    """

    def __init__(self, function: Callable[Arguments, Result], packed: bool = True) -> None:
        functools.update_wrapper(self, function)
        self._function, self._packed = function, packed
        self._guarded = standard_promotion(function)
        self._plain = jax.jit(self._guarded)

    def __call__(self, *args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if keywords:
            raise TypeError(f"A cached program takes {min(keywords)} by position, not by name")
        return self.run(args)

    def run(
        self, args: tuple[Any, ...], meanwhile: Callable[[Result], None] | None = None
    ) -> Result:
        """The result. While a new program compiles, `meanwhile` gets zeros shaped like it."""
        if is_jit_off():  # Step by step, a pricer's loops would take hours.
            with jax.disable_jit(False):
                return self.run(args)
        if not at_top_level():
            return self._plain(*args)
        job, has_witness = self._job(args)
        if meanwhile:
            cache.start(job, lambda shapes: meanwhile(_zeros(shapes[0] if has_witness else shapes)))
        result = cache.run(job)
        return result[0] if has_witness else result

    def start(self, *args: Arguments.args, **_: Arguments.kwargs) -> None:
        """Starts to compile for arguments like these, on another core."""
        cache.start(self._job(args)[0])

    def of_leaves(self, *args: Arguments.args, **_: Arguments.kwargs) -> Callable[..., Result]:
        """The program that has just run on `args`, as a function of their leaves.

        A call then skips the search for it, which takes as long as a small program runs.
        """
        (job, has_witness), structure = self._job(args), jax.tree.structure(args)
        if self._packed or not has_witness:
            return lambda *leaves: self.run(jax.tree.unflatten(structure, leaves))
        program = cache.known(job)
        return lambda *leaves: program(*leaves)[0]

    def _job(self, args: tuple[Any, ...]) -> tuple[Job, bool]:
        """What to run, and whether its result comes with a witness."""
        if found := as_inputs(args, self._packed):
            packing, inputs = found
            jitted = functools.partial(as_one_kernel, self._guarded, packing, self._packed)
            return Job(self._function, args, self._key(packing), jitted, tuple(inputs)), True
        leaves, structure = jax.tree.flatten(args)
        shapes = structure, *map(np.shape, leaves)
        jitted = functools.partial(tuned, self._guarded, shapes)
        return Job(self._function, args, self._key(shapes), jitted, args), False

    def _key(self, shapes: Hashable) -> Hashable:
        return self._function, shapes, default_device()


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
