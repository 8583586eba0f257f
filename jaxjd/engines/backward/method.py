"""The default method for early exercise, for barriers, and for any contract on dates."""

from typing import ClassVar

import jax
import numpy as np
from jax import lax

from jaxjd._core.domains import Positive
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import declarations, parameter
from jaxjd._core.types import Floats, OptionalNumbers
from jaxjd.contracts.barrier import as_corridor
from jaxjd.contracts.base import Contract
from jaxjd.contracts.terms import Arithmetic
from jaxjd.engines.backward import europeans, exercisable, leverage, on_dates, path_rows
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.results import Valuation
from jaxjd.engines.rows import RATES
from jaxjd.engines.valuation import checked_valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.local_vol import OnSurface

# A note's grids are refined past its tolerance, where a finer one costs little for the margin it gives.
_AIMS = {1e-6: 1e-7, 1e-4: 4e-5}


class Backward(Method):
    """Induction through time, on grids that it refines until they meet the tolerance.

    It prices any contract with an `on_date`, and barriers, under a model with independent increments
    or with one variance. Under the former it also prices lookbacks, arithmetic averages
    and cliquets on dates. It prices Americans under both, but for `PiecewiseHeston`. Under a local
    volatility or SABR it prices Europeans too.

    Args:
        tol: The error allowed, as a share of the spot, or of a note's notional. The default depends on
            the model and the contract, from 1e-8 to 1e-4: the docs of each contract give it.

    Example:
        >>> put, quick = jd.Bermudan(110, 1.0, dates=10, kind="put"), jd.Backward(tol=1e-5)
        >>> round(float(jd.price(jd.BlackScholes(0.2), put, jd.Market(100, 0.1), quick)), 3)
        10.48
    """

    remedy: ClassVar[str] = (
        "Raise Backward's tol, or use MonteCarlo. An on_date of your own must make its jumps by"
        " date.above and date.below"
    )
    needs_transform: ClassVar[bool] = False
    pads_options: ClassVar[bool] = True

    tol: OptionalNumbers = parameter(Positive, "Tolerance", default=None)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        is_independent, has_dates = model.has_independent_increments, bool(contract.schedule())
        has_no_cash = market.cash_dividends is None
        if contract.vanilla():
            return model.has_variance_grid and not model.has_transform
        if contract.offers("on_date") or (contract.offers("barriers") and has_dates):
            return is_independent or model.has_variance_grid
        if contract.offers("barriers"):
            return (is_independent or model.has_variance_grid) and has_no_cash
        if contract.offers("exercise"):
            return is_independent or (model.has_variance_grid and not model.changes_with_time)
        return contract.offers("reduction") and has_dates and is_independent and has_no_cash

    def specialised(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Contract, Method]:
        if type(self) is not Backward:
            return contract, self
        if contract.offers("barriers") and model.has_variance_grid and model.has_transform:
            return as_corridor(contract), self
        if contract.schedule() is None and exercisable.has_one_boundary(model, contract, market):
            return contract, _OneBoundary(self.tol)
        return contract, self

    def own_valuation(self, model: Model, contract: Contract, market: Market) -> Valuation | None:
        """A surface's own Europeans need no grid."""
        if not (isinstance(model, OnSurface) and contract.vanilla() and at_top_level()):
            return None
        if is_traced(model) or not np.all(model.has_surface_prices(market, contract.maturity)):
            return None
        model.check()
        return checked_valuation(model.surface, contract, market, Contour())

    def serves_every_spot(self, contract: Contract) -> bool:
        if contract.offers("barriers"):
            return path_rows.is_one_option(contract) and bool(contract.schedule())
        return True

    def most_forward(self, model: Model) -> int:
        return on_dates.most_forward(model)

    def allowed(self, usual: float) -> Floats:
        return usual if self.tol is None else lax.stop_gradient(self.tol)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        model = leverage.solved(model, contract.maturity)
        if contract.offers("exercise"):
            price, error, tol = self._exercise(model, contract, market)
            return Valuation(price, error, error <= tol * market.spot)
        usual = _usual_tolerance(model, contract)
        tol, aim = self.allowed(usual), self.allowed(_AIMS.get(usual, usual))
        if terms := contract.vanilla():
            price, error = europeans.value(Contour(), model, terms, contract.maturity, market, aim)
        elif contract.offers("barriers"):
            price, error = path_rows.barrier(model, contract, market, aim)
        elif contract.offers("on_date"):
            row, common = at_no_volatility(on_dates.value), (*declarations(type(contract)), *RATES)
            price, error = on_dates.in_rows(row, model, aim, contract, market, common)
        else:
            price, error = path_rows.reduced_rows(model, contract, market, aim)
        return Valuation(price, error, error <= tol * on_dates.scale_of(contract, market))

    def _exercise(self, model: Model, contract: Contract, market: Market) -> exercisable.Found:
        if contract.schedule() is None:
            return exercisable.american(model, contract, market, self.allowed)
        return exercisable.bermudan(
            model, contract, market, self.allowed(_usual_tolerance(model, contract))
        )


class _OneBoundary(Backward):
    """For Black-Scholes Americans that are known to need no lattice, which is most of the compiling."""

    def _exercise(self, model: Model, contract: Contract, market: Market) -> exercisable.Found:
        return exercisable.with_one_boundary(model, contract, market, self.allowed)


def _usual_tolerance(model: Model, contract: Contract) -> float:
    """For all but Americans. It is looser for a notional, which is about a hundredth of a spot."""
    is_note = contract.notional is not None
    if not model.has_independent_increments or contract.between_dates != "nothing":
        return 1e-4 if is_note else 1e-5
    is_average = isinstance(jax.eval_shape(contract.reduction, 1.0), Arithmetic)
    return 1e-6 if is_note else 1e-7 if is_average else 1e-8
