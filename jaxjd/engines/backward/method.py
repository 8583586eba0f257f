"""The default method for early exercise, and for barriers, lookbacks and averages on dates."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.records import parameter
from jaxjd._core.types import Floats, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward import bermudan, boundary_integral, exercise, path_rows
from jaxjd.engines.backward.forward_path import at_no_volatility
from jaxjd.engines.backward.stepping import Problem
from jaxjd.engines.base import Method, Valuation, exercise_value
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes

_RATES = ("rate", "dividend")


class Backward(Method):
    """Induction through time, on grids that it refines until they meet the tolerance.

    It prices early exercise and barriers under every Lévy model, and under Heston's and Bates's.
    Under a Lévy model it also prices lookbacks and arithmetic averages on dates.

    Args:
        tol: The error allowed, as a share of the spot. The default depends on the model and the
            contract, from 1e-8 to 1e-5: the docs of each contract give it.

    Example:
        >>> put, quick = jd.Bermudan(110, 1.0, dates=10, kind="put"), jd.Backward(tol=1e-5)
        >>> round(float(jd.price(jd.BlackScholes(0.2), put, jd.Market(100, 0.1), quick)), 3)
        10.48
    """

    remedy: ClassVar[str] = "Raise Backward's tol, or use MonteCarlo"
    pads_options: ClassVar[bool] = True

    tol: OptionalNumbers = parameter(Positive, "Tolerance", default=None)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        if not (model.is_levy or model.has_variance_grid):
            return False
        on_dates = contract.schedule() and (
            contract.offers("extremum") or contract.offers("arithmetic")
        )
        watches = contract.barriers() or (model.is_levy and on_dates)
        return bool(contract.exercise() or (watches and market.cash_dividends is None))

    def serves_every_spot(self, contract: Contract) -> bool:
        return not contract.barriers()

    def allowed(self, usual: float) -> Floats:
        return usual if self.tol is None else lax.stop_gradient(self.tol)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if contract.exercise():
            price, error, tol = self._exercise(model, contract, market)
        elif contract.barriers():
            tol = self.allowed(1e-8 if model.is_levy and contract.schedule() else 1e-5)
            price, error = path_rows.barrier(model, contract, market, tol)
        else:
            is_average = contract.offers("arithmetic")
            tol = self.allowed(1e-7 if is_average else 1e-8)
            row = path_rows.average if is_average else path_rows.lookback
            price, error = by_row(
                at_no_volatility(row),
                (model, tol),
                contract,
                market,
                (*contract.timing, *_RATES, *["kind"] * (not is_average)),
                True,
            )
        return Valuation(price, error, error <= tol * market.spot)

    def _exercise(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Array, Array, Floats]:
        terms = contract.exercise()
        assert terms is not None
        european = Contour().value(
            model, European(terms.strike, contract.maturity, terms.kind), market
        )
        any_time, has_cash = contract.schedule() is None, market.cash_dividends is not None
        common = ("kind", *_RATES, *contract.timing, *["strike"] * has_cash)
        floor = european.price
        if any_time:
            floor = _best_of(european.price, exercise_value(contract, market))
        if model.is_levy and not any_time:
            tol = self.allowed(1e-8)
            engine = at_no_volatility(bermudan.value)
            price, error = by_row(engine, (model, tol), contract, market, common, True)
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

        def integrals(model: Model, row: Contract, row_market: Market) -> tuple[Array, Array]:
            terms = row.exercise()
            assert terms is not None and isinstance(model, BlackScholes)
            return boundary_integral.value(model.sigma, terms, row.maturity, row_market)

        def others(
            shared: tuple[Model, Floats], row: Contract, row_market: Market
        ) -> tuple[Array, Array]:
            terms = row.exercise()
            assert terms is not None and isinstance(shared[0], BlackScholes)
            known = boundary_integral.applies(shared[0].sigma, terms.kind, row_market, row.maturity)
            return _premiums(shared, row, row_market, known)

        price, error = by_row(integrals, model, contract, market, ("kind", *_RATES), True)
        premium, rough = by_row(
            others, (model, loose), contract, market, ("kind", "maturity", *_RATES), True
        )
        applies = jnp.isfinite(error)
        return (
            jnp.where(applies, price, european + premium),
            jnp.where(applies, error, rough),
            jnp.where(applies, tol, loose),
        )


def _best_of(european: Array, now: Array) -> Array:
    """Deep in the money at a rate of 0 they tie, and the Greeks are then the European's."""
    gap = lax.stop_gradient(now - european)
    return jnp.where(gap > 1e-13 * now, now, european + jnp.maximum(gap, 0))


def _premiums(
    shared: tuple[Model, Floats], row: Contract, market: Market, known: Array | bool = False
) -> tuple[Array, Array]:
    terms, zeros = row.exercise(), jnp.zeros_like(market.spot)
    assert terms is not None
    problem = Problem(terms, row.maturity, row.schedule(), market)
    engine = at_no_volatility(
        lambda *_: exercise.premiums(shared[0], problem, shared[1]), beyond_european=True
    )
    return lax.cond(
        known | exercise.is_never_early(problem),
        lambda: (zeros, jnp.where(known, jnp.inf, zeros)),
        lambda: engine(shared, row, market),
    )
