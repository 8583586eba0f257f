"""A flat list of quotes of one kind of contract, each with a price."""

import collections
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.domains import NonNegative, Positive, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, is_traced, namespace, static
from jaxjd._core.records import Record, Rule, as_real, broadcast_shape, parameter
from jaxjd._core.types import Floats, Numeric, OptionalNumbers
from jaxjd.calibration.conversion import as_arrays, complete
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.implied.european import as_european
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market

Terms = TypeVar("Terms", bound=Record)
_NEVER_NEGATIVE = ("vanilla", "black_terms", "exercise", "barriers", "index")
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


class SignedValues(QuoteValues):
    """The same, for a contract that may be worth less than nothing, such as a swap."""

    price: OptionalNumbers = parameter(Real, default=None)
    bid: OptionalNumbers = parameter(Real, default=None)
    ask: OptionalNumbers = parameter(Real, default=None)


class Quotes(Pytree):
    """Quotes given by price, by implied volatility, or by bid and ask, whose mid is the price.

    Everything is broadcast and flattened. A European or a forward start with no implied volatility
    is dropped, counted in `dropped` and warned of. Under a transformation it stays, as NaN. Other
    contracts are fitted by price, and their `implied_vol` is NaN wherever they have none.

    Args:
        contract: Any that has a deterministic method.
        market: The market in which they were quoted. A `VixOption` has its volatility from the
            market's forward, which must then be the future.
        price, bid, ask: In the spot's currency.
        implied_vol: Per √year, as decimals.
        dropped, notes: What a reader left out, by reason, and what it assumed.
        prices_alone: For a `VixOption`, that the futures are unknown, so that it has no volatility.
        delta: The convention of the table by delta that they came from, by which they are drawn.
        is_padding: For each quote, whether it only fills a place. `stack_quotes` sets it.
        premium: For Americans that were made European, what was taken out of each for early exercise.

    Example:
        >>> print(jd.Quotes(jd.European(100, 1.0), jd.Market(100), implied_vol=0.2).price.round(4))
        [7.9656]
    """

    contract: Any
    market: Market
    price: Array
    implied_vol: Array
    bid: Array | None
    ask: Array | None
    is_padding: Array | None
    premium: Array | None
    dropped: Tally = static()
    notes: tuple[str, ...] = static()
    """What was assumed in reading them."""
    prices_alone: bool = static()
    delta: str | None = static()

    @standard_promotion
    def __init__(
        self,
        contract: Contract,
        market: Market,
        *,
        price: Numeric | None = None,
        implied_vol: Numeric | None = None,
        bid: Numeric | None = None,
        ask: Numeric | None = None,
        dropped: Mapping[str, int] | None = None,
        notes: tuple[str, ...] = (),
        prices_alone: bool = False,
        delta: str | None = None,
        is_padding: Array | None = None,
        premium: Numeric | None = None,
    ) -> None:
        if not (isinstance(contract, Contract) and isinstance(market, Market)):
            raise TypeError("Quotes takes a contract, such as a European, and then a Market")
        values = QuoteValues if any(map(contract.offers, _NEVER_NEGATIVE)) else SignedValues
        given = values(price, implied_vol, bid, ask)
        fields = [field for record in (contract, market, given) for field in record.numbers()]
        shapes = {name: value.shape for name, value, spec in fields if not spec.vector}
        shape = broadcast_shape("Quotes", shapes)

        def flat(value: Array) -> Array:
            return namespace(value).broadcast_to(value, shape).ravel()

        own = {name: flat(value) for name, value, spec in contract.numbers() if not spec.vector}
        self.__dict__.update(
            contract=contract.unchecked_replace(**own),
            market=per_quote(market, flat),
            dropped=Tally(dropped or {}),
            notes=notes,
            prices_alone=prices_alone and contract.offers("index"),
            delta=delta,
            is_padding=is_padding,
            premium=None if premium is None else flat(as_real(premium, "premium")),
        )
        given = jax.tree.map(flat, given)
        price = given.price
        if (
            price is None
            and given.implied_vol is None
            and given.bid is not None
            and given.ask is not None
        ):
            price = (given.bid + given.ask) / 2
        if given.implied_vol is None:
            vol = self.vols_at(price)
        else:
            price, vol = complete(price, given.implied_vol, *self.europeans())
        self.__dict__.update(price=price, implied_vol=vol, bid=given.bid, ask=given.ask)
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
        if self.is_fitted_in_vol:
            kept = kept.keep(kept.implied_vol > 0, OUT_OF_BOUNDS)
        self.__dict__.update(kept.__dict__)
        if lost := sum(self.dropped.values()) - before:
            fault = "no implied volatility" if self.is_fitted_in_vol else "expired"
            warn(f"{lost} of {total} quotes have {fault}. Dropped: {self.dropped}")

    @property
    def is_european(self) -> bool:
        """Whether they are plain calls and puts."""
        return isinstance(self.contract, European) and self.contract.keeps_payoff

    @property
    def has_vols(self) -> bool:
        """Whether Black's formula gives these contracts a volatility."""
        return self.is_european or (self.contract.offers("black_terms") and not self.prices_alone)

    @property
    def is_fitted_in_vol(self) -> bool:
        """An option on the index is not, since a model has its own future."""
        return self.has_vols and not self.contract.offers("index")

    def europeans(self) -> tuple[European, Market]:
        """The calls and puts that have the same prices at the same volatilities."""
        if not self.has_vols:
            name = type(self.contract).__name__
            subject = f"With no futures, {name}" if self.prices_alone else name
            raise TypeError(f"{subject} has no implied volatility. Use price=, or bid= and ask=")
        return as_european(self.contract, self.market)

    def __len__(self) -> int:
        return self.price.shape[-1]

    def __getitem__(self, index: Any) -> "Quotes":
        """The quotes picked by a mask, a slice or a list of positions."""
        if self.price.ndim > 1:
            raise TypeError(
                "These quotes are stacked. For one day, use jax.tree.map(lambda x: x[n], quotes)"
            )
        if isinstance(index, int):
            index = [index]
        if not isinstance(index, slice) and not np.size(index):
            index = slice(0)
        pick = lambda value: value[index if isinstance(index, slice) else np.asarray(index)]  # noqa: E731
        picked = jax.tree.map(pick, self.unchecked_replace(contract=None, market=None))
        return picked.unchecked_replace(
            contract=per_quote(self.contract, pick), market=per_quote(self.market, pick)
        )

    def keep(self, mask: Numeric, reason: str = "filtered out") -> "Quotes":
        """The quotes where `mask` is true, with the others counted under `reason`."""
        mask = np.asarray(mask, bool)
        return self[mask].unchecked_replace(dropped=self.dropped.plus({reason: int((~mask).sum())}))

    def vols_at(self, prices: Any) -> Array:
        """The implied volatilities of other prices for these options, NaN where there is none."""
        if not self.has_vols:
            return np.full(np.shape(prices), np.nan)  # type: ignore[return-value]
        return complete(prices, None, *self.europeans())[1]

    def prices_at(self, vols: Floats) -> Array:
        """The prices of these options at other volatilities."""
        return complete(None, vols, *self.europeans())[0]

    @standard_promotion
    def log_moneyness(self) -> Array:
        """log(strike / forward)."""
        contract, market = self.europeans()
        market = as_arrays(market, contract.maturity)
        rate, dividend = market.flat_rates
        return (
            namespace(self).log(contract.strike / market.spot)
            - (rate - dividend) * contract.maturity
        )

    @standard_promotion
    def vega(self) -> Array:
        """The slope of each price in its implied volatility."""
        contract, market = self.europeans()
        market, maturity = as_arrays(market, contract.maturity), contract.maturity
        total = self.implied_vol * maturity**0.5
        d1 = total / 2 - self.log_moneyness() / total
        density = namespace(self).exp(-(d1**2) / 2 - market.flat_rates[1] * maturity)
        return market.spot * density * (maturity / (2 * np.pi)) ** 0.5


def counted(quotes: Quotes) -> Any:
    """1 for each quote, and 0 for the padding of a stack."""
    return np.ones(len(quotes)) if quotes.is_padding is None else 1.0 * ~quotes.is_padding


def per_quote(record: Terms, change: Callable[[Array], Array]) -> Terms:
    """Applies `change` to the fields that have a value for each quote."""
    own = {name: change(x) for name, x, spec in record.numbers() if x.shape and not spec.vector}
    return record.unchecked_replace(**own)


def as_sets(quotes: Quotes | Sequence[Quotes]) -> list[Quotes]:
    """One set of quotes or several, as a list in which none is empty."""
    sets: list[Any] = list(quotes) if isinstance(quotes, list | tuple) else [quotes]
    if not sets:
        raise ValueError("There are no quotes to fit: the list of them is empty")
    for n, one in enumerate(sets):
        if not isinstance(one, Quotes):
            raise TypeError(
                f"quotes must be Quotes, as read_quotes gives, not {type(one).__name__}"
            )
        if one.price.ndim > 1:
            raise ValueError(
                f"These are the stacked quotes of {len(one.price)} days. Fit each day by"
                " jax.vmap(lambda day: calibrate(model, day))(quotes)"
            )
        if not len(one):
            where = f" in quotes[{n}]" if len(sets) > 1 else ""
            raise ValueError(f"There are no quotes to fit{where}. Dropped: {one.dropped}")
    return sets


def one_market(quotes: Quotes) -> Market:
    """With a number or a curve in place of a value for each quote, so that it can price other options."""

    def by_maturity(name: str, value: Any) -> Any:
        if np.ptp(value) == 0:
            return value[0]
        times, first, group = np.unique(
            quotes.contract.maturity, return_index=True, return_inverse=True
        )
        if name == "spot" or (value != value[first][group]).any():
            raise ValueError(
                f"The quotes differ in {name} within one expiry or date, so no one market can be saved"
                " with their fit"
            )
        return Curve(times, value[first])

    fields = quotes.market.numbers()
    return quotes.market.replace(**{n: by_maturity(n, x) for n, x, _ in fields if x.shape})
