"""Refines a family of grids until two levels agree, and extrapolates from them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Tabulated


class Convergence(NamedTuple):
    """How a family of grids converges."""

    gain: float
    """Each level's error is about this many times less than the last's."""
    safety: float
    """The error of the extrapolated value, as a share of the last change."""
    needs_three: bool
    """Whether three levels must agree. With two axes, their errors can cancel at every nearby spot."""
    doubt_of_limit: float = 0.0
    """Where levels converge smoothly: the share of the change in the extrapolated value that is added.
    It then stands in for the change before the last."""


class _Refinement(NamedTuple):
    level: Array
    """How many levels have run."""
    values: Array
    known: Array
    change: Array
    """From the level before, for each option."""
    extrapolated: Array
    error: Array
    doubt: Array
    """What the error in the model's leverage does to each value."""


Level = Callable[[Model], tuple[Array, Array]]


def converged(
    model: Model, levels: Sequence[Level], allowed: Floats, rate: Convergence
) -> tuple[Array, Array, Array]:
    """Runs ever finer levels until they agree. Gives the extrapolated value, its error, and a flag.

    A level gives values for each option and, in further rows, for its neighbours: at one point two
    levels can agree by chance. It also flags the values that are known without it. Under a leverage
    that was solved, the second level runs once more, with that leverage's error added.
    """
    has_doubt = isinstance(model, Tabulated)

    def kernel(level: Level, share: Array) -> tuple[Array, Array]:
        return level(model.doubted(share) if isinstance(model, Tabulated) else model)

    kernels = [jax.jit(functools.partial(kernel, level)) for level in levels]
    first = int(rate.needs_three)  # Of those that can count in the result.

    def attempt(state: tuple[_Refinement, Array]) -> tuple[_Refinement, Array]:
        last, is_doubted = state
        fine, known = lax.switch(last.level - is_doubted, kernels, 1.0 * is_doubted)
        gaps = jnp.where(known & last.known, 0, lax.stop_gradient(abs(fine - last.values)))
        change = jnp.where(last.level == 0, jnp.inf, gaps.max(0))
        error = rate.safety * (
            jnp.maximum(change, last.change / rate.gain) if rate.needs_three else change
        )
        extrapolated = fine[0] + (fine - last.values)[0] / (rate.gain - 1)
        if rate.doubt_of_limit:
            moved = lax.stop_gradient(abs(extrapolated - last.extrapolated))
            moved = jnp.where(last.level < 2, jnp.inf, moved)
            error = rate.safety * change + rate.doubt_of_limit * moved
        found = _Refinement(last.level + 1, fine, known, change, extrapolated, error, last.doubt)
        doubted = last._replace(doubt=gaps[0])
        found = jax.tree.map(functools.partial(jnp.where, is_doubted), doubted, found)
        return found, has_doubt & (last.level == 1)

    def goes_on(state: tuple[_Refinement, Array]) -> Array:
        """Finer grids cannot make up for a leverage that takes most of what is allowed."""
        last = state[0]
        room = jnp.maximum(allowed - last.doubt, allowed / 3)
        return (last.level < len(levels)) & (last.error > room).any()

    def search() -> tuple[Array, _Refinement]:
        values, known = jax.tree.map(jnp.zeros_like, kernels[0].eval_shape(jnp.zeros(())))
        zeros, unknown = values[0], values[0] + jnp.inf
        start = _Refinement(jnp.zeros((), int), values, known, unknown, zeros, unknown, zeros)
        found = lax.while_loop(goes_on, attempt, (start, jnp.asarray(False)))[0]
        return found.extrapolated, found

    def shares(found: _Refinement) -> Array:
        behind = found.level - 1 - jnp.arange(first, len(levels))
        return (rate.gain * (behind == 0) - (behind == 1)) / (rate.gain - 1)

    own = [lambda level=level: level(model)[0][0] for level in levels[first:]]
    values, found = adjoint.refinement(search, own, shares)
    return values, found.error + found.doubt, found.known[0]
