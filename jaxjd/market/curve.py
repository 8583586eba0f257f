"""Spot, interest rates and dividend yields."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative, Positive, Real
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Numeric, Record, Rule, as_real, parameter


class Curve(Record):
    """Zero rates at increasing times.

    Forward rates are constant between the times. Outside them the zero rate is flat.
    """

    times: Numeric = parameter(NonNegative, "Years", vector=True)
    rates: Numeric = parameter(Real, "Continuously compounded zero rates", vector=True)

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

    def integral(self, maturity: Numeric) -> Numeric:
        """The zero rate times the maturity."""
        xp = namespace((self, maturity))
        times, rates = xp.asarray(self.times), xp.asarray(self.rates)
        inside = xp.interp(maturity, times, times * rates)
        flat = xp.where(maturity < times[0], rates[0], rates[-1]) * maturity
        return xp.where((maturity < times[0]) | (maturity >= times[-1]), flat, inside)


class Market(Record):
    """The spot, with a rate and a yield that are numbers, arrays or `Curve`s."""

    spot: Numeric = parameter(Positive, "Price of the underlying")
    rate: Numeric = parameter(Real, "Continuously compounded interest rate", default=0.0)
    dividend: Numeric = parameter(Real, "Continuously compounded dividend yield", default=0.0)

    def forward(self, maturity: Numeric) -> Array:
        """The forward price for delivery at `maturity`."""
        return self.spot * jnp.exp(
            _accrued(self.rate, maturity) - _accrued(self.dividend, maturity)
        )

    def discount(self, maturity: Numeric) -> Array:
        """Today's value of 1 paid at `maturity`."""
        return jnp.exp(-_accrued(self.rate, maturity))

    @property
    def has_curve(self) -> bool:
        """Whether the rate or the yield is a `Curve`."""
        return self.is_curve("rate") or self.is_curve("dividend")

    def is_curve(self, name: str) -> bool:
        return isinstance(getattr(self, name), Curve)

    def shifted(self, rate: Numeric = 0.0, dividend: Numeric = 0.0) -> "Market":
        """The market after parallel shifts of the zero rates and yields."""
        return self.unchecked_replace(
            rate=_shift(self.rate, rate), dividend=_shift(self.dividend, dividend)
        )


def _accrued(rate: Any, maturity: Numeric) -> Array:
    maturity = as_real(maturity, "maturity")
    return rate.integral(maturity) if isinstance(rate, Curve) else rate * maturity


def _shift(rate: Any, amount: Numeric) -> Any:
    if isinstance(rate, Curve):
        return rate.unchecked_replace(
            rates=rate.rates + namespace(amount).asarray(amount)[..., None]
        )
    return rate + amount
