"""A note that pays coupons, and ends early if the price is high enough."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    dates_field,
    elapsed_field,
    flag_field,
    is_flag,
    maturity_field,
    unmoved_field,
)
from jaxjd.contracts.observations import Date, Values
from jaxjd.contracts.schedule import Schedule


class Autocallable(Contract):
    """A note on a notional of 1. Each level is a share of `reference`, and L is the price over it.

    On each date with L ≥ `coupon_level` it pays the coupon. Before maturity it ends, paying 1, on a
    date with L ≥ `call_level`. At maturity it pays 1 if L ≥ `protection`, and else L.

    Args:
        maturity: Years to expiry.
        dates: A number of equal periods up to the maturity, or a rising list of times.
        reference: The underlying's price when the note was struck.
        coupon: Paid for one date, as a share of the notional.
        call_level, coupon_level, protection: The levels. By default the second is the first.
        memory: Whether a coupon comes with all those missed since the last one.
        owed: How many coupons were missed before today. It needs `memory`.
        elapsed: Years since the time from which `dates` is counted. A date today is still to be paid.
        unmoved: The last years of `elapsed`, in which the price stood at the spot. A horizon sets it.

    Example:
        >>> note = jd.Autocallable(2.0, dates=2, reference=4000, coupon=0.1, memory=True)
        >>> round(float(jd.price(jd.BlackScholes(0.3), note, jd.Market(3500, 0.04))), 6)
        0.830625
    """

    notional: ClassVar[float | None] = 1.0

    maturity: Numbers = maturity_field()
    dates: Numbers = dates_field()
    reference: Numbers = parameter(Positive, "Price at which it was struck")
    coupon: Numbers = parameter(NonNegative, "Paid for one date")
    call_level: Numbers = parameter(Positive, "Ends at or above this", default=1.0)
    coupon_level: OptionalNumbers = parameter(NonNegative, "Pays at or above this", default=None)
    protection: Numbers = parameter(NonNegative, "Repays in full at or above this", default=1.0)
    memory: Numbers = flag_field("Whether missed coupons are paid later")
    owed: Numbers = parameter(NonNegative, "Coupons missed so far", default=0.0, typical=0)
    elapsed: Numbers = elapsed_field()
    unmoved: Numbers = unmoved_field()

    def rules(self) -> Iterator[Rule]:
        yield is_flag("memory", self.memory)
        yield Rule(["owed"], self.owed % 1 == 0, "a whole number of coupons")
        yield Rule(
            ["owed", "memory"],
            (self.owed == 0) | (self.memory > 0),
            "only memory=True owes coupons",
        )

    def schedule(self) -> Schedule:
        return Schedule(self.dates, self.maturity, self.elapsed, self.unmoved)

    def on_date(self, date: Date, held: Values) -> tuple[Array, Array]:
        """Its value if no coupon has been paid from today on, and that of 1 paid with its next coupon.

        A coupon that is owed is paid with the next one, so these two give the value for any number.
        """
        coupon_level = self.call_level if self.coupon_level is None else self.coupon_level
        pays = date.above(coupon_level * self.reference) & date.is_listed
        missed = self.owed + date.number - self.schedule().first_due
        coupons = jnp.where(pays, self.coupon * (1 + self.memory * missed), 0.0)
        if date.is_last:
            is_protected = date.above(self.protection * self.reference)
            return coupons + jnp.where(is_protected, 1.0, date.price / self.reference), 1.0 * pays
        is_called = date.above(self.call_level * self.reference)
        value, with_next_coupon = held
        going_on = value - self.memory * coupons * with_next_coupon
        return (
            coupons + jnp.where(is_called, 1.0, going_on),
            jnp.where(pays, 1.0, jnp.where(is_called, 0.0, with_next_coupon)),
        )
