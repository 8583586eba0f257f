"""Vega, vanna, volga and charm, for any model.

A model has no one volatility. So all its variance is scaled by exp(u), as `shock_vol` does, and
slopes in u become slopes in σ(u), the implied volatility at the money at the option's own maturity.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.contracts.vanilla import European
from jaxjd.engines import autodiff, padding
from jaxjd.engines.base import Method
from jaxjd.engines.results import Greeks, InVariance
from jaxjd.engines.table import choose_method
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market, discount_of, forward_of
from jaxjd.models.base import Model


class VolatilityGreeks(NamedTuple):
    """As in `Greeks`."""

    vega: Array
    vanna: Array
    volga: Array
    charm: Array


def at_the_money(maturity: Array, market: Market) -> European:
    """Calls struck at the forward. At maturity 0 there is no volatility, so a year stands in."""
    running = namespace(maturity).where(maturity > 0, maturity, 1.0)
    return European(1.0, 1.0).unchecked_replace(
        strike=forward_of(market, running), maturity=running
    )


def black_vega(vol: Array, calls: European, market: Market) -> Array:
    """Of calls struck at the forward."""
    xp, maturity = namespace((vol, calls, market)), calls.maturity
    density = xp.exp(-(xp.asarray(vol) ** 2) * maturity / 8) / np.sqrt(2 * np.pi)
    return discount_of(market, maturity) * calls.strike * xp.sqrt(maturity) * density


@standard_promotion
def volatility_greeks(
    model: Model,
    contract: Contract,
    market: Market,
    method: Method,
    known: Greeks,
    own: InVariance | None,
) -> VolatilityGreeks:
    """For options whose other Greeks are known, and maybe their `own` slopes in u.

    Any replicates are a last axis, as in those."""
    xp = namespace((model, contract, market, known))
    if is_share(contract):
        return VolatilityGreeks(*[0 * xp.asarray(known.delta)] * 4)
    own = jax.tree.map(xp.asarray, own or _in_variance(model, contract, market, method, known))
    found = _in_volatility(own, model, contract, market)
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, -1), found) if method.replicates else found


def _in_volatility(
    own: InVariance, model: Model, contract: Contract, market: Market
) -> VolatilityGreeks:
    vol_first, vol_second = vol_in_variance(model, contract.maturity, market)
    vega = own.first / vol_first
    volga = (own.second - vega * vol_second) / vol_first**2
    return VolatilityGreeks(vega, own.delta_first / vol_first, volga, own.charm)


def vol_in_variance(model: Model, maturity: Array, market: Market) -> tuple[Array, Array]:
    """σ'(u) and σ''(u), from two slopes of Black's price C(σ(u)), where C'' = -C' σ T / 4 at the money."""
    calls = at_the_money(maturity, market)
    reference = _in_variance(model, calls, market, choose_method(model, calls, market, None), None)
    vol = namespace((model, calls, market)).asarray(implied_vol(reference.price, calls, market))
    slope = black_vega(vol, calls, market)
    first = reference.first / slope
    return first, reference.second / slope + vol * calls.maturity / 4 * first**2


def _in_variance(
    model: Model, contract: Contract, market: Market, method: Method, known: Greeks | None
) -> InVariance:
    found = method.own_variance_slopes(model, contract, market, known) or padding.run(
        autodiff.variance_slopes, model, contract, market, method
    )
    return jax.tree.map(namespace(found).asarray, found)
