"""The default method: a sinh-accelerated contour that adapts its own nodes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import at_top_level
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method
from jaxjd.engines.batch import Batch, Blocks, Route, Workers
from jaxjd.engines.contour import collapse, greeks, scenarios
from jaxjd.engines.contour.batch_rule import shared_prices
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.engines.contour.surface import Surface, is_plain, surface_of
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_MOST_COLUMNS = 256  # Of slopes, which a tile holds at every node.


class Contour(ContourRows):
    """Integrates along hyperbolas in the complex plane (Boyarchenko and Levendorskiĭ 2019).

    The error is at most `tol` x discount x max(forward, strike). With `relative=True` each option
    gets its own contour through its saddle point, and the error is at most `tol` x price.

    Args:
        tol: The error allowed. Under `RoughHeston`, the default stands for 1e-8.
        relative: Whether `tol` is a share of the price.
        max_nodes: The most nodes on a contour.

    Example:
        >>> method = jd.Contour()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    def batch_rule(self, model: Model, pays: str) -> Callable[..., Any] | None:
        # A density's error is not of a fixed scale.
        is_shared = self.can_share(model) and pays != "density"
        return functools.partial(shared_prices, pays) if is_shared else None

    def own_valuation(self, model: Model, contract: Contract, market: Market) -> Valuation | None:
        surface = self._surface(contract, market)
        return surface and surface.prices(model, self)

    def own_greeks(
        self, model: Model, contract: Contract, market: Market, parameters: bool
    ) -> Differentiated | None:
        numbers = sum(map(np.size, jax.tree.leaves(model))) * parameters
        if numbers > _MOST_COLUMNS and type(model).around is Model.around:
            return None
        surface = self._surface(contract, market)
        return surface and greeks.greeks(model, surface, market, self, parameters)

    def own_variance_slopes(
        self, model: Model, contract: Contract, market: Market, known: Greeks | None
    ) -> InVariance | None:
        surface = self._surface(contract, market)
        return surface and greeks.variance_slopes(model, surface, market, self, known)

    def own_scenarios(
        self, batch: Batch, contract: Contract, quantity: Array | None, workers: Workers
    ) -> Blocks | None:
        if workers.devices or not (can_tile(self) and is_plain(contract, batch.constant[1])):
            return None
        return scenarios.blocks(batch, contract, quantity, self, workers)

    def own_route(self, batch: Batch, contract: Contract, quantity: Array | None) -> Route | None:
        if quantity is None or not self.shares_scenarios(batch.constant[0], contract):
            return None
        return collapse.route(batch, contract, quantity, self)

    def _surface(self, contract: Contract, market: Market) -> Surface | None:
        return surface_of(contract, market) if can_tile(self) else None


def can_tile(method: Method) -> bool:
    """Whether the cached programs serve it. A subclass may price in its own way."""
    return type(method) is Contour and method.prices_by_maturity and at_top_level()
