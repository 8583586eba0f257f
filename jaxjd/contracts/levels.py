"""A price against a level. One that differs from the level only by rounding is on it.

A level of 1.1 x 100 is a little above 110, and a spot of 100 x 1.15 a little below 115.
"""

from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.types import Floats

_ROUNDINGS = 8


def reaches(price: Array, level: Floats, direction: Floats) -> Array:
    """Whether a positive price is at or above the level for a direction of 1, or at or below for -1."""
    return (price * (1 + direction * _ROUNDINGS * epsilon()) - level) * direction >= 0


def side_of(price: Array, level: Floats) -> Array:
    """1 above the level, -1 below it, and 0 on it."""
    return 1.0 * reaches(price, level, 1) - 1.0 * reaches(price, level, -1)
