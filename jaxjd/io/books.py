"""`read_book`: positions from a table, as brokers export them."""

import re
from collections.abc import Mapping

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd._core.records import one_of
from jaxjd.contracts.book import Book
from jaxjd.io.chains import snapshot
from jaxjd.io.chains.headers import Description
from jaxjd.io.chains.snapshot import When
from jaxjd.io.positions import PositionReader
from jaxjd.io.tables import cells as text
from jaxjd.io.tables import sources, strict
from jaxjd.io.tables.sources import Source
from jaxjd.io.tables.table import Table, named_headers

_HEADERS = {
    "quantity": "quantity qty position pos contracts size units netqty",
    "side": "side buysell longshort direction bs",
    "multiplier": "multiplier mult contractsize lotsize",
    "symbol": "symbol contractsymbol optionsymbol contract instrument instrumentname",
    "underlying": "underlying ticker underlyingsymbol root",
    "strike": "strike strikeprice",
    "kind": "kind putcall callput optiontype right cp type",
    "maturity": "maturity years timetoexpiry",
    "days": "days dte daystoexpiry",
    "expiry": "expiry expiration expirationdate expirydate",
    "style": "exercise style exercisestyle product contracttype assetclass sectype",
    "knock": "knock barriertype",
    "name": "name id label",
} | {
    name: name
    for name in (
        "barrier",
        "lower",
        "upper",
        "rebate",
        "dates",
        "pays",
        "extreme",
        "average",
        "past",
        "moneyness",
        "start",
        "trigger",
        "periods",
        "floor",
        "elapsed",
        "realised",
    )
}
_MEANINGS = {header: meaning for meaning, headers in _HEADERS.items() for header in headers.split()}
# What a broker reports about a position, which does not change its terms.
_REPORTED = re.compile(
    r"price|mark|last|cost|value|pnl|profit|gain|delta|gamma|theta|vega|currency|exchange"
)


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
    if exercise is not None:
        one_of("exercise", exercise, ("european", "american"))
    if multiplier is not None and not 0 < multiplier < np.inf:
        raise ValueError(f"multiplier = {multiplier}, but it must be positive")
    named = {
        strict.path_key(header): meaning
        for meaning, header in named_headers(columns, _HEADERS).items()
    }
    meanings = {h: m for h, m in _MEANINGS.items() if m not in named.values()} | named
    grid = sources.load(source, encoding=encoding, sheet=sheet, cells=cells)
    wanted = "a quantity column, and a symbol or strike, maturity and kind"
    table, found = strict.table(
        grid,
        meanings,
        wanted,
        decimal,
        dayfirst,
        [h for h, m in meanings.items() if m == "quantity"],
    )
    places = _places(table, found, meanings, named)
    if "quantity" not in places:
        raise ValueError(f"{table.name} has no quantity column. It needs {wanted}")
    reader = PositionReader(
        table,
        places,
        Description.of(kinds=kinds),
        None if date is None else snapshot.as_date(date, "date", dayfirst),
    )
    positions = [
        reader.position(row, exercise or "european", multiplier or 1.0) for row in table.body
    ]
    reader.check(positions, exercise, multiplier)
    label = places.get("name", places.get("symbol"))
    return Book(
        positions,
        [
            ("" if label is None else str(row.cells[label])) or f"line {row.line}"
            for row in table.body
        ],
    )


def _places(
    table: Table, found: dict[str, int], meanings: dict[str, str], named: dict[str, str]
) -> dict[str, int]:
    if missing := named.keys() - found.keys():
        raise ValueError(f"{table.name} has no column {min(missing)!r}, which columns= names")
    places: dict[str, int] = {}
    for header, index in found.items():
        meaning = meanings.get(header)
        if meaning == "maturity" and header not in named:
            dated = any(
                isinstance(cell, str) and text.is_date(cell) for cell in table.sample(index)
            )
            meaning = (
                "expiry"
                if dated
                else "days"
                if "days" in str(table.header[index]).lower()
                else meaning
            )
        if header == "type" and "kind" in map(meanings.get, found.keys() - {"type"}):
            meaning = "style"
        if meaning in places and meaning != "name":
            raise ValueError(
                f"{table.name} has {table.header[places[meaning]]!r} and {table.header[index]!r}, which both"
                f" mean {meaning}. Choose one with columns={{'{meaning}': 'HEADER'}}"
            )
        if meaning:
            places.setdefault(meaning, index)
        elif header not in strict.LABELS and not _REPORTED.search(header) and table.sample(index):
            warn(
                f"The column {table.header[index]!r} of {table.name} is not used. If it"
                " matters, the values are wrong."
            )
    return places
