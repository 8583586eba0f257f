"""What all contracts with `dates` share."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.records import Rule, as_real, parameter
from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import SAME_MOMENT, Schedule

_MOST_DATES = 100_000


class Dated(Contract):
    """A contract with the fields `dates` and `elapsed`."""

    timing: ClassVar[tuple[str, ...]] = ("maturity", "elapsed")
    _needs_a_date: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def dates(self) -> Array | None: ...
        @property
        def elapsed(self) -> Array: ...

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.dates is not None and (
            self.dates.ndim > 1 or (self._needs_a_date and not self.dates.size)
        ):
            raise ValueError(
                f"{type(self).__name__}.dates has shape {self.dates.shape}, but it must be a whole"
                " number or one list of times"
            )

    def rules(self) -> Iterator[Rule]:
        dates = self.dates
        if dates is not None and dates.ndim and dates.size:
            yield Rule(["dates"], (dates[1:] > dates[:-1]).all(), "in increasing order")
            in_time = dates[-1] <= self.maturity + self.elapsed + 1e-12
            yield Rule(["dates", "maturity"], in_time, "no date may be past the maturity")
        elif dates is not None and not dates.ndim:
            whole = (dates % 1 == 0) & (dates <= _MOST_DATES)
            yield Rule(
                ["dates"],
                whole,
                f"a whole number of periods up to {_MOST_DATES:,}, or a list of times",
            )

    def schedule(self) -> Schedule | None:
        return None if self.dates is None else Schedule(self.dates, self.maturity, self.elapsed)

    def aged(self, years: Floats) -> Self:
        return self.unchecked_replace(maturity=self.maturity - years, elapsed=self.elapsed + years)


class Watching(Dated):
    """A contract that remembers the price on its dates. It also has the field `unmoved`."""

    timing: ClassVar[tuple[str, ...]] = ("maturity", "elapsed", "unmoved")

    if TYPE_CHECKING:

        @property
        def unmoved(self) -> Array: ...

    def aged(self, years: Floats) -> Self:
        return super().aged(years).unchecked_replace(unmoved=self.unmoved + years)

    def sees_spot(self, to_maturity: bool = False) -> Array:
        """Whether today's spot counts: it has no dates, or one is today or since the price last moved.

        With `to_maturity` the price stays there, so that the dates to come count too.
        """
        if self.dates is None:
            return jnp.asarray(True)
        schedule = Schedule(self.dates, self.maturity, self.elapsed)
        before = schedule.up_to(jnp.minimum(SAME_MOMENT - self.unmoved, -SAME_MOMENT))
        return (schedule.total if to_maturity else schedule.passed) > before


def dates_field(
    default: object = dataclasses.MISSING, convert: Callable[[object, str], object] = as_real
) -> Any:
    doc = "A number of equal periods, or times in years"
    return parameter(Positive, doc, vector=True, default=default, convert=convert)


def elapsed_field() -> Any:
    return parameter(NonNegative, "Years since the dates' origin", default=0.0, keyword=True)


def unmoved_field() -> Any:
    return parameter(NonNegative, "Years since the price last moved", default=0.0, keyword=True)
