"""Contracts on whether the price reaches a level."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Between, Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, one_of, parameter
from jaxjd._core.types import Kinds, Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    as_signs,
    dates_field,
    elapsed_field,
    flag_field,
    is_flag,
    maturity_field,
    unmoved_field,
)
from jaxjd.contracts.levels import reaches, side_of
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.terms import NO_LOWER, NO_UPPER, Barriers


class OneTouch(Contract):
    """Pays 1 if the price reaches `barrier` by maturity.

    Args:
        barrier: The level, in the spot's currency.
        maturity: Years to expiry.
        pays_at: "hit" or "maturity".
        dates, elapsed, unmoved: As for `Barrier`.
        side: "up" or "down": which way the price must go. By default, from the spot to the barrier.
            Give it for a contract that you hold, so that a scenario past the barrier has reached it.
        hit: Whether it was reached in the past. One that pays at the hit is then worth 0.

    Example:
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.OneTouch(80, 1.0), jd.Market(100, 0.02))), 4)
        0.2616
    """

    notional: ClassVar[float | None] = 1.0

    barrier: Numbers = parameter(Positive, "Level to touch")
    maturity: Numbers = maturity_field()
    pays_at: str = static("hit")
    dates: OptionalNumbers = dates_field(None)
    side: Kinds = parameter(
        Between(-1, 1),
        "Up or down; stored as +1 or -1",
        default=None,
        typical=1.0,
        keyword=True,
        convert=as_signs({"up": 1.0, "down": -1.0}),
    )
    hit: Numbers = flag_field("Whether it was reached in the past", keyword=True)
    elapsed: Numbers = elapsed_field()
    unmoved: Numbers = unmoved_field()

    def rules(self) -> Iterator[Rule]:
        one_of("OneTouch.pays_at", self.pays_at, ("hit", "maturity"))
        yield is_flag("hit", self.hit)
        if self.side is not None:
            yield Rule(["side"], abs(self.side) == 1, "'up', 'down', 1 or -1")

    def limits(self, spot: Array) -> Iterator[Limit]:
        if self.side is None and self.dates is not None:
            text = "the spot is on the barrier, {:g}, which does not say if it is up or down. Pass side="
            yield Limit(side_of(spot, self.barrier) != 0, text, (self.barrier,))

    @property
    def unrecorded(self) -> str | None:
        return "side" if self.side is None else None

    def at_spot(self, spot: Array) -> Self:
        return self.unchecked_replace(side=self._side(spot))

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        return "extreme" if self.dates is None else "nothing"

    @property
    def pays_early(self) -> bool:
        return self.pays_at == "hit"

    def barriers(self) -> Barriers:
        """With no `side`, as if it were up. An engine first fixes it by `at_spot`."""
        is_up, one = self._side(0 * self.barrier) > 0, jnp.ones(())
        lower, upper = (
            jnp.where(is_up, NO_LOWER, self.barrier),
            jnp.where(is_up, self.barrier, NO_UPPER),
        )
        was_hit, waits = self.hit > 0, self.pays_at == "maturity"
        rebate = one if waits else 1.0 * ~was_hit
        return Barriers(
            self.barrier,
            one,
            lower,
            upper,
            False,
            rebate,
            was_hit,
            self.sees_spot(),
            "nothing",
            waits,
        )

    def payoff(self, spot: Array) -> Array:
        return self.settle(self._memory(spot, to_maturity=True), spot, jnp.ones(()))

    def first_memory(self, spot: Array) -> Memory:
        """Whether it has been reached, and today's value of 1 paid then."""
        return self._memory(spot)

    def remember(self, memory: Memory, step: Step) -> Memory:
        side = self._side(step.spot)
        if self.dates is None:
            reached, discount = self._is_reached(side, step.farthest(side)), step.midway_discount
        else:
            reached, discount = step.on_date & self._is_reached(side, step.price), step.discount
        return memory[0] | reached, jnp.where(memory[0], memory[1], discount)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return memory[0] * (memory[1] if self.pays_at == "hit" else discount)

    def _side(self, spot: Array) -> Array:
        if self.side is None:
            return jnp.where(self.barrier >= spot, 1.0, -1.0)
        return lax.stop_gradient(self.side)

    def _is_reached(self, side: Array, price: Array) -> Array:
        return reaches(price, self.barrier, side)

    def _memory(self, spot: Array, to_maturity: bool = False) -> Memory:
        now = self.sees_spot(to_maturity) & self._is_reached(self._side(spot), spot)
        return (self.hit > 0) | now, jnp.where(self.hit > 0, 0.0, 1.0)


class Touch(Contract):
    """The event that `first_passage` measures. Its "price" is a probability, not discounted."""

    barrier: Numbers = parameter(Positive, "Level to touch")
    maturity: Numbers = maturity_field()

    @property
    def between_dates(self) -> Literal["nothing", "extreme", "path"]:
        return "extreme"

    def payoff(self, spot: Array) -> Array:
        return (side_of(spot, self.barrier) == 0) * 1.0

    def first_memory(self, spot: Array) -> Memory:
        return (jnp.asarray(False),)

    def remember(self, memory: Memory, step: Step) -> Memory:
        side = jnp.where(self.barrier >= step.spot, 1.0, -1.0)
        return (memory[0] | (side * (step.farthest(side) - self.barrier) >= 0),)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return memory[0] * 1.0

    def jump_terms(self, spot: Array) -> Barriers:
        terms = OneTouch(1.0, 1.0, "maturity").unchecked_replace(barrier=self.barrier)
        return terms.at_spot(spot).barriers()._replace(is_discounted=False)
