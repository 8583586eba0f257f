"""Tells rows of data from the footers, comments and units among them."""

import re
from collections.abc import Collection

from jaxjd.io.tables import cells, symbols
from jaxjd.io.tables.rows import Cell, Row

_FOOTER = re.compile(
    r"#|((grand |sub)?totals?|sum|average|notes?|source)\b|合计|总计", re.IGNORECASE
)
_PROSE = re.compile(r"[^\W\d]{4}|^\W+$")
_UNIT = re.compile(
    r"[(\[]?(?:in )?(?:[%$€£¥₹#-]|[a-z]{3}|percent|bp|(?:year|yr|day|unit|share|lot|contract|point|pt)s?"
    r"|% ?p\.?a\.?|decimal|date|text|number|c/p|[ymd/.-]{6,10}|元|天|年)[)\]]?"
)


def split(
    rows: list[Row], keys: Collection[int], terms: Collection[int] = ()
) -> tuple[list[Row], list[Row]]:
    """The rows of data, and the others.

    Whatever its label, a row is data if it fills all of `keys`, and one of `terms` if there are any.
    """
    data: list[Row] = []
    others: list[Row] = []
    for row in rows:
        (others if _is_remark(row.cells, keys, terms) else data).append(row)
    return data, others


def is_banner(row: list[Cell]) -> bool:
    """Whether it is a date alone on its row, perhaps with other words, which heads the rows below."""
    is_alone = row.count("") == len(row) - 1
    return is_alone and any(isinstance(cell, str) and cells.is_date(cell) for cell in row)


def _is_remark(row: list[Cell], keys: Collection[int], terms: Collection[int]) -> bool:
    place = 0 if row[0] != "" else next(n for n, cell in enumerate(row) if cell != "")
    first = row[place]
    if not isinstance(first, str) or (first[0].isdigit() and len(row) > 3):
        return False
    if _FOOTER.match(first) and not cells.is_missing(first):
        complete = all(n < len(row) and row[n] != "" for n in keys)
        has_terms = not terms or any(n < len(row) and n != place and row[n] != "" for n in terms)
        return not (complete and (symbols.parse(first) or (has_terms and place not in keys)))
    rest = [cell for cell in row[place + 1 :] if cell != ""]
    if len(rest) > 2 or (cells.is_missing(first) and rest) or symbols.parse(first):
        return False
    return bool(_PROSE.search(first)) and not any(map(_is_value, rest))


def is_units(row: Row, below: Row, width: int) -> bool:
    """Whether the row has units, and no values, above the numbers of the next."""
    if all(map(cells.is_missing, row.cells)):  # Dashes, for columns that have no unit.
        return True
    above = [a for a, b in zip(row.cells, below.cells, strict=False) if a != "" and _is_number(b)]
    has_digit = any(re.search(r"\d", str(cell)) for cell in row.cells)
    known = [
        _UNIT.fullmatch(cells.plain(str(cell))) for cell in above if not cells.is_missing(cell)
    ]
    return len(row.cells) <= width and not has_digit and 2 * sum(map(bool, known)) > len(known)


def _is_value(cell: Cell) -> bool:
    return any(cells.number(cell, mark) is not None for mark in ".,")


def _is_number(cell: Cell) -> bool:
    return _is_value(cell) and not cells.is_missing(cell)
