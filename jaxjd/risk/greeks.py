"""Every option's own sensitivities: from its method, or else by differentiating its price."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd._core.records import one_of
from jaxjd._core.transfers import on_device
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, is_share
from jaxjd.engines import autodiff
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks, repeated, standard_error
from jaxjd.engines.table import choose_method, for_position
from jaxjd.engines.valuation import report
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import each_group, refuse_by_position
from jaxjd.risk.sticky import at_implied_vol
from jaxjd.risk.volatility import volatility_greeks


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
    sticky: str = "moneyness",
) -> Greeks:
    """The price and its derivatives, each with the price's shape.

    Args:
        model, contract, market, method, by_position: As for `price`.
        extended: Whether to add `vega`, `vanna`, `volga` and `charm`.
        parameters: Whether to give the derivative in each of the model's numbers, as it does by default.
        sticky: What stays put as the spot moves. By default it is the model, which for most holds the
            smile in "moneyness". With "strike", a European's or an American's delta and gamma hold its
            implied volatility instead.

    Returns:
        The `Greeks` of each option, or a book's totals. Under `MonteCarlo` they have standard errors.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> print(round(float(greeks.delta), 4), round(float(greeks.gamma), 4))
        0.5398 0.0198
    """
    one_of("sticky", sticky, ("moneyness", "strike"))
    replicates = getattr(method, "replicates", 0)
    wanted = _Wanted(
        extended, parameters is None or bool(parameters), replicates, sticky == "strike"
    )
    if isinstance(contract, Book):
        found = _of_book(model, contract, market, method, by_position, wanted)
    else:
        refuse_by_position(by_position)
        found = _of_options(model, contract, market, method, wanted)
    if not wanted.replicates:
        return on_device(found)
    flag = _takes_differences(model, contract, market, method)
    return on_device(_with_errors(found.unchecked_replace(by_differences=flag)))


def _takes_differences(
    model: Model, contract: Contract | Book, market: Market, method: Any
) -> bool:
    if not isinstance(contract, Book):
        return method.takes_differences(model, contract)
    sampled = (x for x in contract.contracts if for_position(model, x, market, method))
    return any(method.takes_differences(model, options) for options in sampled)


class _Wanted(NamedTuple):
    extended: bool
    parameters: bool
    replicates: int
    """The length of a last axis on every Greek, or 0 for none."""
    holds_implied_vol: bool


def _of_options(
    model: Model, contract: Contract, market: Market, method: Method | None, wanted: _Wanted
) -> Greeks:
    method = choose_method(model, contract, market, method)
    found, checked, in_variance = method.own_greeks(
        model, contract, market, wanted.parameters
    ) or autodiff.greeks(model, contract, market, method, wanted.parameters, wanted.extended)
    report(checked, model, contract, market, method)
    if wanted.extended:
        more = volatility_greeks(model, contract, market, method, found, in_variance)
        found = found.unchecked_replace(**more._asdict())
    if wanted.holds_implied_vol:
        found = at_implied_vol(found, contract, market)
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
    quantities = iter(book.quantities)
    sums: list[Model] = []

    def of_group(model: Model, options: Contract, market: Market, method: Method | None) -> Greeks:
        """The whole group's slopes in the parameters may take one reverse pass, not one for each option."""
        chosen, quantity = choose_method(model, options, market, method), next(quantities)
        is_summed = by_model and not (by_position or wanted.replicates) and len(quantity) > 1
        if not (is_summed and _sums_in_reverse(model, options, chosen)):
            return _of_options(model, options, market, method, wanted)
        found = _of_options(model, options, market, method, wanted._replace(parameters=False))
        sums.append(autodiff.total_slopes(model, options, market, chosen, quantity))
        none = jax.tree.map(lambda x: np.zeros((len(quantity), *np.shape(x))), model)
        return found.unchecked_replace(model=none)

    found = jax.tree.map(total, like, *each_group(of_group, model, book, market, method))
    xp = namespace((found, sums))  # NumPy compiles nothing for a new book.
    added = jax.tree.map(lambda *x: sum(map(xp.asarray, x)), found.model, *sums)
    return found.unchecked_replace(model=added)


def _sums_in_reverse(model: Model, options: Contract, method: Method) -> bool:
    """A model that is simple `around` each maturity has cheaper slopes still, for Europeans."""
    has_columns = options.vanilla() is not None and type(model).around is not Model.around
    # The pass is a program of its own, which a few parameters do not repay.
    is_large = autodiff.prefers_reverse(model, method, results=4)
    return is_large and not (has_columns or is_share(options))
