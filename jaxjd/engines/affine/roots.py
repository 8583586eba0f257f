"""The expected square root of a positive variable, from its Laplace transform."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats

_STEP = 0.2
_LOG_Z = np.arange(-20.0, 48.0, _STEP)


def expected_root(
    log_laplace: Callable[[Array], tuple[Array, Floats]], floor: Array, typical: Array
) -> tuple[Array, Array]:
    """E[√A] and its error, where A is `floor` plus Y, and `log_laplace` gives log E[exp(-zY)] and its error.

    For any m, E[√A] = √m + ∫ (exp(-zm) - E[exp(-zA)]) z^(-3/2) dz / 2√π (Schürger 2002). The integral
    is small when m is about the mean of A, and `typical` is about that of Y.
    """
    m = lax.stop_gradient(floor + typical) + 1e-200
    z = np.exp(_LOG_Z) / m
    log, log_error = log_laplace(z)
    weights, transform = _STEP / jnp.sqrt(4 * np.pi * z), jnp.expm1(log - z * floor)
    terms = weights * (np.expm1(-np.exp(_LOG_Z)) - transform)
    # Below the first z the terms fall as its square root.
    total = terms.sum() + terms[0] / np.expm1(_STEP / 2)
    rule = abs(terms @ (-1.0) ** np.arange(len(z)))
    error = rule + 8 * abs(terms[-1]) + (weights * (1 + transform) * log_error).sum() + 1e-11
    return jnp.sqrt(m) + total, lax.stop_gradient(error)
