"""How far a path can get, which sets the extent of a grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import materialize
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model

_ORDERS = np.array([[-1.0], [1.0]]) * 2.0 ** np.arange(-5, 15, 0.25)


def reach(model: Model, maturity: Array, tilt: Floats, chance: Floats) -> tuple[Array, Array]:
    """How far X falls and rises by maturity, but for `chance`, by Doob's inequality.

    A `tilt` of 0 is the pricing measure, and 1 has the share as numeraire. Each side may have its own.
    """
    model, maturity, orders = lax.stop_gradient(
        (model, maturity, jnp.asarray(tilt)[..., None] + _ORDERS)
    )
    logs = materialize(model.log_mgf(orders + 0j, maturity).real)
    logs = jnp.where(
        model.has_moment(orders, maturity) & jnp.isfinite(logs), jnp.maximum(logs, 0), jnp.inf
    )
    fall, rise = ((logs - jnp.log(chance)) / abs(_ORDERS)).min(1)
    return fall, rise


def drift_range(market: Market, maturity: Array) -> tuple[Array, Array]:
    """The least and the most of `log_growth` up to maturity."""
    times = jnp.minimum(jnp.append(market.knots, jnp.array([0, maturity])), maturity)
    growth = lax.stop_gradient(log_growth(market, times))
    return growth.min(), growth.max()
