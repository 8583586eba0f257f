"""What all the methods for European payoffs share: rows of strikes, and the verdict on their errors."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.alerts import epsilon
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise, grouping
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.base import Method, terms_of, within_bounds
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation

_ROUNDING = 45  # In epsilons of the larger of forward and strike: 1e-14 in float64.
_SOLVER_CHECKS = np.geomspace(0.3, 100, 8)  # Frequencies, times the standard deviation of X.
_TYPICAL_VARIANCE = 0.04  # Per year: a volatility of 20%.


class RowMethod(Method):
    """A method that prices all the strikes of one maturity together."""

    whole_rows: ClassVar[bool] = False
    """Whether a row costs the same for any number of strikes, so that it should not be split."""

    if TYPE_CHECKING:

        @property
        def tol(self) -> Array: ...

    @abc.abstractmethod
    def row(
        self,
        model: Model,
        maturity: Float[Array, ""],
        k: Float[Array, " strikes"],
        kind: Float[Array, " strikes"],
    ) -> tuple[Float[Array, " strikes"], Float[Array, " strikes"]]:
        """Undiscounted prices and errors for a forward of 1, at log strikes `k`."""

    @abc.abstractmethod
    def tolerance(self, value: Array, scale: Array) -> Array:
        """The error allowed in `value`, when the larger of forward and strike is `scale`."""

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return pays(contract) == "difference"

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        terms = terms_of(contract)
        forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
        k, kind = jnp.log(terms.strike / forward), lax.stop_gradient(terms.kind)
        found = self.per_unit(terms.pays, model, contract.maturity, k, kind)
        unit = discount if terms.pays == "cash" else discount * forward
        return Valuation(unit * found.price, lax.stop_gradient(unit) * found.error, found.ok)

    def per_unit(
        self, pays: str, model: Model, maturity: Array, k: Array, kind: Array
    ) -> Valuation:
        """The undiscounted valuation for a forward of 1. The last three arguments broadcast."""

        def rows(shared: tuple[RowMethod, Model], local: tuple[Array, ...]) -> tuple[Array, Array]:
            (method, model), (maturity, *strikes) = shared, local
            return grouping.by_key(
                lambda t, x: method.row_paying(pays, model, t, *x),
                maturity,
                strikes,
                128 * method.whole_rows,
                merge=False,
            )

        value, error = elementwise.call(
            rows,
            (self, model),
            (maturity, k, kind),
            self.batch_rule(model, pays),
            in_turn=bool(model.precision),
        )
        if model.precision and not self.counts_solver_error and pays != "density":
            error += _solver_error(pays, *lax.stop_gradient((model, maturity, k)))
        return self.judged(pays, model, maturity, k, kind, value, error)

    def row_paying(
        self, pays: str, model: Model, maturity: Array, k: Array, kind: Array
    ) -> tuple[Array, Array]:
        """`row`, or `digital_row` for anything but a call's or a put's payoff."""
        if pays == "difference":
            return self.row(model, maturity, k, kind)
        return self.digital_row(model, maturity, k, kind, pays)

    def judged(
        self,
        pays: str,
        model: Model,
        maturity: Array,
        k: Array,
        kind: Array,
        value: Array,
        error: Array,
    ) -> Valuation:
        """Values for a forward of 1, held within their bounds, with the verdict on their errors."""
        if pays == "difference":
            strike = jnp.exp(lax.stop_gradient(k))
            lower, scale = jnp.maximum(kind * (1 - strike), 0), jnp.maximum(1, strike)
            # A time value that is all noise would give a plausible but wrong implied volatility.
            is_noise = value - lower < jnp.minimum(error, _ROUNDING * epsilon() * scale)
            upper = jnp.where(is_noise, lower, jnp.where(kind > 0, 1, strike))
            value, error = within_bounds(value, error, lower, upper)
        elif pays == "density":
            value, error = within_bounds(value, error, 0.0, jnp.inf)
            # A density is about one over the spread, where it is not peaked higher still.
            scale = jnp.maximum(value, 100 / jnp.minimum(deviation(model, maturity), 1))
        else:
            (value, error), scale = within_bounds(value, error, 0.0, 1.0), jnp.ones(())
        return Valuation(value, error, error <= self.tolerance(value, scale))

    def batch_rule(self, model: Model, pays: str) -> Callable[..., Any] | None:
        """A way to share work among scenarios under `vmap`, as `elementwise.call` takes it."""
        return None

    def together(self, model: Model, pays: str) -> Callable[..., Any] | None:
        """The released name of `batch_rule`."""
        return self.batch_rule(model, pays)

    def shares_scenarios(self, model: Model, contract: Contract) -> bool:
        terms = contract.vanilla()
        return terms is not None and self.batch_rule(model, terms.pays) is not None

    @property
    def counts_solver_error(self) -> bool:
        """Whether its rows' errors include that of a model's own solver."""
        return False

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        """Like `row`, for the methods that support `Digital`."""
        raise NotImplementedError


def _solver_error(pays: str, model: Model, maturity: Array, k: Array) -> Array:
    """Lewis's integral of the change in M that a coarser solver makes."""

    def integral(maturity: Array, zeros: Array) -> Array:
        u = _SOLVER_CHECKS / deviation(model, maturity)
        fine, coarse = (
            cx.exp(f(0.5 + 1j * u, maturity)) for f in (model.log_mgf, model.rougher_log_mgf)
        )
        log_step = np.log(_SOLVER_CHECKS[1] / _SOLVER_CHECKS[0])
        return zeros + jnp.sum(abs(fine - coarse) * u / (u**2 + 0.25)) * log_step / np.pi

    error = grouping.by_key(integral, maturity, jnp.zeros(jnp.shape(maturity)), 128)
    if pays == "difference":
        return error * jnp.exp(k / 2)
    # A digital is a slope in the strike, so its error is larger by about the frequency.
    return error * 3 / jnp.sqrt(_TYPICAL_VARIANCE * maturity)
