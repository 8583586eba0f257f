"""Keeps a user's strict promotion settings, which are meant for their code, out of ours."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, run with JAX's default promotion of ranks and dtypes."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`. JAX traces a rule after its caller has returned, so it needs its own guard."""

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        return super().defjvp(standard_promotion(jvp), symbolic_zeros)
