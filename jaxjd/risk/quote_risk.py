"""A book's sensitivity to each quote, through the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, same_layout
from jaxjd._core.transfers import on_device
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration import in_parts
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes, as_sets
from jaxjd.calibration.reach import Reach
from jaxjd.calibration.refit import through_refit
from jaxjd.calibration.settings import Settings
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.greeks import greeks


@on_inputs_device
@standard_promotion
def quote_risk(
    fit: Fit | Model,
    book: Book | Contract | Greeks,
    quotes: Quotes | Sequence[Quotes],
    market: Market | None = None,
    *,
    method: Method | None = None,
    **settings: Any,
) -> Array:
    """The change in a book's value for a change in each quoted volatility, through the refit.

    It warns if the book leans on a strike or a maturity that no quote reaches.

    Args:
        fit: The fit to these quotes, or its model.
        book: A `Book`, or a contract, whose options are summed. Or the `greeks` of a book or of one
            option under this model, so that one reverse pass serves both.
        quotes: Their `contract` has the expiry and strike of each result. For a list of sets, the
            results lie end to end.
        market: The book's. By default, that of the quotes, or of their first set.
        method: `MonteCarlo`, or another that the book needs. One that could have made the fit is
            taken as that setting of `calibrate`.
        **settings: Those that `calibrate` was given, such as `weights` or `fixed`.

    Returns:
        One number for each quote, per unit of volatility: divide by 100 for a point. For a quote
        that is fitted by price, it is per unit of that price.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.quote_risk(fit, jd.European(35, 0.3), quotes).shape
        (42,)
    """
    model = fit.model if isinstance(fit, Fit) else fit
    if unknown := settings.keys() - set(Settings._fields):
        raise TypeError(
            f"{min(unknown)} is not a setting of calibrate: {', '.join(Settings._fields)}"
        )
    sets = as_sets(quotes)
    if (
        method
        and not (method.replicates or in_parts.applies(model))
        and method.can_price(model, sets[0].contract, sets[0].market)
    ):
        settings, method = settings | {"method": method}, None
    checked = Settings(**settings)._replace(starts=None).checked(quotes)
    slopes = _slopes(model, book, sets, market or sets[0].market, method)
    risk, refitted = through_refit(slopes, model, sets, checked)
    values = chart.flatten(refitted)
    if not is_traced(risk) and not np.allclose(values, chart.flatten(model), rtol=0.01, atol=1e-4):
        warn(
            "The model is not the best fit to these quotes with these settings, so their risks may be off."
        )
    return on_device(risk)


def _slopes(
    model: Model,
    book: Book | Contract | Greeks,
    sets: list[Quotes],
    market: Market,
    method: Method | None,
) -> Model:
    if isinstance(book, Greeks):
        if not same_layout(book.model, model):
            raise ValueError(
                "These Greeks are not those of a book or of one option, with parameters, under this"
                " model. Pass the contract itself"
            )
        return book.model
    book = book if isinstance(book, Book) else Book([(book, 1.0)])
    slopes = greeks(model, book, market, method, parameters=True).model
    if not is_traced(([one.contract for one in sets], market)):
        Reach.of(sets).warn_of(book.contracts, float(market.spot))
    return slopes
