"""Rows of cells, which every kind of file becomes, and the limits on their number."""

import datetime
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxjd._core.alerts import warn

# A full SPX chain is under 2 MB, in 20,000 rows of 22 columns.
MAX_BYTES = 250_000_000  # Before and after decompression.
MAX_CELLS = 30_000_000
MAX_ROWS = 3_000_000
MAX_COLUMNS = 4096
MAX_NESTING = 64

Cell = str | float
"""Text, or a number that was stored as one and so has no locale."""


class Percent(float):
    """A spreadsheet's number that is shown as a percentage. It is a fraction already."""


class From1904(float):
    """A number in a workbook whose dates count from 1904, as old ones from a Mac do."""


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Grid(NamedTuple):
    """The rows that are not empty, without their trailing empty cells."""

    name: str
    rows: list[Row]
    delimiter: str = ""
    is_guessed: bool = False
    """Whether its encoding had to be judged from its letters."""

    def warn_of_guessed_text(self, names: Iterable[str]) -> None:
        """For names that go into a result. Digits and English are the same in every code page."""
        foreign = next((name for name in names if not name.isascii()), None)
        if self.is_guessed and foreign:
            warn(f"{self.name} is not UTF-8. Check that names such as {foreign[:40]!r} are right.")

    def within(self, cell_range: str) -> "Grid":
        """The part in a range such as B3:H200, B:H, 3:200, or B3 for all below and to the right."""
        corner = r"\$?([A-Z]{0,3})\$?(\d{0,9})"
        found = re.fullmatch(rf"{corner}(?::{corner})?", str(cell_range).strip().upper())
        if not found or not any(found.groups()):
            raise ValueError(f"cells = {cell_range!r}, but it must be a range such as 'B3:H200'")
        left, top, right, bottom = found.groups("")
        columns = slice(max(column_number(left) - 1, 0), column_number(right) or None)
        lines = range(int(top or 0), int(bottom or MAX_CELLS) + 1)
        kept = ((row.line, row.cells[columns]) for row in self.rows if row.line in lines)
        return self._replace(rows=as_rows(f"The range {cell_range} of {self.name}", kept))


def column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    return sum(26**n * (ord(letter) - 64) for n, letter in enumerate(reversed(letters)))


def check_limit(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"{name} is too large: the limit is {limit:,} {unit}. Save only the table, or split it by date"
        )


def check_extent(name: str, rows: int, columns: int) -> None:
    """Refuses a table by the rectangle that it spans, since empty cells cost work too."""
    check_limit(name, rows, MAX_ROWS, "rows")
    check_limit(name, columns, MAX_COLUMNS, "columns")
    check_limit(name, rows * columns, MAX_CELLS, "cells")


def as_rows(name: str, lines: Iterable[tuple[int, Sequence[object]]]) -> list[Row]:
    """Cells from numbered lines of any values."""
    rows, widest = [], 0
    texts = _Texts()
    for count, (line, values) in enumerate(lines, 1):
        if len(values) > widest or not count % 1024:
            widest = max(widest, len(values))
            check_extent(name, count, widest)
        if all(value is None for value in values):
            continue
        cells = [texts[value] if type(value) is str else _cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    if not rows:
        raise ValueError(f"{name} is empty")
    return rows


class _Texts(dict[str, str]):
    """Trimmed text. Columns repeat themselves, so sharing the copies saves most of the memory."""

    def __missing__(self, text: str) -> str:
        if len(self) > 100_000:
            self.clear()
        return self.setdefault(text, text.strip())


def _cell(value: object) -> Cell:
    if value is None or isinstance(value, Percent | From1904):
        return "" if value is None else value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if value != value else float(value) if abs(value) < 1e300 else "inf"  # type: ignore[operator]
    if isinstance(value, datetime.date):
        return "" if value != value else value.isoformat()
    return str(value).strip()
