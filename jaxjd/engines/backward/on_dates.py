"""Rows of contracts with an `on_date`, and the choice of a carrier for them."""

from collections.abc import Callable, Collection

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats, Tree
from jaxjd._numerics.elementwise import MOST_FORWARD
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.observations import Date, Values
from jaxjd.engines.backward import fourier_carrier, variance_carrier
from jaxjd.engines.backward.induction import Induction
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def most_forward(model: Model) -> int:
    """As in `Method`. A grid in the variance is slow enough to repay a reverse pass's compiling."""
    return MOST_FORWARD if model.has_independent_increments else 7


def in_rows(
    engine: Callable[[tuple[Model, Floats], Contract, Market], tuple[Array, Tree]],
    model: Model,
    tol: Floats,
    contract: Contract,
    market: Market,
    common: Collection[str],
) -> tuple[Array, Tree]:
    """`by_row`, for an engine that picks among costly grids."""
    most = most_forward(model)
    return by_row(engine, (model, tol), contract, market, common, True, most_forward=most)


def scale_of(contract: Contract, market: Market) -> Array:
    """What a tolerance is a share of."""
    spot = lax.stop_gradient(market.spot)
    return spot if contract.notional is None else jnp.full_like(spot, contract.notional)


def scales(model: Model, market: Market) -> bool:
    """Whether a price is in proportion to spot and strike together."""
    return model.has_transform and market.cash_dividends is None


def carried(
    model: Model, induction: Induction, allowed: Array, is_trusted: bool = True
) -> tuple[Array, Array]:
    """Values and errors, on the first grid that is within what is `allowed`."""
    if model.has_independent_increments:
        return fourier_carrier.value(model, induction, allowed.min(), is_trusted)
    return variance_carrier.value(model, induction, allowed)


def value(shared: tuple[Model, Floats], contract: Contract, market: Market) -> tuple[Array, Array]:
    """For one contract at many spots."""
    (model, tol), scale = shared, scale_of(contract, market)
    if contract.keeps_payoff:
        return carried(model, Induction(contract.on_date, dates_of(contract), market), scale * tol)
    # It needs jax.extend, which may change between releases. No built-in contract should.
    from jaxjd.engines.backward.comparisons import Declared

    hook = Declared(contract.on_date)
    induction = Induction(hook, dates_of(contract), market)
    price, error = carried(model, induction, scale * tol, is_trusted=False)
    # What lies between two nodes may be worth anything.
    return price, jnp.maximum(error, scale) if hook.hides_a_step else error


def bermudans(
    shared: tuple[Model, Floats], contract: Contract, market: Market
) -> tuple[Array, Array]:
    """For one kind. Under a variance they are less their Europeans, whose error on the grid cancels.

    Where a price `scales`, one induction serves every strike.
    """
    (model, tol), terms = shared, contract.exercise()
    assert terms is not None
    unit = jnp.ones(())
    if scales(model, market):
        unit, contract = terms.strike, contract.unchecked_replace(strike=jnp.ones(()))
    market = market.unchecked_replace(spot=market.spot / unit)

    def beyond_european(date: Date, held: Values) -> tuple[Floats, Array]:
        if date.is_last:
            return 0.0, contract.on_date(date, held)
        premium, european = held
        return contract.on_date(date, european + premium) - european, european

    on_date = contract.on_date if model.has_independent_increments else beyond_european
    allowed = scale_of(contract, market) * 0.95 * tol
    found, error = carried(model, Induction(on_date, dates_of(contract), market), allowed)
    return unit * found, lax.stop_gradient(unit) * error
