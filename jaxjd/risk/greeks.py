"""Every option's own sensitivities: from its method, or else by differentiating its price."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Record
from jaxjd._core.transfers import on_device
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, is_share
from jaxjd.engines import autodiff
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks, repeated, standard_error
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import report
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import each_group, refuse_by_position
from jaxjd.risk.volatility import volatility_greeks

_MOST_PARAMETERS = 64


@on_inputs_device
def greeks(
    model: Model,
    contract: Contract | Book,
    market: Market,
    method: Method | None = None,
    *,
    by_position: bool = False,
    extended: bool = False,
    parameters: bool | None = None,
) -> Greeks:
    """The price and its derivatives, each with the price's shape.

    Args:
        model, contract, market, method, by_position: As for `price`.
        extended: Whether to add `vega`, `vanna`, `volga` and `charm`.
        parameters: Whether to give the derivative in each of the model's numbers. Off the default
            method for Europeans, each costs a price. So by default they are left out there when a
            matrix or a tree holds more than 64 numbers.

    Returns:
        The `Greeks` of each option, or a book's totals. Under `MonteCarlo` they have standard errors.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> print(round(float(greeks.delta), 4), round(float(greeks.gamma), 4))
        0.5398 0.0198
    """
    if parameters is None:
        parameters = _are_affordable(model, contract, market, method)
    wanted = _Wanted(extended, bool(parameters), getattr(method, "replicates", 0))
    if isinstance(contract, Book):
        found = _of_book(model, contract, market, method, by_position, wanted)
    else:
        refuse_by_position(by_position)
        found = _of_options(model, contract, market, method, wanted)
    return on_device(_with_errors(found) if wanted.replicates else found)


class _Wanted(NamedTuple):
    extended: bool
    parameters: bool
    replicates: int
    """The length of a last axis on every Greek, or 0 for none."""


def _are_affordable(
    model: Model, contract: Contract | Book, market: Market, method: Method | None
) -> bool:
    """Whether the derivatives in the parameters are few, or cost their method little."""
    if not isinstance(model, Model) or _bulk(model) <= _MOST_PARAMETERS:
        return True
    return all(
        choose_method(model, one, market, method).has_cheap_parameters(one, market)
        for one in (contract.contracts if isinstance(contract, Book) else [contract])
        if not is_share(one)
    )


def _bulk(record: Record) -> int:
    """How many numbers its matrices and trees hold."""
    arrays = (*record.numbers(), *record.tree_leaves())
    own = sum(np.size(x) for _, x, spec in arrays if spec.matrix or spec.tree)
    return own + sum(map(_bulk, record.children()))


def _of_options(
    model: Model, contract: Contract, market: Market, method: Method | None, wanted: _Wanted
) -> Greeks:
    method = choose_method(model, contract, market, method)
    found, checked = method.own_greeks(
        model, contract, market, wanted.parameters
    ) or autodiff.greeks(model, contract, market, method, wanted.parameters)
    report(checked, model, contract, market, method)
    if wanted.extended:
        more = volatility_greeks(model, contract, market, method, found)
        found = found.unchecked_replace(**more._asdict())
    # In a book that is partly sampled, an exact position is the same in every replicate.
    return found if method.replicates == wanted.replicates else repeated(found, wanted.replicates)


@standard_promotion
def _with_errors(replicated: Greeks) -> Greeks:
    """Taken from the first replicate, so that those which are all alike have no error at all."""
    found = jax.tree.map(namespace(replicated).asarray, replicated)
    means = jax.tree.map(lambda x: x[..., 0] + (x - x[..., :1]).mean(-1), found)
    errors = jax.tree.map(lambda x: standard_error((x - x[..., :1]).T).T, found)
    return means.unchecked_replace(error=errors)


@standard_promotion
def _of_book(
    model: Model,
    book: Book,
    market: Market,
    method: Method | None,
    by_position: bool,
    wanted: _Wanted,
) -> Greeks:
    def total(like: Array, *parts: Array) -> Array:
        """A vector parameter's own axis, and that of any replicates, stay last."""
        shape = (*like.shape, wanted.replicates) if wanted.replicates else like.shape
        found = book.totals((x.T for x in parts), by_position, shape[::-1])
        return found.T if found.ndim > 1 else found

    zero: Any = np.zeros(())
    by_model = model if wanted.parameters else None
    like = Greeks(zero, zero, zero, zero, zero, zero, by_model, *[zero] * (4 * wanted.extended))
    each = functools.partial(_of_options, wanted=wanted)
    return jax.tree.map(total, like, *each_group(each, model, book, market, method))
