"""Where the tables of positions are, in a file that may hold several tables, titles and footers."""

import dataclasses
import functools
import re
from typing import NamedTuple

from jaxjd.io.positions import classes
from jaxjd.io.positions.headers import Columns, Headers
from jaxjd.io.tables import cells
from jaxjd.io.tables.rows import Cell, Grid, Row
from jaxjd.io.tables.table import key

_EVENTS = re.compile(
    r"\b(?:trades|orders?|history|transactions?|transfers|corporate actions|activity|dividends"
    r"|accruals|reali[sz]ed|closed|lending|lent)\b"
)
_PRICE_OR_VALUE = (
    "name a position's whole worth by columns={'value': 'HEADER'}, or the price of one share or unit by"
    " columns={'mark': 'HEADER'}"
)
_NAMES = ("symbol", "underlying", "description")


@dataclasses.dataclass(eq=False)
class Section:
    """A header, and the rows up to the next."""

    above: Row | None
    """Its title."""
    header: Row
    columns: Columns
    rows: list[Row] = dataclasses.field(default_factory=list)
    closing: Row | None = None
    """A row that ends it by repeating a code from its title."""

    @property
    def title(self) -> str:
        """From the row above, or from a first column that holds it in every row."""
        first = self.header.cells[0]
        if self.rows and first != "" and self.rows[0].cells[0] == first:
            return str(first)
        return str(self.above.cells[-1]) if self.above else ""

    def has(self, *meanings: str) -> bool:
        return any(meaning in self.columns for meaning in meanings)

    @property
    def is_priced(self) -> bool:
        return self.has("mark", "value") or (self.has("bid") and self.has("ask"))

    @property
    def lists_trades(self) -> bool:
        """A trade has a price too, but no market value and no mark by that name."""
        marks = {key(self.header.cells[n]) for n in self.columns.get("mark", [])}
        is_marked = any(name.startswith(("mark", "last", "current")) for name in marks)
        return self.has("trade") and not (self.has("value") or is_marked)

    @property
    def is_ledger(self) -> bool:
        """Whether it keeps a balance, and counts nothing that is held."""
        return self.has("balance", "cash") and not self.has("quantity")

    @property
    def is_titled_as_events(self) -> bool:
        title = cells.plain(self.title[:200])
        is_held = re.search(r"(?<!closed )(?:position|holding)", title)
        return bool(_EVENTS.search(title)) and not is_held


class Layout(NamedTuple):
    positions: list[Section]
    others: list[Section]
    """Of trades, orders, summaries and the like."""
    loose: list[Row]
    """Under no header."""
    unread: list[Section]
    """Those of the others that seem to hold positions, but lack a column."""


@functools.lru_cache(4096)
def is_number(cell: Cell) -> bool:
    return not cells.is_missing(cell) and any(cells.number(cell, m) is not None for m in ".,")


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if not cells.is_missing(cell)]


def layout(grid: Grid, headers: Headers) -> Layout:
    """Raises if no table holds positions."""
    sections, loose = _split(grid, headers)
    counted = [one for one in sections if one.has("quantity") and one.has(*_NAMES)]
    tables = [one for one in counted if one.is_priced and not one.lists_trades]
    # An account may be named for its dividends, so a title alone does not rule out the only table.
    held = [one for one in tables if not one.is_titled_as_events]
    held = held or [one for one in tables if one.has("value") and not one.has("trade")]
    meant = [
        one for one in sections if classes.of_title(one.title) and one.has(*_NAMES, "quantity")
    ]
    unread = [
        x for x in meant if x.rows and x not in tables and not (x.has("trade") or x.is_ledger)
    ]
    if not held:
        best = max(unread or counted or sections, key=lambda one: len(one.columns), default=None)
        raise ValueError(fault(grid.name, best))
    headers.require_named(grid.name, [cell for one in sections for cell in one.header.cells])
    return Layout(held, [one for one in sections if one not in held], loose, unread)


def fault(name: str, section: Section | None) -> str:
    """Why it is no table of positions, and the remedy."""
    if section is None:
        return (
            f"{name} has no header. It needs a symbol, a quantity, and a price or a market value."
            " Name other headers as in columns={'symbol': 'Code', 'quantity': 'Held'}, and"
            f" {_PRICE_OR_VALUE}"
        )
    where = f"The table at line {section.header.line} of {name}"
    has = {"quantity": section.has("quantity"), "symbol": section.has(*_NAMES)}
    lacking = [meaning for meaning, is_there in has.items() if not is_there]
    if lacking:
        return (
            f"{where} has no {lacking[0]} column. If it has another header, name it as in"
            f" columns={{'{lacking[0]}': 'HEADER'}}"
        )
    if section.lists_trades or section.is_titled_as_events:
        return f"{where} lists trades or orders. Export the account's positions"
    return f"{where} has no mark column and no value column. If it has another header, {_PRICE_OR_VALUE}"


def _split(grid: Grid, headers: Headers) -> tuple[list[Section], list[Row]]:
    sections: list[Section] = []
    loose: list[Row] = []
    current: Section | None = None
    for before, row in zip([None, *grid.rows], grid.rows, strict=False):
        is_titled = before is not None and _is_title(before)
        if columns := _header_columns(row, headers, is_titled):
            if is_titled and current and current.rows and current.rows[-1] is before:
                loose.append(current.rows.pop())
            sections.append(current := Section(before if is_titled else None, row, columns))
        elif current and _closes(row, current):
            current.closing, current = row, None
        else:
            (current.rows if current else loose).append(row)
    return sections, loose


def _is_title(row: Row) -> bool:
    return len(filled(row)) <= 3 and not any(map(is_number, row.cells))


def _header_columns(row: Row, headers: Headers, is_titled: bool) -> Columns | None:
    """A header has no numbers, and two known words, or one and a title above it."""
    if len(row.cells) < 2 or any(map(is_number, row.cells)):
        return None
    columns = headers.columns(row.cells)
    known = {key(row.cells[n]) for places in columns.values() for n in places} - {
        "t"
    }  # A ticker too.
    is_header = len(known) > 1 or (known and is_titled and len(filled(row)) > 2)
    return columns if is_header else None


def _closes(row: Row, section: Section) -> bool:
    opening = section.above.cells if section.above else []
    if len(opening) < 2 or not 2 <= len(row.cells) <= 4:
        return False
    return row.cells[1] == opening[1] != "" and row.cells[0] != opening[0]
