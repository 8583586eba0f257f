"""The default method for early exercise, for barriers, and for any contract on dates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.records import declarations, parameter
from jaxjd._core.types import Floats, OptionalNumbers
from jaxjd.contracts.barrier import as_corridor
from jaxjd.contracts.base import Contract
from jaxjd.contracts.terms import Arithmetic
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward import boundary_integral, exercise, forward_path, on_dates, path_rows
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.backward.stepping import Problem
from jaxjd.engines.base import Method, Valuation, exercise_value
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.rows import RATES, by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes

# A note's grids are refined past its tolerance, where a finer one costs little for the margin it gives.
_AIMS = {1e-6: 1e-7, 1e-4: 4e-5}


class Backward(Method):
    """Induction through time, on grids that it refines until they meet the tolerance.

    It prices any contract with an `on_date`, and barriers, under a model with independent increments
    or with one square-root variance. Under the former it also prices lookbacks, arithmetic averages
    and cliquets on dates. It prices Americans under every Lévy model, and under Heston's and Bates's.

    Args:
        tol: The error allowed, as a share of the spot, or of a note's notional. The default depends on
            the model and the contract, from 1e-8 to 1e-4: the docs of each contract give it.

    Example:
        >>> put, quick = jd.Bermudan(110, 1.0, dates=10, kind="put"), jd.Backward(tol=1e-5)
        >>> round(float(jd.price(jd.BlackScholes(0.2), put, jd.Market(100, 0.1), quick)), 3)
        10.48
    """

    remedy: ClassVar[str] = "Raise Backward's tol, or use MonteCarlo"
    pads_options: ClassVar[bool] = True

    tol: OptionalNumbers = parameter(Positive, "Tolerance", default=None)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        is_independent, has_dates = model.has_independent_increments, bool(contract.schedule())
        has_no_cash = market.cash_dividends is None
        if contract.offers("on_date") or (contract.offers("barriers") and has_dates):
            return is_independent or model.has_variance_grid
        if contract.offers("barriers"):
            return (model.is_levy or model.has_variance_grid) and has_no_cash
        if contract.offers("exercise"):
            return model.is_levy or (model.has_variance_grid and not model.changes_with_time)
        return contract.offers("reduction") and has_dates and is_independent and has_no_cash

    def specialised(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Contract, Method]:
        if type(self) is not Backward:
            return contract, self
        if contract.offers("barriers") and not model.has_independent_increments:
            return as_corridor(contract), self
        if contract.schedule() is None and _has_one_boundary(model, contract, market):
            return contract, _OneBoundary(self.tol)
        return contract, self

    def serves_every_spot(self, contract: Contract) -> bool:
        if contract.offers("barriers"):
            return path_rows.is_one_option(contract) and bool(contract.schedule())
        return True

    def allowed(self, usual: float) -> Floats:
        return usual if self.tol is None else lax.stop_gradient(self.tol)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if contract.offers("exercise"):
            price, error, tol = self._exercise(model, contract, market)
            return Valuation(price, error, error <= tol * market.spot)
        usual = _usual_tolerance(model, contract)
        tol, aim = self.allowed(usual), self.allowed(_AIMS.get(usual, usual))
        if contract.offers("barriers"):
            price, error = path_rows.barrier(model, contract, market, aim)
        elif contract.offers("on_date"):
            row, common = at_no_volatility(on_dates.value), (*declarations(type(contract)), *RATES)
            price, error = by_row(row, (model, aim), contract, market, common, True)
        else:
            price, error = path_rows.reduced_rows(model, contract, market, aim)
        return Valuation(price, error, error <= tol * on_dates.scale_of(contract, market))

    def _exercise(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Array, Array, Floats]:
        terms = contract.exercise()
        assert terms is not None
        european = Contour().value(
            model, European(terms.strike, contract.maturity, terms.kind), market
        )
        any_time, has_cash = contract.schedule() is None, market.cash_dividends is not None
        common = ("kind", *RATES, *contract.timing, *["strike"] * has_cash)
        floor = european.price
        if any_time:
            floor = _best_of(european.price, exercise_value(contract, market))
        if not any_time:
            tol = self.allowed(_usual_tolerance(model, contract))
            price, error = by_row(_bermudans, (model, tol), contract, market, common, True)
            price += 0 if model.has_independent_increments else european.price
        elif model.is_brownian and market.is_flat:
            price, error, tol = self._black_scholes(model, contract, market, european.price)
        else:
            tol = self.allowed(5e-6 if model.is_levy else 1e-5)
            aim = self.allowed(1e-7) if model.is_brownian and not has_cash else tol
            premium, error = by_row(_premiums, (model, aim), contract, market, common, True)
            price = european.price + premium
        return jnp.where(price > floor, price, floor), error + european.error, tol

    def _black_scholes(
        self, model: Model, contract: Contract, market: Market, european: Array
    ) -> tuple[Array, Array, Floats]:
        """By the boundary's equation, and where that has no single boundary, by steps."""
        tol, loose = self.allowed(1e-7), self.allowed(5e-6)

        def others(
            shared: tuple[Model, Floats], row: Contract, row_market: Market
        ) -> tuple[Array, Array]:
            terms = row.exercise()
            assert terms is not None
            known = boundary_integral.applies(
                _volatility(shared[0]), terms.kind, row_market, row.maturity
            )
            return _premiums(shared, row, row_market, known)

        price, error = _by_boundary(model, contract, market)
        premium, rough = by_row(
            others, (model, loose), contract, market, ("kind", "maturity", *RATES), True
        )
        applies = jnp.isfinite(error)
        return (
            jnp.where(applies, price, european + premium),
            jnp.where(applies, error, rough),
            jnp.where(applies, tol, loose),
        )


class _OneBoundary(Backward):
    """For Black-Scholes Americans that are known to need no lattice, which is most of the compiling."""

    def _exercise(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Array, Array, Floats]:
        terms = contract.exercise()
        assert terms is not None
        european = ClosedForm().value(
            model, European(terms.strike, contract.maturity, terms.kind), market
        )
        floor = _best_of(european.price, exercise_value(contract, market))
        price, error = _by_boundary(model, contract, market)
        is_early = jnp.isfinite(error)
        price = jnp.where(is_early & (price > floor), price, floor)
        return price, jnp.where(is_early, error, 0) + european.error, self.allowed(1e-7)


def _has_one_boundary(model: Model, contract: Contract, market: Market) -> bool:
    """Whether each of these concrete options has one, or is never exercised early."""
    terms = contract.exercise()
    if not (terms and market.is_flat and isinstance(model, BlackScholes) and model.keeps_law):
        return False
    sigma, kind, rate, dividend = map(np.asarray, (model.sigma, terms.kind, *market.flat_rates))
    earned, lost = np.where(kind > 0, dividend, rate), np.where(kind > 0, rate, dividend)
    return bool(np.all((sigma > boundary_integral.LEAST_SIGMA) & ((earned >= 0) | (lost >= 0))))


def _by_boundary(model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
    def integrals(model: Model, row: Contract, row_market: Market) -> tuple[Array, Array]:
        terms = row.exercise()
        assert terms is not None
        return boundary_integral.value(_volatility(model), terms, row.maturity, row_market)

    return by_row(integrals, model, contract, market, ("kind", *RATES), True)


def _usual_tolerance(model: Model, contract: Contract) -> float:
    """For all but Americans. It is looser for a notional, which is about a hundredth of a spot."""
    is_note = contract.notional is not None
    if not model.has_independent_increments or contract.between_dates != "nothing":
        return 1e-4 if is_note else 1e-5
    is_average = isinstance(jax.eval_shape(contract.reduction, 1.0), Arithmetic)
    return 1e-6 if is_note else 1e-7 if is_average else 1e-8


def _volatility(model: Model) -> Array:
    """Of a Brownian model."""
    variance = -8 * model.log_mgf(0.5, 1.0).real
    return (variance > 0) * jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _best_of(european: Array, now: Array) -> Array:
    """Deep in the money at a rate of 0 they tie, and the Greeks are then the European's."""
    gap = lax.stop_gradient(now - european)
    return jnp.where(gap > 1e-13 * now, now, european + jnp.maximum(gap, 0))


def _bermudans(shared: tuple[Model, Floats], row: Contract, market: Market) -> tuple[Array, Array]:
    """Where waiting always pays it gives -1, so that the European stands."""
    zeros = jnp.zeros_like(market.spot)
    return lax.cond(
        exercise.is_never_early(_problem(row, market)),
        lambda: (zeros - 1, zeros),
        lambda: at_no_volatility(on_dates.bermudans)(shared, row, market),
    )


def _premiums(
    shared: tuple[Model, Floats], row: Contract, market: Market, known: Array | bool = False
) -> tuple[Array, Array]:
    problem, zeros = _problem(row, market), jnp.zeros_like(market.spot)
    engine = at_no_volatility(
        lambda *_: exercise.premiums(shared[0], problem, shared[1]), forward_path.european
    )
    return lax.cond(
        known | exercise.is_never_early(problem),
        lambda: (zeros, jnp.where(known, jnp.inf, zeros)),
        lambda: engine(shared, row, market),
    )


def _problem(row: Contract, market: Market) -> Problem:
    terms = row.exercise()
    assert terms is not None
    return Problem(terms, row.maturity, row.schedule(), market)
