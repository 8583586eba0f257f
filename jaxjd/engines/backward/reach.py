"""How far a path can get, which sets the extent of a grid."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.levered import Extent, Levered
from jaxjd.models.moments import deviation, reach


def extent(model: Model, market: Market, maturity: Array, chance: Floats) -> Extent:
    """For finite differences, whose ends only have to be where the values are a straight line."""
    if isinstance(model, Levered):
        spread, fall, rise = model.extent(market, maturity, chance)
    else:
        spread, (fall, rise) = deviation(model, maturity), reach(model, maturity, 0.5, chance)
    return Extent(spread, jnp.minimum(fall, 12), jnp.minimum(rise, 12))


def drift_range(market: Market, maturity: Array) -> tuple[Array, Array]:
    """The least and the most of `log_growth` up to maturity."""
    times = jnp.minimum(jnp.append(market.knots, jnp.array([0, maturity])), maturity)
    growth = lax.stop_gradient(log_growth(market, times))
    return growth.min(), growth.max()
