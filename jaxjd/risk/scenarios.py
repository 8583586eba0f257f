"""`scenarios`: a book of options under many parameter sets and market shocks."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import AccuracyWarning, in_float32, warn
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Numeric, as_real, broadcast_shape
from jaxjd.contracts.vanilla import Contract, Digital, European
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import ASSET, CALL, CASH
from jaxjd.engines.contour.shared import Expiry, shared_values
from jaxjd.market.curve import Market
from jaxjd.models.base import Model
from jaxjd.pricing import choose_method, result_shape, valuation
from jaxjd.risk.batch import Batch, as_batch, as_devices, spread

_SHARED_CHUNK = 1024
_OWN_PRICES = 8192  # Prices in a chunk whose scenarios each have their own contours.


def scenarios(
    model: Model,
    contract: Contract,
    market: Market,
    *,
    quantity: Numeric = None,
    chunk: int | None = None,
    devices: int | Sequence[Any] | None = None,
    progress: bool = False,
    method: Method | None = None,
) -> Array:
    """Prices of shape (n, *contract shape), or the n values of the book when `quantity` is given.

    Each model parameter and market field has its usual shape, or one more leading axis of length n.
    An invalid scenario gives NaN in its own row. Outside transformations, nearby scenarios share
    contours for European and digital options. Inside them, each has its own.

    Args:
        quantity: The position in each option.
        chunk: The most scenarios that a device works on at once.
        devices: The devices to spread the scenarios over, or how many.
        progress: Whether to show a bar on standard error.
    """
    method = choose_method(model, contract, market, method)
    batch, devices = as_batch(model, market, contract), as_devices(devices)
    if chunk is not None and operator.index(chunk) < 1:
        raise ValueError(f"chunk = {chunk}, but it must be at least 1")
    one = jax.tree.map(
        lambda a, b: b if a is None else a[0],
        batch.varying[1],
        batch.constant[1],
        is_leaf=lambda x: x is None,
    )
    shape = result_shape(contract, one)
    if quantity is not None:
        quantity = as_real(quantity, "quantity")
        if broadcast_shape("the book", {"contract": shape, "quantity": quantity.shape}) != shape:
            raise ValueError(f"quantity has shape {quantity.shape}, but the contract has {shape}")
    count, ways = len(batch), max(len(devices), 1)

    def chunk_size(most: int) -> int:
        return ways * min(most, chunk or most, 1 << (math.ceil(count / ways) - 1).bit_length())

    own_size = chunk_size(max(1, min(256, _OWN_PRICES // max(math.prod(shape), 1))))

    def own(part: Batch) -> tuple[Array, Array]:
        return spread(_own_contours, devices)(part, contract, quantity, method)

    if is_traced((batch, contract, quantity, method, jnp.zeros(()))):
        index = np.minimum(np.arange(-(-count // own_size) * own_size), count - 1).reshape(
            -1, own_size
        )
        values = lax.map(
            jax.checkpoint(lambda part: own(Batch(part, batch.constant))[0]),
            batch.take(index).varying,
        )
        return values.reshape(-1, *values.shape[2:])[:count]

    values, pending = (
        _aligned_empty((count, *(shape if quantity is None else ()))),
        np.arange(count),
    )
    with _progress_bar(count, progress) as advance:
        if book := _by_expiry(batch, contract, quantity, method, shape):
            spot = batch.varying[1].spot
            # Scenarios near each other in spot agree on which strikes are high, and so share best.
            pending = pending if spot is None else np.argsort(spot.reshape(count), kind="stable")
            shared = lambda part: spread(_shared_contours, devices)(part, contract, *book, method)  # noqa: E731
            pending = _fill(values, batch, pending, chunk_size(_SHARED_CHUNK), shared, advance)
        missed = _fill(values, batch, pending, own_size, own, advance)
        advance(len(missed))
    if len(missed):
        warn(
            f"{len(missed)} of {count} scenarios may miss the tolerance, from index"
            f" {missed.min()}. {method.remedy}",
            AccuracyWarning,
        )
    return jax.device_put(values, may_alias=True)


def _fill(
    values: np.ndarray,
    batch: Batch,
    rows: np.ndarray,
    size: int,
    kernel: Callable[[Batch], Any],
    advance: Callable[[int], None],
) -> np.ndarray:
    """Writes the kernel's results for `rows` into `values`. Returns the rows that were not ok."""
    failed, running = [rows[:0]], []
    for start in range(0, len(rows) + size, size):
        if len(chosen := rows[start : start + size]):
            running.append((chosen, kernel(batch.take(np.resize(chosen, size)))))
        if start and running:  # One chunk runs while the one before it is stored.
            done, results = running.pop(0)
            result, ok = (np.asarray(x)[: len(done)] for x in results)
            values[done] = result.reshape(len(done), *values.shape[1:])
            failed.append(done[~ok])
            advance(int(ok.sum()))
    return np.concatenate(failed)


def _own_contours(
    batch: Batch, contract: Contract, quantity: Array | None, method: Method
) -> tuple[Array, Array]:
    def one(model: Model, market: Market) -> tuple[Array, Array]:
        result = valuation(model, contract, market, method)
        settled = (
            result.ok | jnp.isnan(result.error)
        ).all()  # NaN already says that it is invalid.
        return result.price if quantity is None else jnp.sum(quantity * result.price), settled

    return batch.map(one)


def _by_expiry(
    batch: Batch, contract: Contract, quantity: Any, method: Method, shape: tuple[int, ...]
) -> tuple[Any, ...] | None:
    """The book as a table of expiries, with indices into it and out of it, if it suits shared contours."""
    suits = (
        isinstance(contract, European | Digital)
        and isinstance(method, Contour)
        and not method.relative
    )
    if (
        not (suits and batch.constant[0].regular and len(batch) >= 32 and math.prod(shape))
        or in_float32()
    ):
        return None
    assert isinstance(contract, European | Digital)
    contract.check()
    strike, maturity, kind = (
        np.broadcast_to(x, shape).ravel()
        for x in (contract.strike, contract.maturity, contract.kind)
    )
    times, first, group, sizes = np.unique(
        maturity, return_index=True, return_inverse=True, return_counts=True
    )
    if times[0] == 0 or len(times) * sizes.max() > 20 * len(maturity):
        return None
    for tree, lead in ((batch.varying[1], 1), (batch.constant[1], 0)):
        for _, field, _ in tree.numbers():
            if field.ndim > lead:  # Options of one expiry must agree on the forward.
                spread_out = field.reshape(len(field) if lead else 1, -1)
                place = np.broadcast_to(
                    np.arange(spread_out.shape[1]).reshape(field.shape[lead:]), shape
                ).ravel()
                if any(
                    (spread_out[:, a] != spread_out[:, b]).any()
                    for a, b in set(zip(place, place[first][group], strict=True))
                    if a != b
                ):
                    return None
    order, starts, column = (
        np.argsort(group, kind="stable"),
        np.cumsum(sizes) - sizes,
        np.arange(sizes.max()),
    )
    table = order[starts[:, None] + np.minimum(column, sizes[:, None] - 1)]
    held = (
        None
        if quantity is None
        else np.broadcast_to(quantity, shape).ravel()[table] * (column < sizes[:, None])
    )
    place = group * len(column) + np.argsort(order) - starts[group]
    return Expiry(times, strike[table], kind[table], held), first, place


def _shared_contours(
    batch: Batch,
    contract: European | Digital,
    book: Expiry,
    first: Array,
    place: Array,
    method: Contour,
) -> tuple[Array, Array]:
    payoff = CALL if isinstance(contract, European) else CASH if contract.pays == "cash" else ASSET

    def prepare(model: Model, market: Market) -> Any:
        at_expiries = lambda x: jnp.broadcast_to(x, result_shape(contract, market)).ravel()[first]  # noqa: E731
        valid = model.valid() & market.valid().all()
        return valid, (
            model,
            at_expiries(market.forward(contract.maturity)),
            at_expiries(market.discount(contract.maturity)),
        )

    valid, members = batch.map(prepare)
    # A valid scenario stands in for each invalid one, which would spoil the plan for all.
    stand_in = jnp.where(valid, jnp.arange(len(valid)), jnp.argmax(valid))
    models, forwards, discounts = jax.tree.map(lambda x: x[stand_in], members)
    values, ok = lax.map(
        lambda x: shared_values(models, x[0], x[1], method, payoff), (forwards.T, book)
    )
    values = jnp.moveaxis(values * discounts.T[..., None], 0, 1).reshape(len(valid), -1)
    # Rounding can leave a worthless option a hair below 0.
    values = (
        jnp.maximum(values[:, place], 0) if book.quantity is None else values.sum(1, keepdims=True)
    )
    return jnp.where(valid[:, None], values, jnp.nan), ok.all(0) | ~valid


def _aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array that JAX can adopt without a copy, which would double the peak of memory."""
    dtype = jnp.result_type(float)
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + len(raw) - 64].view(dtype).reshape(shape)


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Scenarios", total=total)
        yield lambda done: bar.advance(task, done)
