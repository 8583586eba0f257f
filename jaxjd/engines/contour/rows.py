"""The settings of `Contour`, and its prices under any transformation."""

import functools
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import (
    FLOAT32_TOLERANCE,
    epsilon,
    in_float32,
    note_precision,
    require_float64,
)
from jaxjd._core.domains import Domain, Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd.contracts.base import Contract
from jaxjd.engines import gap
from jaxjd.engines.contour import stages
from jaxjd.engines.contour.nodes import Row
from jaxjd.engines.contour.own_transform import expected_payoffs
from jaxjd.engines.contour.payoffs import PAYOFFS, Payoff
from jaxjd.engines.contour.stages import Integral
from jaxjd.engines.results import Valuation
from jaxjd.engines.row_method import RowMethod
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_USUAL_TOL = 1e-10


class ContourRows(RowMethod):
    """All of `Contour` that the drivers need. That class adds the hooks which call them."""

    remedy: ClassVar[str] = "Raise Contour's tol or max_nodes"

    tol: Numbers = parameter(Positive, "Tolerance", default=_USUAL_TOL)
    relative: bool = static(False)
    max_nodes: Numbers = parameter(
        Domain(1, 1e8, closed=True), "Most nodes on a contour", default=16384
    )

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return bool(
            contract.vanilla() or contract.has_transform or gap.has_formula(contract, model, market)
        )

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if contract.vanilla():
            return super().value(model, contract, market)
        if gap.has_formula(contract, model, market.without_cash):
            return gap.value(self, model, contract, market)
        value, error = by_row(
            lambda shared, row, market: expected_payoffs(shared[0], row, market, shared[1]),
            (model, lax.stop_gradient(self.max_nodes)),
            contract,
            market,
            ["maturity"],
        )
        forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
        sizes = [abs(contract.payoff(factor * forward)) for factor in (0.5, 1.0, 2.0)]
        ok = error <= self.tolerance(abs(value), functools.reduce(jnp.maximum, sizes, abs(value)))
        return Valuation(discount * value, lax.stop_gradient(discount) * error, ok)

    @property
    def prices_by_maturity(self) -> bool:
        return not self.relative

    def suited_to(self, model: Model) -> Self:
        if not model.precision:
            return self
        return self.unchecked_replace(
            tol=jnp.where(self.tol == _USUAL_TOL, model.precision, self.tol)
        )

    @property
    def counts_solver_error(self) -> bool:
        return not self.relative

    def can_share(self, model: Model) -> bool:
        """Whether scenarios may share contours."""
        return model.regular and not model.precision and not self.relative and not in_float32()

    def check_precision(self) -> None:
        if self.relative:
            require_float64("Contour(relative=True)")
        note_precision()

    def tolerance(self, value: Array, scale: Array) -> Array:
        tol = jnp.maximum(self.tol, FLOAT32_TOLERANCE) if in_float32() else self.tol
        return tol * (value if self.relative else scale)

    @property
    def target(self) -> Array:
        """The error aimed at, well inside the tolerance."""
        return jnp.clip(self.tol / 10, 4 * epsilon(), 1e-3)

    def integrate(
        self, model: Model, maturity: Array, k: Array, sign: Array, payoff: Payoff
    ) -> Integral:
        """The payoff's integral at one maturity, along hyperbolas."""
        row = Row(model, maturity, k, sign, payoff, self.target, self.max_nodes)
        return stages.invert_on_hyperbolas(row, self.relative)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        return self._row(PAYOFFS["difference"], model, maturity, k, kind)

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        return self._row(PAYOFFS[pays], model, maturity, k, kind)

    def _row(
        self, payoff: Payoff, model: Model, maturity: Array, k: Array, kind: Array
    ) -> tuple[Array, Array]:
        if self.relative:
            value, error = self.integrate(model, maturity, k, kind, payoff)
        else:
            row = Row(model, maturity, k, kind, payoff, self.target, self.max_nodes)
            value, error = stages.invert(row)
        return payoff.orientation(kind) * value, error
