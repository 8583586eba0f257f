"""Options on the highest or lowest price."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import Positive
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import Floats, Kinds, Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    dates_field,
    elapsed_field,
    intrinsic,
    is_sign,
    kind_field,
    maturity_field,
    unmoved_field,
)
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.terms import Extremum


class Lookback(Contract):
    """Pays on the highest or lowest price up to maturity.

    With no strike, a put pays maximum - S and a call S - minimum. With one, a call pays
    (maximum - strike)+ and a put (strike - minimum)+.

    Args:
        maturity, kind: As for `European`.
        extreme: That maximum or minimum so far. By default it is the spot. With `dates`, the spot
            may be past it, as only a price on one of them moves it.
        strike: None for a floating strike.
        dates: When it looks: a number of equal periods, a list of times, or None for always.
        elapsed: Years since the time from which `dates` is counted.
        unmoved: The last years of `elapsed`, in which the price stood at the spot. A horizon sets it.

    Example:
        >>> float(jd.Lookback(maturity=1, extreme=105).payoff(100.0))
        5.0
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike", "extreme")

    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field("put")
    extreme: OptionalNumbers = parameter(
        Positive, "Running extreme; the spot by default", default=None
    )
    strike: OptionalNumbers = parameter(Positive, "Strike price; floating by default", default=None)
    dates: OptionalNumbers = dates_field(None)
    elapsed: Numbers = elapsed_field()
    unmoved: Numbers = unmoved_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)

    def limits(self, spot: Array) -> Iterator[Limit]:
        if self.extreme is not None and self.dates is None:
            yield Limit(
                self.direction * (self.extreme - spot) >= 0,
                "extreme = {:g} is on the wrong side of spot = {:g}. It is a maximum for a floating"
                " put or a fixed call, and else a minimum",
                (self.extreme, spot),
            )

    @property
    def direction(self) -> Array:
        """1 where it pays on the maximum, and -1 on the minimum."""
        return -self.kind if self.strike is None else self.kind

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        return "extreme" if self.dates is None else "nothing"

    def side(self, spot: Array) -> Floats:
        return self.direction

    def at_spot(self, spot: Array) -> Self:
        return self.unchecked_replace(extreme=self.record(self._seen(spot)))

    @property
    def unrecorded(self) -> str | None:
        return "extreme" if self.extreme is None else None

    def record(self, level: Array) -> Array:
        """The running extreme, once the price has been at `level`."""
        return level if self.extreme is None else further(self.direction, self.extreme, level)

    def path_payoff(self, final: Array, extreme: Array) -> Array:
        if self.strike is None:
            return self.direction * (self.record(extreme) - final)
        return intrinsic(self.direction, self.record(extreme), self.strike)

    def payoff(self, spot: Array) -> Array:
        return self.path_payoff(spot, self._seen(spot, to_maturity=True))

    def reduction(self, spot: Array) -> Extremum:
        level = self.record(self._seen(spot))
        return Extremum(
            self.direction,
            level if self.strike is None else further(self.direction, level, self.strike),
            self.strike,
        )

    def first_memory(self, spot: Array) -> Memory:
        return (self._seen(spot),)

    def remember(self, memory: Memory, step: Step) -> Memory:
        seen = (
            step.farthest(self.direction)
            if self.dates is None
            else jnp.where(step.on_date, step.price, memory[0])
        )
        return (further(self.direction, memory[0], seen),)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return discount * self.path_payoff(final, memory[0])

    def _seen(self, spot: Array, to_maturity: bool = False) -> Array:
        """The spot where it counts, and else the extreme so far."""
        if self.extreme is None:
            return spot
        return jnp.where(self.sees_spot(to_maturity), spot, self.extreme)


def further(direction: Floats, old: Array, new: Array) -> Array:
    """The higher of two prices for a direction of 1, and the lower for -1."""
    return jnp.where(direction * (new - old) > 0, new, old)
