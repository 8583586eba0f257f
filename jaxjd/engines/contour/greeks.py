"""Greeks from the columns of the contour's sums, outside transformations."""

from typing import Any

import jax
import numpy as np

from jaxjd.engines.base import Method
from jaxjd.engines.contour.law import Curvatures, FirstOrder, SecondOrder, Sensitivities
from jaxjd.engines.contour.surface import Surface
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.market.carry import Carry
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def greeks(
    model: Model, surface: Surface, market: Market, method: Method, parameters: bool
) -> Differentiated:
    """The chain rule, from a price's slopes in its forward and maturity to those in the market."""
    found, maturity = surface.columns(model, method, FirstOrder()), surface.maturity
    slopes, carry = Sensitivities.of(found.price), Carry.of(market, maturity)
    price, in_forward = slopes.value, slopes.in_forward
    result = Greeks(
        price=price,
        delta=in_forward / carry.moving_spot,
        gamma=slopes.twice_in_forward / carry.moving_spot**2,
        theta=carry.discount_in_time * price
        + carry.forward_in_time * in_forward
        - slopes.in_maturity,
        rho=carry.forward_in_rate * in_forward - maturity * price,
        dividend_rho=-maturity * in_forward,
        model=surface.by_parameter(model, np.asarray(slopes.in_parameters)) if parameters else None,
    )
    in_precision = jax.tree.map(lambda x: x.astype(price.dtype, copy=False), result)
    return Differentiated(in_precision, Valuation(price, found.error, found.ok))


def variance_slopes(
    model: Model, surface: Surface, market: Market, method: Method, known: Greeks | None
) -> InVariance:
    """As in `Method.own_variance_slopes`."""
    columns = Curvatures(*surface.columns(model, method, SecondOrder()).price)
    carry = Carry.of(market, surface.maturity)
    delta, gamma = (known.delta, known.gamma) if known else (0.0, 0.0)
    charm: Any = (
        (carry.discount_in_time - carry.spot_in_time) * delta
        + carry.forward_in_time * (delta + carry.moving_spot * gamma)
        - columns.in_forward_and_maturity / carry.moving_spot
    )
    delta_first = columns.in_forward_and_variance / carry.moving_spot
    return InVariance(
        columns.value, columns.in_variance, columns.twice_in_variance, delta_first, charm
    )
