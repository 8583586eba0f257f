"""American quotes, with the model's own premium for early exercise in place of Black and Scholes's.

Under jumps a put's premium is larger, by several spreads near the money. It hardly moves with the fit,
so one correction is enough.
"""

from typing import Any

import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import is_traced, namespace
from jaxjd.calibration.quotes import Quotes
from jaxjd.contracts.exercise import American
from jaxjd.engines import padding
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.valuation import valuation
from jaxjd.models.base import Model

_MOST = 0.9  # Of a quote's time value, so that it keeps a volatility.


def excess(model: Model, quotes: Quotes) -> Any:
    """How much more the model's premium is than the one that was taken out. It has no derivative."""
    if quotes.premium is None:
        return np.zeros(len(quotes))
    inputs = model, quotes.contract, quotes.market
    model, european, market = lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    american = American(1.0, 1.0).unchecked_replace(**vars(european))
    late = Contour().own_valuation(model, european, market) or valuation(
        model, european, market, Contour()
    )
    early = padding.run(valuation, model, american, market, Backward())
    xp = namespace((early, late, quotes))
    found = xp.asarray(early.price) - xp.asarray(late.price) - quotes.premium
    return xp.where(xp.isfinite(found), xp.minimum(found, _MOST * _time_value(quotes)), 0)


def _time_value(quotes: Quotes) -> Array:
    return quotes.price - quotes.prices_at(1e-8 + 0 * quotes.price)


def less(quotes: Quotes, amount: Array) -> Quotes:
    """With `amount` off each price, bid and ask."""
    if quotes.premium is None:
        return quotes
    sides = {
        name: x - amount
        for name in ("price", "bid", "ask")
        if (x := getattr(quotes, name)) is not None
    }
    return quotes.unchecked_replace(
        **sides, implied_vol=quotes.vols_at(sides["price"]), premium=None
    )
