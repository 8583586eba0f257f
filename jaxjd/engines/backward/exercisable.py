"""Americans and Bermudans: which engine each takes, and the European under it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.devices import by_device
from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract
from jaxjd.contracts.terms import Vanilla
from jaxjd.engines.backward import brownian, europeans, exercise, forward_path, on_dates
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.backward.stepping import Problem
from jaxjd.engines.base import Method, exercise_value
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.rows import RATES, by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes

Allowed = Callable[[float], Floats]
"""From an engine's usual tolerance, the one that the user wants."""


class Found(NamedTuple):
    price: Array
    error: Array
    tol: Floats
    """As a share of the spot."""


def bermudan(model: Model, contract: Contract, market: Market, tol: Floats) -> Found:
    european, own_tol = _european(Contour(), model, contract, market, tol), _left(model, tol)
    price, (error, is_early) = on_dates.in_rows(
        _bermudans, model, own_tol, contract, market, _common(model, contract, market)
    )
    price += 0 if model.has_independent_increments else european.price
    price = jnp.where((is_early > 0) & (price > european.price), price, european.price)
    return Found(price, error + european.error, tol)


def american(model: Model, contract: Contract, market: Market, allowed: Allowed) -> Found:
    tol = allowed(5e-6 if model.has_independent_increments else 1e-5)
    european = _european(Contour(), model, contract, market, tol)
    if model.is_brownian and market.is_flat:
        found = _black_scholes(model, contract, market, european.price, allowed)
    else:
        aim = allowed(1e-7) if model.is_brownian and market.cash_dividends is None else tol
        premium, error = on_dates.in_rows(
            _premiums, model, _left(model, aim), contract, market, _common(model, contract, market)
        )
        found = Found(european.price + premium, error, tol)
    return _floored(found, european, contract, market)


def has_one_boundary(model: Model, contract: Contract, market: Market) -> bool:
    """Whether each of these concrete options has one, or is never exercised early."""
    terms = contract.exercise()
    if not (terms and market.is_flat and isinstance(model, BlackScholes) and model.keeps_law):
        return False
    sigma, kind, rate, dividend = map(np.asarray, (model.sigma, terms.kind, *market.flat_rates))
    earned, lost = brownian.as_put(kind, rate, dividend)
    return bool(np.all((sigma > brownian.LEAST_SIGMA) & ((earned >= 0) | (lost >= 0))))


def with_one_boundary(model: Model, contract: Contract, market: Market, allowed: Allowed) -> Found:
    """`american`, where `has_one_boundary`. The equation leaves out those that are never exercised."""
    price, error = _by_boundary(model, contract, market)
    is_early = jnp.isfinite(error)
    european = _european(ClosedForm(), model, contract, market, 0.0)
    price, error = jnp.where(is_early, price, european.price), jnp.where(is_early, error, 0)
    return _floored(Found(price, error, allowed(1e-7)), european, contract, market)


def _terms(contract: Contract) -> Vanilla:
    terms = contract.exercise()
    assert terms is not None
    return terms


def _european(
    method: Method, model: Model, contract: Contract, market: Market, tol: Floats
) -> Found:
    terms, own = _terms(contract), tol - _left(model, tol)
    return Found(*europeans.value(method, model, terms, contract.maturity, market, own), own)


def _left(model: Model, tol: Floats) -> Floats:
    """For the premium over the European, which takes half if it needs a grid too."""
    return tol if model.has_transform else tol / 2


def _common(model: Model, contract: Contract, market: Market) -> tuple[str, ...]:
    return "kind", *RATES, *contract.timing, *["strike"] * (not on_dates.scales(model, market))


def _floored(found: Found, european: Found, contract: Contract, market: Market) -> Found:
    floor = _best_of(european.price, exercise_value(contract, market))
    price = jnp.where(found.price > floor, found.price, floor)
    return Found(price, found.error + european.error, found.tol)


def _black_scholes(
    model: Model, contract: Contract, market: Market, european: Array, allowed: Allowed
) -> Found:
    """By the boundary's equation, and where that has no single boundary, by steps."""
    tol, loose = allowed(1e-7), allowed(5e-6)

    def others(
        shared: tuple[Model, Floats], row: Contract, row_market: Market
    ) -> tuple[Array, Array]:
        sigma, kind = _volatility(shared[0]), _terms(row).kind
        known = brownian.applies(sigma, kind, row_market, row.maturity)
        return _premiums(shared, row, row_market, known)

    price, error = _by_boundary(model, contract, market)
    premium, rough = on_dates.in_rows(
        others, model, loose, contract, market, ("kind", "maturity", *RATES)
    )
    applies = jnp.isfinite(error)
    return Found(
        jnp.where(applies, price, european + premium),
        jnp.where(applies, error, rough),
        jnp.where(applies, tol, loose),
    )


def _by_boundary(model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
    def integrals(model: Model, row: Contract, row_market: Market) -> tuple[Array, Array]:
        return brownian.value(_volatility(model), _terms(row), row.maturity, row_market)

    # Its one branch is cheap, so under `vmap` an accelerator solves many boundaries at once.
    return by_row(integrals, model, contract, market, ("kind", *RATES), True, by_device(None, 1024))


def _volatility(model: Model) -> Array:
    """Of a Brownian model."""
    variance = -8 * model.log_mgf(0.5, 1.0).real
    return (variance > 0) * jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _best_of(european: Array, now: Array) -> Array:
    """Deep in the money at a rate of 0 they tie, and the Greeks are then the European's."""
    gap = lax.stop_gradient(now - european)
    return jnp.where(gap > 1e-13 * now, now, european + jnp.maximum(gap, 0))


class _Verdict(NamedTuple):
    error: Array
    is_early: Array
    """1 or 0. If it is never exercised early, the European stands."""


def _bermudans(
    shared: tuple[Model, Floats], row: Contract, market: Market
) -> tuple[Array, _Verdict]:
    """Where waiting always pays there is nothing to work out."""
    zeros, is_early = (
        jnp.zeros_like(market.spot),
        ~exercise.is_never_early(_problem(shared[0], row, market)),
    )
    price, error = lax.cond(
        is_early,
        lambda: at_no_volatility(on_dates.bermudans)(shared, row, market),
        lambda: (zeros, zeros),
    )
    return price, _Verdict(error, zeros + is_early)


def _premiums(
    shared: tuple[Model, Floats], row: Contract, market: Market, known: Array | bool = False
) -> tuple[Array, Array]:
    problem, zeros = _problem(shared[0], row, market), jnp.zeros_like(market.spot)
    engine = at_no_volatility(
        lambda *_: exercise.premiums(shared[0], problem, shared[1]), forward_path.european
    )
    return lax.cond(
        known | exercise.is_never_early(problem),
        lambda: (zeros, jnp.where(known, jnp.inf, zeros)),
        lambda: engine(shared, row, market),
    )


def _problem(model: Model, row: Contract, market: Market) -> Problem:
    return Problem(_terms(row), row.maturity, row.schedule(), market, model.switch_times)
