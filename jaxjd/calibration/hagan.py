"""Hagan's formula as a method. A fit of SABR searches by it first, which leaves the grid few steps."""

from typing import ClassVar

import jax.numpy as jnp

from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.base import Method, log_moneyness, terms_of
from jaxjd.engines.results import Valuation
from jaxjd.market.black import black
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.sabr import SABR


class Hagan(Method):
    """Its prices are taken as exact, so it is no method for users."""

    needs_transform: ClassVar[bool] = False

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return isinstance(model, SABR) and pays(contract) == "difference"

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        assert isinstance(model, SABR)
        terms, years = terms_of(contract), contract.maturity
        total = model.hagan_vol(terms.strike, years, market) * jnp.sqrt(years)
        unit = market.discount(years) * market.forward(years)
        price = unit * black(log_moneyness(terms, contract, market), total, terms.kind)
        return Valuation(price, jnp.zeros_like(price), total > 0)
