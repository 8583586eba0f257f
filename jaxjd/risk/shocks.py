"""Scenarios without a table: from a history of prices, and in points of volatility."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric
from jaxjd.contracts.book import Book
from jaxjd.contracts.vanilla import European
from jaxjd.engines.batch import FEWEST_SCENARIOS
from jaxjd.implied.volatility import implied_vol
from jaxjd.market import history
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import price
from jaxjd.risk.scenarios import scenarios

SPOT_SHOCKS = tuple(n / 20 for n in range(-4, 5))
VOL_SHOCKS = tuple(n / 40 for n in range(-2, 5))
_MOST_STEPS = 20
_CLOSE_ENOUGH = 1e-7  # In the log of the volatility.


def check_grid(spots: Sequence[float] | np.ndarray, vols: Sequence[float] | np.ndarray) -> None:
    """Refuses shocks that look like percentages."""
    if np.min(spots) == -1:
        raise ValueError(
            "A spot shock of -1 leaves a price of 0, at which no model prices an option. For a total"
            " loss use -0.999, and for a fall of 1% use -0.01"
        )
    if not (np.min(spots) > -1 and np.max(spots) <= 5 and np.max(np.abs(vols)) <= 2):
        raise ValueError(
            "Shocks are decimals: a spot shock of -0.2 is a fall of 20%, and a volatility shock of"
            " 0.05 is five points"
        )


def window_for(horizon: float) -> int:
    """The trading days in a horizon of some years, and at least one."""
    return max(round(252 * horizon), 1)


def typical_maturity(book: Book) -> float:
    """The median of the options' maturities by their size, or a quarter of a year if there are none."""
    years = np.concatenate([[], *(group.contract.maturity for group in book.groups())])
    sizes = np.concatenate([[], *(abs(group.quantity) for group in book.groups())]) * (years > 0)
    if not sizes.any():
        return 0.25
    order = np.argsort(years)
    return float(years[order][np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)])


def overlapping_returns(prices: Numeric, window: int = 1) -> np.ndarray:
    """The relative change of a price over every stretch of `window` periods.

    For a Series by date, it warns of a gap and of what looks like a split.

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
    series: Any = prices
    if getattr(getattr(series, "index", None), "inferred_type", "") == "datetime64":
        for doubt in filter(
            None, (history.split("the history", series), history.gap(series.index))
        ):
            warn(doubt)
    return returns_over(levels, window)


def returns_over(levels: np.ndarray, window: int) -> np.ndarray:
    """Along the first axis."""
    return levels[window:] / levels[:-window] - 1


@on_inputs_device
@standard_promotion
def shock_vol(model: Model, change: Numeric, market: Market, maturity: float) -> Model:
    """Models whose implied volatility at the money differs by `change`, for any model.

    All the variance in the model is scaled by one factor, so other strikes and maturities move too.
    It works under `jit`, `vmap` and `grad`, where a change that no factor gives yields NaN.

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
    if given.ndim > 1:
        raise TypeError(f"change must be a number or a list of them, but has shape {given.shape}")
    option = European(market.forward(maturity), maturity)
    if is_traced((model, given, market, option)) or not at_top_level():
        return model.scaled(jnp.exp(_traced_log_factors(model, given, option, market)))
    changes, places = np.unique(given, return_inverse=True)
    factors = np.exp(_log_factors(model, changes, option, market))
    return jax.tree.map(np.asarray, model.scaled(factors[places].reshape(given.shape)))


class _Secant(NamedTuple):
    """A search for the log of the factor. The log of the volatility goes as about half of that."""

    last: Any
    last_miss: Any
    guess: Any

    @classmethod
    def toward(cls, wanted: Any) -> "_Secant":
        """For a change of `wanted` in the log of the volatility."""
        return cls(0 * wanted, -wanted, 2 * wanted)

    def after(self, miss: Any) -> "_Secant":
        xp, run = namespace(miss), self.guess - self.last
        slope = xp.where(abs(run) > 1e-9, (miss - self.last_miss) / (run + 1e-300), 0.5)
        return _Secant(self.guess, miss, self.guess - miss / xp.clip(slope, 0.1, 2))

    @property
    def is_done(self) -> Any:
        return abs(self.last_miss) < _CLOSE_ENOUGH


def _log_factors(model: Model, changes: np.ndarray, option: European, market: Market) -> np.ndarray:
    """On the host, by the programs that `price` and `scenarios` have."""

    def vols(log_factors: np.ndarray) -> np.ndarray:
        if len(log_factors) < FEWEST_SCENARIOS:
            prices = np.array([price(model.scaled(x), option, market) for x in np.exp(log_factors)])
        else:
            prices = np.asarray(scenarios(model.scaled(np.exp(log_factors)), option, market))
        return np.asarray(implied_vol(prices, option, market))

    today = vols(np.zeros(1))[0]
    if not (today + changes > 0).all():
        raise ValueError(
            f"change = {changes.min():g}, but the volatility is {today:.4g} and must stay positive"
        )
    search = _Secant.toward(np.log1p(changes / today))
    for _ in range(_MOST_STEPS):
        search = search.after(np.log(vols(search.guess) / (today + changes)))
        if search.is_done.all():
            return search.guess
    worst = changes[abs(search.last_miss).argmax()]
    raise ValueError(f"No scaling of this {type(model).__name__} moves its volatility by {worst:g}")


@jax.jit
def _traced_log_factors(model: Model, changes: Array, option: European, market: Market) -> Array:
    """Their derivatives are those that keep the volatility on its target."""

    @jax.jit  # So that it is traced once.
    def vol(log_factor: Array) -> Array:
        return implied_vol(price(model.scaled(jnp.exp(log_factor)), option, market), option, market)

    def solve(miss: Callable[[Array], Array], wanted: Array) -> Array:
        _, search = lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & (abs(state[1].last_miss) >= _CLOSE_ENOUGH),
            lambda state: (state[0] + 1, state[1].after(miss(state[1].guess))),
            (0, _Secant.toward(wanted)),
        )
        return jnp.where(search.is_done, search.guess, jnp.nan)

    def one(change: Array) -> Array:
        return lax.custom_root(
            lambda log_factor: jnp.log(vol(log_factor) / (today + change)),
            jnp.log1p(change / today),
            solve,
            lambda slope, y: y / slope(jnp.ones(())),
        )

    today = vol(jnp.zeros(()))
    return lax.map(one, changes.ravel()).reshape(changes.shape)
