"""Holds a user's law to a mass of 1, and to the forward as its mean: log M(0) = log M(1) = 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import is_traced

LogMgf = Callable[[Array, Array], Array]
_MATURITIES = (0.1, 1.0, 10.0)


def holds(log_mgf: LogMgf) -> Array:
    return ~_is_off(_at_0_and_1(log_mgf)).any()


def require(name: str, log_mgf: LogMgf) -> None:
    """Raises `ValueError` if it is known not to hold."""
    if is_traced(logs := _at_0_and_1(log_mgf)) or not (off := np.asarray(_is_off(logs))).any():
        return
    row, s = np.argwhere(off)[0]
    raise ValueError(
        f"{name}.log_mgf({s}, {_MATURITIES[row]:g}) = {logs[row, s]:.4g}, but it must be 0, as X is the log"
        f" of the price over its forward. Subtract {'s times ' * s}that value from it"
    )


def _at_0_and_1(log_mgf: LogMgf) -> Array:
    """With a row for each maturity."""
    return jax.vmap(lambda time: log_mgf(jnp.array([0j, 1]), time).real)(jnp.array(_MATURITIES))


def _is_off(logs: Array) -> Array:
    """NaN passes, since a sound formula may be 0 / 0 at just these points."""
    return abs(logs) > epsilon() ** 0.5
