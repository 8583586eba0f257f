"""Zero rates by maturity."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxjd._core.domains import NonNegative, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Record, Rule, as_real, parameter
from jaxjd._core.types import Floats, Numbers, Numeric


class Curve(Record):
    """Zero rates at increasing times.

    Forward rates are constant between the times. Outside them the zero rate is flat.

    Args:
        times: In years, rising.
        rates: Continuously compounded decimals, one for each time.

    Example:
        >>> round(float(jd.Market(100, jd.Curve([1, 2], [0.02, 0.04])).discount(2.0)), 4)
        0.9231
    """

    times: Numbers = parameter(NonNegative, "Years", vector=True)
    rates: Numbers = parameter(Real, "Continuously compounded zero rates", vector=True)

    def check_shapes(self) -> None:
        if (
            not self.times.shape
            or not self.times.size
            or self.rates.shape[-1:] != self.times.shape[-1:]
        ):
            raise ValueError(
                f"Curve has times of shape {self.times.shape} and rates of shape"
                f" {self.rates.shape}, but they must be lists of one length, and not empty"
            )

    def rules(self) -> Iterator[Rule]:
        yield Rule(["times"], (self.times[..., 1:] > self.times[..., :-1]).all(-1), "increasing")

    @standard_promotion
    def integral(self, maturity: Floats) -> Array:
        """The zero rate times the maturity.

        At one of the times its slope is the forward rate before that time, which is the one that
        a shortening maturity meets.
        """
        xp = namespace((self, maturity))
        times, (after, forward) = xp.asarray(self.times), self._piece(maturity)
        end, inside = xp.minimum(after, len(times) - 1), (after > 0) & (after < len(times))
        accrued = (times * xp.asarray(self.rates))[end]
        return xp.where(inside, accrued + forward * (maturity - times[end]), forward * maturity)

    def _piece(self, maturity: Floats) -> tuple[Array, Array]:
        """How many of the times come before each maturity, and the forward rate just before it."""
        xp = namespace((self, maturity))
        times, rates = xp.asarray(self.times), xp.asarray(self.rates)
        if xp is np or len(times) > 64:
            after = xp.searchsorted(times, maturity)
        else:  # A traced search is slower, and can keep a program from being one kernel.
            after = (times < xp.asarray(maturity)[..., None]).sum(-1)
        forwards = xp.concatenate([rates[:1], xp.diff(times * rates) / xp.diff(times), rates[-1:]])
        return after, forwards[after]


class Rates:
    """Annotates a field that takes any `Numeric` or a `Curve`."""

    if TYPE_CHECKING:

        def __get__(self, record: object, owner: type) -> Array | Curve: ...
        def __set__(self, record: object, value: Numeric | Curve) -> None: ...


def accrued(rate: Array | Curve, maturity: Numeric) -> Array:
    """The zero rate times the maturity."""
    maturity = as_real(maturity, "maturity")
    return rate.integral(maturity) if isinstance(rate, Curve) else rate * maturity


def instant_rate(rate: Array | Curve, maturity: Floats) -> Array:
    """The forward rate just before the maturity."""
    return rate._piece(maturity)[1] if isinstance(rate, Curve) else rate


def shift(rate: Array | Curve, amount: Floats) -> Array | Curve:
    if isinstance(rate, Curve):
        return rate.unchecked_replace(
            rates=rate.rates + namespace(amount).asarray(amount)[..., None]
        )
    return rate + amount
