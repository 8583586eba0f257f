"""Works through one contract's scenarios, in blocks of a size that suits its engine."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.compiling import at_top_level
from jaxjd._core.pytree import is_traced
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, Valuation, result_shape
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.batch import Batch, spread
from jaxjd.risk.collapse import by_expiry, collapsed_values

_SHARED_SCENARIOS, _SHARED_PRICES = (
    4096,
    2**20,
)  # The most in a block that shares contours or grids.
_OWN_PRICES = 8192  # In a block whose scenarios share nothing.
_STORED_JACOBIANS = 2**18


class Workers(NamedTuple):
    """How the user wants the work spread."""

    chunk: int | None
    devices: tuple[jax.Device, ...]
    advance: Callable[[int], None]


def values(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method, workers: Workers
) -> tuple[Array | np.ndarray, np.ndarray]:
    """A row of prices for each scenario, or their sum in `quantity`, and the rows known to be not ok."""
    count, ways, shape = (
        len(batch),
        max(len(workers.devices), 1),
        result_shape(contract, batch.blank_market),
    )
    row = shape if quantity is None else ()
    if not count or 0 in shape:
        return jnp.zeros((count, *row)), np.zeros(0, int)
    traced = is_traced((batch, contract, quantity, method)) or not at_top_level()
    kernel, arguments, most, kept = _choose(batch, contract, quantity, method, shape)
    most, each = min(max(most, 1), workers.chunk or most or 1), math.ceil(count / ways)
    # An even share, which outside transformations is rounded up to one of a few sizes.
    share = math.ceil(each / math.ceil(each / most))
    rounded = 256 * math.ceil(share / 256) if share > 512 else 1 << (share - 1).bit_length()
    size = ways * (share if traced else min(rounded, most))

    def run(part: Batch) -> tuple[Array, Array]:
        return spread(kernel, workers.devices)(part, *arguments)

    if not traced:
        found = _aligned_empty((count, *row))
        return found, _fill(found, batch, size, run, workers.advance)

    def block(part: object) -> Array:
        return run(Batch(part, batch.constant))[0]

    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    # Past this many, a gradient works each block out again, so that its memory stays flat.
    blocks = lax.map(
        block if count * kept <= _STORED_JACOBIANS else jax.checkpoint(block),
        batch.take(index).varying,
    )
    return blocks.reshape(-1, *row)[:count], np.zeros(0, int)


def _choose(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method, shape: tuple[int, ...]
) -> tuple[Callable[..., tuple[Array, Array]], tuple[object, ...], int, int]:
    """The kernel, its arguments, its most scenarios, and how many results of each a gradient keeps."""
    prices, arguments = math.prod(shape), (contract, quantity, method)
    if isinstance(method, Contour) and method.can_share(batch.constant[0]) and contract.vanilla():
        if book := by_expiry(batch, contract, quantity, shape):
            return collapsed_values, (contract, *book, method), _SHARED_SCENARIOS, len(book[1])
        return (
            _one_by_one,
            arguments,
            min(_SHARED_SCENARIOS, max(64, _SHARED_PRICES // prices)),
            prices,
        )
    spots = batch.varying[1].spot
    if (
        method.serves_every_spot(contract)
        and spots is not None
        and spots.size == len(batch)
        and len(jax.tree.leaves(batch.varying)) == 1
    ):
        return _across_spots, arguments, _SHARED_PRICES // prices, prices
    return _one_by_one, arguments, min(256, _OWN_PRICES // prices), prices


def _one_by_one(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method
) -> tuple[Array, Array]:
    def one(model: Model, market: Market) -> tuple[Array, Array]:
        return _summed(valuation(model, contract.at_spot(market.spot), market, method), quantity)

    return batch.map(one)


def _across_spots(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method
) -> tuple[Array, Array]:
    """The spots become one more axis of the options, so that each grid is solved once."""
    model, market = batch.constant
    spots = batch.varying[1].spot.reshape(
        -1, *[1] * len(result_shape(contract, batch.blank_market))
    )
    result = valuation(model, contract.at_spot(spots), market.unchecked_replace(spot=spots), method)
    return jax.vmap(lambda row: _summed(row, quantity))(result)


def _summed(result: Valuation, quantity: Array | None) -> tuple[Array, Array]:
    settled = (result.ok | jnp.isnan(result.error)).all()  # NaN already says that it is invalid.
    return result.price if quantity is None else jnp.sum(quantity * result.price), settled


def _fill(
    values: np.ndarray,
    batch: Batch,
    size: int,
    kernel: Callable[[Batch], tuple[Array, Array]],
    advance: Callable[[int], None],
) -> np.ndarray:
    """Writes the kernel's results into `values`. Returns the rows that were not ok."""
    rows = np.arange(len(values))
    failed, running = [rows[:0]], []
    for start in range(0, len(rows) + size, size):
        if len(chosen := rows[start : start + size]):
            running.append((chosen, kernel(batch.take(np.resize(chosen, size)))))
        if start and running:  # One chunk runs while the one before it is stored.
            done, results = running.pop(0)
            result, ok = (np.asarray(x)[: len(done)] for x in results)
            values[done] = result.reshape(len(done), *values.shape[1:])
            failed.append(done[~ok])
            advance(len(done))
    return np.concatenate(failed)


def _aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array that JAX can adopt without a copy, which would double the peak of memory."""
    dtype = jnp.result_type(float)
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + len(raw) - 64].view(dtype).reshape(shape)
