"""Polynomials through six neighbouring points of an even grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.elementary import polynomial
from jaxjd._numerics.fusion import add_up

_POINTS = np.arange(-2, 4)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))


def stencil(place: Array, size: int) -> tuple[Array, Array]:
    """The indices around each fractional `place`, and their weights, along a new last axis."""
    left = jnp.clip(jnp.floor(lax.stop_gradient(place)), 2, size - 4)
    weights = polynomial(list(_TO_POWERS), (place - left)[..., None])
    return left.astype(int)[..., None] + _POINTS, weights


def interpolate(values: Array, place: Array) -> Array:
    """A vector's value at each fractional `place`."""
    left = jnp.clip(jnp.floor(lax.stop_gradient(place)), 2, len(values) - 4)
    index = left.astype(int)
    return add_up(
        values[index + point] * polynomial(list(powers), place - left)
        for point, powers in zip(_POINTS, _TO_POWERS.T, strict=True)
    )


def crossing(values: Array, left: Array) -> Array:
    """The fractional places at which values change sign along their first axis, each after a `left`.

    `left` has a first axis of its own, and then the values' other axes. The values wrap round.
    """
    near = jnp.stack([jnp.take_along_axis(values, (left + n) % len(values), 0) for n in _POINTS])
    powers = list(jnp.tensordot(_TO_POWERS, near, 1))
    slopes = [n * power for n, power in enumerate(powers)][1:]

    def ratio(top: Array, bottom: Array) -> Array:
        return top / jnp.where(abs(bottom) > 1e-30, bottom, 1)

    t = jnp.clip(ratio(near[2], near[2] - near[3]), 0, 1)
    for _ in range(2):
        t = jnp.clip(t - ratio(polynomial(powers, t), polynomial(slopes, t)), 0, 1)
    return left + t
