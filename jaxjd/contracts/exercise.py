"""Options that may be exercised early."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.records import Rule
from jaxjd._core.types import Kinds, Numbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    dates_field,
    elapsed_field,
    intrinsic,
    is_sign,
    kind_field,
    maturity_field,
    strike_field,
)
from jaxjd.contracts.observations import Date, Values
from jaxjd.contracts.terms import Vanilla


class American(Contract):
    """A call or a put that may be exercised at any time, now included.

    Args:
        strike, maturity, kind: As for `European`.

    Example:
        >>> put = jd.American(100, maturity=1.0, kind="put")
        >>> round(float(jd.price(jd.BlackScholes(0.2), put, jd.Market(100, 0.05))), 4)
        6.0904
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike")

    strike: Numbers = strike_field()
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        return intrinsic(self.kind, spot, self.strike)

    @property
    def is_exercisable(self) -> bool:
        return True

    def exercise(self) -> Vanilla:
        return Vanilla(self.strike, self.kind, "difference")


class Bermudan(Contract):
    """A call or a put that may be exercised on its dates, and at maturity.

    Args:
        strike, maturity, kind: As for `European`.
        dates: A number of equal periods up to the maturity, or a rising list of times.
        elapsed: Years since the time from which `dates` is counted.

    Example:
        >>> put = jd.Bermudan(110, maturity=1.0, dates=10, kind="put")
        >>> round(float(jd.price(jd.BlackScholes(0.2), put, jd.Market(100, 0.1))), 6)
        10.47952
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike")

    strike: Numbers = strike_field()
    maturity: Numbers = maturity_field()
    dates: Numbers = dates_field()
    kind: Kinds = kind_field()
    elapsed: Numbers = elapsed_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        return intrinsic(self.kind, spot, self.strike)

    def on_date(self, date: Date, held: Values) -> Array:
        exercised = self.kind * (date.price - self.strike)
        if date.is_last:
            return jnp.where(date.above(self.strike) == (self.kind > 0), exercised, 0.0)
        return date.best(exercised, held)

    @property
    def is_exercisable(self) -> bool:
        return True

    def exercise(self) -> Vanilla:
        return Vanilla(self.strike, self.kind, "difference")
