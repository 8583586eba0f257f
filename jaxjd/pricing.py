"""`price` and `evaluate`: the checks around a method, and the choice of one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd.alerts import AccuracyWarning, warn
from jaxjd.contracts import Contract
from jaxjd.market import Market
from jaxjd.methods.base import Method, Valuation
from jaxjd.methods.contour import Contour
from jaxjd.models.base import Model
from jaxjd.records import Record, broadcast_shape

METHODS: tuple[Method, ...] = (Contour(),)
"""Every method, best first, with its default settings."""


def price(model: Model, contract: Contract, market: Market, method: Method | None = None) -> Array:
    """The value today of each option in `contract`.

    Outside transformations, a price that misses its tolerance raises an `AccuracyWarning`.
    """
    method = choose_method(model, contract, market, method)
    prices, all_ok = _price(model, contract, market, method)
    if not isinstance(all_ok, jax.core.Tracer) and not all_ok:
        evaluate(model, contract, market, method)
    return prices


def evaluate(
    model: Model, contract: Contract, market: Market, method: Method | None = None
) -> Valuation:
    """The prices, with an estimate of each one's error and whether it met the tolerance."""
    method = choose_method(model, contract, market, method)
    result = valuation(model, contract, market, method)
    report(result, model, contract, market, method)
    return result


def choose_method(model: Model, contract: Contract, market: Market, method: Method | None) -> Method:
    """`method`, or the best one for the contract. Raises `TypeError` if it cannot price this."""
    _require_type("model", model, Model, "Heston(0.04, 1.5, 0.05, 0.6, -0.7)")
    _require_type("contract", contract, Contract, "European(strike=100, maturity=1)")
    _require_type("market", market, Market, "Market(spot=100)")
    if method is not None:
        _require_type("method", method, Method, "Contour()")
    for candidate in METHODS if method is None else (method,):
        if candidate.supports(model, contract, market):
            candidate.check_precision()
            return candidate
    able = [type(m).__name__ for m in METHODS if m.supports(model, contract, market)]
    subject = "No method can" if method is None else f"{type(method).__name__} cannot"
    raise TypeError(
        f"{subject} price {type(contract).__name__} under {type(model).__name__}."
        + (f" Use {' or '.join(able)}" if able else "")
    )


def _require_type(name: str, value: Any, expected: type, example: str) -> None:
    if not isinstance(value, expected):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an instance such as {example}, not {got}")


def report(result: Valuation, model: Model, contract: Contract, market: Market, method: Method) -> None:
    """Raises or warns about a concrete result that is not ok."""
    if isinstance(result.ok, jax.core.Tracer) or np.asarray(result.ok).all():
        return
    # Tree operations build records without their checks.
    for record in (model, contract, market, method):
        record.check()
    method.explain(model, contract, market)
    missed = ~np.asarray(result.ok)
    if not isinstance(result.error, jax.core.Tracer):
        warn(
            f"{missed.sum()} of {missed.size} prices from {type(method).__name__} may miss its"
            f" tolerance, with estimated errors up to {np.asarray(result.error)[missed].max():.1e}."
            f" {method.remedy}; evaluate(...).ok shows which",
            AccuracyWarning,
        )


def result_shape(contract: Contract, market: Market) -> tuple[int, ...]:
    """The shape that the fields of both broadcast to."""
    fields = (*contract.numbers(), *market.numbers())
    return broadcast_shape("the contract and market", {name: x.shape for name, x, _ in fields})


def refuse_batch(record: Record) -> None:
    """Raises if a parameter of `record`, or of one inside it, has more than one value."""
    for name, value, declaration in record.numbers():
        if jnp.ndim(value) != declaration.vector:
            raise ValueError(
                f"{type(record).__name__}.{name} has shape {jnp.shape(value)}, but it takes one"
                " value here. For a batch of parameters use jax.vmap or jaxjd.scenarios"
            )
    for child in record.children():
        refuse_batch(child)


@jax.jit
def valuation(model: Model, contract: Contract, market: Market, method: Method) -> Valuation:
    """The method's valuation, with NaN for bad input and the payoff at maturity 0."""
    for record in (model, method, *market.children()):
        refuse_batch(record)
    shape = result_shape(contract, market)
    shared_valid, valid = model.valid() & method.valid(), contract.valid() & market.valid()
    inputs = [value for record in (contract, market) for _, value, _ in record.numbers()]
    contract, market, method = contract.sanitised(), market.sanitised(), method.sanitised()
    model, poison = model.poisoned(), jnp.where(shared_valid, 1.0, jnp.nan)

    expired = contract.maturity == 0
    running = contract.unchecked_replace(maturity=jnp.where(expired, 1.0, contract.maturity))
    result = method.value(model, running, market)
    payoff = market.discount(contract.maturity) * contract.payoff(market.forward(contract.maturity))
    prices = jnp.where(valid, jnp.where(expired, payoff, result.price), 0.0) * poison
    # Written as a product so that a bad element's own derivatives are NaN too, and no other's.
    prices += jnp.where(valid, 0.0, jnp.nan) * sum(inputs)
    sound = valid & shared_valid
    error = jnp.where(sound, jnp.where(expired, 0.0, result.error), jnp.nan)
    ok = sound & (expired | result.ok)
    return Valuation(*(jnp.broadcast_to(x, shape) for x in (prices, error, ok)))


@jax.jit
def _price(model: Model, contract: Contract, market: Market, method: Method) -> tuple[Array, Array]:
    result = valuation(model, contract, market, method)
    return result.price, result.ok.all()
