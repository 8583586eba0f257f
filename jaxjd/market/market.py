"""Spot, interest rates and dividend yields."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import Positive, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import Limit, Record, as_real, parameter
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd.market.curve import Curve, Rates, accrued, shift
from jaxjd.market.dividends import Dividends, as_dividends


class Market(Record):
    """The spot, with a rate and a yield that are numbers, arrays or `Curve`s.

    Args:
        spot: The underlying's price.
        rate, dividend: The interest rate and the yield, as continuously compounded decimals.
        cash_dividends: Paid beside the yield. Exercise pays on the whole share price.

    Example:
        >>> round(float(jd.Market(100, rate=0.05, dividend=0.01).forward(1.0)), 4)
        104.0811
    """

    spot: Numbers = parameter(Positive, "Price of the underlying")
    rate: Rates = parameter(Real, "Continuously compounded interest rate", default=0.0)
    dividend: Rates = parameter(Real, "Continuously compounded dividend yield", default=0.0)
    cash_dividends: Dividends | None = parameter(default=None, convert=as_dividends)

    @standard_promotion
    def forward(self, maturity: Numeric) -> Array:
        """The forward price for delivery at `maturity`."""
        return on_device(forward_of(self, maturity))

    @standard_promotion
    def discount(self, maturity: Numeric) -> Array:
        """Today's value of 1 paid at `maturity`."""
        return on_device(discount_of(self, maturity))

    @standard_promotion
    def escrow(self, time: Floats, maturity: Numeric, ex: bool = False) -> Array:
        """The value at `time` of the cash dividends up to `maturity`. `ex` leaves out one due just then."""
        if self.cash_dividends is None:
            return as_real(0.0, "escrow")
        return self.dividend_values(time, maturity, ex).sum(-1)

    @standard_promotion
    def dividend_values(self, time: Floats, maturity: Numeric, ex: bool = False) -> Array:
        """Each cash dividend's part of `escrow`, along a last axis."""
        cash = self.cash_dividends or Dividends([], [])
        xp, maturity = namespace((self, time, maturity)), as_real(maturity, "maturity")
        times, now = cash.times, xp.asarray(time)[..., None]
        rate = self.rate if isinstance(self.rate, Curve) else self.rate[..., None]
        due = (times > now + 1e-12 if ex else times >= now - 1e-12) & (
            times <= maturity[..., None] + 1e-12
        )
        return xp.where(due, cash.amounts * xp.exp(accrued(rate, now) - accrued(rate, times)), 0)

    def price_at(self, time: Floats, maturity: Array, x: Floats = 0.0, ex: bool = True) -> Array:
        """The whole share price, when the part that the model moves has the log return x over its forward."""
        forward = (self.spot - self.escrow(0.0, maturity)) * jnp.exp(log_growth(self, time))
        return forward * jnp.exp(x) + self.escrow(time, maturity, ex)

    def pays_cash_by(self, maturity: Array) -> bool:
        """Whether a cash dividend may fall by the longest maturity. It may if either is traced."""
        cash = self.cash_dividends
        if cash is None or is_traced((cash, maturity)):
            return cash is not None
        due = np.asarray(cash.times) <= np.asarray(maturity).max(initial=0) + 1e-12
        return bool((due & (np.asarray(cash.amounts) > 0)).any())

    @property
    def without_cash(self) -> "Market":
        """With no cash dividends. It is the same market to an option that ends before the first."""
        return self.unchecked_replace(cash_dividends=None)

    def limits(self, maturity: Array) -> Iterator[Limit]:
        """Conditions that tie it to a maturity."""
        if self.cash_dividends is not None:
            paid = self.escrow(0.0, maturity)
            text = (
                "the cash dividends up to {:g} years are worth {:g}, but must be under spot = {:g}"
            )
            yield Limit(paid < self.spot, text, (maturity, paid, self.spot))

    def affordable(self, maturity: Array) -> "Market":
        """With a harmless spot wherever `limits` fails, so that it spoils no neighbour's result."""
        paid = self.escrow(0.0, maturity)
        return self.unchecked_replace(spot=jnp.where(paid < self.spot, self.spot, 2 * paid))

    @standard_promotion
    def flattened(self, maturity: Floats) -> "Market":
        """With no curves or cash dividends, and the same forward and discount at each positive maturity."""
        rate, dividend = self.zero_rates(maturity)
        spot = self.spot - self.escrow(0.0, maturity)
        return self.unchecked_replace(spot=spot, rate=rate, dividend=dividend, cash_dividends=None)

    def aged(self, years: Floats) -> "Market":
        """With each cash dividend `years` nearer, before any is paid."""
        if self.cash_dividends is None:
            return self
        return self.unchecked_replace(
            cash_dividends=self.cash_dividends.unchecked_replace(
                times=self.cash_dividends.times - years
            )
        )

    @property
    def is_flat(self) -> bool:
        """Whether it has no `Curve` and no cash dividends."""
        return not self.has_curve and self.cash_dividends is None

    @property
    def has_curve(self) -> bool:
        """Whether the rate or the yield is a `Curve`."""
        return self.is_curve("rate") or self.is_curve("dividend")

    @property
    def flat_rates(self) -> tuple[Array, Array]:
        """The rate and the yield, for a market that is known to have no `Curve`."""
        assert not isinstance(self.rate, Curve) and not isinstance(self.dividend, Curve)
        return self.rate, self.dividend

    @standard_promotion
    def zero_rates(self, maturity: Floats) -> tuple[Array, Array]:
        """The zero rate and yield to each positive maturity."""
        rate, dividend = (
            x.integral(maturity) / maturity if isinstance(x, Curve) else x
            for x in (self.rate, self.dividend)
        )
        return rate, dividend

    def is_curve(self, name: str) -> bool:
        return isinstance(getattr(self, name), Curve)

    @property
    def knots(self) -> Array:
        """The times at which a forward rate changes, in no order."""
        times = [curve.times for curve in (self.rate, self.dividend) if isinstance(curve, Curve)]
        return jnp.concatenate([jnp.zeros(0), *times])

    @property
    def events(self) -> Array:
        """Those times, and the cash dividends'."""
        return (
            self.knots
            if self.cash_dividends is None
            else jnp.append(self.knots, self.cash_dividends.times)
        )

    @standard_promotion
    def shifted(self, rate: Floats = 0.0, dividend: Floats = 0.0) -> "Market":
        """The market after parallel shifts of the zero rates and yields."""
        return self.unchecked_replace(
            rate=shift(self.rate, rate), dividend=shift(self.dividend, dividend)
        )


def forward_of(market: Market, maturity: Numeric) -> Array:
    """`market.forward`, which for concrete input stays in NumPy."""
    growth = log_growth(market, maturity)
    return (market.spot - market.escrow(0.0, maturity)) * namespace(growth).exp(growth)


def discount_of(market: Market, maturity: Numeric) -> Array:
    """`market.discount`, which for concrete input stays in NumPy."""
    interest = accrued(market.rate, maturity)
    return namespace(interest).exp(-interest)


def log_growth(market: Market, time: Numeric) -> Array:
    """The log of the forward over the spot, leaving cash dividends aside."""
    return accrued(market.rate, time) - accrued(market.dividend, time)
