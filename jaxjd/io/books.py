"""`read_book`: positions from a table, as brokers export them."""

from collections.abc import Mapping

import numpy as np

from jaxjd._core.records import one_of
from jaxjd.contracts.book import Book
from jaxjd.io import book_checks, book_columns
from jaxjd.io.chains import snapshot
from jaxjd.io.chains.headers import Description
from jaxjd.io.chains.snapshot import When
from jaxjd.io.positions import PositionReader, take_cash
from jaxjd.io.tables import sources, strict
from jaxjd.io.tables.sources import Source


def check_defaults(exercise: str | None, multiplier: float | None) -> None:
    """What the user gives for the options whose row does not say."""
    if exercise is not None:
        one_of("exercise", exercise, ("european", "american"))
    if multiplier is not None and not 0 < multiplier < np.inf:
        raise ValueError(f"multiplier = {multiplier}, but it must be positive")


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
    meanings, named = book_columns.known_headers(columns)
    grid = sources.load(source, encoding=encoding, sheet=sheet, cells=cells)
    wanted = "a quantity column, and a symbol or strike, maturity and kind"
    quantities = [header for header, meaning in meanings.items() if meaning == "quantity"]
    table, found = strict.table(grid, meanings, wanted, decimal, dayfirst, quantities)
    places = book_columns.assign(table, found, meanings, named)
    if "quantity" not in places.terms:
        raise ValueError(f"{table.name} has no quantity column. It needs {wanted}")
    book_checks.total(table, places)
    take_cash(table, places)
    today = None if date is None else snapshot.as_date(date, "date", dayfirst)
    reader = PositionReader(table, places, Description.of(kinds=kinds), today, exercise, multiplier)
    positions = [reader.position(row) for row in table.body]
    book_checks.reading(table, places, positions)
    return Book([(one.contract, one.units) for one in positions], [one.name for one in positions])
