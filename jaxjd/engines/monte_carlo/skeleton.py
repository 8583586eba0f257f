"""The normal draws of each step, with the broad shape of every path taken from Sobol points.

The steps fall into a few segments. The points set the principal components of the segments' sums, and
a Brownian bridge fills in each segment at random. The draws stay independent standard normals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._numerics import draws, normal, sobol
from jaxjd._numerics.fusion import materialize, thin_product

REPLICATES = 64
"""Independent scrambles. The points of one depend on each other, so errors come from their spread."""
CHUNK = 8192
"""Paths in memory at once. Path n belongs to the replicate n modulo `REPLICATES`."""
CHUNKS_AT_ONCE = 16
"""On an accelerator. They are the same paths that a CPU draws in turn."""
_SEGMENTS = 8


class Skeleton(NamedTuple):
    """For one or two Brownian motions: the price's own, and the variance's."""

    sums: Array
    """Standard normals, of shape (segments, motions, paths)."""
    segments: Array
    steps: Array

    @classmethod
    def of(cls, key: Array, chunk: Array, steps: Array, motions: int) -> "Skeleton":
        """`key` chooses the scrambles, and must be the same for all the chunks of one estimate."""
        points, dimensions = CHUNK // REPLICATES, _SEGMENTS * motions
        seeds = random.bits(key, (dimensions, 1, REPLICATES), np.uint32)
        uniform = sobol.scrambled(
            sobol.digits(chunk * points, points, dimensions)[..., None], seeds
        )
        components = materialize(normal.quantile(materialize(uniform))).reshape(_SEGMENTS, -1)
        # This cosine transform is orthogonal, and close to a Brownian motion's principal components.
        segments, half = jnp.minimum(steps, _SEGMENTS), np.arange(_SEGMENTS) + 0.5
        basis = (
            jnp.sqrt(2 / segments)
            * jnp.cos(np.pi * np.outer(half, half) / segments)
            * (half < segments)
        )
        sums = thin_product(materialize(basis), components)
        return cls(sums.reshape(_SEGMENTS, motions, CHUNK), segments, steps)

    def draw(self, key: Array, step: Array, rest: Array) -> tuple[Array, Array]:
        """This step's normals, and what is then left of its segment's sum. `rest` is what was left."""
        segment = step * self.segments // self.steps
        start, end = (-(-n * self.steps // self.segments) for n in (segment, segment + 1))
        whole = lax.dynamic_index_in_dim(self.sums, segment, keepdims=False) * jnp.sqrt(end - start)
        rest, left = jnp.where(step == start, whole, rest), end - step
        noise = lax.cond(
            left > 1, lambda: draws.normals(key, rest.shape), lambda: jnp.zeros_like(rest)
        )
        drawn = rest / left + jnp.sqrt(1 - 1 / left) * noise
        return materialize((drawn, rest - drawn))
