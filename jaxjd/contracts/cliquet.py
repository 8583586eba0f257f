"""A note on a sum of clipped returns."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import Domain, Positive
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Numbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    clipped,
    dates_field,
    elapsed_field,
    maturity_field,
    unmoved_field,
)
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import ClippedReturns


def _limit(doc: str) -> Any:
    return parameter(Domain(infinite=True), doc)


class Cliquet(Contract):
    """Pays the sum of its periods' returns at maturity, on a notional of 1.

    Each period's simple return is clipped to the local limits, and their sum to the global ones.

    Args:
        maturity: Years to expiry.
        dates: When the periods end: a number of equal ones up to the maturity, or a list of times.
        local_floor, local_cap, global_floor, global_cap: The limits. Each may be infinite.
        past: The prices fixed so far, from the first. With none, the first period starts at the spot.
        elapsed: Years since the time from which `dates` is counted. `past` ends with the fixings of
            the dates within them. If it has too few, the rest are taken to have fixed at the spot.
        unmoved: The last years of `elapsed`, in which the price stood at the spot. A horizon sets it.

    Example:
        >>> note = jd.Cliquet(2.0, 4, -0.066, 0.032, global_floor=0.018, global_cap=0.124)
        >>> round(float(jd.price(jd.BlackScholes(0.2329), note, jd.Market(100, 0.006619, 0.01663))), 6)
        0.025364
    """

    continuous_in: ClassVar[tuple[str, ...]] = (
        *("path", "past", "local_floor", "local_cap", "global_floor", "global_cap"),
    )
    notional: ClassVar[float | None] = 1.0

    maturity: Numbers = maturity_field()
    dates: Numbers = dates_field()
    local_floor: Numbers = _limit("Least return of a period")
    local_cap: Numbers = _limit("Most return of a period")
    global_floor: Numbers = _limit("Least sum")
    global_cap: Numbers = _limit("Most sum")
    past: Numbers = parameter(Positive, "Fixings so far", vector=True, default=())
    elapsed: Numbers = elapsed_field()
    unmoved: Numbers = unmoved_field()

    def rules(self) -> Iterator[Rule]:
        for reach in ("local", "global"):
            floor, cap = (getattr(self, f"{reach}_{end}") for end in ("floor", "cap"))
            yield Rule(
                [f"{reach}_floor", f"{reach}_cap"],
                (floor <= cap) & (floor < jnp.inf) & (cap > -jnp.inf),
                "a floor must be at most its cap, with a finite number between them",
            )

    def schedule(self) -> Schedule:
        return Schedule(self.dates, self.maturity, self.elapsed, self.unmoved)

    @property
    def unrecorded(self) -> str | None:
        return None if self.past.size else "past"

    def reduction(self, spot: Array) -> ClippedReturns:
        so_far, opening = self.first_memory(spot)
        return ClippedReturns(
            self.local_floor, self.local_cap, self.global_floor, self.global_cap, so_far, opening
        )

    def payoff(self, spot: Array) -> Array:
        total, _ = self._after(self.schedule().total, spot)
        return clipped(total, self.global_floor, self.global_cap)

    def first_memory(self, spot: Array) -> Memory:
        """The sum so far, and the price at which the present period began."""
        return self._after(self.schedule().passed, spot)

    def remember(self, memory: Memory, step: Step) -> Memory:
        total, opening = memory
        counted = step.on_date * self._counted(step.price / opening)
        return total + counted, jnp.where(step.on_date, step.price, opening)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return discount * clipped(memory[0], self.global_floor, self.global_cap)

    def _counted(self, gross: Array | float) -> Array:
        return clipped(gross - 1, self.local_floor, self.local_cap)

    def _after(self, dates: Array, spot: Array) -> tuple[Array, Array]:
        """Its memory after so many dates, if those that `past` lacks fix at the spot."""
        returns = [self.past[n + 1] / self.past[n] for n in range(len(self.past) - 1)]
        opening = self.past[-1] if self.past.size else spot
        at_spot = dates - jnp.minimum(self.schedule().recorded, len(returns))
        first, others = self._counted(spot / opening), (at_spot - 1) * self._counted(1.0)
        total = sum(map(self._counted, returns)) + jnp.where(at_spot > 0, first + others, 0.0)
        return total, jnp.where(at_spot > 0, spot, opening)
