"""A grid's header and body, read column by column, with errors that name the line."""

import datetime as dt
import re
import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxjd._core.records import one_of
from jaxjd.io.tables import cells
from jaxjd.io.tables.sources import Cell, Grid, Row

_FOOTER = re.compile(r"(#|(grand |sub)?totals?\b|sum\b|average\b|notes?\b|source\b)", re.IGNORECASE)


def key(header: Cell) -> str:
    """A header without case, punctuation, a unit in brackets, or the `.1` that pandas adds."""
    text = re.sub(r"(?<=[a-z])\.\d$", "", str(header).lower())
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*[)\]]\W*$", "", text))


def renamed(columns: Mapping[str, str] | None, meanings: Collection[str]) -> dict[str, str]:
    """The meaning of each header that the user named. Either may come first in a pair."""
    names = {}
    for first, second in (columns or {}).items():
        if first not in meanings and second not in meanings:
            raise ValueError(
                f"columns maps {first!r} to {second!r}, but one of them must be a meaning:"
                f" {', '.join(meanings)}"
            )
        meaning, header = (first, second) if first in meanings else (second, first)
        names[key(header)] = meaning
    return names


@dataclass
class Table:
    """The rows under a header, less footers and repeats of the header."""

    name: str
    titles: list[Row]
    header: list[Cell]
    body: list[Row]
    decimal: str
    dayfirst: bool | None

    @classmethod
    def under(
        cls,
        grid: Grid,
        index: int,
        decimal: str | None,
        dayfirst: bool | None,
        label: int | None = None,
    ) -> "Table":
        """The table whose header is the grid's row `index`. A `label` column may hold any text."""
        header = grid.rows[index].cells
        body = [
            row
            for row in grid.rows[index + 1 :]
            if row.cells != header and not _is_remark(row, label)
        ]
        if not body:
            raise ValueError(f"{grid.name} has a header but no rows under it")
        for row in body:
            if len(row.cells) > len(header):
                raise ValueError(
                    f"{grid.name}, line {row.line}, has {len(row.cells)} cells under"
                    f" {len(header)} headers. Name every column, and quote cells that hold the delimiter"
                )
            row.cells.extend([""] * (len(header) - len(row.cells)))
        if decimal is None:
            decimal, doubtful = cells.decimal_mark(cell for row in body for cell in row.cells)
            if (
                decimal is None
                and doubtful
                and (grid.delimiter == ";" or ("," in doubtful and grid.delimiter != ","))
            ):
                raise ValueError(
                    f"{grid.name} has {doubtful!r}, which reads two ways. Pass decimal='.' or decimal=','"
                )
        one_of("decimal", decimal or ".", (".", ","))
        return cls(grid.name, grid.rows[:index], header, body, decimal or ".", dayfirst)

    def column(self, index: int) -> list[Cell]:
        return [row.cells[index] for row in self.body]

    def texts(self, index: int) -> np.ndarray:
        """The column as strings, empty where a cell is missing."""
        return np.array(["" if cells.is_missing(c) else str(c)[:80] for c in self.column(index)])

    def is_numeric(self, index: int) -> bool:
        """Whether most of the column's first cells are numbers."""
        sample = [cell for cell in self.column(index) if not cells.is_missing(cell)][:20]
        return 2 * sum(cells.number(cell, self.decimal) is not None for cell in sample) > len(
            sample
        )

    def numbers(self, index: int) -> np.ndarray:
        """The column as floats, NaN where a cell is missing. A % in the header or cell is applied."""
        percent = "%" in str(self.header[index])

        def read(cell: Cell) -> float | None:
            value = cells.number(cell, self.decimal)
            return value / 100 if value and percent and "%" not in str(cell) else value

        return np.array(self.parsed(index, read, "a number"), float)

    def dates(self, index: int) -> list[dt.datetime | None]:
        """The column as dates, None where a cell is missing."""
        self.learn_date_order(self.column(index))

        def read(cell: Cell) -> Any:
            value = cells.number(cell, self.decimal)
            return cells.is_missing(cell) or (value and cells.serial_date(value)) or self.date(cell)

        return [None if found is True else found for found in self.parsed(index, read, "a date")]

    def learn_date_order(self, examples: list[Cell]) -> None:
        """Notes whether the day comes first, if that is unknown and these cells show it."""
        if self.dayfirst is None:
            self.dayfirst = cells.day_first(dict.fromkeys(examples))

    def date(self, cell: Cell) -> dt.datetime | None:
        try:
            return cells.date(cell, self.dayfirst)
        except cells.AmbiguousDate:
            raise cells.AmbiguousDate(
                f"{self.name} has the date {reprlib.repr(cell)}, and nothing shows whether the day or the"
                " month comes first. Pass dayfirst=True or dayfirst=False"
            ) from None

    def parsed(self, index: int, read: Callable[[Cell], Any], what: str) -> list[Any]:
        """`read` of each cell. Where it gives None, an error says that the cell is not `what`."""
        column = self.column(index)
        values = {cell: read(cell) for cell in dict.fromkeys(column)}
        for cell, value in values.items():
            if value is None:
                raise ValueError(
                    f"{self.name}, line {self.body[column.index(cell)].line}, has"
                    f" {reprlib.repr(cell)} under {reprlib.repr(self.header[index])}, which is not {what}."
                    " Correct it or empty it"
                )
        return [values[cell] for cell in column]


def _is_remark(row: Row, label: int | None) -> bool:
    """A footer or a comment: it opens with a word for one, or is a line of prose."""
    filled = [cell for cell in row.cells if cell != ""]
    if label is not None and len(filled) > 1:
        return key(filled[0]) in ("total", "sum")
    if isinstance(filled[0], str) and _FOOTER.match(filled[0]):
        return True
    prose = isinstance(filled[0], str) and re.search(r"[^\W\d]{4}|^\W+$", filled[0]) is not None
    return prose and (
        len(filled) == 1 or (len(filled) <= 3 and not any(_is_value(cell) for cell in filled[1:]))
    )


def _is_value(cell: Cell) -> bool:
    return any(cells.number(cell, mark) is not None for mark in ".,")
