"""Operations that compile one way for a CPU, and another for an accelerator.

`lax.platform_dependent` leaves conditionals in the lowered program. A primitive with a lowering for
each platform leaves none, and is one equation for JAX to trace, batch and differentiate.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array, lax
from jax.interpreters import mlir

from jaxjd._core.devices import AS_ACCELERATOR
from jaxjd._core.promotion import standard_promotion

Lowering = Callable[..., Sequence[Array]]


def by_platform(name: str, cpu: Lowering, other: Lowering, types: Callable[..., Any]) -> Any:
    """A primitive with a list of results, whose `types` follow from those of its arguments."""
    # The class is in `jax.extend`, which promises no stable names.
    primitive = type(lax.add_p)(name)
    primitive.multiple_results = True
    primitive.def_impl(other)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(standard_promotion(other)))
    if not AS_ACCELERATOR:
        mlir.register_lowering(primitive, mlir.lower_fun(standard_promotion(cpu)), "cpu")
    return primitive
