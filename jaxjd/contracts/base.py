"""What a contract says of itself. Engines ask for these descriptions, and never for a class."""

import abc
import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.pytree import depth, forget_inherited, is_own_class, namespace
from jaxjd._core.records import Limit, Record, Rule, declarations
from jaxjd._core.types import Floats
from jaxjd._numerics import elementwise
from jaxjd.contracts.fields import complete_dates, date_rules
from jaxjd.contracts.observations import Date, Memory, Step, Values
from jaxjd.contracts.one_path import value_along
from jaxjd.contracts.retired import RETIRED
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import (
    Barriers,
    BlackTerms,
    Gaps,
    IndexTerms,
    LogLinear,
    RealisedVariance,
    Reduction,
    Vanilla,
)
from jaxjd.models.base import Model
from jaxjd.models.steps import State

# A subclass that redefines any of the first pays something new, and its parent's second are void.
_PAYOFF = (
    "payoff",
    "on_date",
    "remember",
    "settle",
    "path_payoff",
    "is_reached",
    "record",
    "european",
    "settle_on_state",
)
_DESCRIPTIONS = (
    "vanilla",
    "log_transform",
    "continuous_in",
    "on_date",
    "exercise",
    "barriers",
    "jump_terms",
    "reduction",
    "log_linear",
    "on_variance",
    "index",
    "black_terms",
)


class Contract(Record):
    """The base of every contract. A subclass declares its fields, with a `maturity`, and `payoff`.

    That is enough for `MonteCarlo`. With `log_transform` and `transform_strip`, the default method
    prices it under every model. One with a field `dates` gives `on_date` in place of `payoff`, for
    both `Backward` and `MonteCarlo`. One that depends on the path in any other way gives
    `first_memory`, `remember` and `settle`, for `MonteCarlo` alone.

    Example:
        >>> class Straddle(jd.Contract):
        ...     strike: float = jd.parameter(jd.Positive)
        ...     maturity: float = jd.parameter(jd.NonNegative)
        ...     def payoff(self, spot):
        ...         return abs(spot - self.strike)
        >>> float(Straddle(100, 1).payoff(90))
        10.0
    """

    continuous_in: ClassVar[tuple[str, ...]] = ()
    """The fields in which the payoff has no jump, with "path" for the prices that it sees. With
    that, Monte Carlo differentiates along the paths."""
    notional: ClassVar[float | None] = None
    """The size of its payments, of which tolerances are a share. None stands for the spot."""
    timing: ClassVar[tuple[str, ...]] = ("maturity",)
    """The fields that set its dates."""

    if TYPE_CHECKING:

        @property
        def maturity(self) -> Array: ...

    else:

        def __getattr__(self, name: str) -> object:
            if name in RETIRED:
                return RETIRED[name](self)
            return object.__getattribute__(self, name)  # It raises the usual error.

    def __init_subclass__(cls) -> None:
        own = cls.__dict__
        if "dates" in inspect.get_annotations(cls):
            if not is_own_class(cls) and cls.schedule is Contract.schedule:
                complete_dates(cls)
            cls.timing = tuple(dict.fromkeys((*cls.timing, "elapsed", "unmoved")))
        if "on_date" in own and "payoff" not in own:
            cls.payoff = Contract._payoff_on_dates  # type: ignore[method-assign]
        super().__init_subclass__()
        forget_inherited(cls, Contract, _PAYOFF, _DESCRIPTIONS)

    def check_shapes(self) -> None:
        super().check_shapes()
        name, dates, past = type(self).__name__, self._dates, self.__dict__.get("past")
        if dates is not None and (dates.ndim > 1 or not (dates.size or self._may_lack_dates)):
            raise ValueError(
                f"{name}.dates has shape {dates.shape}, but it must be a whole number or one list"
                " of times"
            )
        if past is not None and is_own_class(type(self)) and past.ndim != 1:
            raise ValueError(f"{name}.past has shape {past.shape}, but it must be a list of prices")

    def _all_rules(self) -> Iterator[Rule]:
        yield from self.rules()
        if self._dates is not None:
            yield from date_rules(self._dates, self.maturity, self.__dict__["elapsed"])

    # What a subclass gives, to say what it pays.

    @abc.abstractmethod
    def payoff(self, spot: Array) -> Array:
        """What it pays at maturity, when the price has gone straight to `spot`."""

    def on_date(self, date: Date, held: Values) -> Values:
        """Its value just before a date, from its value just after. The maturity comes first.

        Args:
            date: The prices on that date, and the ways to compare and to choose.
            held: What this method gave for the next date, as it is worth on this one. At the
                maturity it is 0.

        Returns:
            The value at each price, with whatever is paid on the date. A contract with states gives
            a tuple of them, with today's first, and `held` is then such a tuple too.
        """
        raise NotImplementedError

    def log_transform(self, s: Array) -> Array:
        """The log of ∫ payoff(S) S^(-s-1) dS, on any branch, and continued off its strip."""
        raise NotImplementedError

    def transform_strip(self) -> tuple[Floats, Floats]:
        """The ends of the interval of real s in which that integral is finite."""
        raise NotImplementedError(f"{type(self).__name__} needs a transform_strip too")

    @property
    def is_exercisable(self) -> bool:
        """Whether its `payoff` may be taken early: on its dates, or at any time if it has none."""
        return False

    def first_memory(self, spot: Array) -> Memory:
        """What it remembers of a path today, as a tuple of arrays."""
        return ()

    def remember(self, memory: Memory, step: Step) -> Memory:
        """What it remembers after one more `Step`, as a tuple of the same length."""
        return memory

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        """Today's value of all that it paid on a path, which ended at the price `final`.

        `discount` is today's value of 1 paid at maturity.
        """
        return discount * self.payoff(final)

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        """What it watches between its dates, or all along if it has none."""
        remembers = type(self).remember is not Contract.remember
        return "path" if remembers and self.schedule() is None else "nothing"

    # How it changes as time passes and the price moves.

    def aged(self, years: Floats) -> Self:
        """The contract `years` later, before anything is due. Theta is its derivative."""
        counted = {"elapsed", "unmoved"} & self.__dict__.keys() if self._has_dates_field else ()
        since = {name: getattr(self, name) + years for name in counted}
        return self.unchecked_replace(maturity=self.maturity - years, **since)

    def later(self, years: Floats) -> Self:
        """The contract `years` later, or at its maturity if that comes first."""
        return self.aged(namespace((self.maturity, years)).minimum(years, self.maturity))

    def at_spot(self, spot: Array) -> Self:
        """The contract once the underlying has traded at `spot`."""
        return self

    @property
    def unrecorded(self) -> str | None:
        """The field that records the path so far, if it was left out and is taken from the spot."""
        return None

    # What only engines ask. First come the descriptions, each of which lets one engine price it.

    def offers(self, description: str) -> bool:
        """Whether the method of that name gives terms, without the work of calling it."""
        return getattr(type(self), description) is not getattr(Contract, description)

    def vanilla(self) -> Vanilla | None:
        """Its terms, if it is a call, a put or a digital."""
        return None

    def exercise(self) -> Vanilla | None:
        """Its terms, if it is a call or a put with early exercise."""
        return None

    def barriers(self) -> Barriers | None:
        """Its terms, if it is an option with barriers."""
        return None

    def jump_terms(self, spot: Array) -> Barriers | Gaps | None:
        """Where what it remembers of a path jumps, for derivatives along the paths."""
        return self.at_spot(spot).barriers()

    def reduction(self, spot: Array) -> Reduction | None:
        """Its terms, if it pays on an extreme, an arithmetic average or a sum of clipped returns."""
        return None

    def log_linear(self, spot: Array) -> LogLinear | None:
        """Its terms, if it pays on a weighted sum of log returns."""
        return None

    def on_variance(self) -> RealisedVariance | None:
        """Its terms, if it pays on the sum of squared log returns."""
        return None

    def index(self) -> IndexTerms | None:
        """Its terms, if it pays on the volatility index."""
        return None

    def black_terms(self) -> BlackTerms | None:
        """Its terms, if Black's formula gives it an implied volatility."""
        return None

    def settle_on_state(self, model: Model, state: State, discount: Array) -> Array | None:
        """In place of `settle`, for a contract that pays on the model's state."""
        return None

    def schedule(self) -> Schedule | None:
        """Its dates, for options that agree in the fields `timing`."""
        if self._dates is None:
            return None
        fields = self.__dict__
        return Schedule(self._dates, self.maturity, fields["elapsed"], fields.get("unmoved"))

    def sees_spot(self, to_maturity: bool = False) -> Array:
        """Whether today's spot counts: it has no dates, or one is today or since the price last moved.

        With `to_maturity` the price stays there, so that the dates to come count too.
        """
        if (schedule := self.schedule()) is None:
            return jnp.asarray(True)
        return (schedule.total if to_maturity else schedule.passed) > schedule.first_due

    @property
    def pays_early(self) -> Array | bool:
        """Whether the moment at which it sees an extreme matters."""
        return False

    def at_expiry(self, model: Model, spot: Array) -> Array:
        """Its price at maturity 0."""
        has_due_dates = self.offers("on_date") and "unmoved" in self.__dict__
        return self._payoff_on_dates(spot) if has_due_dates else self.payoff(spot)

    def limits(self, spot: Array) -> Iterator[Limit]:
        """Conditions that tie it to the spot."""
        return iter(())

    @property
    def is_settled(self) -> bool:
        """Whether it is known, before any tracing, that no price to come changes its `payoff`."""
        return False

    @property
    def has_transform(self) -> bool:
        return type(self).log_transform is not Contract.log_transform

    @property
    def has_paths(self) -> bool:
        """False for a subclass with a new `payoff` that its parent's `settle` would ignore."""
        cls = type(self)
        return cls.settle is Contract.settle or depth(cls, "payoff") >= depth(
            cls, "settle", "path_payoff"
        )

    @property
    def keeps_payoff(self) -> bool:
        """Whether it pays what the package's class that it derives from does."""
        return is_own_class(type(self).__mro__[depth(type(self), *_PAYOFF)])

    @property
    def _may_lack_dates(self) -> bool:
        return False

    @property
    def _has_dates_field(self) -> bool:
        return "dates" in declarations(type(self)) and "elapsed" in self.__dict__

    @property
    def _dates(self) -> Array | None:
        return self.__dict__["dates"] if self._has_dates_field else None

    def _payoff_on_dates(self, spot: Array) -> Array:
        """All that it pays, with no interest, when the price has gone straight to `spot`."""

        def paid(shared: Contract, local: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
            contract, price = shared.unchecked_replace(**local[0]), local[1]
            found = value_along(
                contract.on_date, dates_of(contract), lambda _: price, lambda _: 1.0
            )
            return found, jnp.zeros(())

        fields = {name: x for name, x, spec in self.numbers() if not spec.vector}
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((fields, spot))))
        prices = jnp.broadcast_to(jnp.asarray(spot, float), shape)
        return elementwise.call(
            paid, self.unchecked_replace(**dict.fromkeys(fields)), (fields, prices)
        )[0]


def dates_of(contract: Contract) -> Schedule:
    """Its schedule, or else one with the maturity alone."""
    return contract.schedule() or Schedule(jnp.ones(()), contract.maturity)
