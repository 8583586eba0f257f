"""Every engine, best first, and the choice among them."""

from collections.abc import Sequence

import numpy as np

from jaxjd._core.pytree import is_own_class
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.engines.affine.method import Affine
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import Method
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.fourier.cos import COS
from jaxjd.engines.fourier.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.engines.fourier.laplace import Laplace
from jaxjd.engines.fourier.quadrature import GilPelaez, Lewis
from jaxjd.engines.fourier.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.share import Settled, Spot
from jaxjd.engines.valuation import require_types
from jaxjd.engines.wiener_hopf.method import WienerHopf
from jaxjd.market.market import Market
from jaxjd.models.base import Model

DEFAULTS: tuple[Method, ...] = (
    *(Spot(), Settled()),
    *(Contour(), WienerHopf(), Affine(), Backward(), ClosedForm()),
)
"""With no method given, the first of these that supports the input prices it."""

METHODS = (
    *DEFAULTS[2:],
    *(CarrMadan(), CarrMadanTimeValue(), GeneralizedFFT(), RegularizedFFT()),
    *(Lewis(), GilPelaez(), Laplace(), COS(), MonteCarlo(np.zeros(2, np.uint32))),
)


def choose_method(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Method:
    """`method`, or the best one for the contract. Raises `TypeError` if it cannot price this."""
    require_types(model, contract, market, method)
    if method is None or is_own_class(type(method)):
        _require_read_dates(contract)
    market = _as_met(market, contract)
    for candidate in DEFAULTS if method is None else (method,):
        if candidate.can_price(model, contract, market):
            candidate.check_precision()
            return candidate.in_full(contract)
    able = [type(m).__name__ for m in METHODS if m.can_price(model, contract, market)]
    subject = "No default method can" if method is None else f"{type(method).__name__} cannot"
    if able:
        remedy = f"Use {', '.join(able)}"
    elif contract.offers("index") and not model.has_transition:
        remedy = (
            "The index needs a model whose variance has a transition between two times, such as"
            " Heston, Bates or SVSJ. So does MonteCarlo"
        )
    elif contract.has_paths:
        remedy = "MonteCarlo has no sampler for this model either"
    else:
        remedy = "For MonteCarlo, a new payoff of a path needs its own settle method"
    obstacle = _obstacle(model, contract, market, DEFAULTS if method is None else (method,))
    raise TypeError(
        f"{subject} price {type(contract).__name__} under {type(model).__name__}{obstacle}. {remedy}"
    )


def _obstacle(model: Model, contract: Contract, market: Market, methods: Sequence[Method]) -> str:
    """The part of the market without which one of the methods could price it, if there is one."""
    flat = market.unchecked_replace(rate=np.zeros(()), dividend=np.zeros(()))
    simpler = {
        " with cash dividends": market.without_cash,
        " with a Curve": flat,
        " with a Curve and cash dividends": flat.without_cash,
    }
    for words, one in simpler.items():
        if any(method.can_price(model, contract, one) for method in methods):
            return words
    return ""


def for_position(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Method | None:
    """The method for one position in a book. Monte Carlo is only for those that have no default."""
    if is_share(contract):
        return None
    if method is None or not method.replicates:
        return method
    market = _as_met(market, contract)
    return None if any(one.can_price(model, contract, market) for one in DEFAULTS) else method


def _as_met(market: Market, contract: Contract) -> Market:
    """Without its cash dividends, if they all come after the options' maturities."""
    is_unpaid = market.cash_dividends is not None and not market.pays_cash_by(contract.maturity)
    return market.without_cash if is_unpaid else market


def _require_read_dates(contract: Contract) -> None:
    """Else it would be priced, with no warning, as if it had none."""
    readers = ("on_date", "remember", "is_exercisable", "settle_on_state")
    if not any(map(contract.offers, readers)) and contract.schedule() is not None:
        raise TypeError(
            f"{type(contract).__name__} has dates, but nothing reads them. Give it on_date, to say what"
            " happens on each, or first_memory, remember and settle"
        )
