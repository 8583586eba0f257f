"""Europeans and digitals: from the model's transform, or where it has none, on the grid."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.terms import NO_LOWER, NO_UPPER, Vanilla
from jaxjd.contracts.vanilla import vanilla_option
from jaxjd.engines.backward import on_dates, variance_carrier
from jaxjd.engines.backward.barriers import KnockOut
from jaxjd.engines.backward.convergence import Convergence
from jaxjd.engines.base import Method, result_shape, terms_of, within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.rows import RATES
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Tabulated

_RATE = Convergence(gain=4.0, safety=0.2, needs_three=True, doubt_of_limit=0.7)


def value(
    method: Method, model: Model, terms: Vanilla, maturity: Array, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """Prices and errors, by `method` if there is a transform. A surface gives those in its own market."""
    option = vanilla_option(terms, maturity)
    if model.has_transform:
        found = method.value(model, option, market)
        return found.price, found.error
    price, error = on_grid(model, option, market, tol)
    if not isinstance(model, Tabulated):
        return price, error
    is_own = model.source.has_surface_prices(market, maturity)
    exact = Contour().value(*lax.stop_gradient((model.source.surface, option, market)))
    price += jnp.where(is_own, exact.price - lax.stop_gradient(price), 0)
    return price, jnp.where(is_own, exact.error, error)


def on_grid(model: Model, contract: Contract, market: Market, tol: Floats) -> tuple[Array, Array]:
    """One pass backward serves one option at every spot, and one forward every strike at one spot."""
    is_one = math.prod(result_shape(contract, Market(1.0))) == 1
    common = ("maturity", *RATES, *(("strike", "kind") if is_one else ("spot",)))
    price, error = on_dates.in_rows(_row, model, tol, contract, market, common)
    forward, maturity = market.forward(contract.maturity), contract.maturity
    is_convex = terms_of(contract).pays == "difference"
    least = is_convex * market.discount(maturity) * contract.payoff(forward)
    return within_bounds(price, error, least, jnp.inf)


def _row(shared: tuple[Model, Floats], contract: Contract, market: Market) -> tuple[Array, Array]:
    """Each is a knock-out whose barriers are never reached."""
    (model, tol), terms = shared, terms_of(contract)
    fields = NO_LOWER, NO_UPPER, 0.0, 0.0, terms.strike, terms.kind, *terms.shares_and_cash()
    induction = KnockOut._make(map(jnp.asarray, fields)).induction(dates_of(contract), market)
    allowed = on_dates.scale_of(contract, market) * tol
    if isinstance(model, Tabulated):  # The grid then only gives the Greeks.
        allowed *= jnp.where(model.source.has_surface_prices(market, contract.maturity), 10, 1)
    return variance_carrier.value(model, induction, allowed, rate=_RATE)
