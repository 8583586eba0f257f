"""The engines for what needs no model: the underlying itself, and a payoff that is known."""

from typing import ClassVar

import jax.numpy as jnp

from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.engines.base import Method
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class Spot(Method):
    """A share is worth its payoff now, as any contract is at maturity 0."""

    needs_transform: ClassVar[bool] = False

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return is_share(contract)

    def check_precision(self) -> None:
        """Any will do."""

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        return Valuation(market.spot, jnp.zeros(()), jnp.asarray(True))


class Settled(Spot):
    """A payoff that is known only waits to be paid."""

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return contract.is_settled

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        price = market.discount(contract.maturity) * contract.payoff(market.spot)
        return Valuation(price, jnp.zeros(()), jnp.asarray(True))
