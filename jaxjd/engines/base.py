"""What a method provides, and the part that all methods for European payoffs share."""

import abc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.alerts import epsilon, require_float64
from jaxjd._core.records import Limit, Record, broadcast_shape
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise, grouping
from jaxjd.contracts.base import Contract
from jaxjd.contracts.terms import Vanilla
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.batch import Batch, Blocks, Route, Workers
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation

_ROUNDING = 45  # In epsilons of the larger of forward and strike: 1e-14 in float64.
_SOLVER_CHECKS = np.geomspace(0.3, 100, 8)  # Frequencies, times the standard deviation of X.
_TYPICAL_VARIANCE = 0.04  # Per year: a volatility of 20%.


class Method(Record):
    """The base of every method. A subclass declares its settings, and gives `supports` and `value`.

    `price` adds the checks on input, the payoff at maturity 0 and the warnings.

    Example:
        >>> class Intrinsic(jd.Method):
        ...     def supports(self, model, contract, market):
        ...         return contract.vanilla() is not None
        ...     def value(self, model, contract, market):
        ...         time = contract.maturity
        ...         price = market.discount(time) * contract.payoff(market.forward(time))
        ...         return jd.Valuation(price, error=0 * price, ok=price >= 0)
        >>> print(jd.price(jd.BlackScholes(0.0), jd.European(90, 1.0), jd.Market(100), Intrinsic()))
        10.0
    """

    remedy: ClassVar[str] = "Use the default method, or a finer grid"
    """What to try when the tolerance is missed."""
    needs_transform: ClassVar[bool] = True
    """Whether it reads the model's `log_mgf`."""
    pads_options: ClassVar[bool] = False
    """Whether spare copies of an option cost it far less than a program for each new shape."""
    replicates: ClassVar[int] = 0
    """For a method that samples, how many independent estimates its `own_greeks` come as."""

    @abc.abstractmethod
    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        """Whether it can price this, judged from types alone."""

    @abc.abstractmethod
    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        """The valuation of valid input with a positive maturity."""

    @property
    def prices_by_maturity(self) -> bool:
        """Whether vanillas may be regrouped into short rows, at little cost and with no other effect."""
        return False

    def can_price(self, model: Model, contract: Contract, market: Market) -> bool:
        return (model.has_transform or not self.needs_transform) and self.supports(
            model, contract, market
        )

    def suited_to(self, model: Model) -> Self:
        """The method with any default that depends on the model filled in."""
        return self

    def specialised(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Contract, "Method"]:
        """For concrete input: the same problem, in a form that compiles less or shares a program."""
        return contract, self

    def serves_every_spot(self, contract: Contract) -> bool:
        """Whether many spots cost it little more than one."""
        return False

    def caveat(self, contract: Contract) -> str | None:
        """A warning about a fault that its error estimate leaves out."""
        return None

    def check_precision(self) -> None:
        """Raises if it cannot work in JAX's current precision."""
        require_float64(type(self).__name__)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        """Conditions that it puts on its input."""
        return iter(())

    def in_full(self, contract: Contract) -> "Method":
        """The method to use where it can be chosen. A quick rule names the one that it stands for."""
        return self

    def for_either_kind(self) -> Self:
        """The method for a fit, which may price a call where the quote is a put."""
        return self

    # A method may know better than autodiff and `vmap`. Each `own_` hook gives None where it does not.

    def own_valuation(self, model: Model, contract: Contract, market: Market) -> Valuation | None:
        """The valuation of input that has not been checked, in place of one compiled `value`."""
        return None

    def own_greeks(
        self, model: Model, contract: Contract, market: Market, parameters: bool
    ) -> Differentiated | None:
        """Each option's Greeks, with those in the model's numbers if `parameters`.

        Each has the options' axes, then any of a vector parameter, then one for any `replicates`.
        """
        return None

    def own_variance_slopes(
        self, model: Model, contract: Contract, market: Market, known: Greeks | None
    ) -> InVariance | None:
        """What vega, vanna, volga and charm come from. Any `replicates` are their first axis.

        Without the `known` Greeks of these options, charm is not needed.
        """
        return None

    def has_cheap_parameters(self, contract: Contract, market: Market) -> bool:
        """Whether the slope in one more of the model's numbers costs it far less than a price."""
        return False

    def own_scenarios(
        self,
        batch: Batch,
        contract: Contract,
        quantity: Float[Array, "..."] | None,
        workers: Workers,
    ) -> Blocks | None:
        """Outside transformations: each scenario's prices, or their sum in `quantity`, in any order."""
        return None

    def own_route(
        self, batch: Batch, contract: Contract, quantity: Float[Array, "..."] | None
    ) -> Route | None:
        """A kernel for a block of scenarios, which works under transformations too."""
        return None

    def shares_scenarios(self, model: Model, contract: Contract) -> bool:
        """Whether scenarios share work under `vmap`, so that a block should hold many."""
        return False

    def work(self, model: Model, contract: Contract, market: Market) -> float:
        """That of one price, where 1 is the most to do before Python can see an interrupt."""
        return 0.0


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


def terms_of(contract: Contract) -> Vanilla:
    """The terms of a contract that is known to be vanilla."""
    terms = contract.vanilla()
    assert terms is not None
    return terms


def exercise_value(contract: Contract, market: Market) -> Array:
    """What exercise pays now: before a cash dividend that is due now, or just after it."""
    before = contract.payoff(market.spot)
    if market.cash_dividends is None:
        return before
    after = contract.payoff(market.spot - market.escrow(0.0, 0.0))
    return jnp.where(after > before, after, before)


def log_moneyness(terms: Vanilla, contract: Contract, market: Market) -> Array:
    return jnp.log(terms.strike / market.forward(contract.maturity))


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


def require_valid(contract: Contract, market: Market) -> None:
    """Raises for a concrete value that breaks a rule. Tree operations skip a record's own checks."""
    contract.check()
    market.check()
    for limit in market.limits(contract.maturity):
        limit.require("Market")
    for limit in contract.limits(market.spot):
        limit.require(type(contract).__name__)


def result_shape(contract: Contract, market: Market) -> tuple[int, ...]:
    """The shape that the fields of both broadcast to."""
    fields = (*contract.numbers(), *market.numbers())
    return broadcast_shape(
        "the contract and market", {name: x.shape for name, x, spec in fields if not spec.vector}
    )
