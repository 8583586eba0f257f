"""What one row holds, however it is spelt: in columns, as a symbol, or in words."""

import dataclasses
import datetime as dt
import functools
import re
from typing import NamedTuple

import numpy as np

from jaxjd._core.records import one_of
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Underlying
from jaxjd.contracts.catalogue import CONTRACTS
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.io.chains.headers import Description
from jaxjd.io.positions import classes
from jaxjd.io.positions.dates import Calendar
from jaxjd.io.positions.entries import Entry
from jaxjd.io.tables import listed, symbols, units
from jaxjd.io.tables.rows import Cell
from jaxjd.io.tables.symbols import Symbol, is_ticker
from jaxjd.io.tables.table import key

STYLES: dict[str, type[Contract]] = {cls.__name__.lower(): cls for cls in CONTRACTS}
STYLES |= dict.fromkeys(("e", "eu"), European) | dict.fromkeys(("a", "am"), American)
STYLES |= dict.fromkeys(("stock", "stk", "share", "shares", "equity", "underlying"), Underlying)
_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought", "1"), 1.0)
_SIGNS |= dict.fromkeys(("sell", "s", "short", "sold"), -1.0)
_IN_BRACKETS = re.compile(r"\[(?P<symbol>[^\]]+?)(?: +(?P<size>\d{1,5}))?\]")
_SIZE = re.compile(r"(?i)\((\d[\d,]*) ?(?:shs|shares)\)|^(\d+) (?=\(|\d{1,2} [a-z]{3} )")
_AFTERNOON = re.compile(r"(?i)\b(?:weekly?s?|weeklies|quarterly?s?|pm)\b")


def check_defaults(exercise: str | None, multiplier: float | None) -> None:
    """What the user gives for the options whose row does not say."""
    if exercise is not None:
        one_of("exercise", exercise, ("european", "american"))
    if multiplier is not None and not 0 < multiplier < np.inf:
        raise ValueError(f"multiplier = {multiplier}, but it must be positive")


class Spelling(NamedTuple):
    symbol: Symbol | None = None
    words: str = ""
    """The cell that spells it."""


class Term(NamedTuple):
    """An option's life. A row may give either, both or neither."""

    expiry: dt.datetime | None
    years: float | None


@dataclasses.dataclass(eq=False)
class Position:
    """Each part is read when it is asked for, so a cell that does not matter raises nothing."""

    entry: Entry
    calendar: Calendar
    given: Description
    reads_words: bool = True
    """Whether a description may spell the option. A symbol always may."""

    @functools.cached_property
    def spelling(self) -> Spelling:
        """A symbol wins over words."""
        entry = self.entry
        names = entry.names if self.reads_words else entry.texts("symbol", "underlying")
        names = [name[:200] for name in names if not is_ticker(name)]
        for name in names:
            inner = _IN_BRACKETS.search(name)
            if found := symbols.parse(inner["symbol"] if inner else name):
                return Spelling(found, name)
        for name in names if self.reads_words else ():
            words = re.sub(r"(?<=\d),(?=\d{1,2}\b)", ".", name) if entry.decimal == "," else name
            if found := symbols.described(words, self.calendar.date):
                return Spelling(found, name)
        return Spelling()

    @property
    def symbol(self) -> Symbol | None:
        return self.spelling.symbol

    @property
    def ticker(self) -> str:
        """The underlying that a column names by itself."""
        codes = (x.upper() for x in self.entry.texts("underlying", "symbol"))
        return next((x for x in codes if is_ticker(x) or symbols.is_adjusted(x)), "")

    @property
    def asset_class(self) -> str | None:
        """As its own cells give it. Some files put CFD after the ticker."""
        ends = [x[-3:] for x in self.entry.texts("symbol") if x.upper().endswith(" CFD")]
        own = map(classes.of_words, [*ends, *self.entry.texts("style", "type", "kind")])
        return next(filter(None, own), None)

    @property
    def styles(self) -> list[type[Contract]]:
        """The contracts that its cells name. The symbol of a FLEX option names its style too."""
        named = [STYLES.get(key(word)) for word in self.entry.texts("kind", "style", "type")]
        flex = listed.flex_style(self.symbol.root) if self.symbol else None
        return [*filter(None, [*named, STYLES.get(flex or "")])]

    def quantity(self, is_signed: bool, is_short: bool = False) -> float:
        """With its sign. `is_signed` says that the table's quantities have their own."""
        quantity, side = self.entry.quantity or 0.0, self.entry.text("side")
        if not (quantity and "side" in self.entry.section.columns):
            is_short = is_short or any(map(classes.says_short, self.entry.texts("type")))
            return -abs(quantity) if is_short else quantity
        if (sign := -1.0 if side == "-1" else _SIGNS.get(key(side))) is None:
            raise ValueError(f"the side is {side!r}, but it must be buy or sell")
        if is_signed and sign * quantity < 0:
            raise ValueError(
                "its quantity's sign contradicts its side. Give every quantity its sign, or none"
            )
        return sign * abs(quantity)

    @property
    def multiplier(self) -> float | None:
        """From its column, where 1/50 is one contract for 50 units, or else from its words."""
        if ratio := re.fullmatch(r"1/(\d+(?:\.\d+)?)", self.entry.text("multiplier")):
            return float(ratio[1])
        self.entry.require_numbers("multiplier")
        if (size := self.entry.figure("multiplier")) is not None and not size > 0:
            raise ValueError(f"the multiplier is {size:g}, but it must be positive")
        return size or self.spelt_multiplier

    @property
    def spelt_multiplier(self) -> float | None:
        inner, found = _IN_BRACKETS.search(self.spelling.words), _SIZE.search(self.spelling.words)
        text = inner["size"] if inner else found and (found[1] or found[2])
        return float(text.replace(",", "")) if text else None

    @property
    def strike(self) -> float | None:
        self.entry.refuse_percentage("strike")
        self.entry.require_numbers("strike")
        return self._agreed("strike", self.entry.figure("strike") or None)

    @property
    def kind(self) -> float | None:
        """1 for a call, and -1 for a put."""
        entry = self.entry
        for cell in entry.cells("kind")[:1]:
            if (kind := self.given.kind(cell)) is None and not (
                self.symbol or self._is_called_share(cell)
            ):
                raise unknown_kind(cell)
            return self._agreed("kind", kind)
        # Beside a symbol, a C or a 1 under Type may be a cash account.
        words = [
            x for x in entry.texts("type", "style") if len(x) > 2 or x in "Pp" or not self.symbol
        ]
        return self._agreed("kind", next(filter(None, map(self.given.kind, words)), None))

    @property
    def term(self) -> Term:
        dates = map(self.calendar.in_cell, self.entry.cells("expiry", "maturity"))
        expiry, symbol = next(filter(None, dates), None), self.symbol
        if symbol and expiry and abs(expiry.date() - listed.last_day(symbol.expiry)).days > 1:
            raise ValueError("its symbol and its expiry column disagree. Correct one")
        if symbol and not (
            expiry and expiry.date() == symbol.expiry.date() and expiry.time() != dt.time()
        ):
            expiry = symbol.expiry
        return Term(expiry, next(iter(self.counted_years), None))

    @property
    def counted_years(self) -> list[float]:
        """To expiry, by each column of days or years, from left to right."""
        entry, usual, found = self.entry, {"days": units.DAY, "maturity": 1.0}, []
        for meaning in sorted(filter(entry.cells, usual), key=entry.section.columns.__getitem__):
            if not self.calendar.in_cell(cell := entry.cells(meaning)[0]):
                unit = entry.unit(meaning).years or usual[meaning]
                found.append(units.years(cell, entry.decimal, unit))
        return [years for years in found if years is not None]

    def series(self, underlying: str) -> listed.Series:
        """A bare name, such as SPX, may stand for any of an index's series."""
        symbol = self.symbol
        if symbol and symbol.is_coded:
            return listed.Series(symbol.root, underlying)
        if index := listed.index_of(underlying):
            is_weekly = index != "VIX" and _AFTERNOON.search(self.spelling.words)
            return listed.Series(f"{index}W" if is_weekly else "", underlying)
        return listed.Series(symbol.root if symbol else "", underlying)

    def _is_called_share(self, cell: Cell) -> bool:
        return STYLES.get(key(cell)) is Underlying and not self.entry.figure("strike")

    def _agreed(self, name: str, in_column: float | None) -> float | None:
        if self.symbol is None:
            return in_column
        if in_column and abs(in_column - getattr(self.symbol, name)) > 0.011:
            raise ValueError(f"its symbol and its {name} column disagree. Correct one")
        return getattr(self.symbol, name)


def unknown_kind(cell: Cell) -> ValueError:
    return ValueError(
        f"{cell!r} is not call or put by any known word. Pass kinds={{'call': 'K', 'put': 'S'}}"
    )
