"""From what the inductions give to the prices of barriers, lookbacks and averages."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward import barriers, dated
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.base import within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model


def barrier(model: Model, contract: Contract, market: Market, tol: Floats) -> tuple[Array, Array]:
    terms = contract.barriers()
    assert terms is not None
    common = (*contract.timing, "barrier", "lower", "upper", "spot", "rate", "dividend")
    engine = at_no_volatility(barriers.value, beyond_european=terms.knocks_in)
    value, error = by_row(engine, (model, tol), contract, market, common, True)
    reached = terms.is_knocked(market.spot)
    price = jnp.where(reached, 0.0 if terms.knocks_in else terms.rebate, value)
    error = jnp.where(reached, 0, error)
    if terms.knocks_in:
        european = Contour().value(
            model, European(terms.strike, contract.maturity, terms.kind), market
        )
        price, error = price + european.price, error + european.error
    return within_bounds(price, error, 0.0, jnp.inf)


def lookback(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    (model, tol), terms, schedule = shared, contract.extremum(market.spot), contract.schedule()
    assert terms is not None and schedule is not None
    excess, error = dated.lookback(
        model, terms, schedule, market, terms.level / market.spot, tol / 2
    )
    excess, error = (jnp.where(schedule.count > 0, x, 0) for x in (excess, error))
    against = market.forward(contract.maturity) if terms.against is None else terms.against
    discount = market.discount(contract.maturity)
    value = market.spot * excess + terms.direction * (terms.level - against)
    return within_bounds(
        discount * value,
        discount * market.spot * error,
        -jnp.inf if terms.against is None else 0.0,
        jnp.inf,
    )


def average(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    """A call follows from the put by parity."""
    (model, tol), terms, schedule = shared, contract.arithmetic(market.spot), contract.schedule()
    assert terms is not None and schedule is not None
    unit = market.spot * schedule.count / terms.fixings
    left = terms.strike - terms.fixed / terms.fixings  # What the dates to come must make up.
    is_open = (left > 0) & (schedule.count > 0)
    strikes = jnp.where(is_open, left / jnp.where(is_open, unit, 1), 1)
    puts, error = dated.average_puts(
        model, strikes, schedule, market, tol / lax.stop_gradient(jnp.maximum(strikes, 1).max())
    )
    growth = lax.fori_loop(
        0,
        schedule.count,
        lambda n, total: total + jnp.exp(log_growth(market, schedule.time(n))),
        jnp.zeros(()),
    )
    forward = market.spot * growth / terms.fixings - left
    put = jnp.where(is_open, unit * puts, jnp.where(left > 0, left, 0))
    discount = market.discount(contract.maturity)
    error = jnp.where(is_open, unit * jnp.maximum(strikes, 1) * error, 0)
    return within_bounds(
        discount * (put + (terms.kind > 0) * forward), discount * error, 0.0, jnp.inf
    )
