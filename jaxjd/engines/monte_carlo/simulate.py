"""`simulate`: a model's prices along sampled paths."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.devices import by_device, default_device, on_inputs_device
from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.progress import progress_bar
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Record, Rule, parameter, refuse_batch
from jaxjd._core.transfers import adoptable, on_device
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import adjoint
from jaxjd._numerics.zeros import without_derivative
from jaxjd.engines.backward import leverage
from jaxjd.engines.monte_carlo.long_runs import LONG, cost_of_step
from jaxjd.engines.monte_carlo.skeleton import CHUNK, CHUNKS_AT_ONCE
from jaxjd.engines.monte_carlo.walking import Clock, Noise, Walk, Walker, Watcher, switches
from jaxjd.market.market import Market
from jaxjd.models.base import Model, require_martingale


class Observations(Record):
    """When paths are observed."""

    times: Numbers = parameter(NonNegative, "Years", vector=True)
    steps_per_year: Numbers = parameter(Positive)

    def check_shapes(self) -> None:
        if self.times.ndim != 1:
            raise ValueError(f"times has shape {self.times.shape}, but it must be a list of years")

    def rules(self) -> Iterator[Rule]:
        yield Rule(["times"], (self.times[1:] >= self.times[:-1]).all(), "in increasing order")


class Paths(NamedTuple):
    """With a row for each path and a column for each time."""

    prices: Array
    variances: Array


def as_key(key: Any) -> Array:
    """A typed key, from either kind of JAX key."""
    if getattr(key, "dtype", None) == jnp.uint32:
        # Two words are a threefry key and four an rbg key, whatever JAX's default is.
        return random.wrap_key_data(key, impl="threefry2x32" if key.shape[-1] == 2 else "rbg")
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    return key


@on_inputs_device
@standard_promotion
def simulate(
    model: Model,
    market: Market,
    times: Numeric,
    paths: int,
    key: Array,
    steps_per_year: Numeric = 128,
    *,
    states: bool = False,
) -> Any:
    """Prices at `times`, with shape (paths, len(times)).

    Models with independent increments go straight from one time to the next. The others take
    `steps_per_year`. The paths have derivatives in the model and the market, such that the mean of any
    continuous function of them has the right one. A derivative that they cannot give is NaN.

    Args:
        model: Any that has a sampler.
        market: With one spot.
        times: In years, rising.
        paths: How many to draw. More than fit in memory are refused.
        key: A JAX random key.
        steps_per_year: For models with stochastic or local volatility. A model on a surface takes
            more, most of them early on.
        states: Whether to give the model's variances along the same paths too.

    Returns:
        Prices of shape (paths, len(times)). With `states`, the pair of those `prices` and the
        `variances`. They have the same shape for a model with one variance or clock rate, and else a
        last axis with an entry for each, which is empty for a Lévy model.

    Example:
        >>> jd.simulate(jd.BlackScholes(0.2), jd.Market(100), [0.5, 1.0], 1000, jax.random.key(0)).shape
        (1000, 2)
    """
    if not model.has_sampler:
        raise TypeError(
            f"There is no sampler for {model!r}. A Lévy model gets one from a sample method"
        )
    require_martingale(model)
    if isinstance(paths, float) and paths % 1 == 0:  # As in 1e6.
        paths = int(paths)
    if operator.index(paths) < 0:
        raise ValueError(f"paths = {paths}, but it must be at least 0")
    schedule, key = Observations(times, steps_per_year), as_key(key)
    columns = len(model.variances(model.initial_state())) if states else 0
    _require_room(paths, schedule.times.size, 1 + columns)
    if paths and schedule.times.size:
        model = leverage.solved(model, schedule.times)
        prices, variances = _in_rounds(model, market, schedule, key, operator.index(paths), states)
    else:
        prices = jnp.zeros((paths, schedule.times.size))
        variances = jnp.zeros((*prices.shape, columns))
    if not states:
        return prices
    return Paths(prices, variances[..., 0] if variances.shape[-1] == 1 else variances)


def _require_room(paths: int, times: int, series: int) -> None:
    import psutil

    # The paths are held twice while they are put in order.
    each = 2 * times * series * jnp.result_type(float).itemsize
    room = (default_device().memory_stats() or {}).get("bytes_limit", psutil.virtual_memory().total)
    if paths * each > room:
        raise ValueError(
            f"paths = {paths:,} needs {paths * each / 1e9:,.0f} GB for these times, but the device has"
            f" {room / 1e9:,.0f} GB. Draw at most {room // each:,} with each key. For a price,"
            " MonteCarlo takes any number in little memory"
        )


def _in_rounds(
    model: Model, market: Market, schedule: Observations, key: Array, paths: int, states: bool
) -> Paths:
    """A long run goes some chunks at a time, so that Python can see an interrupt. The paths are the same."""
    chunks = -(-paths // CHUNK)
    if not at_top_level() or is_traced((model, market, schedule, key)):
        return _simulate(model, market, schedule, key, 0, chunks, paths, states)
    times = np.asarray(schedule.times)
    steps = len(times) + (0 if _is_exact(model) else times[-1] * schedule.steps_per_year)
    at_once = max(int(LONG / (CHUNK * steps * cost_of_step(model))), 1)
    if chunks <= at_once:
        return _simulate(model, market, schedule, key, 0, chunks, paths, states)
    at_once = -(-chunks // -(-chunks // at_once))  # Even rounds, which waste the least.
    parts = []
    with progress_bar("Paths", chunks, shown=None) as advance:
        for first in range(0, chunks, at_once):
            found = _simulate(model, market, schedule, key, first, chunks, at_once * CHUNK, states)
            parts.append(Paths._make(np.asarray(x)[: paths - first * CHUNK] for x in found))
            advance(at_once)
    whole = jax.tree.map(lambda x: adoptable((paths, *x.shape[1:]), x.dtype), parts[0])
    return on_device(jax.tree.map(lambda out, *x: np.concatenate(x, out=out), whole, *parts))


def _is_exact(model: Model) -> bool:
    return model.is_levy or model.has_exact_steps


def _smooth_part(model: Model) -> tuple[Model, list[Array]]:
    """The model with the derivatives that its paths can give, and its other parameters."""
    return (model, []) if model.has_smooth_paths else model.split_by_smoothness()


@jax.jit(static_argnames=("chunks", "paths", "states"))
def _simulate(
    model: Model,
    market: Market,
    schedule: Observations,
    key: Array,
    first: int,
    chunks: int,
    paths: int,
    states: bool,
) -> Paths:
    """So many paths of a run of `chunks`, from the start of the chunk `first`."""
    refuse_batch(model)
    size, valid = min(paths, CHUNK), model.valid() & market.valid() & schedule.valid()
    smooth, rough = _smooth_part(model.nan_if_invalid())
    times = lax.stop_gradient(schedule.times)
    if not (model.has_transform or model.has_smooth_paths):
        rough += jax.tree.leaves(market)
    walker, no_normals = Walker(smooth, market, times[-1], times[-1], size), jnp.zeros((0, size))

    knots = jnp.zeros(0) if _is_exact(model) else switches(smooth)
    watcher = Watcher(knots, lambda memory, _: memory) if knots.size else None

    def period(walk: Walk, terms: tuple[Array, Array, Array]) -> tuple[Walk, Array]:
        start, end, key = terms
        # An even count, since the jumps come first and last by turns.
        wanted = 2 * jnp.ceil(
            Clock.of(model).span(start, end) * lax.stop_gradient(schedule.steps_per_year) / 2
        )

        def noise(j: Array, walk: Walk) -> Noise:
            return Noise(random.fold_in(key, j), no_normals, walk.rest)

        with adjoint.in_reverse(not _is_exact(model)):
            count = 1 if _is_exact(model) else wanted.astype(int)
            walk = walker.across(walk, start, end, count, noise, watcher)
        return walk, jnp.stack([walk.x, *(smooth.variances(walk.state) if states else ())])

    def chunk(key: Array) -> Array:
        periods = jnp.append(0, times[:-1]), times, random.split(key, len(times))
        return lax.scan(jax.checkpoint(period), walker.begin(no_normals), periods)[1].transpose(
            2, 0, 1
        )

    keys = random.split(key, chunks)[jnp.minimum(first + np.arange(-(-paths // size)), chunks - 1)]
    found = lax.collapse(lax.map(chunk, keys, batch_size=by_device(None, CHUNKS_AT_ONCE)), 0, 2)[
        :paths
    ]
    marks = sum(without_derivative(leaf).sum() for leaf in (*rough, schedule.times))
    valid &= market.escrow(0.0, times[-1]) < market.spot
    prices, variances = market.price_at(times, times[-1], found[..., 0]), found[..., 1:]
    return Paths(
        jnp.where(valid, prices + marks, jnp.nan),
        jnp.where(valid.all(), variances + marks, jnp.nan),
    )
