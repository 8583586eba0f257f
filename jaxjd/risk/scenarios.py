"""`scenarios`: a book of options under many parameter sets and market shocks."""

import math
import operator
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import AccuracyWarning, warn
from jaxjd._core.devices import on_accelerator, on_inputs_device
from jaxjd._core.progress import progress_bar
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real, broadcast_shape
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Numeric
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, Underlying, is_share
from jaxjd.engines.base import Method, result_shape
from jaxjd.engines.batch import Batch, Workers
from jaxjd.engines.results import Valuation
from jaxjd.engines.scenario_axis import as_batch
from jaxjd.engines.table import choose_method, for_position
from jaxjd.engines.valuation import require_types
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import book_valuation
from jaxjd.risk import blocks
from jaxjd.risk.devices import as_devices
from jaxjd.risk.horizon import as_horizon, income, later_market


@on_inputs_device
@standard_promotion
def scenarios(
    model: Model,
    contract: Contract | Book,
    market: Market,
    *,
    quantity: Numeric | None = None,
    chunk: int | None = None,
    devices: int | Sequence[jax.Device] | None = None,
    progress: bool = False,
    method: Method | None = None,
    varying: Collection[str] | None = None,
    horizon: Numeric = 0.0,
    by_position: bool = False,
    valuation: bool = False,
) -> Any:
    """Prices of shape (n, *contract shape), or n values for a `Book` or when `quantity` is given.

    Each model parameter and market field has its usual shape, or one more leading axis of length n.
    An invalid scenario gives NaN in its own row. Scenarios share contours for European and
    digital options, under transformations too.

    Args:
        model, contract, market, method: As for `price`, but for the scenario axis.
        quantity: The position in each option.
        chunk: The most scenarios that a device works on at once.
        devices: The devices to spread the scenarios over, or how many.
        progress: Whether to show a bar on standard error.
        varying: The names of the fields that have a scenario axis, so that none is guessed.
        horizon: The years that pass first. Times shorten, curves roll, and what expires is worth its
            payoff. The price is taken to move at once to the scenario's spot, and to stay there.
        by_position: For a `Book`, whether to give a column for each position.
        valuation: Whether to give a `Valuation`, so that errors and `ok` can be read under `jit`.

    Returns:
        An array with a row for each scenario, in the spot's currency, or a `Valuation` of such arrays.

    Example:
        >>> markets = jd.Market(spot=[90, 100, 110])
        >>> print(jd.scenarios(jd.BlackScholes(0.2), jd.European(100, 1.0), markets).round(2))
        [ 3.59  7.97 14.29]
    """
    is_book = isinstance(contract, Book)
    require_types(model, Underlying() if isinstance(contract, Book) else contract, market, method)
    if (is_book and quantity is not None) or (by_position and not is_book):
        raise ValueError("A Book holds its own quantities, and only a Book has values by_position")
    if chunk is not None and operator.index(chunk) < 1:
        raise ValueError(f"chunk = {chunk}, but it must be at least 1")
    today = as_batch(
        model, market, Underlying() if isinstance(contract, Book) else contract, varying
    )
    years, count = as_horizon(horizon), len(today)
    batch = (
        today if years is None else today.changed(model.aged(years), later_market(market, years))
    )
    if isinstance(contract, Book):
        if math.prod(result_shape(Underlying(), today.blank_market)) != 1:
            raise ValueError(
                "With a Book, each scenario has one spot, rate and yield. For more, use a Curve"
            )
        parts = [
            (group.contract, None if by_position else group.quantity) for group in contract.groups()
        ]
    else:
        parts = [(contract, _as_quantity(quantity, result_shape(contract, today.blank_market)))]

    found = []
    with progress_bar("Scenarios", count * len(parts), progress) as advance:
        workers = Workers(chunk, as_devices(devices), advance, valuation)
        for options, held in parts:
            later = options if years is None else options.later(years)
            markets = batch.joined()[1]
            is_position = is_book or is_share(options)
            wanted = for_position(model, later, markets, method) if is_position else method
            chosen = choose_method(model, later, markets, wanted)
            found.append(_values(batch, later, held, wanted or chosen, chosen, workers))
            if years is not None and is_share(options):
                shares = found[-1].price
                earned = today.map(lambda _, market: income(market, years))
                earned = earned.reshape(count, *[1] * (shares.ndim - 1))
                shares = shares + earned * (1 if held is None else held.sum())
                found[-1] = found[-1].unchecked_replace(price=shares)
    result = (
        _joined(contract, found, by_position, count) if isinstance(contract, Book) else found[0]
    )
    if not is_traced(result) and result.price.size:
        prices = result.price if on_accelerator() else np.asarray(result.price)
        invalid = np.isnan(np.asarray(prices.reshape(count, -1).sum(1)))
        if invalid.any():
            warn(
                f"{invalid.sum()} of {count} scenarios give NaN, from index {invalid.argmax()}. Their"
                " parameters or markets are outside the domain of the model or the method; price says which"
            )
    result = on_device(result)
    return result if valuation else result.price


def _joined(book: Book, groups: list[Valuation], by_position: bool, count: int) -> Valuation:
    """A book's valuation from its groups'. With `by_position`, those are for one of each option."""
    if by_position:
        flat = jax.tree.map(lambda x: x.reshape(count, x.shape[-1]), groups)
        return book_valuation(book, flat, True, (count,))
    total = (
        Valuation(jnp.zeros(count), jnp.zeros(count), jnp.ones(count, bool))
        if not groups
        else groups[0]
    )
    for group in groups[1:]:
        total = jax.tree.map(lambda a, b: a & b if a.dtype == bool else a + b, total, group)
    return total


def _as_quantity(given: Numeric | None, shape: tuple[int, ...]) -> Array | None:
    if given is None:
        return None
    quantity = as_real(given, "quantity")
    if not is_traced(quantity) and not np.isfinite(quantity).all():
        raise ValueError("quantity holds NaN or infinity, but each position must be finite")
    if broadcast_shape("the book", {"contract": shape, "quantity": quantity.shape}) != shape:
        raise ValueError(f"quantity has shape {quantity.shape}, but the contract has {shape}")
    return quantity


def _values(
    batch: Batch,
    contract: Contract,
    quantity: Array | None,
    method: Method,
    in_full: Method,
    workers: Workers,
) -> Valuation:
    """One contract's values, with its warnings. What `method` misses is priced `in_full`."""
    if (field := contract.unrecorded) and batch.varying[1].spot is not None:
        warn(
            f"This {type(contract).__name__} has no {field} so far, so each scenario starts a new one at"
            f" its own spot. To shock an option that you hold, pass {field}="
        )
    values, missed = blocks.values(batch, contract, quantity, method, workers)
    if len(missed) and in_full is not method:
        quietly = workers._replace(advance=lambda _: None)
        again = blocks.values(batch.take(missed), contract, quantity, in_full, quietly)
        values = jax.tree.map(np.array, values) if on_accelerator() else values
        for whole, part in zip(*map(jax.tree.leaves, (values, again.found)), strict=True):
            whole[missed] = part
        missed = missed[again.missed]
    if not is_traced(values) and (caveat := method.caveat(contract)):
        warn(caveat)
    if len(missed):
        warn(
            f"{len(missed)} of {len(batch)} scenarios may miss the tolerance, from index"
            f" {missed.min()}. {method.remedy}",
            AccuracyWarning,
        )
    return values
