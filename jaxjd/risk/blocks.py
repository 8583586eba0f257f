"""Works through one contract's scenarios, in blocks of a size that suits its engine."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.devices import by_device, on_accelerator
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.pytree import is_traced
from jaxjd._core.transfers import adoptable
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method, result_shape
from jaxjd.engines.batch import SHARED_SCENARIOS, Batch, Block, Blocks, Route, Workers
from jaxjd.engines.results import Valuation
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.devices import spread

_SHARED_PRICES = 2**20  # The most in a block that shares contours or grids.
_OWN_PRICES = 8192  # In a block whose scenarios share nothing.
_STORED_JACOBIANS = 2**18


class Values(NamedTuple):
    found: Valuation
    """With a row for each scenario. Unless errors are wanted, it holds only prices."""
    missed: np.ndarray
    """The valid scenarios that are known not to be ok."""


def values(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method, workers: Workers
) -> Values:
    """A row of prices for each scenario, or their sum in `quantity`."""
    count, shape = len(batch), result_shape(contract, batch.blank_market)
    row, none = shape if quantity is None else (), np.zeros(0, int)
    if not count or 0 in shape:
        zeros = jnp.zeros((count, *row))
        return Values(_wanted(Valuation(zeros, zeros, zeros == 0), workers), none)
    traced = is_traced((batch, contract, quantity, method)) or not at_top_level()
    if not traced and (own := method.own_scenarios(batch, contract, quantity, workers)):
        return _stored(own, (count, *row), workers)

    # Nothing can interrupt a block, so one of sampled prices holds no more work than a long run.
    model, market = batch.constant if traced else batch.take(0).joined()
    work = 0.0 if traced else method.work(model, contract, market)
    if work > 1 and not workers.devices:
        return _stored(_long_runs(batch, contract, quantity, method), (count, *row), workers)

    route, ways = _choose(batch, contract, quantity, method, shape), max(len(workers.devices), 1)
    most: float = route.most * by_device(1, 16)
    most = min(max(min(most, 1 // work) if work else most, 1), workers.chunk or math.inf)
    each = math.ceil(count / ways)
    # An even share, which outside transformations is rounded up to one of a few sizes.
    share = math.ceil(each / math.ceil(each / most))
    rounded = 256 * math.ceil(share / 256) if share > 512 else 1 << (share - 1).bit_length()
    size = ways * (share if traced else int(min(rounded, most)))

    def run(part: Batch) -> Valuation:
        return spread(route.kernel, workers.devices)(part, *route.arguments)

    if not traced and on_accelerator() and not workers.devices:
        return _kept_on_device(route.batch, size, run, workers)
    if not traced:
        return _stored(_in_turn(route.batch, size, run), (count, *row), workers)

    def block(part: object) -> Valuation:
        return _wanted(run(Batch(part, route.batch.constant)), workers)

    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    # Past this many, a gradient works each block out again, so that its memory stays flat.
    blocks = lax.map(
        block if count * route.kept <= _STORED_JACOBIANS else jax.checkpoint(block),
        route.batch.take(index).varying,
    )
    return Values(jax.tree.map(lambda x: x.reshape(-1, *row)[:count], blocks), none)


def _wanted(found: Valuation, workers: Workers) -> Valuation:
    return found if workers.with_errors else found.unchecked_replace(error=None, ok=None)


def _choose(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method, shape: tuple[int, ...]
) -> Route:
    prices, arguments = math.prod(shape), (contract, quantity, method)
    if own := method.own_route(batch, contract, quantity):
        return own
    if method.shares_scenarios(batch.constant[0], contract):
        most = min(SHARED_SCENARIOS, max(64, _SHARED_PRICES // prices))
        return Route(_one_by_one, batch, arguments, most, prices)
    spots = batch.varying[1].spot
    if (
        method.serves_every_spot(contract)
        and spots is not None
        and spots.size == len(batch)
        and len(jax.tree.leaves(batch.varying)) == 1
    ):
        return Route(_across_spots, batch, arguments, _SHARED_PRICES // prices, prices)
    return Route(_one_by_one, batch, arguments, min(256, _OWN_PRICES // prices), prices)


def _one_by_one(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method
) -> Valuation:
    def one(model: Model, market: Market) -> Valuation:
        return _summed(valuation(model, contract.at_spot(market.spot), market, method), quantity)

    return batch.map(one)


def _across_spots(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method
) -> Valuation:
    """The spots become one more axis of the options, so that each grid is solved once."""
    model, market = batch.constant
    spots = batch.varying[1].spot.reshape(
        -1, *[1] * len(result_shape(contract, batch.blank_market))
    )
    result = valuation(model, contract.at_spot(spots), market.unchecked_replace(spot=spots), method)
    return jax.vmap(lambda row: _summed(row, quantity))(result)


def _summed(result: Valuation, quantity: Array | None) -> Valuation:
    if quantity is None:
        return result
    error = jnp.sum(lax.stop_gradient(abs(quantity)) * result.error)
    return Valuation(jnp.sum(quantity * result.price), error, result.ok.all())


def _in_turn(batch: Batch, size: int, run: Callable[[Batch], Valuation]) -> Blocks:
    """One block runs while the one before it is stored."""
    rows, running = np.arange(len(batch)), []
    for start in range(0, len(rows) + size, size):
        if len(chosen := rows[start : start + size]):
            running.append((chosen, run(batch.take(np.resize(chosen, size)))))
        if start:
            done, found = running.pop(0)
            yield Block(done, jax.tree.map(functools.partial(_first, len(done)), found))


def _kept_on_device(
    batch: Batch, size: int, run: Callable[[Batch], Valuation], workers: Workers
) -> Values:
    """A trip to the host and back would take far longer than an accelerator's prices do."""
    rows, parts, missed = np.arange(len(batch)), [], []
    for start in range(0, len(rows), size):
        chosen = rows[start : start + size]
        found = run(batch.take(np.resize(chosen, size)))
        missed.append(chosen[np.asarray(_misses(found))[: len(chosen)]])
        parts.append(_wanted(found, workers))
        workers.advance(len(chosen))
    whole = jax.tree.map(lambda *x: jnp.concatenate(x)[: len(rows)], *parts)
    return Values(whole, np.concatenate(missed))


def _misses(found: Valuation) -> Array:
    """Which scenarios are not ok. NaN already says that one is invalid."""
    settled = found.ok | (found.error != found.error)
    return ~settled.reshape(len(settled), -1).all(1)


def _long_runs(batch: Batch, contract: Contract, quantity: Array | None, method: Method) -> Blocks:
    for n in range(len(batch)):
        model, market = jax.tree.map(np.asarray, batch.take(n).joined())
        found = padding.run(valuation, model, contract.at_spot(market.spot), market, method)
        row = jax.tree.map(lambda x: np.asarray(x)[None], _summed(found, quantity))
        yield Block(np.array([n]), row)


def _first(count: int, rows: Array) -> np.ndarray:
    return np.asarray(rows)[:count]


def _stored(blocks: Blocks, shape: tuple[int, ...], workers: Workers) -> Values:
    """In arrays that JAX need not copy, which would double the peak of memory."""
    real = jnp.result_type(float)
    types: Any = _wanted(Valuation(real, real, np.dtype(bool)), workers)  # type: ignore[arg-type]
    whole, missed = jax.tree.map(lambda dtype: adoptable(shape, dtype), types), []
    for index, found in blocks:
        parts = jax.tree.leaves(_wanted(found, workers))
        for store, part in zip(jax.tree.leaves(whole), parts, strict=True):
            store[index] = part.reshape(len(index), *shape[1:])
        if not found.ok.all():
            missed.append(index[_misses(found)])
        workers.advance(len(index))
    return Values(whole, np.concatenate([np.zeros(0, int), *missed]))
