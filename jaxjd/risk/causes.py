"""Why a book's value moves: each scenario's profit, split among today's Greeks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, same_layout
from jaxjd._core.records import as_real
from jaxjd._core.types import Floats, Numeric
from jaxjd._numerics.fusion import add_up
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.book import Book, is_share
from jaxjd.engines.base import Method
from jaxjd.engines.table import choose_method, for_position
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import each_group, price
from jaxjd.risk.greeks import greeks
from jaxjd.risk.horizon import (
    MOMENT,
    as_horizon,
    income,
    later_market,
    rolling_theta,
    slope_in_time,
)
from jaxjd.risk.scenarios import scenarios
from jaxjd.risk.volatility import at_the_money, black_vega

_SAMPLED_SHARE = 0.1  # Of the time to the next date.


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


class ExtendedCauses(NamedTuple):
    """`Causes`, with the volatility's parts set apart. They too sum to the profit.

    Each option's move in volatility is that at the money, at its own maturity.

    Attributes:
        delta, gamma, theta, rest: As in `Causes`.
        vega, volga: From the move in volatility, to first and to second order.
        vanna: From that move together with the spot's.
        charm: From the spot's move together with the passing of time.
        model: From what the parameters do besides, such as a change of skew, to first order.

    Example:
        >>> book, market = jd.Book([(jd.European(100, 1.0), 1)]), jd.Market(100)
        >>> today, shocked = jd.BlackScholes(0.2), jd.BlackScholes([0.21])
        >>> print(jd.explain([0.4], today, book, market, shocked=shocked, extended=True).vega.round(3))
        [0.397]
    """

    delta: Array
    gamma: Array
    vega: Array
    vanna: Array
    volga: Array
    charm: Array
    model: Array
    theta: Array
    rest: Array


@on_inputs_device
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
    extended: bool = False,
    method: Method | None = None,
) -> Causes | ExtendedCauses:
    """Splits each scenario's profit among today's Greeks.

    Args:
        pnl: The profit in each scenario.
        model, book, market: As they are today.
        spot: The spot in each scenario, if it moves.
        shocked: The scenarios' model, if it moves, as given to `scenarios`.
        horizon: The years that pass.
        extended: Whether to use vega, vanna, volga and charm too.
        method: As for `price`.

    Returns:
        The `Causes`, or the `ExtendedCauses`.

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
    found = greeks(model, book, market, method, parameters=shocked is not None)
    zero = jnp.zeros_like(profits)
    move = zero if spot is None else as_real(spot, "spot").reshape(-1) - market.spot
    shocked = shocked or model
    first_order = Causes(
        delta=found.delta * move,
        gamma=found.gamma * move**2 / 2,
        model=zero + (_along_parameters(found.model, model, shocked) if found.model else 0),
        theta=zero
        if years is None
        else zero + years * _horizon_theta(model, book, market, method, found.theta),
        rest=zero,
    )
    if not extended:
        return first_order._replace(rest=profits - sum(first_order))

    parts = ExtendedCauses(vega=zero, vanna=zero, volga=zero, charm=zero, **first_order._asdict())
    for options, quantity, _ in book.groups():
        if is_share(options):
            continue
        chosen = for_position(model, options, market, method)
        each: Any = greeks(model, options, market, chosen, extended=True, parameters=False)
        vol_move, linear_move = _vol_moves(model, shocked, options.maturity, market)
        parts = parts._replace(
            vega=parts.vega + vol_move @ (quantity * each.vega),
            vanna=parts.vanna + vol_move @ (quantity * each.vanna) * move,
            volga=parts.volga + vol_move**2 @ (quantity * each.volga) / 2,
            charm=parts.charm + (quantity @ each.charm) * move * (0 if years is None else years),
            model=parts.model - linear_move @ (quantity * each.vega),
        )
    return parts._replace(rest=profits - sum(parts))


def _along_parameters(slopes: Model, model: Model, shocked: Model) -> Array:
    """The change to first order in each scenario. The slopes' own axes come last."""

    def term(slope: Array, new: Array, old: Array) -> Array:
        own = list(range(-old.ndim, 0))
        return jnp.tensordot(new - old, slope, (own, own))

    return add_up(jax.tree.leaves(jax.tree.map(term, slopes, shocked, model)))


def _vol_moves(
    model: Model, shocked: Model, maturity: Array, market: Market
) -> tuple[Array, Array]:
    """The change in the volatility at the money, exactly and to first order in the parameters.

    Each has the maturities along a last axis, after that of any scenarios.
    """
    times: Any = maturity
    place: Any = slice(None)
    if not is_traced(maturity):
        times, place = np.unique(maturity, return_inverse=True)
    calls = at_the_money(times, market)
    today = greeks(model, calls, market, parameters=True)
    later = (price if same_layout(shocked, model) else scenarios)(shocked, calls, market)
    vol = implied_vol(today.price, calls, market)
    linear = _along_parameters(today.model, model, shocked) / black_vega(vol, calls, market)
    return (implied_vol(later, calls, market) - vol)[..., place], linear[..., place]


def _horizon_theta(
    model: Model, book: Book, market: Market, method: Method | None, theta: Array
) -> Array:
    """The book's gain per year as a horizon begins, from the `theta` in which only its terms age."""
    if market.has_curve or is_traced(model) or model.aged(1.0) != model:
        theta = book.totals(
            each_group(_theta_of_options, model, book, market, method), by_position=False
        )
    shares = sum(group.quantity.sum() for group in book.groups() if is_share(group.contract))
    return theta + shares * slope_in_time(lambda years: income(market, years))


def _theta_of_options(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Array:
    if method is None or not method.replicates:
        return rolling_theta(
            model, contract, market, choose_method(model, contract, market, method)
        )
    # Paths give no derivative in a curve's times so close to today, so the horizon itself is taken.
    years = _SAMPLED_SHARE * dates_of(contract).time(0).min()
    later = model.aged(years), contract.later(years), later_market(market, years)
    return (price(*later, method) - price(model, contract, market, method)) / jnp.maximum(
        years, MOMENT
    )


def _alike(one: Model, other: Model) -> bool:
    return len({jax.tree.structure(one), jax.tree.structure(other)}) == 1
