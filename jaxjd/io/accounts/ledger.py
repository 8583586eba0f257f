"""Gives every row of a table of positions its part: a holding, cash, a total, or a remark."""

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxjd.io.accounts.instruments import Instrument, Unpriced, instrument
from jaxjd.io.positions import classes, values
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.position import Position
from jaxjd.io.tables import symbols
from jaxjd.io.tables.listed import common_name
from jaxjd.io.tables.symbols import is_ticker


class Holding(NamedTuple):
    entry: Entry
    instrument: Instrument
    quantity: float
    currency: str | None


class Cash(NamedTuple):
    entry: Entry
    amount: float
    currency: str | None


class Omitted(NamedTuple):
    entry: Entry
    value: float | None
    currency: str | None
    reason: str


class Total(NamedTuple):
    entry: Entry
    amount: float | None
    is_firm: bool
    """Whether it is called a total and stands under the values, so that it must be their sum."""


class Remark(NamedTuple):
    entry: Entry


Item = Holding | Cash | Omitted | Total | Remark


@dataclasses.dataclass
class TableReader:
    """Reads one table from the top, since titles and headings apply to the rows below them."""

    entries: list[Entry]
    position: Callable[[Entry], Position]
    file: str

    def __post_init__(self) -> None:
        self._is_signed = any((entry.quantity or 0) < 0 for entry in self.entries)
        self._last_marked = max((entry.line for entry in self.entries if entry.marks), default=0)
        self._heading, self._has_share = "", False
        self._under_heading: Entry | None = None
        self._take_title(self.entries[0].section.title if self.entries else "")

    def items(self) -> list[Item]:
        found = []
        for n, entry in enumerate(self.entries, 1):
            try:
                found.append(self._item(entry, self.entries[n : n + 2]))
            except ValueError as error:
                if str(error).startswith(self.file):
                    raise
                raise ValueError(f"{self.file}, line {entry.line}: {error}") from None
        return found

    def _item(self, entry: Entry, below: list[Entry]) -> Item:
        words, is_alone = entry.words, entry.width <= 1 and entry.only_number is None
        if self._is_heading(entry, below):
            self._heading, self._has_share = entry.name.upper(), False
            self._under_heading = below[0]
            return Remark(entry)
        if is_alone and words and not self.position(entry).symbol:
            self._take_title(words[0])
            return Remark(entry)
        if any(map(classes.names_total, words)) and not self._is_priced_holding(entry):
            amount = entry.only_number if entry.value is None else entry.value
            return Total(entry, amount, entry.value is not None)
        if entry.is_cash:
            return self._cash(entry)
        is_own_mark = entry.value is None and entry.marks[:1] == [abs(entry.quantity or 0)]
        if is_own_mark and classes.names_cash(entry.name):
            raise values.in_place_of_mark(self.file, entry, "cash")
        if not entry.names and entry.quantity is None and entry.width == 1:
            return Total(entry, entry.value, False)
        is_named = is_ticker(entry.name) or any(map(symbols.suggests_option, entry.names))
        is_footer = entry.width == 2 and entry.line > self._last_marked
        if not (entry.names and is_named) and is_footer and entry.value is None:
            return Remark(entry)
        if entry.quantity is None:
            return self._without_quantity(entry, bool(entry.names and is_named))
        return self._holding(entry)

    def _take_title(self, title: str) -> None:
        self._group, self._heading = classes.of_title(title), ""
        self._currency = title.upper() if title.upper() in classes.CURRENCIES else None
        self._is_short = len(title.split()) <= 3 and classes.says_short(title)

    def _is_heading(self, entry: Entry, below: list[Entry]) -> bool:
        """A ticker with no quantity heads the rows below, if they name no ticker or are on it."""
        name = entry.name.upper()
        is_code = bool(entry.names) and (is_ticker(name) or re.fullmatch(r"/\w+", name))
        if not below or below[0].quantity is None or entry.cells("quantity") or not is_code:
            return False
        first, is_bare = below[0], not entry.marks and entry.value is None
        options = [self.position(one).symbol for one in below]
        is_leg = [
            bool(x and not x.root) and len(y.names) == 1
            for x, y in zip(options, below, strict=True)
        ]
        if is_leg[0] or (is_leg[-1] and is_bare and not options[0] and len(first.names) == 1):
            return True
        if options[0] or is_ticker(first.name):
            return (
                is_bare
                and common_name(options[0].root if options[0] else first.name.upper()) == name
            )
        # A company's name has a space, and one that has an identifier beside it needs no heading.
        is_company = len(first.names) == 1 and re.search(r"[ /]", first.name)
        # BILL and BOND are tickers too, but a title has no figure beside it.
        is_title = classes.of_title(name) or classes.names_total(name) or classes.names_cash(name)
        is_held = not is_title or entry.only_number is not None
        return bool(is_bare and is_company and is_held)

    def _is_priced_holding(self, entry: Entry) -> bool:
        """A company or a fund may have the word total in its name."""
        has_ticker = is_ticker(entry.name) and not classes.names_total(entry.name)
        has_figures = entry.quantity is not None and bool(entry.marks)
        is_named = bool(entry.names) and not classes.is_only_total(entry.name)
        return is_named and (has_figures or (has_ticker and entry.quantity is not None))

    def _cash(self, entry: Entry) -> Item:
        entry.require_numbers("value", "quantity")
        amounts = [x for x in (entry.value, entry.quantity, entry.only_number) if x is not None]
        named = entry.name.upper() if entry.name.upper() in classes.CURRENCIES else None
        return (
            Cash(entry, amounts[0], named or self._currency_of(entry)) if amounts else Remark(entry)
        )

    def _without_quantity(self, entry: Entry, is_named: bool) -> Item:
        if is_named or entry.marks:
            entry.require_numbers("quantity")
        is_holding = is_named or entry.marks
        value = entry.value if is_holding or entry.value is not None else entry.only_number
        if not (is_holding or value):
            return Remark(entry)
        self._heading = "" if is_ticker(entry.name) else self._heading
        return Omitted(entry, value, self._currency_of(entry), "it has no quantity")

    def _holding(self, entry: Entry) -> Item:
        if any(entry.row.cells[len(entry.section.header.cells) :]):
            raise ValueError(
                f"it has {len(entry.row.cells)} cells under {len(entry.section.header.cells)} headers."
                " Name every column, or quote the cells that hold the delimiter"
            )
        entry.require_numbers("mark", "value", "spot")
        quantity = self.position(entry).quantity(self._is_signed, self._is_short)
        try:
            held = instrument(self.position(entry), self._group, self._heading_of(entry))
        except Unpriced as reason:
            if not quantity and not entry.value:  # A closed position.
                return Remark(entry)
            return Omitted(entry, entry.value, self._currency_of(entry), str(reason))
        return Holding(entry, held, quantity, self._currency_of(entry))

    def _heading_of(self, entry: Entry) -> str:
        """A heading has one row of shares. Another starts a group whose own heading is lost."""
        if self._heading and not self.position(entry).symbol and not entry.figure("strike"):
            is_second = self._has_share and not any(map(symbols.suggests_option, entry.names))
            if is_second or self._has_own_ticker(entry):
                self._heading = ""
            self._has_share = True
        return self._heading

    def _has_own_ticker(self, entry: Entry) -> bool:
        """Just under a heading, a single word is the company's name."""
        is_first = entry is self._under_heading
        return not is_first and (is_ticker(entry.name) or entry.name.startswith("/"))

    def _currency_of(self, entry: Entry) -> str | None:
        return entry.currency or self._currency
