"""Options on the first sharp fall."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import maturity_field, strike_field
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import Gaps


class Gap(Contract):
    """Pays on the first of `periods` equal periods whose gross return R is at most `trigger`.

    The payment is (strike - max(spot R, floor))+, at that period's end, where spot is today's.

    Args:
        strike: In the spot's currency.
        trigger: The gross return that counts as a gap, such as 0.9.
        maturity: Years to expiry.
        periods: Their number. None is the limit of short periods, in which only a jump is a gap.
        floor: The strike of the put sold, for a spread.

    Example:
        >>> jd.Gap(strike=90, trigger=0.9, maturity=1, periods=252)
        Gap(strike=90, trigger=0.9, maturity=1, periods=252, floor=0)
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("spot", "strike", "floor")
    timing: ClassVar[tuple[str, ...]] = ("maturity", "periods")

    strike: Numbers = strike_field()
    trigger: Numbers = parameter(Positive, "Gross return that counts as a gap", typical=0.9)
    maturity: Numbers = maturity_field()
    periods: OptionalNumbers = parameter(Positive, "Number of periods", optional=True)
    floor: Numbers = parameter(NonNegative, "Strike of the put sold, for a spread", default=0.0)

    def rules(self) -> Iterator[Rule]:
        if self.periods is None:
            yield Rule(["trigger"], self.trigger < 1, "below 1 when periods is None")
        else:
            yield Rule(["periods"], self.periods % 1 == 0, "a whole number")

    def payoff(self, spot: Array) -> Array:
        return jnp.zeros_like(spot)

    def schedule(self) -> Schedule | None:
        return None if self.periods is None else Schedule(self.periods, self.maturity)

    def later(self, years: Floats) -> Self:
        """The periods that are left keep about their length."""
        aged, xp = super().later(years), namespace((self, years))
        if self.periods is None:
            return aged
        left = xp.ceil(self.periods * aged.maturity / xp.maximum(self.maturity, 1e-300) - 1e-9)
        return aged.unchecked_replace(periods=xp.maximum(left, 1))

    def first_memory(self, spot: Array) -> Memory:
        """What has been paid, the price at the period's start, and whether the option lives."""
        return jnp.zeros(()), spot, jnp.asarray(True)

    def remember(self, memory: Memory, step: Step) -> Memory:
        paid, opening, alive = memory
        closes, gross, discount = self._seen(opening, step)
        hit = closes & alive & (gross <= self.trigger)
        paid += hit * self._amount(step.spot, gross) * discount
        return paid, jnp.where(closes, step.price, opening), alive & ~hit

    def jump_terms(self, spot: Array) -> Gaps:
        return Gaps(self.trigger, self._seen, self._amount, self.periods is None)

    def _seen(self, opening: Array, step: Step) -> tuple[Array, Array, Array]:
        if self.periods is None:
            return jnp.asarray(True), step.jump, step.midway_discount
        return step.on_date, step.price / opening, step.discount

    def _amount(self, spot: Array, gross: Array) -> Array:
        return jnp.maximum(self.strike - jnp.maximum(spot * gross, self.floor), 0)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return memory[0]
