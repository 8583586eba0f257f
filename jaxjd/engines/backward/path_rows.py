"""From what the inductions give to the prices of barriers, lookbacks, averages and cliquets."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.records import declarations
from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Arithmetic, ClippedReturns, Extremum
from jaxjd.contracts.vanilla import vanilla_option
from jaxjd.engines.backward import barriers, cliquet, europeans, on_dates, reduced
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.base import result_shape, within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.fourier.cos import COS
from jaxjd.engines.rows import RATES
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model

_SHARED_BY_A_STRIP = ("barrier", "lower", "upper", "side", "rebate", "spot")


def is_one_option(contract: Contract) -> bool:
    return math.prod(result_shape(contract, Market(1.0))) == 1


def barrier(model: Model, contract: Contract, market: Market, tol: Floats) -> tuple[Array, Array]:
    """Each is a knock-out, with a European or a sure payment beside it."""
    if is_one_option(contract) and (contract.schedule() or not model.has_independent_increments):
        common = (*declarations(type(contract)), *RATES)
    else:
        common = (*contract.timing, *_SHARED_BY_A_STRIP, *RATES)
    contract = contract.at_spot(market.spot)
    terms = contract.barriers()
    assert terms is not None
    if not (model.has_transform or terms.knocks_in is False):  # Its European needs a grid too.
        tol = tol / 2
    engine = at_no_volatility(barriers.value, _beside_knock_out)
    value, error = on_dates.in_rows(engine, model, tol, contract, market, common)
    is_knocked = terms.is_knocked(market.spot)
    price = jnp.where(is_knocked, barriers.KnockOut.of(terms).at_hit, value)
    error = jnp.where(is_knocked, 0, error)
    if terms.rebate_waits:
        price += terms.rebate * market.discount(contract.maturity)
    if terms.knocks_in is not False:
        # Where the knock is a value, knock-outs compile this too. A series costs them far less.
        is_shared = terms.knocks_in is not True and terms.pays == "difference"
        method = COS() if is_shared else Contour()
        european = europeans.value(method, model, terms.option, contract.maturity, market, tol)
        price += jnp.where(terms.knocks_in, european[0], 0)
        error += jnp.where(terms.knocks_in, european[1], 0)
    return within_bounds(price, error, 0.0, jnp.inf)


def _beside_knock_out(contract: Contract, market: Market) -> Array:
    """What `barrier` adds, at a volatility of 0."""
    terms, maturity = contract.barriers(), contract.maturity
    assert terms is not None
    paid = terms.rebate * terms.rebate_waits
    if terms.knocks_in is True:
        paid += vanilla_option(terms.option, maturity).payoff(market.forward(maturity))
    return market.discount(maturity) * paid


def reduced_rows(
    model: Model, contract: Contract, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """For a contract with a `reduction`. The options of a row share one pass."""
    match contract.reduction(market.spot):
        case Extremum():
            row, common = _lookback, ["kind"]
        case Arithmetic(strike=None):
            row, common = _average_strike, ["spot"]
        case Arithmetic():
            row, common = _average, []
        case _:
            row, common = _cliquet, ["spot", "local_floor", "local_cap"]
    common += [*contract.timing, *RATES]
    return on_dates.in_rows(at_no_volatility(row), model, tol, contract, market, common)


def _cliquet(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    (model, tol), terms = shared, contract.reduction(market.spot)
    assert isinstance(terms, ClippedReturns)
    value, error = cliquet.expected(model, terms, dates_of(contract), market, tol)
    value, error = within_bounds(value, error, terms.global_floor, terms.global_cap)
    return market.discount(contract.maturity) * value, market.discount(contract.maturity) * error


def _lookback(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    (model, tol), terms, schedule = shared, contract.reduction(market.spot), dates_of(contract)
    assert isinstance(terms, Extremum)
    excess, error = reduced.lookback(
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


def _average(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    """A call follows from the put by parity."""
    (model, tol), terms, schedule = shared, contract.reduction(market.spot), dates_of(contract)
    assert isinstance(terms, Arithmetic) and terms.strike is not None
    unit = market.spot * schedule.count / terms.fixings
    left = terms.strike - terms.fixed / terms.fixings  # What the dates to come must make up.
    is_open = (left > 0) & (schedule.count > 0)
    strikes = jnp.where(is_open, left / jnp.where(is_open, unit, 1), 1)
    puts, error = reduced.average_puts(
        model, strikes, schedule, market, tol / lax.stop_gradient(jnp.maximum(strikes, 1).max())
    )
    forward = _expected_mean(terms, schedule, market) - terms.strike
    put = jnp.where(is_open, unit * puts, jnp.where(left > 0, left, 0))
    discount = market.discount(contract.maturity)
    error = jnp.where(is_open, unit * jnp.maximum(strikes, 1) * error, 0)
    return within_bounds(
        discount * (put + (terms.kind > 0) * forward), discount * error, 0.0, jnp.inf
    )


def _average_strike(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    """A put follows from the call by parity."""
    (model, tol), terms, schedule = shared, contract.reduction(market.spot), dates_of(contract)
    assert isinstance(terms, Arithmetic)
    fixed, discount = terms.fixed / market.spot, market.discount(contract.maturity)
    call, error = reduced.average_strike_call(
        model, fixed, terms.fixings, schedule, market, tol / 2
    )
    forward = market.forward(contract.maturity) - _expected_mean(terms, schedule, market)
    value = market.spot * call - (terms.kind < 0) * forward
    return within_bounds(discount * value, discount * market.spot * error, 0.0, jnp.inf)


def _expected_mean(terms: Arithmetic, schedule: Schedule, market: Market) -> Array:
    def add(n: Array, total: Array) -> Array:
        return total + jnp.exp(log_growth(market, schedule.time(n)))

    growth = adjoint.loop(0, schedule.count, add, jnp.zeros(()), only_adds=True)
    return (terms.fixed + market.spot * growth) / terms.fixings
