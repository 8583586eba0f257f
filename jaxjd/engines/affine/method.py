"""The default method for contracts that the model's transition prices in one transform."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd.contracts.base import Contract
from jaxjd.engines.affine import index, log_linear, squares
from jaxjd.engines.affine.roots import expected_root
from jaxjd.engines.base import Method, within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.results import Valuation
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation


class Affine(Method):
    """Chains the model's transitions, for geometric averages, forward starts, variance and its index.

    Args:
        tol: The error allowed: a share of the spot, or a variance. A volatility gets 100 times it, and
            the index 1,000 times it, in points.

    Example:
        >>> call = jd.ForwardStart(moneyness=1.0, start=0.5, maturity=1.5)
        >>> round(float(jd.price(jd.BlackScholes(0.2), call, jd.Market(100), jd.Affine())), 4)
        7.9656
    """

    remedy: ClassVar[str] = "Raise Affine's tol, or use MonteCarlo"

    tol: Numbers = parameter(Positive, "Tolerance", default=1e-9)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        if contract.offers("index"):
            return model.has_transition
        if (terms := contract.on_variance()) and terms.takes_root:
            return model.has_variation and market.cash_dividends is None
        on_returns = terms or contract.offers("log_linear")
        return bool(on_returns) and model.has_transition and market.cash_dividends is None

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if contract.index():
            row, scale = _index, jnp.asarray(1e3)
        elif terms := contract.on_variance():
            row, scale = (
                (_root, jnp.asarray(100.0)) if terms.takes_root else (_squares, jnp.ones(()))
            )
        else:
            row, scale = _log_linear, market.spot
        contour = lax.stop_gradient(Contour(self.tol / 20))
        common = (*contract.timing, *("elapsed", "realised") * (row is _root))
        price, error = by_row(row, (contour, model), contract, market, common)
        return Valuation(price, error, error <= self.tol * scale)


def _log_linear(
    shared: tuple[Contour, Model], contract: Contract, market: Market
) -> tuple[Array, Array]:
    return log_linear.value(*shared, contract, market)


def _squares(
    shared: tuple[Contour, Model], contract: Contract, market: Market
) -> tuple[Array, Array]:
    terms, discount = contract.on_variance(), market.discount(contract.maturity)
    assert terms is not None
    (total, error), payoff = squares.expected(shared[1], contract, market), terms.payoff
    return discount * payoff(total), discount * abs(payoff(error) - payoff(0 * error)) + 1e-11


def _root(shared: tuple[Contour, Model], contract: Contract, market: Market) -> tuple[Array, Array]:
    model, terms, maturity = shared[1], contract.on_variance(), contract.maturity
    assert terms is not None
    root, error = expected_root(
        lambda z: model.variation_log_mgf(z, maturity),
        terms.so_far,
        deviation(model, maturity) ** 2,
    )
    discount, root_years = market.discount(maturity), jnp.sqrt(terms.years)
    return discount * (root / root_years - terms.strike), discount * error / root_years


def _index(
    shared: tuple[Contour, Model], contract: Contract, market: Market
) -> tuple[Array, Array]:
    terms = contract.index()
    assert terms is not None
    value, error = index.expected_payoffs(shared[1], terms, contract.maturity, shared[0].max_nodes)
    discount = market.discount(contract.maturity) if terms.is_discounted else 1.0
    return discount * within_bounds(value, error, 0.0, jnp.inf)[0], discount * error
