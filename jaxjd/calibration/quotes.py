"""A flat list of European quotes, each with a price and an implied volatility."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.compiling import kept
from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.records import Numeric, Record, Rule, broadcast_shape, parameter
from jaxjd.contracts.vanilla import European
from jaxjd.market.black import black_price, quiet_implied_vol
from jaxjd.market.curve import Curve, Market

OUT_OF_BOUNDS = "outside no-arbitrage bounds"


class Tally(dict[str, int]):
    """Counts by reason. It is hashable, so that it can be part of a pytree's structure."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def plus(self, more: Mapping[str, int]) -> "Tally":
        return Tally(collections.Counter(self) + collections.Counter(more))

    def __str__(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.items()) or "none"


class QuoteValues(Record):
    """The numbers given to `Quotes`."""

    price: Numeric = parameter(NonNegative, default=None)
    implied_vol: Numeric = parameter(Positive, default=None)
    bid: Numeric = parameter(NonNegative, default=None)
    ask: Numeric = parameter(NonNegative, default=None)

    def rules(self) -> Any:
        if (self.bid is None) != (self.ask is None):
            raise ValueError("Quotes needs both bid and ask, or neither")
        if self.bid is not None:
            yield Rule(["bid", "ask"], self.bid <= self.ask, "the bid must not be above the ask")
        elif self.price is None and self.implied_vol is None:
            raise ValueError("Quotes needs price=, implied_vol=, or bid= and ask=")


class Quotes(Pytree):
    """Quotes given by price, by implied volatility, or by bid and ask, whose mid is the price.

    Everything is broadcast and flattened. A price with no implied volatility is dropped, counted
    in `dropped` and warned of. Under a transformation it stays, as NaN.
    """

    contract: European
    market: Market
    price: Numeric
    implied_vol: Numeric
    bid: Numeric
    ask: Numeric
    dropped: Tally = static()
    notes: tuple[str, ...] = static()
    """What was assumed in reading them."""

    def __init__(
        self,
        contract: European,
        market: Market,
        *,
        price: Numeric = None,
        implied_vol: Numeric = None,
        bid: Numeric = None,
        ask: Numeric = None,
        dropped: Mapping[str, int] | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        if not isinstance(contract, European) or not isinstance(market, Market):
            raise TypeError("Quotes takes a European contract and a Market, in that order")
        given = QuoteValues(price, implied_vol, bid, ask)
        fields = [field for record in (contract, market, given) for field in record.numbers()]
        shape = broadcast_shape("Quotes", {name: value.shape for name, value, _ in fields})

        def flat(value: Any) -> Any:
            return namespace(value).broadcast_to(value, shape).ravel()

        contract, given = jax.tree.map(flat, (contract, given))
        market = _per_quote(market, flat)
        price = given.price
        if price is None and given.implied_vol is None:
            price = (given.bid + given.ask) / 2
        price, vol = _complete(price, given.implied_vol, contract, market)
        self.__dict__.update(contract=contract, market=market, price=price, implied_vol=vol)
        self.__dict__.update(
            bid=given.bid, ask=given.ask, dropped=Tally(dropped or {}), notes=notes
        )
        if not is_traced(self):
            self._drop_unusable()

    def _drop_unusable(self) -> None:
        total, before = len(self), sum(self.dropped.values())
        kept = self.keep(self.contract.maturity > 0, "expired")
        kept = kept.keep(kept.implied_vol > 0, OUT_OF_BOUNDS)
        self.__dict__.update(kept.__dict__)
        if lost := sum(self.dropped.values()) - before:
            warn(f"{lost} of {total} quotes have no implied volatility. Dropped: {self.dropped}")

    def __len__(self) -> int:
        return self.price.shape[-1]

    def __getitem__(self, index: Any) -> "Quotes":
        """The quotes picked by a mask, a slice or a list of positions."""
        if isinstance(index, int):
            index = [index]
        pick = lambda value: value[index if isinstance(index, slice) else np.asarray(index)]  # noqa: E731
        picked = jax.tree.map(pick, self.unchecked_replace(market=None))
        return picked.unchecked_replace(market=_per_quote(self.market, pick))

    def keep(self, mask: Numeric, reason: str = "filtered out") -> "Quotes":
        """The quotes where `mask` is true, with the others counted under `reason`."""
        mask = np.asarray(mask, bool)
        return self[mask].unchecked_replace(dropped=self.dropped.plus({reason: int((~mask).sum())}))

    def vols_at(self, prices: Numeric) -> Numeric:
        """The implied volatilities of other prices for these options, NaN where there is none."""
        return _complete(prices, None, self.contract, self.market)[1]

    def prices_at(self, vols: Numeric) -> Numeric:
        """The prices of these options at other volatilities."""
        return _complete(None, vols, self.contract, self.market)[0]

    def log_moneyness(self) -> Numeric:
        """log(strike / forward)."""
        market, maturity = as_arrays(self.market, self.contract.maturity), self.contract.maturity
        carry = (market.rate - market.dividend) * maturity
        return namespace(self).log(self.contract.strike / market.spot) - carry

    def vega(self) -> Numeric:
        """The slope of each price in its implied volatility."""
        market, maturity = as_arrays(self.market, self.contract.maturity), self.contract.maturity
        total = self.implied_vol * maturity**0.5
        d1 = total / 2 - self.log_moneyness() / total
        density = namespace(self).exp(-(d1**2) / 2 - market.dividend * maturity)
        return market.spot * density * (maturity / (2 * np.pi)) ** 0.5


def padding(size: int) -> np.ndarray:
    """Indices that lengthen `size` items to the next of 32, 64, 128, 256, 512, 1024, 1536, ..."""
    power = max(32, 1 << (size - 1).bit_length())
    return np.minimum(
        np.arange(3 * power // 4 if 1024 < size <= 3 * power // 4 else power), size - 1
    )


def _per_quote(market: Market, change: Any) -> Market:
    """Applies `change` to the fields that have a value for each quote."""
    arrays = {name: change(value) for name, value, _ in market.numbers() if value.shape}
    return market.unchecked_replace(**arrays)


def as_arrays(market: Market, maturity: Numeric) -> Market:
    """The same market with one spot, rate and yield for each maturity, and no `Curve`."""

    def zero_rate(rate: Any) -> Any:
        return rate.integral(maturity) / maturity if isinstance(rate, Curve) else rate

    fields = {
        "spot": market.spot,
        "rate": zero_rate(market.rate),
        "dividend": zero_rate(market.dividend),
    }
    return market.unchecked_replace(
        **{n: namespace(x).broadcast_to(x, maturity.shape) for n, x in fields.items()}
    )


def _complete(price: Any, vol: Any, contract: European, market: Market) -> tuple[Any, ...]:
    """Fills in whichever of price and volatility is missing."""
    if price is not None and vol is not None:
        return price, vol
    if is_traced((price, vol, contract, market)):
        return _fill_in(price, vol, contract, market)
    size = len(contract.strike)
    if not size:
        raise ValueError("Quotes needs at least one quote")
    pad = lambda value: value[padding(size)]  # noqa: E731
    with jax.core.eval_context():
        market = as_arrays(market, np.where(contract.maturity > 0, contract.maturity, 1.0))
        filled = _fill_in(*jax.tree.map(pad, (price, vol, contract, market)))
    return tuple(
        np.asarray(value, float)[:size] if known is None else known
        for value, known in zip(filled, (price, vol), strict=True)
    )


@kept
def _fill_in(price: Any, vol: Any, contract: European, market: Market) -> tuple[Array, Array]:
    if price is None:
        return black_price(vol, contract, market), vol
    return price, quiet_implied_vol(price, contract, market)
