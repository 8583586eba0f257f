"""Works through one contract's scenarios, in blocks of a size that suits its engine."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import refuse_batch
from jaxjd._core.transfers import adoptable
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method, Valuation, result_shape, terms_of
from jaxjd.engines.contour.batch import FEWEST_SCENARIOS
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.surface import is_plain
from jaxjd.engines.contour.tiles import can_tile
from jaxjd.engines.monte_carlo.method import MonteCarlo, length
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.batch import Batch, spread
from jaxjd.risk.collapse import Collapsed, collapsed_values
from jaxjd.risk.expiries import by_expiry
from jaxjd.risk.shared_contours import SharedContours

_SHARED_SCENARIOS = 4096  # The most in a block that shares contours.
_SHARED_PRICES = 2**20  # The most in a block that shares contours or grids.
_OWN_PRICES = 8192  # In a block whose scenarios share nothing.
_STORED_JACOBIANS = 2**18


class Workers(NamedTuple):
    """How the user wants the work spread, and reported."""

    chunk: int | None
    devices: tuple[jax.Device, ...]
    advance: Callable[[int], None]
    with_errors: bool


class Values(NamedTuple):
    found: Valuation
    """With a row for each scenario. Unless errors are wanted, it holds only prices."""
    missed: np.ndarray
    """The valid scenarios that are known not to be ok."""


class _Route(NamedTuple):
    """`kernel(batch, *arguments)` gives a `Valuation` with a row for each scenario."""

    kernel: Callable[..., Valuation]
    batch: Batch
    arguments: tuple[object, ...]
    most: int
    """Scenarios in a block."""
    kept: int
    """The results of each scenario whose slopes a gradient must keep."""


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
    if not traced and (
        shared := _shared_contours(batch, contract, quantity, method, shape, workers)
    ):
        return _stored(shared.run(workers.chunk), (count, *row), workers)

    # Nothing can interrupt a block, so one of sampled prices holds no more work than a long run.
    work = 0.0 if traced else _length_of_one(batch, contract, method)
    if work > 1 and not workers.devices:
        return _stored(_long_runs(batch, contract, quantity, method), (count, *row), workers)

    route, ways = _choose(batch, contract, quantity, method, shape), max(len(workers.devices), 1)
    most = min(
        max(min(route.most, 1 // work) if work else route.most, 1), workers.chunk or math.inf
    )
    each = math.ceil(count / ways)
    # An even share, which outside transformations is rounded up to one of a few sizes.
    share = math.ceil(each / math.ceil(each / most))
    rounded = 256 * math.ceil(share / 256) if share > 512 else 1 << (share - 1).bit_length()
    size = ways * (share if traced else int(min(rounded, most)))

    def run(part: Batch) -> Valuation:
        return spread(route.kernel, workers.devices)(part, *route.arguments)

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


def _shared_contours(
    batch: Batch,
    contract: Contract,
    quantity: Array | None,
    method: Method,
    shape: tuple[int, ...],
    workers: Workers,
) -> SharedContours | None:
    """The work for the cached programs, if they serve this input."""
    model, market = batch.constant
    if not isinstance(method, Contour) or not can_tile(method) or not is_plain(contract, market):
        return None
    if workers.devices or not (method.can_share(model) or len(batch) < FEWEST_SCENARIOS):
        return None
    refuse_batch(method)
    method.check()
    options, pays = by_expiry(batch, contract, quantity, shape), terms_of(contract).pays
    return options and SharedContours(
        options, pays, quantity is not None, method, workers.with_errors
    )


def _choose(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method, shape: tuple[int, ...]
) -> _Route:
    prices, arguments = math.prod(shape), (contract, quantity, method)
    if isinstance(method, Contour) and method.can_share(batch.constant[0]) and contract.vanilla():
        is_book = quantity is not None and not is_traced((contract, quantity))
        if is_book and len(batch) >= FEWEST_SCENARIOS:
            options = by_expiry(batch, contract, quantity, shape)
            if options and (maturity := options.rows.maturity).any():
                book = Collapsed(options.rows, int((maturity == 0).sum()), terms_of(contract).pays)
                return _Route(
                    collapsed_values,
                    options.batch,
                    (book, method),
                    _SHARED_SCENARIOS,
                    len(maturity),
                )
        most = min(_SHARED_SCENARIOS, max(64, _SHARED_PRICES // prices))
        return _Route(_one_by_one, batch, arguments, most, prices)
    spots = batch.varying[1].spot
    if (
        method.serves_every_spot(contract)
        and spots is not None
        and spots.size == len(batch)
        and len(jax.tree.leaves(batch.varying)) == 1
    ):
        return _Route(_across_spots, batch, arguments, _SHARED_PRICES // prices, prices)
    return _Route(_one_by_one, batch, arguments, min(256, _OWN_PRICES // prices), prices)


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


Blocks = Iterator[tuple[np.ndarray, Valuation]]
"""Some scenarios' indices at a time, with their valuation on the host."""


def _in_turn(batch: Batch, size: int, run: Callable[[Batch], Valuation]) -> Blocks:
    """One block runs while the one before it is stored."""
    rows, running = np.arange(len(batch)), []
    for start in range(0, len(rows) + size, size):
        if len(chosen := rows[start : start + size]):
            running.append((chosen, run(batch.take(np.resize(chosen, size)))))
        if start:
            done, found = running.pop(0)
            yield done, jax.tree.map(functools.partial(_first, len(done)), found)


def _length_of_one(batch: Batch, contract: Contract, method: Method) -> float:
    if not isinstance(method, MonteCarlo):
        return 0.0
    model, market = batch.take(0).joined()
    return length(method, Inputs(model, contract, market))


def _long_runs(batch: Batch, contract: Contract, quantity: Array | None, method: Method) -> Blocks:
    for n in range(len(batch)):
        model, market = jax.tree.map(np.asarray, batch.take(n).joined())
        found = padding.run(valuation, model, contract.at_spot(market.spot), market, method)
        yield np.array([n]), jax.tree.map(lambda x: np.asarray(x)[None], _summed(found, quantity))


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
            settled = found.ok | np.isnan(found.error)  # NaN already says that it is invalid.
            missed.append(index[~settled.reshape(len(index), -1).all(1)])
        workers.advance(len(index))
    return Values(whole, np.concatenate([np.zeros(0, int), *missed]))
