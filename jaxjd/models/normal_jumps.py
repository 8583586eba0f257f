"""Draws of normal jumps, alone or each with an exponential one beside it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.types import Floats
from jaxjd._numerics import draws, normal
from jaxjd.models.steps import NormalJumps, Tick, crowding

_FARTHEST_MEAN = 3.5  # In deviations. Past it hardly a jump is small, as `crowding` needs.


class Drawn(NamedTuple):
    """The sums of a step's jumps."""

    normal: Array
    exponential: Floats
    """Each of these has a mean of 1."""
    log_weight: Floats


def draw(
    jumps: NormalJumps, tick: Tick, counting: Array, sizing: Array, pairing: Array | None = None
) -> Drawn:
    """With a key for their number, one for their sizes, and one for any exponentials."""
    expected, shape = jumps.intensity * tick.dt, (tick.size,)
    count, log_weight = tick.jumps(counting, expected)
    total = count * jumps.mean + jnp.sqrt(count) * jumps.std * draws.normals(sizing, shape)
    paired = (
        0.0
        if pairing is None
        else draws.compound(pairing, count, lambda key: draws.exponentials(key, shape))
    )
    if tick.least_jumps:
        return Drawn(total, paired, log_weight)

    # The jumps are alike, so one of them, drawn given their sums, stands for each.
    (first, second), n = random.split(random.fold_in(sizing, 1)), jnp.maximum(count, 1)
    mean, std, average = lax.stop_gradient((jumps.mean, jumps.std, total / n))
    one = average + std * jnp.sqrt(1 - 1 / n) * draws.normals(first, shape)
    beside = paired * -jnp.expm1(-(draws.exponentials(second, shape) + 1e-20) / (n - 1))
    is_seen = abs(mean) < _FARTHEST_MEAN * std
    speed = _outward(one / std, mean / std, None if pairing is None else beside)
    speed = jnp.where(is_seen & (count > 0), count * speed, 0)
    moved = crowding(tick, expected, speed * jnp.stack([one, beside]), is_seen)
    return Drawn(total + moved[0], paired + moved[1], log_weight)


def _outward(z: Array, mean: Array, exponential: Array | None) -> Array:
    """The mass beyond a jump on its ray from 0, over its density, as a share of the jump itself.

    That is ∫ (1 + u)^(d - 1) exp(-z² u² / 2 - c u) du over u > 0, in d dimensions.
    """
    size = jnp.maximum(abs(z), 1e-6)
    c = z * (z - mean) + (0 if exponential is None else exponential)
    k = c / size
    mills = jnp.where(k < 0, normal.cdf(-k) / normal.density(k), normal.mills(abs(k)))
    if exponential is None:
        return mills / size
    return mills / size + jnp.where(k > 30, 1 / k**2, 1 - k * mills) / size**2
