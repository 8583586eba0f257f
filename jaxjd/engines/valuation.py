"""The checks around an engine: bad input, expired options and missed tolerances."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._core.alerts import AccuracyWarning, warn
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import refuse_batch
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method, exercise_value, require_valid, result_shape
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model, require_martingale

SomeMethod = TypeVar("SomeMethod", bound=Method)


def checked_valuation(
    model: Model, contract: Contract, market: Market, method: Method
) -> Valuation:
    """The valuation by a method that supports the input, with any error or warning.

    Outside transformations its arrays may be NumPy's.
    """
    result = method.own_valuation(model, contract, market) or padding.run(
        valuation, model, contract, market, method
    )
    report(result, model, contract, market, method)
    return result


def require_types(model: Model, contract: Contract, market: Market, method: Method | None) -> None:
    _require_type("model", model, Model, "Heston(0.04, 1.5, 0.05, 0.6, -0.7)")
    _require_type("contract", contract, Contract, "European(strike=100, maturity=1)")
    _require_type("market", market, Market, "Market(spot=100)")
    if method is not None:
        _require_type("method", method, Method, "Contour()")


def require_support(model: Model, contract: Contract, market: Market, method: Method) -> None:
    """For an engine's own extras, which bypass the table of engines."""
    require_types(model, contract, market, method)
    method.check_precision()
    if not method.can_price(model, contract, market):
        raise TypeError(
            f"{type(method).__name__} cannot price under {type(model).__name__}. Use price"
        )


def _require_type(name: str, value: object, expected: type, example: str) -> None:
    if not isinstance(value, expected):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an instance such as {example}, not {got}")


def report(
    result: Valuation, model: Model, contract: Contract, market: Market, method: Method
) -> None:
    """Raises or warns about a concrete result that is not ok."""
    if isinstance(result.ok, jax.core.Tracer):
        return
    if caveat := method.caveat(contract):
        warn(caveat)
    if not np.asarray(result.ok).all():
        _explain(result, model, contract, market, method)


@standard_promotion
def _explain(
    result: Valuation, model: Model, contract: Contract, market: Market, method: Method
) -> None:
    if is_traced(result):
        return
    # Tree operations build records without their checks.
    for record in (model, method):
        record.check()
    require_valid(contract, market)
    if np.isnan(np.asarray(result.error)).any():
        require_martingale(model)
        for limit in method.limits(model, contract, market):
            limit.require(type(method).__name__)
    missed, lost = ~np.asarray(result.ok), np.isinf(np.asarray(result.error)).sum()
    warn(
        f"{missed.sum()} of {missed.size} prices from {type(method).__name__} may miss its"
        f" tolerance, with estimated errors up to {np.asarray(result.error)[missed].max():.1e}."
        + (f" {lost} have no bound on their error, and are NaN." if lost else "")
        + f" {method.remedy}; evaluate(...).ok shows which",
        AccuracyWarning,
    )


@cached_jit
def valuation(model: Model, contract: Contract, market: Market, method: Method) -> Valuation:
    """The method's valuation, with NaN for bad input and the payoff at maturity 0."""
    for record in (model, method, *market.children()):
        refuse_batch(record)
    shape = result_shape(contract, market)
    if 0 in shape:
        return Valuation(jnp.zeros(shape), jnp.zeros(shape), jnp.ones(shape, bool))
    shared_valid, valid = model.valid() & method.valid(), contract.valid() & market.valid()
    for limit in (
        *market.limits(contract.maturity),
        *contract.limits(market.spot),
        *method.limits(model, contract, market),
    ):
        valid &= limit.holds
    inputs = [
        value
        for record in (contract, market)
        for _, value, spec in record.numbers()
        if not spec.vector
    ]
    model, contract, market, method = harmless(model, contract, market, method)
    poison, expired = jnp.where(shared_valid, 1.0, jnp.nan), contract.maturity == 0
    result = method.value(model, running(contract), market)
    payoff = market.discount(contract.maturity) * contract.at_expiry(
        model, market.forward(contract.maturity)
    )
    if contract.is_exercisable and contract.schedule() is None:
        payoff = exercise_value(contract, market)
    # Nothing can warn under a transformation, so a price with no bound on its error is NaN.
    known = valid & (expired | jnp.isfinite(result.error))
    prices = jnp.where(known, jnp.where(expired, payoff, result.price), 0.0) * poison
    # Written as a product so that a bad element's own derivatives are NaN too, and no other's.
    prices += jnp.where(known, 0.0, jnp.nan) * sum(map(_finite, inputs))
    sound = valid & shared_valid
    error = jnp.where(
        sound,
        jnp.where(expired, 0.0, jnp.nan_to_num(result.error, nan=jnp.inf, posinf=jnp.inf)),
        jnp.nan,
    )
    ok = sound & (expired | result.ok)
    return Valuation(*(jnp.broadcast_to(x, shape) for x in (prices, error, ok)))


def harmless(
    model: Model, contract: Contract, market: Market, method: SomeMethod
) -> tuple[Model, Contract, Market, SomeMethod]:
    """The input as an engine gets it: a bad option spoils no neighbour, and a bad model is all NaN."""
    contract, market = contract.sanitised(), market.sanitised()
    if market.cash_dividends is not None:
        market = market.affordable(contract.maturity)
    return model.nan_if_invalid(), contract, market, method.sanitised().suited_to(model)


def running(contract: Contract) -> Contract:
    """With a year in place of a maturity of 0, which no engine has to handle."""
    return contract.unchecked_replace(
        maturity=jnp.where(contract.maturity == 0, 1.0, contract.maturity)
    )


def _finite(x: jax.Array) -> jax.Array:
    """A limit may be infinite, and must not spoil a product with 0."""
    return jnp.where(jnp.isinf(x), 0.0, x)
