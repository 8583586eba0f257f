"""`implied_vol`."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import note_precision, require_float64, warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.packing import blocks_of
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real, broadcast_shape
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Numeric
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European, pays
from jaxjd.implied.american import american_vol, least_price
from jaxjd.implied.european import as_european, quiet_implied_vol, time_value
from jaxjd.market.market import Market

_NO_TIME_VALUE = (
    "have no time value. If it was lost to rounding, price the option that is out of the money, with"
    " method=Contour(relative=True)"
)


@on_inputs_device
@standard_promotion
def implied_vol(price: Numeric, contract: Contract, market: Market) -> Array:
    """The Black-Scholes volatility that gives each price.

    It is NaN for a price at or under the intrinsic value, or at or above the option's upper bound.
    Outside transformations, one warning counts those. Far out of the money, `price` rounds to 0, and
    `Contour(relative=True)` keeps the digits that a volatility needs.

    Args:
        price: In the spot's currency. It broadcasts against the contract's fields.
        contract: `European`, `American`, `ForwardStart` or `VixOption`. An American at its exercise
            value gives NaN.
        market: The spot, rates and dividends. For a `VixOption` its forward is the future, as in
            `Market(future, rate, rate)`.

    Returns:
        Volatilities per √year, as decimals.

    Example:
        >>> round(float(jd.implied_vol(7.965567, jd.European(100, 1.0), jd.Market(100))), 6)
        0.2
    """
    is_american = (
        isinstance(contract, Contract) and bool(contract.exercise()) and not contract.schedule()
    )
    is_black = isinstance(contract, Contract) and (
        pays(contract) == "difference" or contract.offers("black_terms")
    )
    if not (is_american or is_black):
        raise TypeError(
            f"implied_vol needs a European's or an American's payoff, not {type(contract).__name__}'s."
            " A ForwardStart and a VixOption have one too"
        )
    note_precision()
    price = price if isinstance(price, jax.Array) else as_real(price, "price")
    if is_american:
        return _of_americans(price, contract, market)
    contract, market = as_european(contract, market)
    vol, complete = _in_blocks(price, contract, market) or _implied_vol(price, contract, market)
    if not is_traced(vol) and not complete:
        contract.check()
        market.check()
        for limit in market.limits(contract.maturity):
            limit.require("Market")
        c = np.asarray(time_value(price, contract, market)[0])
        missing = np.isnan(np.asarray(vol))
        live = missing & (np.asarray(contract.maturity) > 0)
        low, flat, high = ((live & case).sum() for case in (c < 0, c == 0, c > 0))
        other = missing.sum() - low - flat - high
        warn(
            f"{missing.sum()} of {missing.size} prices have no implied volatility and give NaN:"
            f" {low} too low (under the intrinsic value) and {high} too high"
            + (f"; {flat} {_NO_TIME_VALUE}" if flat else "")
            + (f"; {other} are NaN or expired" if other else "")
        )
    return vol


def _of_americans(price: Array, contract: Contract, market: Market) -> Array:
    require_float64("implied_vol of an American")
    vol = _american_vol(price, contract, market)
    if not is_traced(vol) and (missing := np.isnan(np.asarray(vol))).any():
        for limit in market.limits(contract.maturity):
            limit.require("Market")
        low = np.sum(missing & np.asarray(price <= least_price(contract, market)))
        warn(
            f"{missing.sum()} of {missing.size} prices have no implied volatility and give NaN: {low} at or"
            f" under the exercise value, and {missing.sum() - low} that no volatility reaches"
        )
    return vol


_american_vol = cached_jit(american_vol)


def _in_blocks(price: Array, contract: European, market: Market) -> tuple[Array, bool] | None:
    """Outside transformations, by programs of two fixed sizes. Past these, a shape earns its own."""
    shapes = {name: x.shape for name, x, _ in (*contract.numbers(), *market.numbers())}
    shape = broadcast_shape("implied_vol", {"price": price.shape, **shapes})
    size = math.prod(shape)
    if not at_top_level() or not 0 < size <= 2**17:
        return None
    if not market.is_flat:
        market.check()
        market = market.flattened(
            np.where(np.asarray(contract.maturity) > 0, contract.maturity, 1.0)
        )
    block = 2**8 if size <= 2**12 else 2**12
    parts = [_implied_vol(*one)[0] for one in blocks_of((price, contract, market), shape, block)]
    vol = np.concatenate(parts)[:size].reshape(shape)
    return on_device(cast(Array, vol)), not np.isnan(vol).any()


@cached_jit
def _implied_vol(price: Array, contract: European, market: Market) -> tuple[Array, Array]:
    vol = quiet_implied_vol(price, contract, market)
    return vol, ~jnp.isnan(vol).any()
