"""`local_vol`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import require_float64
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.domains import Positive
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import elementwise, grouping
from jaxjd.contracts.vanilla import European
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import CALL, DENSITY
from jaxjd.engines.valuation import require_types
from jaxjd.market.market import Market
from jaxjd.models.base import Model, require_martingale
from jaxjd.models.cev import CEV
from jaxjd.models.local_vol import OnSurface


class _Point(Record):
    strike: Numbers = parameter(Positive)
    maturity: Numbers = parameter(Positive)


@on_inputs_device
@standard_promotion
def local_vol(model: Model, strike: Numeric, maturity: Numeric, market: Market) -> Array:
    """Dupire's (1994) volatility of the model's own prices.

    At k = log(strike / forward), σ² = 2 (∂c/∂T) / (exp(k) p(k)), for the undiscounted option c over
    its forward and the density p. Both are integrals on a contour through the saddle point, so they
    keep their digits in the wings. With cash dividends it is that of the part of the price that moves.
    That of a `LocalVol` or a `StochasticLocalVol` is its surface's, and stays put in another market.

    Args:
        model, market: As for `price`.
        strike: In the spot's currency.
        maturity: In years. It broadcasts against the strike.

    Returns:
        Volatilities per √year. They are NaN where the density is not known to four digits.

    Example:
        >>> round(float(jd.local_vol(jd.BlackScholes(0.2), 120, 0.5, jd.Market(100))), 6)
        0.2
    """
    require_float64("local_vol")
    point = _Point(strike, maturity)
    require_types(model, European(1.0, 1.0), market, None)
    require_martingale(model)
    if isinstance(model, OnSurface):
        later = point.unchecked_replace(maturity=point.maturity + model.elapsed)
        return _local_vol(model.surface, later, model.market)
    return _local_vol(model, point, market)


@cached_jit
def _local_vol(model: Model, point: _Point, market: Market) -> Array:
    refuse_batch(model)
    valid, point = model.valid() & point.valid() & market.valid(), point.sanitised()
    k = jnp.log(point.strike / market.forward(point.maturity))
    if isinstance(model, CEV):
        return jnp.where(valid, model.local_volatility(point.strike + 0 * k), jnp.nan)
    # A solver's own error is not relative, so such a model gains nothing from the saddle point.
    method = Contour(relative=model.precision is None)

    def rows(model: Model, local: tuple[Array, Array]) -> tuple[Array, Array]:
        def row(maturity: Array, k: Array) -> tuple[Array, Array]:
            side = jnp.where(k >= 0, 1.0, -1.0)
            _, growth = jax.jvp(
                lambda t: method.integrate(model, t, k, side, CALL).value,
                (maturity,),
                (jnp.ones(()),),
            )
            density, error = method.integrate(model, maturity, k, side, DENSITY)
            error += (model.precision or 0.0) / 10 / maturity**0.5
            return 2 * growth / (jnp.exp(k) * density), lax.stop_gradient(error / abs(density))

        return grouping.by_key(row, *local)

    variance, doubt = elementwise.call(rows, model.nan_if_invalid(), (point.maturity, k))
    known = valid & (doubt < 1e-4) & (variance > 0) & (variance < jnp.inf)
    return jnp.where(known, jnp.sqrt(jnp.where(known, variance, 1)), jnp.nan)
