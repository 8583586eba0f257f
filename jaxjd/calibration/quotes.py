"""A flat list of European quotes, each with a price and an implied volatility."""

import collections
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.compiling import cached_jit
from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.records import Record, Rule, broadcast_shape, parameter
from jaxjd._core.types import Floats, Numeric, OptionalNumbers
from jaxjd.contracts.vanilla import European
from jaxjd.implied.european import black_price, quiet_implied_vol
from jaxjd.market.market import Market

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

    price: OptionalNumbers = parameter(NonNegative, default=None)
    implied_vol: OptionalNumbers = parameter(Positive, default=None)
    bid: OptionalNumbers = parameter(NonNegative, default=None)
    ask: OptionalNumbers = parameter(NonNegative, default=None)

    def rules(self) -> Iterator[Rule]:
        if (self.bid is None) != (self.ask is None):
            raise ValueError("Quotes needs both bid and ask, or neither")
        if self.bid is not None and self.ask is not None:
            yield Rule(["bid", "ask"], self.bid <= self.ask, "the bid must not be above the ask")
        elif self.price is None and self.implied_vol is None:
            raise ValueError("Quotes needs price=, implied_vol=, or bid= and ask=")


class Quotes(Pytree):
    """Quotes given by price, by implied volatility, or by bid and ask, whose mid is the price.

    Everything is broadcast and flattened. A price with no implied volatility is dropped, counted
    in `dropped` and warned of. Under a transformation it stays, as NaN.

    Args:
        contract: A `European`.
        market: The market in which they were quoted.
        price, bid, ask: In the spot's currency.
        implied_vol: Per √year, as decimals.
        dropped, notes: What a reader left out, by reason, and what it assumed.

    Example:
        >>> print(jd.Quotes(jd.European(100, 1.0), jd.Market(100), implied_vol=0.2).price.round(4))
        [7.9656]
    """

    contract: European
    market: Market
    price: Array
    implied_vol: Array
    bid: Array | None
    ask: Array | None
    dropped: Tally = static()
    notes: tuple[str, ...] = static()
    """What was assumed in reading them."""

    @standard_promotion
    def __init__(
        self,
        contract: European,
        market: Market,
        *,
        price: Numeric | None = None,
        implied_vol: Numeric | None = None,
        bid: Numeric | None = None,
        ask: Numeric | None = None,
        dropped: Mapping[str, int] | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        if not (
            isinstance(contract, European) and contract.keeps_payoff and isinstance(market, Market)
        ):
            raise TypeError("Quotes takes a European contract and a Market, in that order")
        given = QuoteValues(price, implied_vol, bid, ask)
        fields = [field for record in (contract, market, given) for field in record.numbers()]
        shape = broadcast_shape("Quotes", {name: value.shape for name, value, _ in fields})

        def flat(value: Array) -> Array:
            return namespace(value).broadcast_to(value, shape).ravel()

        contract, given = jax.tree.map(flat, (contract, given))
        market = per_quote(market, flat)
        price = given.price
        if (
            price is None
            and given.implied_vol is None
            and given.bid is not None
            and given.ask is not None
        ):
            price = (given.bid + given.ask) / 2
        price, vol = _complete(price, given.implied_vol, contract, market)
        self.__dict__.update(contract=contract, market=market, price=price, implied_vol=vol)
        self.__dict__.update(
            bid=given.bid, ask=given.ask, dropped=Tally(dropped or {}), notes=notes
        )
        if not is_traced(self):
            self._drop_unusable()

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed. A new price or volatility sets the other."""
        if "implied_vol" in changes:
            changes.setdefault("price", None)
        elif {"price", "contract", "market"} & changes.keys():
            changes["implied_vol"] = None
        return super().replace(**changes)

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
        if not isinstance(index, slice) and not np.size(index):
            index = slice(0)
        pick = lambda value: value[index if isinstance(index, slice) else np.asarray(index)]  # noqa: E731
        picked = jax.tree.map(pick, self.unchecked_replace(market=None))
        return picked.unchecked_replace(market=per_quote(self.market, pick))

    def keep(self, mask: Numeric, reason: str = "filtered out") -> "Quotes":
        """The quotes where `mask` is true, with the others counted under `reason`."""
        mask = np.asarray(mask, bool)
        return self[mask].unchecked_replace(dropped=self.dropped.plus({reason: int((~mask).sum())}))

    def vols_at(self, prices: Floats) -> Array:
        """The implied volatilities of other prices for these options, NaN where there is none."""
        return _complete(prices, None, self.contract, self.market)[1]

    def prices_at(self, vols: Floats) -> Array:
        """The prices of these options at other volatilities."""
        return _complete(None, vols, self.contract, self.market)[0]

    @standard_promotion
    def log_moneyness(self) -> Array:
        """log(strike / forward)."""
        market = as_arrays(self.market, self.contract.maturity)
        rate, dividend = market.flat_rates
        return (
            namespace(self).log(self.contract.strike / market.spot)
            - (rate - dividend) * self.contract.maturity
        )

    @standard_promotion
    def vega(self) -> Array:
        """The slope of each price in its implied volatility."""
        market, maturity = as_arrays(self.market, self.contract.maturity), self.contract.maturity
        total = self.implied_vol * maturity**0.5
        d1 = total / 2 - self.log_moneyness() / total
        density = namespace(self).exp(-(d1**2) / 2 - market.flat_rates[1] * maturity)
        return market.spot * density * (maturity / (2 * np.pi)) ** 0.5


def padding(size: int) -> np.ndarray:
    """Indices that lengthen `size` items to the next of 32, 64, 128, 256, 512, 1024, 1536, ..."""
    power = max(32, 1 << (size - 1).bit_length())
    return np.minimum(
        np.arange(3 * power // 4 if 1024 < size <= 3 * power // 4 else power), size - 1
    )


def per_quote(market: Market, change: Callable[[Array], Array]) -> Market:
    """Applies `change` to the fields that have a value for each quote."""
    arrays = {name: change(value) for name, value, _ in market.numbers() if value.shape}
    return market.unchecked_replace(**arrays)


def as_arrays(market: Market, maturity: Floats) -> Market:
    """The same market with one spot, rate and yield for each maturity, and no `Curve`."""
    market = market.flattened(maturity)
    fields = {name: x for name, x, _ in market.numbers()}
    return market.unchecked_replace(
        **{n: namespace(x).broadcast_to(x, np.shape(maturity)) for n, x in fields.items()}
    )


@standard_promotion
def _complete(price: Any, vol: Any, contract: European, market: Market) -> tuple[Any, ...]:
    """Fills in whichever of price and volatility is missing."""
    if price is not None and vol is not None:
        return _agreeing(price, vol, contract, market)
    if is_traced((price, vol, contract, market)):
        return _fill_in(price, vol, contract, market)
    size = len(contract.strike)
    if not size:
        return np.zeros(0), np.zeros(0)
    pad = lambda value: value[padding(size)]  # noqa: E731
    with jax.core.eval_context():
        market = as_arrays(market, np.where(contract.maturity > 0, contract.maturity, 1.0))
        filled = _fill_in(*jax.tree.map(pad, (price, vol, contract, market)))
    return tuple(
        np.asarray(value, float)[:size] if known is None else known
        for value, known in zip(filled, (price, vol), strict=True)
    )


def _agreeing(price: Any, vol: Any, contract: European, market: Market) -> tuple[Any, Any]:
    """Both, if they agree to a tenth of a point of volatility, or to the price's rounding."""
    xp = namespace((price, vol, contract, market))
    low, high = (
        _complete(None, xp.maximum(vol + step, 0), contract, market)[0] for step in (-1e-3, 1e-3)
    )
    rounding = 1e-12 * market.spot
    for tick in (1e-6, 1e-4, 1e-3, 1e-2):
        on_tick = abs(price / tick - xp.round(price / tick)) < 1e-6
        rounding = xp.where(on_tick, xp.minimum(tick / 2, 5e-4 * market.spot), rounding)
    apart = (price < low - rounding) | (price > high + rounding)
    if is_traced(apart):
        return xp.where(apart, np.nan, price), xp.where(apart, np.nan, vol)
    if apart.any():
        n = apart.argmax()
        raise ValueError(
            f"Quotes has price = {price[n]:g} and implied_vol = {vol[n]:g} at index {n}, but in this"
            f" market that volatility gives a price of {(low[n] + high[n]) / 2:.4g}. Give only one of them"
        )
    return price, vol


@cached_jit
def _fill_in(price: Any, vol: Any, contract: European, market: Market) -> tuple[Array, Array]:
    if price is None:
        return black_price(vol, contract, market), vol
    return price, quiet_implied_vol(price, contract, market)
