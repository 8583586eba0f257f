"""A grid's header and body, read column by column, with errors that name the line."""

import datetime as dt
import itertools
import re
import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd._core.records import one_of
from jaxjd.io.tables import cells, remarks, units
from jaxjd.io.tables.rows import Cell, Grid, Percent, Row


def key(header: Cell) -> str:
    """A header without case, punctuation, a unit in brackets, or the `.1` that pandas adds."""
    text = re.sub(r"(?<=[a-z])\.\d$", "", cells.plain(str(header)[:200]))
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*[)\]]\W*$", "", text))


def named_headers(columns: Mapping[str, str] | None, meanings: Collection[str]) -> dict[str, str]:
    """The header that the user named for each meaning. Either may come first in a pair."""
    names: dict[str, str] = {}
    for first, second in (columns or {}).items():
        if first not in meanings and second not in meanings:
            raise ValueError(
                f"columns maps {first!r} to {second!r}, but one of them must be a meaning:"
                f" {', '.join(meanings)}"
            )
        meaning, header = (first, second) if first in meanings else (second, first)
        if names.setdefault(meaning, header) != header:
            raise ValueError(f"columns names two headers for {meaning!r}. Keep one")
    return names


def find(header: str, row: list[Cell]) -> list[int]:
    """The columns with that header: as it is written if there are any, or else by `key`."""
    exact = [n for n, cell in enumerate(row) if cell == header]
    return exact or [n for n, cell in enumerate(row) if key(cell) == key(header) != ""]


def _repeats(row: list[Cell], header: list[Cell]) -> bool:
    """Whether a row is the header again, in any letter case."""
    pairs = zip(row, header, strict=False)
    return len(row) == len(header) and all(str(a).lower() == str(b).lower() for a, b in pairs)


def decimal_of(grid: Grid, rows: list[Row], given: str | None) -> str:
    """The decimal mark that the user gave, or else the one that these rows of the grid show."""
    if given is not None:
        one_of("decimal", given or ".", (".", ","))
        return given or "."
    mark, doubtful = cells.decimal_mark(
        dict.fromkeys(x for row in rows[:20_000] for x in row.cells)
    )
    if (
        mark is None
        and doubtful
        and (grid.delimiter == ";" or ("," in doubtful and grid.delimiter != ","))
    ):
        raise ValueError(
            f"{grid.name} has {doubtful!r}, which reads two ways. Pass decimal='.' or decimal=','"
        )
    return mark or "."


@dataclass
class Table:
    """The rows under a header, less footers, a row of units and repeats of the header."""

    name: str
    titles: list[Row]
    header: list[Cell]
    body: list[Row]
    decimal: str
    dayfirst: bool | None
    skipped: list[Row] = field(default_factory=list)
    """The rows that were taken for footers or comments."""
    not_options: int = 0
    """How many rows were taken out for holding other instruments."""

    @classmethod
    def under(
        cls,
        grid: Grid,
        index: int,
        decimal: str | None,
        dayfirst: bool | None,
        keys: Collection[int],
        terms: Collection[int] = (),
    ) -> "Table":
        """The table whose header is the grid's row `index`.

        Each row of data fills all the columns `keys`, and one of `terms` if there are any.
        """
        header, rows = grid.rows[index].cells, grid.rows[index + 1 :]
        rows = [row for row in rows if not _repeats(row.cells, header)]
        if len(rows) > 1 and remarks.is_units(rows[0], rows[1], len(header)):
            labels = rows.pop(0).cells
            labelled = [
                f"{a} ({b})" if a and b else a for a, b in zip(header, labels, strict=False)
            ]
            header = labelled + header[len(labels) :]
        body, skipped = remarks.split(rows, keys, terms)
        if not body:
            raise ValueError(f"{grid.name} has a header but no rows under it")
        for row in body:
            if len(row.cells) > len(header) and row.cells[len(header)] != "":
                raise ValueError(
                    f"{grid.name}, line {row.line}, has {len(row.cells)} cells under {len(header)}"
                    " headers. Name every column, quote cells that hold the delimiter, or pass cells="
                )
            row.cells.extend([""] * (len(header) - len(row.cells)))
        mark = decimal_of(grid, body, decimal)
        return cls(grid.name, grid.rows[:index], header, body, mark, dayfirst, skipped)

    def sample(self, index: int) -> list[Cell]:
        """The column's first cells that are not missing."""
        filled = (row.cells[index] for row in self.body if not cells.is_missing(row.cells[index]))
        return list(itertools.islice(filled, 20))

    def column(self, index: int) -> list[Cell]:
        return [row.cells[index] for row in self.body]

    def texts(self, index: int) -> np.ndarray:
        """The column in capitals, empty where a cell is missing."""
        read = lambda cell: "" if cells.is_missing(cell) else cells.plain(str(cell)[:80]).upper()  # noqa: E731
        return np.array(self.parsed(index, read, "text"), object)

    def is_numeric(self, index: int) -> bool:
        """Whether most of the column's first cells are numbers."""
        values = [cells.number(cell, self.decimal) for cell in self.sample(index)]
        return 2 * values.count(None) < len(values)

    def numbers(self, index: int, in_units: bool = True) -> np.ndarray:
        """The column as floats, NaN where a cell is missing.

        A header's unit, such as % or cents, applies to the cells that are not percentages already.
        """
        read = lambda cell: cells.number(cells.unflagged(cell), self.decimal)  # noqa: E731
        values = np.array(self.parsed(index, read, "a number"), float)
        if in_units and (size := units.split(self.header[index]).size) != 1:
            own = [isinstance(x, Percent) or "%" in cells.plain(str(x)) for x in self.column(index)]
            return np.where(own, values, values / round(1 / size) if size < 1 else values * size)
        return values

    def warn_of_unknown_unit(self, index: int, is_time: bool = False) -> None:
        header = units.split(self.header[index])
        if not header.is_known or (header.years and not is_time):
            warn(
                f"The header {self.header[index]!r} of {self.name} says {header.unit!r}, which is no known"
                " unit for it, so its numbers are read as they stand. If they need a factor, apply it."
            )

    def refuse_errors(self, index: int) -> None:
        """Raises if a formula in the column failed. Its value is unknown, which is not to be empty."""
        for row in self.body:
            if cells.is_error(cell := row.cells[index]):
                fault, remedy = (
                    ("a formula with no saved value", "Open the workbook and save it")
                    if cell == cells.UNSAVED
                    else (f"the error {cell}", "Correct it")
                )
                raise ValueError(
                    f"{self.name}, line {row.line}, has {fault} under {self.header[index]!r}. {remedy}"
                )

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
