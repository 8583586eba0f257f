"""The vocabulary in which a model says how it moves: to a grid, and to sampled paths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import Float

from jaxjd._core.types import Floats
from jaxjd._numerics import draws
from jaxjd._numerics.elementary import root
from jaxjd._numerics.zeros import relative_change, unknown_unless

_TINY = 1e-100  # Jumps that are expected, so that a rate of 0 keeps its slope.

State = tuple[Array, ...]
"""What a model remembers besides the price: its variances and clock rates."""


class NormalJumps(NamedTuple):
    """Of the log price, independent of all else."""

    intensity: Array
    mean: Array
    std: Array


class VariancePieces(NamedTuple):
    """Heston's dynamics, with an entry of each list for each piece of time."""

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    opens: Array
    closes: Array
    jumps: NormalJumps | None = None


class LognormalVolatility(NamedTuple):
    """The variance is σ², where dσ = nu σ dZ from σ = alpha, and Z has correlation rho with the price."""

    alpha: Array
    nu: Array
    rho: Array


class SteadyVariance(NamedTuple):
    """The variance is 1, and a leverage gives all the volatility."""


Variance = VariancePieces | LognormalVolatility | SteadyVariance
"""The laws that a grid has an axis for."""


class Jumps(NamedTuple):
    """How many each path takes in one step."""

    number: Array
    log_weight: Floats
    """As in `Move`."""


class Tick(NamedTuple):
    """One step of time, as `Model.step` gets it.

    Example:
        >>> tick = jd.Tick(now=0.0, dt=0.1, size=4, horizon=1.0, jumps_first=False, forward=100.0)
        >>> tick.normal(jax.random.key(0)).shape, tick.jumps(jax.random.key(1), 0.5).number.shape
        ((4,), (4,))
    """

    now: Float[Array, ""]
    """Years from today to the step's start."""
    dt: Float[Array, "..."]
    """Its length in years. On a random clock there is one for each path."""
    size: int
    """The number of paths."""
    horizon: Float[Array, ""]
    """Years from today to the end of the paths."""
    jumps_first: Array
    """Taking jumps first and last by turns cancels the bias of either order."""
    forward: Array
    """The forward to the middle of the step, for a model whose law depends on the price."""
    normals: tuple[Float[Array, " paths"], ...] = ()
    """Draws that are spread evenly over the paths: for the price's own noise, and for the variance's."""
    least_jumps: float = 0.0
    """How many jumps a path should draw up to the horizon, on average, however rare they are."""
    growth: Floats = 0.0
    """The log of the forward to the horizon, over `forward`."""

    def jumps(self, key: Array, expected: Array, kinds: int = 1) -> Jumps:
        """A Poisson number of one of a model's `kinds` of jump.

        Too few paths would draw a rare one for their spread to show its part in the price. So it is
        drawn more often, and the ratio of the two likelihoods weighs each path. That weight also
        carries the derivative in `expected`, which a count cannot.
        """
        if not self.least_jumps:
            return Jumps(draws.poisson(key, expected, self.size), 0.0)
        least = self.least_jumps / kinds * self.dt / self.horizon
        drawn = lax.stop_gradient(jnp.maximum(expected, least))
        number = draws.poisson(key, drawn, self.size)
        ratio = (expected + _TINY) / (drawn + _TINY)
        return Jumps(number, number * jnp.log(ratio) + drawn - expected)

    def normal(self, key: Array, which: int = 0) -> Array:
        """A standard normal for each path: that one of `normals` if it is given, and else a new draw."""
        return (
            self.normals[which] if which < len(self.normals) else draws.normals(key, (self.size,))
        )


class Move(NamedTuple):
    """One step of X, the log of the price over its forward, as `Model.step` gives it.

    Each field is one number, or has one for each path. exp(continuous + jump) must have a mean of 1.

    Example:
        >>> move = jd.Move(continuous=0.01, variance=0.0004, jump=0.0)
        >>> move.plus(jd.Move(0.0, 0.0, jump=-0.1)).jump
        -0.1
    """

    continuous: Floats
    """The change in X apart from jumps, with its drift."""
    variance: Floats
    """Of that part, over the step. Barriers and lookbacks bridge the step with it."""
    jump: Floats
    """The sum of the step's jumps."""
    skew: Floats = 0.0
    """The variance, times how much it grows for each unit that X rises."""
    log_weight: Floats = 0.0
    """The log of the move's likelihood under the model, over that under the law which drew it."""

    def plus(self, other: "Move") -> "Move":
        """The move of two independent parts together."""
        return Move(*(a + b for a, b in zip(self, other, strict=True)))


def with_diffusion(
    key: Array, tick: Tick, drift: Array, sigma: Array, jump: Floats, log_weight: Floats = 0.0
) -> Move:
    continuous = drift * tick.dt + sigma * root(tick.dt) * tick.normal(random.fold_in(key, 0))
    return Move(continuous, sigma**2 * tick.dt, jump, log_weight=log_weight)


def crowding(tick: Tick, expected: Array, speed: Floats, is_seen: Array | bool = True) -> Array:
    """0, to add to the jumps where no weights carry the derivative in `expected`.

    More jumps then come from moving each one outward, at a `speed` in log `expected`: the share of
    them that lie beyond it, over their density there. New ones enter at a size of 0, so no path
    jumps. That cannot be done with no jumps to move, or where too few small ones are seen.
    """
    if tick.least_jumps:
        return jnp.zeros(jnp.shape(speed))
    is_known = (is_seen & (expected > 0)) | (tick.dt == 0)
    return relative_change(expected, speed) + unknown_unless(is_known, expected)
