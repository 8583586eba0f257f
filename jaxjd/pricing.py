"""`price` and `evaluate`: the checks around a method, and the choice of one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import AccuracyWarning, warn
from jaxjd._core.compiling import kept
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Numeric, broadcast_shape, refuse_batch
from jaxjd.contracts.vanilla import Contract, Touch
from jaxjd.engines.base import Method, Valuation
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.fourier.cos import COS
from jaxjd.engines.fourier.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.engines.fourier.laplace import Laplace
from jaxjd.engines.fourier.quadrature import GilPelaez, Lewis
from jaxjd.engines.fourier.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.wiener_hopf.method import WienerHopf
from jaxjd.market.curve import Market
from jaxjd.models.base import Model

_DEFAULTS = (Contour(), WienerHopf())
METHODS = (
    *_DEFAULTS,
    *(CarrMadan(), CarrMadanTimeValue(), GeneralizedFFT(), RegularizedFFT()),
    *(Lewis(), GilPelaez(), Laplace(), COS(), ClosedForm(), MonteCarlo(np.zeros(2, np.uint32))),
)


def price(model: Model, contract: Contract, market: Market, method: Method | None = None) -> Array:
    """The value today of each option in `contract`.

    Outside transformations, a price that misses its tolerance raises an `AccuracyWarning`.
    """
    return evaluate(model, contract, market, method).price


def evaluate(
    model: Model, contract: Contract, market: Market, method: Method | None = None
) -> Valuation:
    """The prices, with an estimate of each one's error and whether it met the tolerance."""
    method = choose_method(model, contract, market, method)
    result = valuation(model, contract, market, method)
    report(result, model, contract, market, method)
    return result


def first_passage(
    model: Model, barrier: Numeric, maturity: Numeric, market: Market, method: Method | None = None
) -> Array:
    """The risk-neutral probability of touching or passing `barrier`, from the spot, by `maturity`."""
    return price(model, Touch(barrier, maturity), market, method)


def choose_method(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Method:
    """`method`, or the best one for the contract. Raises `TypeError` if it cannot price this."""
    _require_type("model", model, Model, "Heston(0.04, 1.5, 0.05, 0.6, -0.7)")
    _require_type("contract", contract, Contract, "European(strike=100, maturity=1)")
    _require_type("market", market, Market, "Market(spot=100)")
    if method is not None:
        _require_type("method", method, Method, "Contour()")
    for candidate in _DEFAULTS if method is None else (method,):
        if candidate.supports(model, contract, market):
            candidate.check_precision()
            return candidate
    able = [type(m).__name__ for m in METHODS if m.supports(model, contract, market)]
    subject = "No default method can" if method is None else f"{type(method).__name__} cannot"
    curves = " with a Curve" if market.has_curve else ""
    raise TypeError(
        f"{subject} price {type(contract).__name__} under {type(model).__name__}{curves}. "
        + (f"Use {', '.join(able)}" if able else "MonteCarlo has no sampler for this model either")
    )


def _require_type(name: str, value: Any, expected: type, example: str) -> None:
    if not isinstance(value, expected):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an instance such as {example}, not {got}")


def report(
    result: Valuation, model: Model, contract: Contract, market: Market, method: Method
) -> None:
    """Raises or warns about a concrete result that is not ok."""
    if is_traced(result) or np.asarray(result.ok).all():
        return
    # Tree operations build records without their checks.
    for record in (model, contract, market, method):
        record.check()
    if np.isnan(np.asarray(result.error)).any():
        for limit in contract.limits(market.spot):
            limit.require(type(contract).__name__)
        for limit in method.limits(model, contract, market):
            limit.require(type(method).__name__)
    missed = ~np.asarray(result.ok)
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


@kept
def valuation(model: Model, contract: Contract, market: Market, method: Method) -> Valuation:
    """The method's valuation, with NaN for bad input and the payoff at maturity 0."""
    for record in (model, method, *market.children()):
        refuse_batch(record)
    shape = result_shape(contract, market)
    shared_valid, valid = model.valid() & method.valid(), contract.valid() & market.valid()
    for limit in (*contract.limits(market.spot), *method.limits(model, contract, market)):
        valid &= limit.holds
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
    error = jnp.where(
        sound,
        jnp.where(expired, 0.0, jnp.nan_to_num(result.error, nan=jnp.inf, posinf=jnp.inf)),
        jnp.nan,
    )
    ok = sound & (expired | result.ok)
    return Valuation(*(jnp.broadcast_to(x, shape) for x in (prices, error, ok)))
