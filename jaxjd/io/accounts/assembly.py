"""Gathers the rows of an account into its positions, spots, cash and what is left out."""

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxjd._core.wording import lines, listed
from jaxjd.io.accounts.cash import Balance
from jaxjd.io.accounts.holdings import Held, HoldingReader
from jaxjd.io.accounts.instruments import Unpriced
from jaxjd.io.accounts.ledger import Cash, Holding, Item, Omitted
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.notes import Notes
from jaxjd.io.positions.totals import Counted
from jaxjd.io.tables.listed import common_name
from jaxjd.risk.accounts.account import OPTIONS, LeftOut

if TYPE_CHECKING:
    import pandas as pd


def base_currency(entries: list[Entry]) -> str:
    """The one whose exchange rate is 1, or else that of most rows. A price in none counts as dollars."""
    at_par = [entry for entry in entries if entry.figure("exchange_rate") == 1]
    counts = collections.Counter(
        x.currency or "USD" for x in at_par or entries if x.currency or x.marks
    )
    return max(counts, key=lambda code: (counts[code], code == "USD"), default="USD")


@dataclasses.dataclass
class Assembly:
    maker: HoldingReader
    currency: str
    notes: Notes

    def __post_init__(self) -> None:
        self.positions: list[Held] = []
        self.left_out: list[LeftOut] = []
        self.counted: list[Counted] = []
        self.cash: list[float] = []
        self.closed: list[int] = []
        self._prices: dict[str, list[tuple[bool, float]]] = collections.defaultdict(list)

    def add(self, item: Item) -> None:
        if not isinstance(item, Holding | Cash | Omitted):
            return
        entry, is_foreign = item.entry, item.currency not in (None, self.currency)
        rate = entry.figure("exchange_rate") if is_foreign else 1.0
        value = item.amount if isinstance(item, Cash) else entry.value
        try:
            if isinstance(item, Omitted):
                value = item.value
                raise Unpriced(item.reason)
            if isinstance(item, Holding) and not item.quantity and not value:
                self._note_prices(item, is_foreign)
                self.closed.append(entry.line)
                return
            if is_foreign:
                raise Unpriced(f"it is in {item.currency}, and the account is in {self.currency}")
            if isinstance(item, Cash):
                self.cash.append(item.amount)
            else:
                value = self._hold(item)
        except Unpriced as reason:
            self.left_out.append(LeftOut(entry.line, entry.name, value, str(reason), rate))
        own = math.nan if value is None else value
        self.counted.append(Counted(entry.line, own, own * (rate or math.nan), type(item) is Cash))

    def add_cash_elsewhere(self, balances: list[Balance]) -> None:
        """Balances outside the tables count if those hold none."""
        for line, amount, currency in [] if self.cash else balances:
            if currency not in (None, self.currency):
                why = f"it is in {currency}, and the account is in {self.currency}"
                self.left_out.append(LeftOut(line, "Cash", amount, why, None))
                continue
            self.cash.append(amount)
            self.counted = sorted([*self.counted, Counted(line, amount, amount, True)])
            self.notes.say(f"The cash is from line {line}.")

    def _hold(self, holding: Holding) -> float:
        """Returns its value, as a total would count it."""
        if not holding.quantity:
            raise Unpriced("it has a value, but a quantity of 0")
        self.positions.append(position := self.maker.position(holding))
        self._note_prices(holding, False, position.mark)
        stated = holding.entry.value
        if position.kind == "future":
            return stated or 0.0
        worth = position.units * position.mark
        return worth if stated is None else math.copysign(stated, position.units)

    def _note_prices(self, holding: Holding, is_foreign: bool, mark: float | None = None) -> None:
        """A closed position in the shares still gives their price."""
        entry, held = holding.entry, holding.instrument
        own = [] if held.kind in OPTIONS else [mark] if mark else entry.marks[:1]
        found = [(True, x) for x in own] + [(False, x) for x in entry.figures("spot")[:1]]
        if not is_foreign:
            self._prices[common_name(held.underlying)] += [one for one in found if one[1] > 0]

    def names(self) -> dict[str, str]:
        """For each underlying's common name, the one to show. That of its shares comes first."""
        ordered = sorted(self.positions, key=lambda one: one.kind not in OPTIONS)
        return {common_name(one.underlying): one.underlying for one in ordered}

    def spots(self, given: Mapping[str, float]) -> dict[str, float]:
        """The user's, or else the mark of the shares, or else that in a column for it."""
        names, own = self.names(), {common_name(name.upper()): x for name, x in given.items()}
        if unknown := [name for name in given if common_name(name.upper()) not in names]:
            self.notes.say(f"No position is on {listed(unknown)}, so the spot given is not used.")
        found: dict[str, float] = {}
        for common in dict.fromkeys(common_name(one.underlying) for one in self.positions):
            ranked = sorted(self._prices[common], key=lambda price: not price[0])
            prices = ([own[common]] if common in own else []) + [x for _, x in ranked]
            if prices and max(prices) > 1.02 * min(prices):
                self.notes.doubt(
                    f"{names[common]} has prices from {min(prices):g} to {max(prices):g}. Its spot is"
                    f" taken to be {prices[0]:g}."
                )
            found |= {names[common]: prices[0]} if prices else {}
        return found

    def table(self) -> "pd.DataFrame":
        """Rows of one holding at one mark, such as lots or those of two accounts, become one."""
        import pandas as pd

        names, alike = self.names(), collections.defaultdict(list)
        for one in self.positions:
            named = one._replace(underlying=names[common_name(one.underlying)])
            alike[named._replace(units=0, line=0)].append(named)
        if joined := [one.line for rows in alike.values() if len(rows) > 1 for one in rows]:
            self.notes.say(f"Some of {lines(joined)} hold the same thing, and are added together.")
        rows = [x[0]._replace(units=math.fsum(one.units for one in x)) for x in alike.values()]
        numbers = dict.fromkeys(("strike", "units", "mark", "maturity"), "float64")
        table = pd.DataFrame(rows, columns=Held._fields)
        return table.astype(numbers | {"expiry": "datetime64[ns]", "line": "int64"})
