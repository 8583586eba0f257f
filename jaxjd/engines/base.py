"""What a method provides, and the part that all methods for European payoffs share."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import require_float64
from jaxjd._core.pytree import Pytree
from jaxjd._core.records import Limit, Numeric, Record
from jaxjd._numerics import elementwise, grouping
from jaxjd.contracts.vanilla import Contract, Digital, European
from jaxjd.market.curve import Market
from jaxjd.models.base import Model


class Valuation(Pytree):
    """Prices, an estimate of each one's error in price units, and whether it met the tolerance."""

    price: Array
    error: Array
    ok: Array


class Method(Record):
    """The base of every method."""

    remedy: ClassVar[str] = "Use the default method, or a finer grid"
    """What to try when the tolerance is missed."""

    @abc.abstractmethod
    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        """Whether it can price this, judged from types alone."""

    @abc.abstractmethod
    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        """The valuation of valid input with a positive maturity."""

    def check_precision(self) -> None:
        """Raises if it cannot work in JAX's current precision."""
        require_float64(type(self).__name__)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        """Conditions that it puts on its input."""
        return iter(())


class RowMethod(Method):
    """A method that prices all the strikes of one maturity together."""

    whole_rows: ClassVar[bool] = False
    """Whether a row costs the same for any number of strikes, so that it should not be split."""

    if TYPE_CHECKING:

        @property
        def tol(self) -> Numeric: ...

    @abc.abstractmethod
    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        """Undiscounted prices and errors for a forward of 1, at log strikes `k`."""

    @abc.abstractmethod
    def tolerance(self, value: Array, scale: Array) -> Array:
        """The error allowed in `value`, when the larger of forward and strike is `scale`."""

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return isinstance(contract, European)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        assert isinstance(contract, European | Digital)
        forward, discount = market.forward(contract.maturity), market.discount(contract.maturity)
        k, kind = jnp.log(contract.strike / forward), lax.stop_gradient(contract.kind)
        pays = contract.pays if isinstance(contract, Digital) else None

        def rows(shared: tuple[RowMethod, Model], local: tuple[Array, ...]) -> tuple[Array, Array]:
            (method, model), (maturity, *strikes) = shared, local
            row = method.digital_row if pays else method.row
            extra = (pays,) if pays else ()
            return grouping.by_key(
                lambda t, x: row(model, t, *x, *extra), maturity, strikes, method.whole_rows
            )

        value, error = elementwise.call(rows, (self, model), (contract.maturity, k, kind))
        strike = lax.stop_gradient(contract.strike / forward)
        lower: Numeric
        upper: Numeric
        if pays:
            lower, upper, scale = 0.0, 1.0, jnp.ones_like(strike)
        else:
            lower, upper = jnp.maximum(kind * (1 - strike), 0), jnp.where(kind > 0, 1, strike)
            scale = jnp.maximum(1, strike)
        value, error = within_bounds(value, error, lower, upper)
        unit = discount if pays == "cash" else discount * forward
        ok = error <= self.tolerance(value, scale)
        return Valuation(unit * value, lax.stop_gradient(unit) * error, ok)

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        """Like `row`, for the methods that support `Digital`."""
        raise NotImplementedError


def log_moneyness(contract: European, market: Market) -> Array:
    return jnp.log(contract.strike / market.forward(contract.maturity))


def inside_strip(name: str, setting: Array, line: Array, model: Model, contract: Contract) -> Limit:
    """The condition that the line Re s = `line`, which `setting` asks for, is inside the strip."""
    lower, upper = model.strip(contract.maturity)
    return Limit(
        (lower < line) & (line < upper),
        f"{name} = {{:g}} needs the moment of order {{:g}}, outside the model's strip"
        f" ({{:.4g}}, {{:.4g}}). Leave it out, or move it inside",
        (setting, line, lower, upper),
    )


def within_bounds(
    value: Array, error: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array]:
    """Moves a value onto the no-arbitrage bound that it crossed, which can only bring it closer.

    The move counts as error, so a large one is flagged. Derivatives are left as they were.
    """
    plain = lax.stop_gradient(value)
    bounded = lax.stop_gradient(jnp.clip(plain, lower, upper))
    error = jnp.maximum(error, abs(bounded - plain))
    return bounded + (value - plain), jnp.where(jnp.isnan(error), jnp.inf, error)
