"""Why a book's value moves: by its Greeks in each scenario, and by each quote through the fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real
from jaxjd._core.types import Floats, Numeric
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.calibrate import calibrate
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book
from jaxjd.engines.base import Method
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.greeks import greeks
from jaxjd.risk.horizon import as_horizon, income, later_market

_MOMENT = 1e-7  # Years.


class Causes(NamedTuple):
    """Parts of each scenario's profit, which sum to it.

    Attributes:
        delta, gamma: From the move in the spot, to first and to second order.
        model: From the moves in the model's parameters, to first order.
        theta: From the passing of time, as a horizon has it: curves roll, a piecewise model moves
            on, and shares earn their yield.
        rest: From rates, higher orders, and moves taken together.

    Example:
        >>> sum(jd.Causes(delta=-5.0, gamma=1.0, model=0.5, theta=-0.25, rest=0.0))
        -3.75
    """

    delta: Array
    gamma: Array
    model: Array
    theta: Array
    rest: Array


@standard_promotion
def explain(
    pnl: Numeric,
    model: Model,
    book: Book,
    market: Market,
    *,
    spot: Numeric | None = None,
    shocked: Model | None = None,
    horizon: Floats = 0.0,
) -> Causes:
    """Splits each scenario's profit among today's Greeks.

    Args:
        pnl: The profit in each scenario.
        model, book, market: As they are today.
        spot: The spot in each scenario, if it moves.
        shocked: The scenarios' model, if it moves, as given to `scenarios`.
        horizon: The years that pass.

    Returns:
        The `Causes`.

    Example:
        >>> book = jd.Book([(jd.Underlying(), 2)])
        >>> jd.explain([-20.0], jd.BlackScholes(0.2), book, jd.Market(100), spot=[90]).delta.tolist()
        [-20.0]
    """
    profits, years = jnp.asarray(as_real(pnl, "pnl")), as_horizon(horizon)
    if shocked is not None and not _alike(shocked, model):
        model = model.scaled(1.0)  # `shock_vol` wraps a class that it does not know.
        if not _alike(shocked, model):
            raise TypeError(f"shocked must be a model like today's, not {type(shocked).__name__}")
    found, zero = greeks(model, book, market), jnp.zeros_like(profits)
    move = zero if spot is None else as_real(spot, "spot").reshape(-1) - market.spot
    by_parameter = jax.tree.map(
        lambda slope, new, old: jnp.sum(slope * (new - old), tuple(range(-old.ndim, 0))),
        found.model,
        shocked or model,
        model,
    )
    parts = (
        found.delta * move,
        found.gamma * move**2 / 2,
        sum(jax.tree.leaves(by_parameter), zero),
        zero if years is None else zero + years * _horizon_theta(model, book, market, found.theta),
    )
    return Causes(*parts, profits - sum(parts))


def _horizon_theta(model: Model, book: Book, market: Market, theta: Array) -> Array:
    """The book's gain per year as a horizon begins, from the `theta` in which only its terms age."""
    if market.has_curve or is_traced(model) or model.aged(1.0) != model:
        each = (
            _rolling_theta(model, options, market, choose_method(model, options, market, None))
            for options in book.contracts
        )
        theta = book.totals(each, by_position=False)
    shares = sum(group.quantity.sum() for group in book.groups() if group.contract.is_share)
    return theta + shares * _slope_in_time(lambda years: income(market, years))


@cached_jit
def _rolling_theta(model: Model, contract: Contract, market: Market, method: Method) -> Array:
    def after(years: Array) -> Array:
        later = model.aged(years), contract.later(years), later_market(market, years)
        return valuation(*later, method).price

    return _slope_in_time(after)


def _slope_in_time(function: Callable[[Array], Array]) -> Array:
    """Taken just after today, so that a curve's time or a dividend at 0 is behind it."""
    return jax.jvp(function, (jnp.asarray(_MOMENT),), (jnp.ones(()),))[1]


def _alike(one: Model, other: Model) -> bool:
    return len({jax.tree.structure(one), jax.tree.structure(other)}) == 1


@standard_promotion
def quote_risk(
    fit: Fit | Model,
    book: Book | Contract,
    quotes: Quotes,
    market: Market | None = None,
    **settings: Any,
) -> Array:
    """The change in a book's value for a change in each quoted volatility, through the refit.

    Args:
        fit: The fit to these quotes, or its model.
        book: A `Book`, or a contract, whose options are summed.
        quotes: Their `contract` has the expiry and strike of each result.
        market: The book's. By default, the quotes'.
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
    settings = {name: x for name, x in settings.items() if name != "starts"}

    @jax.jit
    def pulled_back(vols: Array, slopes: Model) -> tuple[Array, Array]:
        def refit(vols: Array) -> tuple[Model, Array]:
            found = calibrate(model, quotes.unchecked_replace(implied_vol=vols), **settings)
            return found.model, found.steps

        refitted, pull, _ = jax.vjp(refit, vols, has_aux=True)
        return pull(slopes)[0], chart.flatten(refitted)

    risk, values = pulled_back(
        quotes.implied_vol, greeks(model, book, market or quotes.market).model
    )
    if not is_traced(risk) and not np.allclose(values, chart.flatten(model), rtol=0.01, atol=1e-4):
        warn(
            "The model is not the best fit to these quotes with these settings, so their risks may be off."
        )
    return risk
