"""The cubic spline through values on a uniform grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MARGIN = 16
"""Grid points needed on each side of a point."""

# A value's pull on the spline's curvature shrinks by 2 - √3 with each step, so a window will do.
_WINDOW = np.arange(1 - MARGIN, MARGIN + 1)
_SECOND, _FOURTH = (np.diff(np.eye(len(_WINDOW)), n) for n in (2, 4))
_CURVATURE = _SECOND @ (3**0.5 * (3**0.5 - 2) ** abs(_WINDOW[1:-1, None] - np.arange(2)))


def interpolate(values: Array, position: Array) -> tuple[Array, Array]:
    """The spline at fractional indices, and its error as judged from fourth differences."""
    cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), MARGIN - 1, len(values) - MARGIN - 1)
    window = values[cell.astype(int)[:, None] + _WINDOW]
    after, before = position - cell, 1 + cell - position
    bend = window @ _CURVATURE / 6
    value = before * window[:, MARGIN - 1] + after * window[:, MARGIN]
    value += (before**3 - before) * bend[:, 0] + (after**3 - after) * bend[:, 1]
    roughness = abs(lax.stop_gradient(window) @ _FOURTH) * 0.5 ** abs(_WINDOW[2:-2] - 0.5)
    return value, roughness.max(1) / 96
