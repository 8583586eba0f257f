"""Compiles a small program for the CPU as one kernel.

XLA's runtime runs each fused loop as a task, and hands tasks between threads. For a surface of a few
hundred options that takes as long as the arithmetic. XLA avoids it for its own tiny loops by marking
them as one kernel, and this puts the same mark on a whole program.

The mark is not documented, and XLA aborts on a kernel that it cannot compile. So it is used only on
the JAX versions that the tests have run on, for the package's own classes, for arrays that are not
empty, and for operations known to suit it. `JAXJD_ONE_KERNEL=0` turns it off.
"""

import functools
import math
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import in_float32
from jaxjd._core.devices import AS_ACCELERATOR
from jaxjd._core.packing import Packing
from jaxjd._core.programs.memory_maps import make_room, releasable
from jaxjd._core.pytree import is_built_in

try:
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import ClosedJaxpr, Jaxpr

    _CAN_MARK = True
except ImportError:
    _CAN_MARK = False

_TESTED_VERSIONS = ((0, 10), (0, 12))
_LARGEST_ARRAY = 2**17  # Past this, more cores are worth their cost.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # Keeps sums out of library calls.
    "xla_cpu_prefer_vector_width": 512,
}
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    _OPTIONS["xla_backend_optimization_level"] = 1  # Less unrolling: quicker to compile and to run.
if jax.__version_info__[:2] == (0, 10):  # Later versions drop the older, quicker code generator.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

# What such a kernel is known to hold. It cannot sort, scatter, transform or call a library.
_PRIMITIVES = frozenset(
    """
    abs add add_any and argmax argmin asin asinh atan2 bitcast_convert_type broadcast_in_dim ceil
    clamp closed_call complex concatenate cond conj convert_element_type copy cos cosh
    cummax cumsum custom_jvp_call custom_vmap_call
    div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor
    gather ge gt imag integer_pow iota is_finite jit le log log1p logistic lt lt_to max min mul ne
    neg not optimization_barrier or pad platform_index pow real reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape rev round scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor lgamma digamma polynomial
    store series_sincos series_log series_arctan2
    """.split()  # noqa: SIM905
)


def as_inputs(args: tuple[Any, ...], packed: bool) -> tuple[Packing, list[Any]] | None:
    """The arrays that a kernel takes for the concrete `args`, or None if they do not suit one.

    If `packed`, that is one vector. Otherwise it is the leaves, so none is fetched from the device.
    """
    if in_float32() or not _suits_machine():
        return None
    leaves, structure = jax.tree.flatten(args)
    arrays = [*map(np.asarray, leaves)] if packed else leaves
    if not all([x.dtype.kind in "fiub" and 0 < x.size <= _LARGEST_ARRAY for x in arrays]):
        return None
    packing = Packing.of(structure, arrays)
    if not packed:
        return packing, arrays
    return packing, [np.frombuffer(b"".join([np.asarray(x, float).tobytes() for x in arrays]))]


@functools.cache
def _suits_machine() -> bool:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    wanted = _CAN_MARK and os.environ.get("JAXJD_ONE_KERNEL") != "0" and not AS_ACCELERATOR
    return wanted and one_cpu and jax.__version_info__[:2] in _TESTED_VERSIONS


@releasable
@functools.lru_cache(maxsize=1024)
def tuned(function: Callable[..., Any], shapes: Hashable, suffix: str = "") -> Any:
    """`function` jitted for arguments of these shapes, which do not pack. Use it `at_top_level`.

    Each set of shapes has a function of its own, so that its program goes when that does.
    """
    make_room()

    def program(*args: object) -> Any:
        return function(*args)

    program.__name__ = function.__name__ + suffix
    return jax.jit(program, compiler_options=_OPTIONS if _suits_machine() else None)


@releasable
@functools.lru_cache(maxsize=1024)
def as_one_kernel(
    function: Callable[..., Any], packing: Packing, packed: bool, suffix: str = ""
) -> Any:
    """`function` jitted for what `as_inputs` gives, as one kernel if that is safe.

    It returns the result and a witness: a number that no optimisation can compute without reading
    every input, since XLA aborts on a kernel with an unused one. Use it `at_top_level`.
    """
    make_room()

    @jax.jit
    def plain(*inputs: Array) -> Any:
        args = packing.unpack(*inputs) if packed else packing.structure.unflatten(inputs)
        return function(*args), -sum(x.ravel()[0] for x in inputs)

    size = sum(math.prod(shape) for shape, _ in packing.types)
    blanks = [np.zeros(size)] if packed else [np.zeros(*type_) for type_ in packing.types]
    safe = is_built_in(packing.structure) and not any(obstacles(plain.trace(*blanks).jaxpr))

    def marked(*inputs: Array) -> Any:
        result, witness = plain(*inputs)
        if safe:
            witness = set_xla_metadata(witness, inlineable="false", xla_cpu_small_call="true")
        return result, witness

    marked.__name__ = function.__name__ + suffix
    return jax.jit(marked, compiler_options=_OPTIONS)


def obstacles(program: Any) -> Iterator[str]:
    """The operations that are unknown or large, in a jaxpr and those inside it."""
    pending, seen = [program], set()
    while pending:
        item = pending.pop()
        if isinstance(item, tuple):
            pending += item
        elif isinstance(item, Jaxpr | ClosedJaxpr) and id(item) not in seen:
            seen.add(id(item))
            step: Any
            for step in item.eqns:
                sizes = [math.prod(x.aval.shape) for x in step.outvars]
                name = step.primitive.name
                # A batched update at one index, which XLA turns back into a slice.
                one_write = name == "scatter" and step.invars[1].aval.ndim == 1
                if not (name in _PRIMITIVES or one_write) or max(sizes, default=0) > _LARGEST_ARRAY:
                    yield name
                pending += step.params.values()
