"""What a contract says of itself. Engines ask for these descriptions, and never for a class."""

import abc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import Between, NonNegative, Positive
from jaxjd._core.pytree import depth, forget_inherited, is_own_class, is_traced, namespace
from jaxjd._core.records import Limit, Record, Rule, as_real, parameter
from jaxjd._core.types import Floats
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Arithmetic, Barriers, Extremum, IndexTerms, LogLinear, Vanilla
from jaxjd.models.base import Model
from jaxjd.models.steps import State

Memory = tuple[Array, ...]

_SIGNS = {"call": 1.0, "put": -1.0}
_KINDS = "'call', 'put', 1 or -1"
# A subclass that redefines any of the first pays something new, and its parent's second are void.
_PAYOFF = (
    "payoff",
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
    "exercise",
    "barriers",
    "extremum",
    "arithmetic",
    "log_linear",
    "on_squares",
    "index",
)


class Step(NamedTuple):
    """What a contract sees of one step, with a row for each path and a column for each option.

    Attributes:
        spot: Today's price.
        price: The price at the step's end.
        previous: The price at its start.
        jump: The gross return from its jumps alone.
        discount: Today's value of 1 paid at its end.
        midway_discount: The same, for an event somewhere within it.
        on_date: Whether it ends on a date of the contract's schedule.
        farthest: Gives its highest price for a direction of 1, and its lowest for -1.

    Example:
        >>> def remember(self, memory, step: jd.Step):  # A contract's running maximum.
        ...     return (jnp.maximum(memory[0], step.farthest(1)),)
    """

    spot: Array
    price: Array
    previous: Array
    jump: Array
    discount: Array
    midway_discount: Array
    on_date: Array
    farthest: Callable[[Floats], Array]


class Contract(Record):
    """The base of every contract. A subclass declares its fields, with a `maturity`, and `payoff`.

    That is enough for `MonteCarlo`. With `log_transform` and `transform_strip`, the default method
    prices it under every model. One that depends on the path gives `first_memory`, `remember` and
    `settle`.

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
    """The fields in which the payoff has no jump, with "path" for the prices that it sees. Monte
    Carlo's derivatives in the others are NaN."""
    is_share: ClassVar[bool] = False
    timing: ClassVar[tuple[str, ...]] = ("maturity",)
    """The fields that set its dates."""

    if TYPE_CHECKING:

        @property
        def maturity(self) -> Array: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        forget_inherited(cls, Contract, _PAYOFF, _DESCRIPTIONS)

    @abc.abstractmethod
    def payoff(self, spot: Array) -> Array:
        """What it pays at maturity, when the price has gone straight to `spot`."""

    def log_transform(self, s: Array) -> Array:
        """The log of ∫ payoff(S) S^(-s-1) dS, on any branch, and continued off its strip."""
        raise NotImplementedError

    def transform_strip(self) -> tuple[Floats, Floats]:
        """The ends of the interval of real s in which that integral is finite."""
        raise NotImplementedError(f"{type(self).__name__} needs a transform_strip too")

    def vanilla(self) -> Vanilla | None:
        """Its terms, if it is a call, a put or a digital."""
        return None

    @property
    def is_exercisable(self) -> bool:
        """Whether its `payoff` may be taken early: on its dates, or at any time if it has none."""
        return False

    def exercise(self) -> Vanilla | None:
        """Its terms, if it is a call or a put with early exercise."""
        return None

    def offers(self, description: str) -> bool:
        """Whether the method of that name gives terms, without the work of calling it."""
        return getattr(type(self), description) is not getattr(Contract, description)

    def barriers(self) -> Barriers | None:
        """Its terms, if it is a call or a put with barriers."""
        return None

    def extremum(self, spot: Array) -> Extremum | None:
        """Its terms, if it pays on the highest or lowest price."""
        return None

    def arithmetic(self, spot: Array) -> Arithmetic | None:
        """Its terms, if it pays on an arithmetic average."""
        return None

    def log_linear(self, spot: Array) -> LogLinear | None:
        """Its terms, if it pays on a weighted sum of log returns."""
        return None

    def on_squares(self) -> Callable[[Array], Array] | None:
        """Its payoff, if that is linear in the sum of squared log returns."""
        return None

    def index(self) -> IndexTerms | None:
        """Its terms, if it pays on the volatility index."""
        return None

    def schedule(self) -> Schedule | None:
        """Its dates, for options that agree in the fields `timing`."""
        return None

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        """What it watches between its dates, or all along if it has none."""
        remembers = type(self).remember is not Contract.remember
        return "path" if remembers and self.schedule() is None else "nothing"

    @property
    def pays_early(self) -> Array | bool:
        """Whether the moment at which it sees an extreme matters."""
        return False

    def first_memory(self, spot: Array) -> Memory:
        """What it remembers of a path today."""
        return ()

    def remember(self, memory: Memory, step: Step) -> Memory:
        """What it remembers after one more step."""
        return memory

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        """Today's value of all that it paid on a path, which ended at `final`."""
        return discount * self.payoff(final)

    def settle_on_state(self, model: Model, state: State, discount: Array) -> Array | None:
        """In place of `settle`, for a contract that pays on the model's state."""
        return None

    def at_expiry(self, model: Model, spot: Array) -> Array:
        """Its price at maturity 0."""
        return self.payoff(spot)

    def aged(self, years: Floats) -> Self:
        """The contract `years` later, before anything is due."""
        return self.unchecked_replace(maturity=self.maturity - years)

    def later(self, years: Floats) -> Self:
        """The contract `years` later, or at its maturity if that comes first."""
        return self.aged(namespace((self.maturity, years)).minimum(years, self.maturity))

    def limits(self, spot: Array) -> Iterator[Limit]:
        """Conditions that tie it to the spot."""
        return iter(())

    def at_spot(self, spot: Array) -> Self:
        """The contract once the underlying has traded at `spot`."""
        return self

    @property
    def starts_from_spot(self) -> bool:
        """Whether its record of the path so far was left out, and is taken to be the spot."""
        return False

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


def as_sign(kind: object, name: str) -> Array:
    """+1 for each call and -1 for each put."""
    if not isinstance(kind, str) and is_traced(kind):
        return as_real(kind, name)
    given = np.asarray(kind)
    if given.dtype.kind in "fiu":
        return as_real(given, name)
    words = np.asarray(kind, dtype=object)
    signs = [_SIGNS.get(word, word) for word in words.flat]
    for sign in signs:
        if sign not in (1, -1):
            raise ValueError(f"{name} = {sign!r}, but it must be {_KINDS}")
    return as_real(np.reshape(signs, words.shape), name)


def strike_field() -> Any:
    return parameter(Positive, "Strike price")


def maturity_field() -> Any:
    return parameter(NonNegative, "Years to expiry")


def kind_field(default: str = "call") -> Any:
    doc = "Call or put; stored as +1 or -1"
    return parameter(Between(-1, 1), doc, default=default, typical=1.0, convert=as_sign)


def is_sign(kind: Array) -> Rule:
    return Rule(["kind"], abs(kind) == 1, _KINDS)


def intrinsic(kind: Array, price: Array, strike: Array) -> Array:
    """A call's or a put's payoff."""
    return jnp.maximum(kind * (price - strike), 0)
