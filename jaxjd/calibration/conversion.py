"""Between the prices and the implied volatilities of a flat list of quotes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.packing import blocks_of
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.types import Floats
from jaxjd.contracts.vanilla import European
from jaxjd.implied.european import black_price, quiet_implied_vol
from jaxjd.market.market import Market

_BLOCK = 256  # One program serves lists of every length.


def as_arrays(market: Market, maturity: Floats) -> Market:
    """The same market with one spot, rate and yield for each maturity, and no `Curve`."""
    market = market.flattened(maturity)
    fields = {name: x for name, x, _ in market.numbers()}
    return market.unchecked_replace(
        **{n: namespace(x).broadcast_to(x, np.shape(maturity)) for n, x in fields.items()}
    )


@standard_promotion
def complete(price: Any, vol: Any, contract: European, market: Market) -> tuple[Any, ...]:
    """Fills in whichever of price and volatility is missing."""
    if price is not None and vol is not None:
        return _agreeing(price, vol, contract, market)
    if is_traced((price, vol, contract, market)):
        return _fill_in(price, vol, contract, market)
    size = len(contract.strike)
    if not size:
        return np.zeros(0), np.zeros(0)
    with jax.core.eval_context():
        market = as_arrays(market, np.where(contract.maturity > 0, contract.maturity, 1.0))
        inputs = blocks_of((price, vol, contract, market), (size,), _BLOCK)
        blocks = [_fill_in(*one) for one in inputs]
    filled = np.concatenate(jax.device_get(blocks), 1, dtype=float)[:, :size]
    return filled[0] if price is None else price, filled[1] if vol is None else vol


def _agreeing(price: Any, vol: Any, contract: European, market: Market) -> tuple[Any, Any]:
    """Both, if they agree to a tenth of a point of volatility, or to the price's rounding."""
    xp = namespace((price, vol, contract, market))
    low, high = (
        complete(None, xp.maximum(vol + step, 0), contract, market)[0] for step in (-1e-3, 1e-3)
    )
    rounding = 1e-12 * market.spot
    for tick in (1e-6, 1e-4, 1e-3, 1e-2):
        on_tick = abs(price / tick - xp.round(price / tick)) < 1e-6
        rounding = xp.where(on_tick, xp.minimum(tick / 2, 5e-4 * market.spot), rounding)
    apart = (price < low - rounding) | (price > high + rounding)
    if is_traced(apart):
        return xp.where(apart, np.nan, price), xp.where(apart, np.nan, vol)
    if apart.any():
        n = apart.argmax()
        raise ValueError(
            f"Quotes has price = {price[n]:g} and implied_vol = {vol[n]:g} at index {n}, but in this"
            f" market that volatility gives a price of {(low[n] + high[n]) / 2:.4g}. Give only one of them"
        )
    return price, vol


@cached_jit
def _fill_in(price: Any, vol: Any, contract: European, market: Market) -> tuple[Array, Array]:
    if price is None:
        return black_price(vol, contract, market), vol
    return price, quiet_implied_vol(price, contract, market)
