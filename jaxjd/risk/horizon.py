"""Time passing. The price is taken to move at once to the scenario's spot, and to stay there."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import NonNegative
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import SAME_MOMENT
from jaxjd.engines.base import Method
from jaxjd.engines.valuation import valuation
from jaxjd.market.curve import Curve, accrued
from jaxjd.market.market import Market
from jaxjd.models.base import Model

MOMENT = 1e-7  # Years.
_DISTANT = 1000.0  # Years past a curve's end, out to which its last forward rate is kept.


class _Horizon(Record):
    horizon: Numbers = parameter(NonNegative, "Years")


def as_horizon(horizon: Numeric) -> Array | None:
    """None if no time passes."""
    refuse_batch(given := _Horizon(horizon))
    return given.horizon if is_traced(given) or given.horizon else None


def later_market(market: Market, years: Floats) -> Market:
    """Curves roll along their forward rates, and dividends up to then are paid."""
    changes: dict[str, object] = {
        name: _rolled(x, years) for name, x in vars(market).items() if isinstance(x, Curve)
    }
    if (cash := market.cash_dividends) is not None:
        left = cash.times - years
        changes["cash_dividends"] = cash.unchecked_replace(
            times=left.clip(0), amounts=cash.amounts * (left > SAME_MOMENT)
        )
    return market.unchecked_replace(**changes)


def _rolled(curve: Curve, years: Floats) -> Curve:
    if curve.times.ndim > 1:  # Each scenario has its own.
        rates = jnp.broadcast_to(curve.rates, curve.times.shape)
        return jax.vmap(_rolled, (0, None))(curve.unchecked_replace(rates=rates), years)
    xp, count = namespace((curve.times, years)), len(curve.times)
    soon = 1e-9 * np.arange(1, count + 2)  # The times that have passed stay, as the shape must.
    times = xp.maximum(xp.append(curve.times, curve.times[-1] + years + _DISTANT) - years, 0) + soon
    # The integral is linear in the rates, which may have a scenario axis.
    each = (curve.unchecked_replace(rates=unit) for unit in np.eye(count))
    weights = xp.stack(
        [(one.integral(years + times) - one.integral(years)) / times for one in each]
    )
    return curve.unchecked_replace(times=times, rates=curve.rates @ weights)


def income(market: Market, years: Floats) -> Array:
    """The dividends of one share over the horizon, with no interest on them."""
    paid = market.spot * jnp.expm1(accrued(market.dividend, years))
    cash = market.cash_dividends
    return (
        paid
        if cash is None
        else paid + (cash.amounts * (cash.times <= years + SAME_MOMENT)).sum(-1)
    )


@cached_jit
def rolling_theta(model: Model, contract: Contract, market: Market, method: Method) -> Array:
    """The gain per year as a horizon begins. Unlike theta, it lets curves roll and the model age."""

    def after(years: Array) -> Array:
        later = model.aged(years), contract.later(years), later_market(market, years)
        return valuation(*later, method).price

    return slope_in_time(after)


def slope_in_time(function: Callable[[Array], Array]) -> Array:
    """Taken just after today, so that a curve's time or a dividend at 0 is behind it."""
    return jax.jvp(function, (jnp.asarray(MOMENT),), (jnp.ones(()),))[1]
