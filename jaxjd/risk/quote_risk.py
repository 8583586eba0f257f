"""A book's sensitivity to each quote, through the fit."""

from typing import Any

import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.transfers import on_device
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.calibrate import Settings
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.refit import through_refit
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book
from jaxjd.engines.base import Method
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.greeks import greeks


@standard_promotion
def quote_risk(
    fit: Fit | Model,
    book: Book | Contract,
    quotes: Quotes,
    market: Market | None = None,
    *,
    method: Method | None = None,
    **settings: Any,
) -> Array:
    """The change in a book's value for a change in each quoted volatility, through the refit.

    Args:
        fit: The fit to these quotes, or its model.
        book: A `Book`, or a contract, whose options are summed.
        quotes: Their `contract` has the expiry and strike of each result.
        market: The book's. By default, the quotes'.
        method: `MonteCarlo`, or another that the book needs. One that could have made the fit is
            taken as that setting of `calibrate`.
        **settings: Those that `calibrate` was given, such as `weights` or `fixed`.

    Returns:
        One number for each quote, per unit of volatility: divide by 100 for a point.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.quote_risk(fit, jd.European(35, 0.3), quotes).shape
        (42,)
    """
    model = fit.model if isinstance(fit, Fit) else fit
    book = book if isinstance(book, Book) else Book([(book, 1.0)])
    if unknown := settings.keys() - set(Settings._fields):
        raise TypeError(
            f"{min(unknown)} is not a setting of calibrate: {', '.join(Settings._fields)}"
        )
    if (
        method
        and not isinstance(method, MonteCarlo)
        and method.can_price(model, quotes.contract, quotes.market)
    ):
        settings, method = settings | {"method": method}, None
    slopes = greeks(model, book, market or quotes.market, method).model
    risk, refitted = through_refit(
        slopes, model, quotes, Settings(**settings)._replace(starts=None)
    )
    values = chart.flatten(refitted)
    if not is_traced(risk) and not np.allclose(values, chart.flatten(model), rtol=0.01, atol=1e-4):
        warn(
            "The model is not the best fit to these quotes with these settings, so their risks may be off."
        )
    return on_device(risk)
