"""`read_book`: positions from a table, as brokers export them."""

from collections.abc import Mapping

from jaxjd._core.alerts import warn
from jaxjd.contracts.book import Book
from jaxjd.io.books import checks
from jaxjd.io.books.columns import FIELDS, HOLDING, assign
from jaxjd.io.books.contracts import ContractReader
from jaxjd.io.chains import snapshot
from jaxjd.io.chains.headers import Description
from jaxjd.io.chains.snapshot import When
from jaxjd.io.positions.dates import Calendar
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.headers import LOOSE, Headers
from jaxjd.io.positions.notes import Notes
from jaxjd.io.positions.position import Position, check_defaults
from jaxjd.io.positions.sections import Section
from jaxjd.io.tables import sources, strict
from jaxjd.io.tables.cells import is_missing
from jaxjd.io.tables.rows import Row
from jaxjd.io.tables.sources import Source
from jaxjd.io.tables.symbols import is_ticker
from jaxjd.io.tables.table import key

_WANTED = "a quantity column, and a symbol or strike, maturity and kind"


def read_book(
    source: Source,
    *,
    date: When | None = None,
    exercise: str | None = None,
    multiplier: float | None = None,
    columns: Mapping[str, str] | None = None,
    kinds: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
) -> Book:
    """Reads positions on one underlying. A row that cannot be priced is an error that names its line.

    For a broker's export of a whole account, use `read_account`.

    Args:
        source, columns, kinds, dayfirst, decimal, encoding, sheet, cells: As for `read_quotes`.
        date: Today, for a table with expiry dates.
        exercise: "european" or "american", for the options whose row does not say.
        multiplier: Shares in a contract, for the options whose row does not say. By default 1.

    Returns:
        The `Book`, with a position for each row.

    Example:
        >>> import io
        >>> jd.read_book(io.StringIO("strike,maturity,kind,quantity\\n100,0.5,put,-10\\n,,stock,5"))
        Book(1 European, 1 Underlying)
    """
    check_defaults(exercise, multiplier)
    headers, words = Headers(columns, FIELDS), Description.of(kinds=kinds)
    grid = sources.load(source, encoding=encoding, sheet=sheet, cells=cells)
    known = {
        h: meaning for h, (_, meaning) in headers.known.items() if meaning in (*HOLDING, "name")
    }
    quantities = [
        header for header, meaning in known.items() if meaning == "quantity" and header not in LOOSE
    ]
    table, _ = strict.table(grid, known, _WANTED, decimal, dayfirst, quantities)
    section = Section(None, Row(0, table.header), assign(table, headers), table.body)
    if not section.has("quantity"):
        raise ValueError(f"{table.name} has no quantity column. It needs {_WANTED}")
    notes = Notes(table.name)
    calendar = Calendar(dayfirst, may_be_american=False, notes=notes)
    calendar.learn_order(grid)
    entries = [Entry(row, section, table.decimal) for row in table.body]
    stated = [Entry(row, section, table.decimal) for row in table.skipped if strict.is_total(row)]
    checks.total(entries, stated, notes)

    # Where columns give the terms, a description is only a label.
    positions = [
        Position(x, calendar, words, not x.cells("strike", "maturity", "moneyness"))
        for x in entries
    ]
    positions = _without_cash(positions, table.name)
    table.body = [position.entry.row for position in positions]
    is_signed = bool((strict.numbers(table, section.columns["quantity"][0]) < 0).any())
    today = None if date is None else snapshot.as_date(date, "date", dayfirst)
    reader = ContractReader(table.name, today, exercise, multiplier, is_signed)
    rows = [reader.booked(position) for position in positions]
    checks.reading(rows, notes)
    names = [_name(one.entry) for one in rows]
    grid.warn_of_guessed_text(names)
    for doubt in notes.doubts:
        warn(doubt)
    return Book([(one.contract, one.units) for one in rows], names)


def _without_cash(positions: list[Position], file: str) -> list[Position]:
    """A book holds none."""

    def is_cash(position: Position) -> bool:
        entry = position.entry
        if entry.cells("strike", "barrier") or position.styles or position.symbol:
            return False
        return entry.is_cash or (key(entry.text("type")) == "cash" and not is_ticker(entry.name))

    cash = dict.fromkeys(filter(is_cash, positions))
    if cash:
        rows = "; ".join(f"line {one.entry.line}, {one.entry.name!r}" for one in cash)
        warn(
            f"Cash is left out of the book from {file}: {rows}. For a share, give it the kind stock."
        )
    return [position for position in positions if position not in cash]


def _name(entry: Entry) -> str:
    """From the first column of labels, or else its symbol."""
    header, columns = entry.section.header.cells, entry.section.columns
    labels = [n for n in columns.get("description", ()) if key(header[n]) == "name"]
    places = sorted(labels + columns.get("name", [])) or columns.get("symbol", [])
    cell = entry.row.cells[places[0]] if places else ""
    return f"line {entry.line}" if is_missing(cell) else str(cell)
