"""`price`, `evaluate` and `first_passage`."""

from collections.abc import Callable

from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Numeric, Tree
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, Underlying
from jaxjd.contracts.touch import Touch
from jaxjd.engines.base import Method, result_shape
from jaxjd.engines.results import Valuation
from jaxjd.engines.table import choose_method, for_position
from jaxjd.engines.valuation import checked_valuation, require_types
from jaxjd.market.market import Market
from jaxjd.models.base import Model


@on_inputs_device
def price(
    model: Model,
    contract: Contract | Book,
    market: Market,
    method: Method | None = None,
    *,
    by_position: bool = False,
) -> Array:
    """The value today of each option in `contract`.

    Args:
        model: The law of the underlying, with one value for each parameter.
        contract: The options, or a `Book`. Its fields broadcast against each other and the market's.
        market: The spot, rates and dividends.
        method: By default, the best deterministic one for this model and contract.
        by_position: For a `Book`, whether to give each position's value in place of their sum.

    Returns:
        Prices in the spot's currency. Outside transformations, one that may miss its tolerance
        raises an `AccuracyWarning`.

    Example:
        >>> print(jd.price(jd.BlackScholes(0.2), jd.European([90, 100], 1.0), jd.Market(100)).round(4))
        [13.5891  7.9656]
    """
    if isinstance(contract, Book) or by_position:
        return evaluate(model, contract, market, method, by_position=by_position).price
    return on_device(_of_options(model, contract, market, method).price)


@on_inputs_device
def evaluate(
    model: Model,
    contract: Contract | Book,
    market: Market,
    method: Method | None = None,
    *,
    by_position: bool = False,
) -> Valuation:
    """The prices, with an estimate of each one's error. Under `jit`, read `ok`: nothing can warn.

    Args:
        model, contract, market, method, by_position: As for `price`.

    Returns:
        The `Valuation`.

    Example:
        >>> print(jd.evaluate(jd.BlackScholes(0.2), jd.European([90, 100], 1.0), jd.Market(100)).ok)
        [ True  True]
    """
    if isinstance(contract, Book):
        return on_device(_of_book(model, contract, market, method, by_position))
    refuse_by_position(by_position)
    return on_device(_of_options(model, contract, market, method))


def _of_options(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Valuation:
    return checked_valuation(
        model, contract, market, choose_method(model, contract, market, method)
    )


@standard_promotion
def _of_book(
    model: Model, book: Book, market: Market, method: Method | None, by_position: bool
) -> Valuation:
    return book_valuation(book, each_group(_of_options, model, book, market, method), by_position)


def book_valuation(
    book: Book, groups: list[Valuation], by_position: bool, leading: tuple[int, ...] = ()
) -> Valuation:
    """From the valuation of one of each option. Errors that are None stay so."""
    price = book.totals((one.price for one in groups), by_position, leading)
    if any(one.error is None for one in groups):
        return Valuation(price, groups[0].error, groups[0].ok)
    sizes = book.unchecked_replace(quantities=tuple(map(abs, book.quantities)))
    error = sizes.totals((one.error for one in groups), by_position, leading)
    misses = sizes.totals((~one.ok for one in groups), by_position, leading)
    return Valuation(price, error, namespace(misses).asarray(misses) == 0)


def each_group(
    function: Callable[[Model, Contract, Market, Method | None], Tree],
    model: Model,
    book: Book,
    market: Market,
    method: Method | None,
) -> list[Tree]:
    """`function` of the options of each kind in a book."""
    require_types(model, Underlying(), market, method)
    if result_shape(Underlying(), market):
        raise ValueError(
            "A Book is valued at one spot, rate and yield. For more, use scenarios or a Curve"
        )
    return [
        function(model, options, market, for_position(model, options, market, method))
        for options in book.contracts
    ]


def refuse_by_position(by_position: bool) -> None:
    if by_position:
        raise ValueError(
            "Only a Book has values by_position. A contract's are one for each option already"
        )


def first_passage(
    model: Model, barrier: Numeric, maturity: Numeric, market: Market, method: Method | None = None
) -> Array:
    """The risk-neutral chance of touching or passing a level, from the spot.

    Args:
        model, market, method: As for `price`.
        barrier: The level, above or below the spot.
        maturity: The years allowed.

    Returns:
        Probabilities, not discounted.

    Example:
        >>> round(float(jd.first_passage(jd.BlackScholes(0.2), 80, 1.0, jd.Market(100, 0.02))), 4)
        0.2645
    """
    return price(model, Touch(barrier, maturity), market, method)
