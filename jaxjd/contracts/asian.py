"""Options on an average, and options whose strike is set later."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.pytree import is_traced, static
from jaxjd._core.records import Rule, as_real, one_of, parameter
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
from jaxjd.contracts.schedule import SAME_MOMENT, Schedule
from jaxjd.contracts.terms import Arithmetic, BlackTerms, LogLinear


def _dates_or_none(value: object, name: str) -> Array:
    """No periods are an empty list, which shows in the shape."""
    dates = as_real(value, name)
    return dates if is_traced(dates) or dates.ndim or dates else as_real((), name)


class Asian(Contract):
    """A call or a put on the mean of the `past` fixings and those at the dates, paid at maturity.

    Args:
        strike: None makes the mean the strike: a call then pays (S at maturity - mean)+.
        maturity, kind: As for `European`.
        dates: A number of equal periods up to the maturity, or a rising list of times. It is 0,
            or empty, when every fixing is past.
        average: "arithmetic" or "geometric".
        past: The prices already fixed. Today's spot counts only if it is among them.
        elapsed: Years since the time from which `dates` is counted. `past` ends with the fixings of
            the dates within them. If it has too few, the rest are taken to have fixed at the spot.
        unmoved: The last years of `elapsed`, in which the price stood at the spot. A horizon sets it.

    Example:
        >>> call = jd.Asian(100, maturity=1.0, dates=12, past=[100])
        >>> round(float(jd.price(jd.BlackScholes(0.17801), call, jd.Market(100, 0.0367))), 5)
        4.88196
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike", "past")

    strike: OptionalNumbers = parameter(Positive, "Strike price; or the mean", optional=True)
    maturity: Numbers = maturity_field()
    dates: Numbers = dates_field(convert=_dates_or_none)
    kind: Kinds = kind_field()
    average: str = static("arithmetic")
    past: Numbers = parameter(Positive, "Fixings so far", vector=True, default=())
    elapsed: Numbers = elapsed_field()
    unmoved: Numbers = unmoved_field()

    def check_shapes(self) -> None:
        super().check_shapes()
        if not self.dates.size + self.past.size:
            raise ValueError(
                "Asian has no dates and no past fixings. Give it at least one of either"
            )

    def rules(self) -> Iterator[Rule]:
        one_of("Asian.average", self.average, ("arithmetic", "geometric"))
        yield is_sign(self.kind)

    def schedule(self) -> Schedule:
        return Schedule(self.dates, self.maturity, self.elapsed, self.unmoved)

    def payoff(self, spot: Array) -> Array:
        return self.settle(
            (self._summed(spot, self._fixings - len(self.past)),), spot, jnp.ones(())
        )

    @property
    def is_settled(self) -> bool:
        if self.strike is None:
            return False
        if not self.dates.size or is_traced((self.dates, self.maturity, self.elapsed)):
            return not self.dates.size
        last = self.dates[-1] - self.elapsed if self.dates.ndim else self.maturity
        return bool((np.asarray(last) <= SAME_MOMENT).all())

    def first_memory(self, spot: Array) -> Memory:
        return (self._summed(spot, self._fixings - len(self.past) - self.schedule().count),)

    def remember(self, memory: Memory, step: Step) -> Memory:
        return (memory[0] + step.on_date * self._term(step.price),)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        mean = memory[0] / self._fixings
        mean = jnp.exp(mean) if self.average == "geometric" else mean
        price, strike = (final, mean) if self.strike is None else (mean, self.strike)
        return discount * intrinsic(self.kind, price, strike)

    def offers(self, description: str) -> bool:
        other = "log_linear" if self.average == "arithmetic" else "reduction"
        return description != other and super().offers(description)

    def reduction(self, spot: Array) -> Arithmetic | None:
        if self.average != "arithmetic":
            return None
        return Arithmetic(self.strike, self.kind, self.first_memory(spot)[0], self._fixings)

    def log_linear(self, spot: Array) -> LogLinear | None:
        if self.average != "geometric":
            return None
        schedule, floats = self.schedule(), self.strike is None

        def period(n: Array) -> tuple[Array, Floats, Floats]:
            return schedule.time(n), (schedule.count - n) / self._fixings - floats, float(floats)

        level = self._summed(spot, self._fixings - len(self.past)) / self._fixings
        if self.strike is not None:
            return LogLinear(self.strike, self.kind, 1.0, level, schedule.count, period)
        # (S - mean)+ is S (1 - mean / S)+, which is a put with the share as numeraire.
        one, periods = jnp.ones_like(spot), schedule.count + schedule.ends_early
        return LogLinear(one, -self.kind * one, spot, level - jnp.log(spot), periods, period)

    @property
    def _may_lack_dates(self) -> bool:
        return True

    @property
    def _fixings(self) -> Array:
        """One for each date, and one for each price in `past` that is from before the first."""
        schedule = self.schedule()
        return schedule.total + jnp.maximum(len(self.past) - schedule.recorded, 0)

    def _term(self, price: Array) -> Array:
        return jnp.log(price) if self.average == "geometric" else price

    def _summed(self, spot: Array, repeats: Array) -> Array:
        return self._term(self.past).sum() + repeats * self._term(spot)


class ForwardStart(Contract):
    """A call pays (S at maturity - moneyness x S at start)+, and a put the reverse.

    Args:
        moneyness: The strike, as a share of the price at `start`.
        start: Years until the strike is set.
        maturity, kind: As for `European`.

    Example:
        >>> call = jd.ForwardStart(moneyness=1.0, start=0.5, maturity=1.5)
        >>> round(float(jd.price(jd.BlackScholes(0.2), call, jd.Market(100))), 4)
        7.9656
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "moneyness")
    timing: ClassVar[tuple[str, ...]] = ("maturity", "start")

    moneyness: Numbers = parameter(Positive, "Strike over the price at the start")
    start: Numbers = parameter(NonNegative, "Years until the strike is set")
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)
        yield Rule(
            ["start", "maturity"],
            self.start <= self.maturity,
            "the start must not be past the maturity",
        )

    def schedule(self) -> Schedule:
        return Schedule(jnp.reshape(self.start, -1), self.maturity)

    def payoff(self, spot: Array) -> Array:
        return intrinsic(self.kind, spot, self.moneyness * spot)

    def first_memory(self, spot: Array) -> Memory:
        return (spot,)

    def remember(self, memory: Memory, step: Step) -> Memory:
        return (jnp.where(step.on_date, step.price, memory[0]),)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return discount * intrinsic(self.kind, final, self.moneyness * memory[0])

    def aged(self, years: Floats) -> Self:
        return self.unchecked_replace(
            maturity=self.maturity - years, start=jnp.where(self.start > 0, self.start - years, 0)
        )

    def later(self, years: Floats) -> Self:
        return super().later(years).unchecked_replace(start=(self.start - years).clip(0))

    def log_linear(self, spot: Array) -> LogLinear:
        def period(n: Array) -> tuple[Array, Floats, Floats]:
            return jnp.where(n == 0, self.start, self.maturity), 1.0 * n, 1.0 - n

        return LogLinear(self.moneyness, self.kind, spot, 0.0, 2, period)

    def black_terms(self) -> BlackTerms:
        return BlackTerms(self.moneyness, self.kind, self.start)
