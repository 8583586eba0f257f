"""What all contracts with `dates` share."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract
from jaxjd.contracts.schedule import Schedule

_MOST_DATES = 100_000


class Dated(Contract):
    """A contract with the fields `dates` and `elapsed`."""

    timing: ClassVar[tuple[str, ...]] = ("maturity", "elapsed")

    if TYPE_CHECKING:

        @property
        def dates(self) -> Array | None: ...
        @property
        def elapsed(self) -> Array: ...

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.dates is not None and (self.dates.ndim > 1 or not self.dates.size):
            raise ValueError(
                f"{type(self).__name__}.dates has shape {self.dates.shape}, but it must be a whole"
                " number or one list of times"
            )

    def rules(self) -> Iterator[Rule]:
        dates = self.dates
        if dates is not None and dates.ndim:
            yield Rule(["dates"], (dates[1:] > dates[:-1]).all(), "in increasing order")
            in_time = dates[-1] <= self.maturity + self.elapsed + 1e-12
            yield Rule(["dates", "maturity"], in_time, "no date may be past the maturity")
        elif dates is not None:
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


def dates_field(default: object = dataclasses.MISSING) -> Any:
    return parameter(
        Positive, "A number of equal periods, or times in years", vector=True, default=default
    )


def elapsed_field() -> Any:
    return parameter(NonNegative, "Years since the dates' origin", default=0.0, keyword=True)
