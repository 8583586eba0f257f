"""One row under a header, read by the meanings of its columns."""

import dataclasses
import functools
import re
import reprlib
import unicodedata

from jaxjd.io.positions import classes
from jaxjd.io.positions.sections import Section, filled, is_number
from jaxjd.io.tables import cells, units
from jaxjd.io.tables.rows import Cell, Percent, Row
from jaxjd.io.tables.symbols import is_ticker


@dataclasses.dataclass(eq=False)
class Entry:
    row: Row
    section: Section
    decimal: str

    @property
    def line(self) -> int:
        return self.row.line

    def cells(self, *meanings: str) -> list[Cell]:
        """Those that are not missing, best first."""
        return [self.row.cells[n] for n in self._places(meanings)]

    def texts(self, *meanings: str) -> list[str]:
        return [as_text(cell) for cell in self.cells(*meanings)]

    def text(self, *meanings: str) -> str:
        return next(iter(self.texts(*meanings)), "")

    def figures(self, meaning: str) -> list[float]:
        """The numbers under it, in the headers' units. Other cells are passed over."""
        return [x for n in self._places((meaning,)) if (x := self._at(n, meaning)) is not None]

    def figure(self, meaning: str) -> float | None:
        return next(iter(self.figures(meaning)), None)

    def require_numbers(self, *meanings: str) -> None:
        """Raises for anything but a number or an empty cell under the best column of each."""
        for meaning in filter(self.section.has, meanings):
            n = self.section.columns[meaning][0]
            cell = self.row.cells[n] if n < len(self.row.cells) else ""
            is_failed = cells.is_error(cell) and cells.plain(str(cell)) != "#n/a"
            if is_failed or (not cells.is_missing(cell) and self._at(n, meaning) is None):
                raise ValueError(
                    f"it has {reprlib.repr(cell)} under {reprlib.repr(self.section.header.cells[n])},"
                    " which is not a number. Correct it"
                )

    def unit(self, meaning: str) -> units.Header:
        """That of its best column."""
        return units.split(self.section.header.cells[self.section.columns[meaning][0]])

    def refuse_percentage(self, meaning: str) -> None:
        """A price in percent is a share of some other price, which the file does not give."""
        for n in self._places((meaning,))[:1]:
            cell = self.row.cells[n]
            if isinstance(cell, Percent) or "%" in f"{cell}{self.section.header.cells[n]}":
                raise ValueError(
                    f"its {meaning} is a percentage, but it must be a price. Convert it"
                )

    @property
    def is_cash(self) -> bool:
        """Cash has no price but 1. Under Type, the bare word is a kind of account."""
        labels = (self.names or self.words) + self.texts("style", "kind")
        labels += [word for word in self.texts("type") if word.lower() != "cash"]
        # A money fund may be quoted at 100, as a bond is.
        is_own_value = self.value == self.quantity and self.marks[:1] in ([], [100])
        at_par = self.marks[:1] == [1] or is_own_value
        if at_par and re.fullmatch("[A-Z]{3}XX", self.name.upper()):  # A money fund's ticker.
            return True
        is_other_ticker = is_ticker(self.name) and not classes.names_cash(self.name)
        may_be_cash = at_par or not (self.marks or (is_other_ticker and self.quantity))
        return may_be_cash and any(map(classes.names_cash, labels))

    @functools.cached_property
    def quantity(self) -> float | None:
        """From the best column alone, since another may count something else."""
        return self._at(self.section.columns["quantity"][0], "quantity")

    @functools.cached_property
    def marks(self) -> list[float]:
        """Its prices, best first. Some files give a short position's with a minus sign."""
        bid, ask = self.figure("bid"), self.figure("ask")
        mid = [] if bid is None or ask is None else [round((abs(bid) + abs(ask)) / 2, 10)]
        return [*map(abs, self.figures("mark")), *mid]

    @functools.cached_property
    def value(self) -> float | None:
        return self.figure("value")

    @functools.cached_property
    def names(self) -> list[str]:
        return self.texts("symbol", "underlying", "description")

    @functools.cached_property
    def name(self) -> str:
        return " ".join((self.names or self.words or [""])[0].split())

    @property
    def words(self) -> list[str]:
        """Every cell that is text."""
        return [str(cell) for cell in filled(self.row) if not is_number(cell)]

    @functools.cached_property
    def width(self) -> int:
        """How many cells it fills, leaving aside text in the columns that have no meaning."""
        known = {0, *(n for places in self.section.columns.values() for n in places)}
        return sum(
            is_number(cell) or (n in known and not cells.is_missing(cell))
            for n, cell in enumerate(self.row.cells)
        )

    @property
    def only_number(self) -> float | None:
        return only_number(self.row, self.decimal)

    @property
    def currency(self) -> str | None:
        if re.fullmatch("[A-Z]{3}", code := self.text("currency").upper()):
            return code
        return next(filter(None, map(classes.currency_in, self.texts("mark", "value"))), None)

    def _places(self, meanings: tuple[str, ...]) -> list[int]:
        row, columns = self.row.cells, self.section.columns
        places = (n for meaning in meanings for n in columns.get(meaning, ()))
        return [n for n in places if n < len(row) and _is_filled(row[n])]

    def _at(self, n: int, meaning: str) -> float | None:
        cell = self.row.cells[n] if n < len(self.row.cells) else ""
        cell = cells.unflagged(cell) if meaning in ("mark", "bid", "ask", "spot") else cell
        if (value := amount(cell, self.decimal)) is None:
            return None
        return value * units.split(self.section.header.cells[n]).size


def _is_filled(cell: Cell) -> bool:
    """In capitals, NAT and NAN are tickers, and not pandas' words for no value."""
    return cell in ("NAT", "NAN") or not cells.is_missing(cell)


def as_text(cell: Cell) -> str:
    """A workbook holds a code such as 7203 as a number. Full-width letters become ordinary ones."""
    return f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFKC", cell)


@functools.lru_cache(4096)
def amount(cell: Cell, decimal: str) -> float | None:
    """A number, which may be written with any dollar's sign. A percentage is not an amount."""
    if cells.is_missing(cell) or "%" in str(cell):
        return None
    bare = re.sub(r"(?i)\b(?:us|ca?|hk)\$", "$", cell) if isinstance(cell, str) else cell
    return cells.number(bare, decimal)


def only_number(row: Row, decimal: str) -> float | None:
    """The row's amount, if it has just one. It may stand twice, or beside zeros."""
    found = {x for cell in row.cells if (x := amount(cell, decimal)) is not None}
    return max(found, key=abs) if found and len(found - {0}) <= 1 else None
