"""Scenarios without a table: from a history of prices, and in points of volatility."""

import operator

import jax
import numpy as np

from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric
from jaxjd.contracts.vanilla import European
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import price
from jaxjd.risk.scenarios import scenarios


def overlapping_returns(prices: Numeric, window: int = 1) -> np.ndarray:
    """The relative change of a price over every stretch of `window` periods.

    Args:
        prices: Oldest first, as `read_prices` gives them.
        window: In rows, such as 5 for a week of trading days.

    Returns:
        One change for each stretch: -0.2 is a fall of 20%.

    Example:
        >>> jd.overlapping_returns([100, 90, 125, 45], window=2).tolist()
        [0.25, -0.5]
    """
    levels = np.asarray(as_real(prices, "prices"))
    if levels.ndim != 1 or not ((levels > 0) & (levels < np.inf)).all():
        raise ValueError("prices must be one list of positive numbers, as read_prices gives")
    if not 1 <= operator.index(window) < len(levels):
        raise ValueError(
            f"window = {window}, but with {len(levels)} prices it must be from 1 to {len(levels) - 1}"
        )
    return levels[window:] / levels[:-window] - 1


@standard_promotion
def shock_vol(model: Model, change: Numeric, market: Market, maturity: float) -> Model:
    """Models whose implied volatility at the money differs by `change`, for any model.

    All the variance in the model is scaled by one factor, so other strikes and maturities move too.
    It solves on the host, so call it outside `jit`.

    Args:
        model, market: As for `price`.
        change: One, or one for each scenario: 0.05 is a rise of five points.
        maturity: In years. There the change is exact, for an option struck at the forward.

    Returns:
        The model, with a leading axis on the parameters that move. A class of your own is wrapped.

    Example:
        >>> print(jd.shock_vol(jd.BlackScholes(0.2), [-0.05, 0.1], jd.Market(100), 0.5).sigma.round(6))
        [0.15 0.3 ]
    """
    given = as_real(change, "change")
    if is_traced((model, given, market)) or given.ndim > 1:
        raise TypeError("shock_vol takes a number or a list of them, outside jit, vmap and grad")
    changes, places = np.unique(given, return_inverse=True)
    option = European(market.forward(maturity), maturity)

    def vols(log_factors: np.ndarray) -> np.ndarray:
        models = [model.scaled(factor) for factor in np.exp(log_factors)]
        if len(models) < 32:
            prices = np.array([price(one, option, market) for one in models])
        else:
            prices = np.asarray(scenarios(model.scaled(np.exp(log_factors)), option, market))
        return np.asarray(implied_vol(prices, option, market))

    today = vols(np.zeros(1))[0]
    if not (today + changes > 0).all():
        raise ValueError(
            f"change = {changes.min():g}, but the volatility is {today:.4g} and must stay positive"
        )
    wanted = np.log1p(changes / today)
    # Secant steps in logarithms, in which the volatility goes as about half of the factor.
    last, last_miss, guess = 0 * wanted, -wanted, 2 * wanted
    for _ in range(20):
        miss = np.log(vols(guess) / today) - wanted
        if (abs(miss) < 1e-7).all():
            return jax.tree.map(
                np.asarray, model.scaled(np.exp(guess)[places].reshape(given.shape))
            )
        slope = np.where(
            abs(guess - last) > 1e-9, (miss - last_miss) / (guess - last + 1e-300), 0.5
        )
        last, last_miss, guess = guess, miss, guess - miss / np.clip(slope, 0.1, 2)
    raise ValueError(
        f"No scaling of this {type(model).__name__} moves its volatility by {changes[abs(miss).argmax()]:g}"
    )
