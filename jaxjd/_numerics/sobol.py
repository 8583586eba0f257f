"""Scrambled Sobol points. Each is uniform, and together they fill the cube more evenly than chance."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# After the first dimension: the primitive polynomial and first direction numbers of Joe and Kuo (2008).
# fmt: off
_DIRECTIONS = (
    (3, 1), (7, 1, 3), (11, 1, 3, 1), (13, 1, 1, 1), (19, 1, 1, 3, 3), (25, 1, 3, 5, 13),
    (37, 1, 1, 5, 5, 17), (41, 1, 1, 5, 5, 5), (47, 1, 1, 7, 11, 19), (55, 1, 1, 5, 1, 1),
    (59, 1, 1, 1, 3, 11), (61, 1, 3, 5, 5, 31), (67, 1, 3, 3, 9, 7, 49), (91, 1, 1, 1, 15, 21, 21),
    (97, 1, 3, 1, 13, 27, 49),
)
# fmt: on
_BITS = 32
_MULTIPLIERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)


@functools.cache
def _generators() -> np.ndarray:
    """For each dimension and each bit of an index, the digits that it flips, with the first lowest."""
    rows = [[1] * _BITS]
    for polynomial, *m in _DIRECTIONS:
        degree = len(m)
        while len(m) < _BITS:
            new = m[-degree]
            for back in range(1, degree + 1):
                new ^= (polynomial >> (degree - back) & 1) * (m[-back] << back)
            m.append(new)
        rows.append(m)
    flipped = [[int(f"{m:0{bit + 1}b}"[::-1], 2) for bit, m in enumerate(row)] for row in rows]
    return np.array(flipped, np.uint32)


def digits(first: Array, count: int, dimensions: int) -> Array:
    """Of `count` points from a multiple of that power of 2, with a row for each dimension."""
    generators, bits = _generators()[:dimensions], np.arange(_BITS, dtype=np.uint32)
    index = np.arange(count, dtype=np.uint32)[:, None]
    low = np.bitwise_xor.reduce(generators[:, None] * (index >> bits & 1), -1)
    high = lax.reduce(
        generators * (first.astype(np.uint32) >> bits & 1), np.uint32(0), lax.bitwise_xor, [1]
    )
    return high[:, None] ^ low


def scrambled(x: Array, seeds: Array) -> Array:
    """Uniform numbers from those digits. Each seed is one nested scramble (Owen 1995; Burley 2020).

    A carry moves only upward, so each digit is flipped by a function of those before it.
    """
    x = x + seeds
    for multiplier in _MULTIPLIERS:
        x ^= x * np.uint32(multiplier)
    for width, mask in (
        (1, 0x55555555),
        (2, 0x33333333),
        (4, 0x0F0F0F0F),
        (8, 0x00FF00FF),
        (16, 0xFFFF),
    ):
        x = (x >> width & np.uint32(mask)) | (x & np.uint32(mask)) << width
    return (jnp.asarray(x, float) + 0.5) * 2.0**-_BITS
