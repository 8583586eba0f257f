"""What a method provides, and the checks that all methods share."""

import abc
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.alerts import require_float64
from jaxjd._core.records import Limit, Record, broadcast_shape
from jaxjd._numerics.elementwise import MOST_FORWARD
from jaxjd.contracts.base import Contract
from jaxjd.contracts.terms import Vanilla
from jaxjd.engines.batch import Batch, Blocks, Route, Workers
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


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

    def takes_differences(self, model: Model, contract: Contract) -> bool:
        """Whether its first derivatives are differences of prices."""
        return False

    def most_forward(self, model: Model) -> int:
        """In up to so many numbers, forward mode gives one price's slopes sooner, with its compiling."""
        return MOST_FORWARD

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
