"""The default method: a sinh-accelerated contour that adapts its own nodes."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.alerts import (
    FLOAT32_TOLERANCE,
    epsilon,
    in_float32,
    note_precision,
    require_float64,
)
from jaxjd._core.domains import Domain, Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Numeric, parameter
from jaxjd.contracts.vanilla import Contract, Digital, European, Gap
from jaxjd.engines import gap
from jaxjd.engines.base import RowMethod, Valuation
from jaxjd.engines.contour.integrate import Integral, invert
from jaxjd.engines.contour.payoffs import ASSET, CALL, CASH, Payoff
from jaxjd.market.curve import Market
from jaxjd.models.base import Model


class Contour(RowMethod):
    """Integrates along hyperbolas in the complex plane (Boyarchenko and Levendorskiĭ 2019).

    The error is at most `tol` x discount x max(forward, strike). With `relative=True` each option
    gets its own contour through its saddle point, and the error is at most `tol` x price.
    """

    remedy: ClassVar[str] = "Raise Contour's tol or max_nodes"

    tol: Numeric = parameter(Positive, "Tolerance", default=1e-10)
    relative: bool = static(False)
    max_nodes: Numeric = parameter(
        Domain(1, 1e8, closed=True), "Most nodes on a contour", default=16384
    )

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        if isinstance(contract, Gap):
            return gap.has_formula(model, market)
        return isinstance(contract, European | Digital)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if isinstance(contract, Gap):
            return gap.value(self, model, contract, market)
        return super().value(model, contract, market)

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
        """The payoff's integral at one maturity."""
        return invert(model, maturity, k, sign, self.target, self.max_nodes, payoff, self.relative)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        value, error = self.integrate(model, maturity, k, kind, CALL)
        return value, error

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        value, error = self.integrate(model, maturity, k, kind, CASH if pays == "cash" else ASSET)
        return kind * value, error
