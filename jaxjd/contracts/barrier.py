"""Options that start or end when the price reaches a level."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Rule, one_of, parameter
from jaxjd._core.types import Floats, Kinds, Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    dates_field,
    elapsed_field,
    flag_field,
    is_flag,
    is_sign,
    kind_field,
    maturity_field,
    strike_field,
    unmoved_field,
)
from jaxjd.contracts.levels import reaches
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.terms import NO_LOWER, NO_UPPER, Barriers, Vanilla
from jaxjd.contracts.vanilla import vanilla_option

KNOCKS = ("up-and-in", "up-and-out", "down-and-in", "down-and-out")


class Knocking(Contract):
    """An option that starts or ends when the price leaves an interval."""

    continuous_in: ClassVar[tuple[str, ...]] = ("strike", "rebate")

    if TYPE_CHECKING:

        @property
        def strike(self) -> Array: ...
        @property
        def kind(self) -> Array: ...
        @property
        def rebate(self) -> Array: ...
        @property
        def knock(self) -> str: ...
        @property
        def hit(self) -> Array: ...
        @property
        def dates(self) -> Array | None: ...
        @property
        def pays(self) -> str: ...

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)
        one_of(f"{type(self).__name__}.pays", self.pays, ("difference", "cash", "asset"))
        yield is_flag("hit", self.hit)

    @abc.abstractmethod
    def is_reached(self, level: Array) -> Array: ...

    @abc.abstractmethod
    def extreme(self, step: Step) -> Array:
        """A price within the step that is outside the interval, if any is."""

    @abc.abstractmethod
    def _some_price(self, reached: Array) -> Array:
        """Any price outside the interval where `reached`, and else any inside."""

    @property
    def knocks_in(self) -> Array | bool:
        return self.knock.endswith("in")

    @property
    def european(self) -> Contract:
        return vanilla_option(Vanilla(self.strike, self.kind, self.pays), self.maturity)

    @property
    def notional(self) -> float | None:  # type: ignore[override]
        return 1.0 if self.pays == "cash" else None

    @property
    def pays_early(self) -> Array | bool:
        return (self.knocks_in == 0) & (self.rebate > 0)

    def path_payoff(self, final: Array, extreme: Array) -> Array:
        return (self.is_reached(extreme) == self.knocks_in) * self.european.payoff(final)

    def payoff(self, spot: Array) -> Array:
        return self.settle(self._memory(spot, to_maturity=True), spot, jnp.ones(()))

    def first_memory(self, spot: Array) -> Memory:
        """The price that decides whether it has been reached, and today's value of 1 paid then."""
        return self._memory(spot)

    def _memory(self, spot: Array, to_maturity: bool = False) -> Memory:
        was_hit = self.hit > 0
        counts = (self.sees_spot(to_maturity) | ~self.is_reached(spot)) & ~was_hit
        return jnp.where(counts, spot, self._some_price(was_hit)), jnp.where(was_hit, 0.0, 1.0)

    def _terms(self, lower: Array | None, upper: Array | None) -> Barriers:
        was_hit, sees_spot = self.hit > 0, self.sees_spot()
        rebate = self.rebate * ~was_hit
        return Barriers(
            self.strike,
            self.kind,
            lower,
            upper,
            self.knocks_in,
            rebate,
            was_hit,
            sees_spot,
            self.pays,
        )

    def remember(self, memory: Memory, step: Step) -> Memory:
        if self.dates is None:
            seen = self.extreme(step), step.midway_discount
        else:
            seen = jnp.where(step.on_date, step.price, memory[0]), step.discount
        return tuple(
            jnp.where(self.is_reached(memory[0]), old, new)
            for old, new in zip(memory, seen, strict=True)
        )

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        refunded = self.is_reached(memory[0]) != self.knocks_in
        rebate = refunded * self.rebate * jnp.where(self.knocks_in, discount, memory[1])
        return discount * self.path_payoff(final, memory[0]) + rebate


def _rebate() -> Any:
    return parameter(NonNegative, "Cash paid in place of the option", default=0.0)


def _hit() -> Any:
    return flag_field("Whether it was reached in the past", keyword=True)


class Barrier(Knocking):
    """A European option that starts or ends when the price reaches `barrier`.

    With no `dates`, a spot at or past the barrier has reached it. With them, only a price on one of
    them does.

    Args:
        strike, maturity, kind: As for `European`.
        barrier: The level, in the spot's currency.
        knock: "up-and-in", "up-and-out", "down-and-in" or "down-and-out".
        dates: When it is watched: a number of equal periods, a list of times, or None for always.
        rebate: Cash that a knock-out pays at the hit, and a knock-in at maturity if it never came in.
        elapsed: Years since the time from which `dates` is counted.
        hit: Whether it was reached in the past. A knock-out has then had its rebate, and is worth 0.
        unmoved: The last years of `elapsed`, in which the price stood at the spot. A horizon sets it.
        pays: In the money: the "difference" from the strike, 1 in "cash", or the "asset".

    Example:
        >>> float(jd.Barrier(100, 120, maturity=1, knock="up-and-out", rebate=2).payoff(125.0))
        2.0
    """

    strike: Numbers = strike_field()
    barrier: Numbers = parameter(Positive, "Barrier level")
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()
    knock: str = static("up-and-in")
    dates: OptionalNumbers = dates_field(None)
    rebate: Numbers = _rebate()
    elapsed: Numbers = elapsed_field()
    hit: Numbers = _hit()
    unmoved: Numbers = unmoved_field()
    pays: str = static("difference")

    def rules(self) -> Iterator[Rule]:
        one_of("Barrier.knock", self.knock, KNOCKS)
        yield from super().rules()

    @property
    def direction(self) -> int:
        """1 for a barrier above, and -1 for one below."""
        return 1 if self.knock.startswith("up") else -1

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        return "extreme" if self.dates is None else "nothing"

    def side(self, spot: Array) -> Floats:
        return self.direction

    def is_reached(self, level: Array) -> Array:
        return reaches(level, self.barrier, self.direction)

    def extreme(self, step: Step) -> Array:
        return step.farthest(self.direction)

    def barriers(self) -> Barriers:
        lower, upper = (None, self.barrier) if self.direction > 0 else (self.barrier, None)
        return self._terms(lower, upper)

    def _some_price(self, reached: Array) -> Array:
        return self.barrier * jnp.where(reached, 1, 2.0**-self.direction)


class DoubleBarrier(Knocking):
    """A European option that ends, or starts, when the price reaches `lower` or `upper`.

    Args:
        strike, maturity, kind, dates, rebate, elapsed, hit, unmoved, pays: As for `Barrier`.
        lower, upper: The two levels, in the spot's currency.
        knock: "out" or "in".

    Example:
        >>> call = jd.DoubleBarrier(100, lower=60, upper=140, maturity=0.5)
        >>> round(float(jd.price(jd.BlackScholes(0.25), call, jd.Market(100, 0.1))), 4)
        6.3383
    """

    strike: Numbers = strike_field()
    lower: Numbers = parameter(Positive, "Lower barrier", typical=0.5)
    upper: Numbers = parameter(Positive, "Upper barrier", typical=1e9)
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()
    knock: str = static("out")
    dates: OptionalNumbers = dates_field(None)
    rebate: Numbers = _rebate()
    elapsed: Numbers = elapsed_field()
    hit: Numbers = _hit()
    unmoved: Numbers = unmoved_field()
    pays: str = static("difference")

    def rules(self) -> Iterator[Rule]:
        one_of("DoubleBarrier.knock", self.knock, ("out", "in"))
        yield Rule(
            ["lower", "upper"], self.lower < self.upper, "the lower barrier must be below the upper"
        )
        yield from super().rules()

    def is_reached(self, level: Array) -> Array:
        return reaches(level, self.lower, -1) | reaches(level, self.upper, 1)

    def extreme(self, step: Step) -> Array:
        highest = step.farthest(1)
        return jnp.where(highest >= self.upper, highest, step.farthest(-1))

    def barriers(self) -> Barriers:
        return self._terms(self.lower, self.upper)

    def _some_price(self, reached: Array) -> Array:
        return jnp.where(reached, self.lower, (self.lower + self.upper) / 2)


class Corridor(DoubleBarrier):
    """Any of the above with its sides and its knock as values, so that all of them share a program."""

    is_in: Numbers = flag_field("Whether it knocks in", keyword=True)

    @property
    def knocks_in(self) -> Array:
        return self.is_in > 0


def as_corridor(contract: Contract) -> Contract:
    """For a concrete barrier option. Any other contract is left as it is."""
    if not (isinstance(contract, Knocking) and contract.keeps_payoff):
        return contract
    fields = {
        name: x for name, x in vars(contract).items() if name in Corridor.__dataclass_fields__
    }
    if (level := vars(contract).get("barrier")) is not None:
        is_up = contract.knock.startswith("up")
        fields["lower"], fields["upper"] = (
            np.where(is_up, NO_LOWER, level),
            np.where(is_up, level, NO_UPPER),
        )
    return _BLANK.unchecked_replace(
        **fields | {"knock": "out", "is_in": np.array(contract.knocks_in, float)}
    )


_BLANK = Corridor(1.0, 0.5, 2.0, 1.0)
