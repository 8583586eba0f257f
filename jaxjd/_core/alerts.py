"""Warnings, raised at the caller's own line."""

import functools
import inspect
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
FLOAT32_TOLERANCE = 2e-5


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jd.AccuracyWarning)  # Makes a missed tolerance raise.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns from the first frame outside this package."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def in_float32() -> bool:
    """Whether JAX's 64-bit mode is off."""
    return not jax.config.read("jax_enable_x64")


def epsilon() -> float:
    """The spacing of floats at 1, in the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def note_precision() -> None:
    """Warns, once in a process, when 64-bit mode is off."""
    if in_float32():
        _warn_of_float32()


def require_float64(what: str) -> None:
    """Raises when 64-bit mode is off."""
    if in_float32():
        raise RuntimeError(f"{what} cannot work in float32. Run {ENABLE_X64} first")


@functools.cache
def _warn_of_float32() -> None:
    warn(
        f"JAX is in float32, so prices are good to {FLOAT32_TOLERANCE:g} of the forward."
        f" For full accuracy run {ENABLE_X64} first"
    )
