"""What an engine gives back."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.pytree import Pytree, namespace, static


class Valuation(Pytree):
    """Prices, and how far to trust them.

    Attributes:
        price: In the spot's currency.
        error: An estimate of each price's error, in the same units.
        ok: Whether that is within the method's tolerance.

    Example:
        >>> result = jd.evaluate(jd.BlackScholes(0.2), jd.European([90, 100], 1.0), jd.Market(100))
        >>> bool((result.error < 1e-8).all())
        True
    """

    price: Array
    error: Array
    ok: Array


class Greeks(Pytree):
    """Derivatives of the price, each per unit of one input with the others held fixed.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> round(float(greeks.model.sigma), 4)  # Vega, for a change of 1 in volatility.
        39.6953
    """

    price: Array
    delta: Array
    """In the spot."""
    gamma: Array
    """Twice in the spot."""
    theta: Array
    """In the passing of time, per year: the maturity and every date draw nearer."""
    rho: Array
    """In a parallel shift of the zero rates: multiply by 0.0001 for a basis point."""
    dividend_rho: Array
    """In a parallel shift of the dividend yields."""
    model: Any
    """The model's pytree, holding the derivative in each parameter. A vector adds a last axis.
    It is None where `parameters` leaves them out."""
    vega: Array | None = None
    """In the implied volatility at the money, at the option's own maturity, moved as `shock_vol`
    moves it. Multiply by 0.01 for a point. This and the next three need `extended=True`."""
    vanna: Array | None = None
    """Delta's derivative in that volatility."""
    volga: Array | None = None
    """Twice in that volatility."""
    charm: Array | None = None
    """Delta's derivative in the passing of time, per year."""
    error: "Greeks | None" = None
    """Under `MonteCarlo`, the standard error of each of the above."""
    by_differences: bool = static(False)
    """Whether `MonteCarlo` had to take the first derivatives from differences of prices, because a
    user's payoff or sampler does not say where it jumps."""


def repeated(greeks: Greeks, replicates: int) -> Greeks:
    """With a last axis of replicates that are all alike."""
    xp = namespace(greeks)
    return jax.tree.map(lambda x: xp.repeat(xp.asarray(x)[..., None], replicates, -1), greeks)


def standard_error(replicates: Array) -> Array:
    """Of their mean along the first axis."""
    return replicates.std(0, ddof=1) / np.sqrt(len(replicates))


class InVariance(NamedTuple):
    """A price and its slopes in u, the log of a factor on all the model's variance."""

    price: Array
    first: Array
    second: Array
    delta_first: Array
    """Delta's slope in u."""
    charm: Array
    """Delta's slope in the passing of time."""


class Differentiated(NamedTuple):
    greeks: Greeks
    valuation: Valuation
    """Of the price, for any error or warning."""
    in_variance: InVariance | None = None
    """If the same pass gave them."""
