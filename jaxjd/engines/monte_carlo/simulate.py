"""One step of any model that can be sampled, and `simulate`."""

import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.alerts import require_float64
from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.records import Numeric, Record, Rule, parameter, refuse_batch
from jaxjd._numerics.undefined import without_derivative
from jaxjd.market.curve import Market
from jaxjd.models import square_root
from jaxjd.models.base import Model
from jaxjd.models.composed import Sum, TimeChanged
from jaxjd.models.stochastic_volatility import SVSJ, Bates, Heston
from jaxjd.models.tempered_draws import SAMPLERS, Move

CHUNK = 8192  # Paths in memory at once.
_SQUARE_ROOT = (Heston, Bates, SVSJ)


def can_sample(model: Model) -> bool:
    if isinstance(model, Sum):
        return all(map(can_sample, model.parts))
    return (
        can_sample(model.base)
        if isinstance(model, TimeChanged)
        else type(model) in (*SAMPLERS, *_SQUARE_ROOT)
    )


def split_by_smoothness(model: Any) -> tuple[Any, list[Array]]:
    """The model with derivatives only where a path's own are valid, and its other parameters.

    A count of jumps, a rejection or a switch of scheme moves by steps, which autodiff cannot see.
    """
    if isinstance(model, Sum):
        parts, rough = zip(*map(split_by_smoothness, model.parts), strict=True)
        return model.unchecked_replace(parts=parts), jax.tree.leaves(rough)
    smooth = {name: getattr(model, name) for name in SAMPLERS.get(type(model), (None, ()))[1]}
    rough = jax.tree.leaves(model.unchecked_replace(**dict.fromkeys(smooth)))
    return lax.stop_gradient(model).unchecked_replace(**smooth), rough


def initial_state(model: Any, size: int) -> Any:
    """What a path remembers besides its level: its variances and clock rates."""
    if isinstance(model, Sum):
        return tuple(initial_state(part, size) for part in model.parts)
    if model.is_levy:
        return ()
    return jnp.full(size, (model.clock if isinstance(model, TimeChanged) else model).v0)


def step(
    model: Any, state: Any, key: Array, dt: Array, size: int, horizon: Array, jumps_first: Array
) -> tuple[Any, Move]:
    """Advances `size` paths. Taking jumps first and last by turns cancels the bias of either order."""
    first, second = random.split(key)
    if isinstance(model, Sum):
        parts = zip(model.parts, state, random.split(key, len(state)), strict=True)
        states, moves = zip(
            *(step(*part, dt, size, horizon, jumps_first) for part in parts), strict=True
        )
        return states, _added(*moves)
    if isinstance(model, TimeChanged):
        clock = square_root.variance_step(model.clock, first, state, dt)
        _, move = step(
            model.base,
            initial_state(model.base, size),
            second,
            clock.integral,
            size,
            horizon,
            jumps_first,
        )
        return clock.end, move
    if model.is_levy:
        return state, SAMPLERS[type(model)][0](model, key, dt, size, horizon)
    lift, jumps = jnp.zeros(()), Move(0.0, 0.0, 0.0)
    if isinstance(model, SVSJ):
        lift, jumps = square_root.simultaneous_jumps(model, second, dt, size)
    elif isinstance(model, Bates):
        _, jumps = step(model.price_jumps, (), second, dt, size, horizon, jumps_first)
    v, move = square_root.heston_step(model, first, state + jumps_first * lift, dt)
    return v + ~jumps_first * lift, _added(move, jumps)


def _added(*moves: Move) -> Move:
    return Move(*(sum(parts) for parts in zip(*moves, strict=True)))


class Schedule(Record):
    """When paths are observed."""

    times: Numeric = parameter(NonNegative, "Years", vector=True)
    steps_per_year: Numeric = parameter(Positive)

    def check_shapes(self) -> None:
        if self.times.ndim != 1 or not self.times.size:
            raise ValueError(f"times has shape {self.times.shape}, but it must be a list of years")

    def rules(self) -> Iterator[Rule]:
        yield Rule(["times"], (self.times[1:] >= self.times[:-1]).all(), "in increasing order")


def as_key(key: Any) -> Array:
    """A typed key, from either kind of JAX key."""
    if getattr(key, "dtype", None) == jnp.uint32:
        return random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    return key


def simulate(
    model: Model,
    market: Market,
    times: Numeric,
    paths: int,
    key: Array,
    steps_per_year: Numeric = 128,
) -> Array:
    """Prices at `times`, with shape (paths, len(times)).

    Lévy models go straight from one time to the next. The others take `steps_per_year`.
    A derivative that a path cannot give, such as that in a jump intensity, is NaN.
    """
    require_float64("simulate")
    if not can_sample(model):
        able = ", ".join(cls.__name__ for cls in (*SAMPLERS, *_SQUARE_ROOT))
        raise TypeError(
            f"There is no sampler for {model!r}. There is for {able}, and for compositions of them"
        )
    if operator.index(paths) < 1:
        raise ValueError(f"paths = {paths}, but it must be at least 1")
    return _simulate(
        model, market, Schedule(times, steps_per_year), as_key(key), operator.index(paths)
    )


@jax.jit(static_argnames="paths")
def _simulate(model: Model, market: Market, schedule: Schedule, key: Array, paths: int) -> Array:
    refuse_batch(model)
    size, valid = min(paths, CHUNK), model.valid() & market.valid() & schedule.valid()
    smooth, rough = split_by_smoothness(model.poisoned())
    times = lax.stop_gradient(schedule.times)

    def interval(
        carry: tuple[Any, Array], stretch: tuple[Array, Array]
    ) -> tuple[tuple[Any, Array], Array]:
        length, key = stretch
        wanted = 2 * jnp.ceil(length * lax.stop_gradient(schedule.steps_per_year) / 2)
        count = 1 if model.is_levy else wanted.astype(int)

        def advance(n: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, move = step(
                smooth,
                carry[0],
                random.fold_in(key, n),
                length / count,
                size,
                times[-1],
                jnp.asarray(n) % 2 == 1,
            )
            return state, carry[1] + move.continuous + move.jump

        carry = lax.fori_loop(0, count, advance, carry)
        return carry, carry[1]

    def chunk(key: Array) -> Array:
        stretches = jnp.diff(times, prepend=0), random.split(key, len(times))
        return lax.scan(interval, (initial_state(smooth, size), jnp.zeros(size)), stretches)[1].T

    if not model.is_levy:  # Its loops have no fixed length, so reverse mode cannot pass them.
        smooth, rough = lax.stop_gradient(smooth), jax.tree.leaves(model)
    x = lax.map(chunk, random.split(key, -(-paths // size))).reshape(-1, len(times))[:paths]
    marks = sum(without_derivative(leaf).sum() for leaf in (*rough, schedule.times))
    return jnp.where(valid, market.forward(times) * jnp.exp(x) + marks, jnp.nan)
