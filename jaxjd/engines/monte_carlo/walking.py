"""The one walker of paths, for `simulate` and for `MonteCarlo`. It knows no contract."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import Float

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint, draws
from jaxjd.contracts.observations import Memory
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Tabulated
from jaxjd.models.local_vol import DAY, OnSurface
from jaxjd.models.steps import Move, State, Tick

_CROWDING = 1.5
SLOTS = 16
"""States that a reverse pass keeps. A step is quick, so clearing more would cost more than it saves."""


class Walk(NamedTuple):
    """Where the paths have got to."""

    taken: Array
    """How many steps are done."""
    state: State
    x: Float[Array, " paths"]
    """The log of the price over its forward."""
    log_weight: Float[Array, " paths"]
    """What each path counts for, where rare jumps are drawn more often than they happen."""
    rest: Array
    """What the source of the noise carries from step to step."""
    memory: Memory

    def controlled(self, model: Model) -> Array:
        """The X whose law is that of the model's `control`."""
        return self.state[0] if isinstance(model, Tabulated) else self.x


def switches(model: Model) -> Array:
    """The times at which a step must be cut. A leverage is averaged over a step instead."""
    return jnp.zeros(0) if isinstance(model, Tabulated) else model.switch_times


class Clock(NamedTuple):
    """Steps are even in t + 2 crowding √t. A surface's volatility is wildest just after today."""

    crowding: Floats | None = None

    @classmethod
    def of(cls, model: Model) -> "Clock":
        return cls(_CROWDING if isinstance(model, OnSurface | Tabulated) else None)

    def span(self, start: Floats, end: Floats) -> Array:
        if self.crowding is None:
            return jnp.asarray(end - start)
        return 2 * (jnp.sqrt(end + DAY) - jnp.sqrt(start + DAY)) * self.crowding + (end - start)

    def time(self, start: Array, end: Array, share: Floats) -> Array:
        """After that share of the span."""
        if self.crowding is None:
            return start + (end - start) * share
        first, gone = jnp.sqrt(start + DAY), share * self.span(start, end)
        rise = gone / (jnp.sqrt((first + self.crowding) ** 2 + gone) + first + self.crowding)
        return jnp.where(share == 1, end, start + rise * (2 * first + rise))


class Noise(NamedTuple):
    """The randomness of one step."""

    key: Array
    normals: Float[Array, "motions paths"]
    """As in `Tick`. There may be none."""
    rest: Array


class Stretch(NamedTuple):
    """One move of all the paths, as a contract may be shown it."""

    start: Array
    end: Array
    x: Float[Array, " paths"]
    """At its start."""
    move: Move
    jumps_first: Array
    is_last: Array
    """Whether it ends its period."""
    key: Array
    """For the bridge between its ends."""


class Watcher(NamedTuple):
    """What a contract asks of the walk."""

    knots: Float[Array, " knots"]
    """Times at which a step is cut."""
    remember: Callable[[Memory, Stretch], Memory]


class Walker(NamedTuple):
    """So many paths of a model, up to a horizon."""

    model: Model
    market: Market
    maturity: Array
    """It says which cash dividends count."""
    horizon: Array
    size: int
    least_jumps: float = 0.0
    """As in `Tick`. With 0, every path has the same weight."""

    def begin(self, rest: Array, memory: Memory = ()) -> Walk:
        state = tuple(jnp.full(self.size, v) for v in self.model.initial_state())
        zeros = jnp.zeros(self.size)
        return Walk(jnp.zeros((), int), state, zeros, zeros, rest, memory)

    def across(
        self,
        walk: Walk,
        start: Array,
        end: Array,
        count: Array | int,
        noise_of: Callable[[Array, Walk], Noise],
        watcher: Watcher | None = None,
    ) -> Walk:
        """One period, in `count` steps. `noise_of` gets the number of the step within it."""

        def step(j: Array, walk: Walk) -> Walk:
            now, then = (Clock.of(self.model).time(start, end, k / count) for k in (j, j + 1))
            noise, jumps_first = noise_of(j, walk), walk.taken % 2 == 1

            def piece(walk: Walk, now: Array, stop: Array, key: Array, normals: Array) -> Walk:
                own, bridge = random.split(key) if watcher else (key, key)
                forward = _midway_forward(self.market, now, stop, self.maturity)
                terms = self.size, self.horizon, jumps_first, forward, tuple(normals)
                growth = log_growth(self.market, self.maturity) - log_growth(
                    self.market, (now + stop) / 2
                )
                tick = Tick(now, stop - now, *terms, self.least_jumps, jnp.ravel(growth)[0])
                state, move = self.model.step(walk.state, own, tick)
                is_last = (j == count - 1) & (stop >= then)
                seen = Stretch(now, stop, walk.x, move, jumps_first, is_last, bridge)
                return walk._replace(
                    state=state,
                    x=walk.x + move.continuous + move.jump,
                    log_weight=walk.log_weight + move.log_weight,
                    memory=watcher.remember(walk.memory, seen) if watcher else walk.memory,
                )

            if watcher and watcher.knots.size:
                walk = _in_pieces(piece, walk, now, then, watcher.knots, noise)
            else:
                walk = piece(walk, now, then, noise.key, noise.normals)
            return walk._replace(taken=walk.taken + 1, rest=noise.rest)

        return adjoint.loop(0, count, step, walk, slots=SLOTS)


def _in_pieces(
    piece: Callable[[Walk, Array, Array, Array, Array], Walk],
    walk: Walk,
    now: Array,
    then: Array,
    knots: Array,
    noise: Noise,
) -> Walk:
    """One step, cut at the knots inside it.

    The piece in the middle takes the step's own draws, so that a sliver at either end changes little.
    """
    middle, margin, normals = (now + then) / 2, 1e-12 * then, noise.normals

    ends = jnp.sort(jnp.where((knots > now + margin) & (knots < then - margin), knots, then))
    is_cut = (ends < then) & (jnp.diff(ends, prepend=now) > margin)
    ends = jnp.append(jnp.sort(jnp.where(is_cut, ends, then)), then)

    def one(turn: Array, walk: Walk) -> Walk:
        start, stop = jnp.where(turn > 0, ends[turn - 1], now), ends[turn]
        is_main = (start <= middle) & (middle < stop)
        first, second = random.split(random.fold_in(noise.key, jnp.where(is_main, 0, turn + 1)))
        drawn = lax.cond(is_main, lambda: normals, lambda: draws.normals(first, normals.shape))
        return piece(walk, start, stop, second, drawn)

    return adjoint.loop(0, (then > now) * (is_cut.sum() + 1), one, walk, slots=3)


def _midway_forward(market: Market, start: Array, end: Array, maturity: Array) -> Array:
    moving = (market.spot - market.escrow(0.0, maturity)) * jnp.exp(
        log_growth(market, (start + end) / 2)
    )
    return moving.ravel()[0]
