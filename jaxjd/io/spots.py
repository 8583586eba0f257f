"""A table of underlyings and their prices."""

from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.headers import Headers
from jaxjd.io.positions.sections import Section, filled, is_number
from jaxjd.io.tables import sources
from jaxjd.io.tables.rows import Grid, Row
from jaxjd.io.tables.sources import Source
from jaxjd.io.tables.table import decimal_of, key

_NAMES, _PRICES = ("symbol", "underlying", "description"), ("spot", "mark")


def read_spots(source: Source) -> dict[str, float]:
    """Under the headers that a table of positions has, or else in two columns. An empty price is none."""
    grid = sources.load(source, takes_encoding=False)
    section = _section(grid)
    decimal, found = decimal_of(grid, section.rows, None), dict[str, float]()
    meaning, header = next(filter(section.has, _PRICES)), [*map(key, section.header.cells)]
    for row in section.rows:
        if len(filled(row)) < 2 or [*map(key, row.cells)] == header:
            continue
        entry = Entry(row, section, decimal)
        try:
            entry.require_numbers(meaning)
        except ValueError as error:
            raise ValueError(f"{grid.name}, line {entry.line}: {error}") from None
        price, name = entry.figure(meaning), entry.name.upper()
        if entry.names and price is not None and found.setdefault(name, price) != price:
            raise ValueError(
                f"{grid.name}, line {entry.line}, has a second price for {name}. Keep one for each"
            )
    return found


def _section(grid: Grid) -> Section:
    headers = Headers(None)
    for n, row in enumerate(grid.rows[:50]):
        section = Section(None, row, headers.columns(row.cells), grid.rows[n + 1 :])
        if section.has(*_NAMES) and section.has(*_PRICES) and not any(map(is_number, row.cells)):
            return section
    pairs = [row._replace(cells=filled(row)) for row in grid.rows]
    first = next(
        (n for n, row in enumerate(pairs) if len(row.cells) == 2 and is_number(row.cells[1])), None
    )
    if first is None or max(len(row.cells) for row in pairs) > 2:
        raise ValueError(
            f"{grid.name} needs a column of symbols and one of prices. Head them Symbol and Price"
        )
    return Section(None, Row(0, ["symbol", "price"]), {"symbol": [0], "spot": [1]}, pairs[first:])
