"""Finds what each column of an option table means, and lists its options one to a row."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxjd.io.tables import cells, symbols
from jaxjd.io.tables.sources import Cell, Grid
from jaxjd.io.tables.table import Table, key, renamed

# The headers for each meaning. When a table has two of them, the earlier in this list wins.
HEADERS = {
    "strike": "strike strikeprice strikes exerciseprice k",
    "kind": "kind optiontype opttype optiontyp putcall callput cpflag cp right type",
    "symbol": "contractsymbol instrumentname optionsymbol optionroot contractname contract instrument symbol",
    "maturity": "timetomaturity timetoexpiry timetoexpiration yearstoexpiry years ttm tte tau t tenor",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "expiry": "expiry expiration expirationdate expirydate expirydatetime expiredate expirydt expdate exdate"
    " exp maturitydate maturity",
    "date": "quotedate quotedatetime datadate valuationdate asofdate asof date tradedate timestamp",
    "bid": "bid bidprice bestbid bestbidprice",
    "ask": "ask askprice bestask bestaskprice offer bestoffer",
    "price": "price mid midprice mark markprice marketprice optionprice premium settlement settle"
    " settleprice last lastprice lastsale ltp close",
    "implied_vol": "impliedvol impliedvolatility implvolatility iv markiv vol volatility sigma",
    "spot": "spot spotprice indexprice underlyinglast underlyingprice underlyingvalue stockprice s s0",
    "forward": "forward forwardprice futuresprice futureprice fwd",
    "rate": "rate riskfreerate interestrate zerorate r",
    "dividend": "dividend dividendyield divyield q",
    "discount": "discount discountfactor",
    "underlying": "underlying underlyingsymbol ticker root",
    "currency": "currency",
}  # fmt: skip
_RANKED = {
    header: (meaning, rank)
    for meaning, headers in HEADERS.items()
    for rank, header in enumerate(headers.split())
}
_SIDED = ("bid", "ask", "price", "implied_vol", "symbol")
_SIDES = {
    "calls": 1.0,
    "call": 1.0,
    "ce": 1.0,
    "c": 1.0,
    "puts": -1.0,
    "put": -1.0,
    "pe": -1.0,
    "p": -1.0,
}
_TENOR = re.compile(r"(\d{1,4}(?:\.\d+)?) ?(d|w|m|y)(?:ays?|eeks?|ks?|onths?|os?|ears?|rs?)?")
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}

Options = dict[str, np.ndarray]
"""A column for each meaning that the table has, with one option to a row."""


def read_options(
    grid: Grid, columns: Mapping[str, str] | None, decimal: str | None, dayfirst: bool | None
) -> tuple[Options, Table]:
    """Reads any of the three layouts: an option a row, calls beside puts, or a volatility matrix."""
    named = renamed(columns, HEADERS)
    for index, row in enumerate(grid.rows[:50]):
        found = {meaning[0] for cell in row.cells if (meaning := _meaning(cell, named))}
        keyed = found & {"strike", "symbol"} or {"calls", "puts"} <= set(map(key, row.cells))
        if keyed and found & {"bid", "price", "implied_vol"} and len(found) > 1:
            table = Table.under(grid, index, decimal, dayfirst)
            if absent := set(named) - set(map(key, table.header)):
                raise ValueError(
                    f"columns names {min(absent)!r}, which is not a header of {grid.name}"
                )
            return _listed(table, named), table
        if _is_matrix_header(row.cells, named):
            table = Table.under(grid, index, decimal, dayfirst)
            return _matrix(table, named), table
    first = ", ".join(
        str(cell)[:20] for cell in max(grid.rows[:5], key=lambda row: len(row.cells)).cells[:25]
    )
    raise ValueError(
        f"{grid.name} has no header with a strike and a price, a bid and ask, or a volatility. It"
        f" begins {first!r}. Name its columns, as in columns={{'strike': 'K', 'price': 'Premium'}}"
    )


def _meaning(header: Cell, named: Mapping[str, str]) -> tuple[str, int, float] | None:
    """What a header means, its rank among such headers, and its side: 1, -1 or 0 for neither."""
    text = key(header)
    if text in named:
        return named[text], -1, 0.0
    if re.search(r"(maturity|expiry|expiration|tenor|\bt)\W*\(?days", str(header).lower()):
        return "days", 0, 0.0
    if text in _RANKED:
        return *_RANKED[text], 0.0
    for word, side in _SIDES.items():
        if text == word and len(word) > 2:
            return "price", 99, side  # Or the symbol, which its cells will show.
        for rest in {text.removeprefix(word), text.removesuffix(word)}:
            if rest in _RANKED and _RANKED[rest][0] in _SIDED:
                return *_RANKED[rest], side
    return None


def _assign(table: Table, named: Mapping[str, str]) -> dict[str, list[tuple[int, float]]]:
    """The best columns for each meaning, with their sides."""
    ranked: dict[str, dict[int, list[tuple[int, float]]]] = {}
    for index, header in enumerate(table.header):
        if not (found := _meaning(header, named)) or all(
            map(cells.is_missing, table.column(index))
        ):
            continue
        meaning, rank, side = found
        if rank == 99 and not table.is_numeric(index):
            meaning = "symbol"
        if meaning == "symbol" and not any(map(symbols.parse, table.texts(index)[:20])):
            meaning, rank, side = "underlying", 99, 0.0
        elif meaning == "underlying" and table.is_numeric(index):
            meaning, rank = "spot", 99
        elif (
            key(header) == "vol"
            and rank >= 0
            and not np.any(np.nan_to_num(table.numbers(index)) % 1)
        ):
            continue  # Volume.
        ranked.setdefault(meaning, {}).setdefault(rank, []).append((index, side))
    return {meaning: options[min(options)] for meaning, options in ranked.items()}


def _listed(table: Table, named: Mapping[str, str]) -> Options:
    assigned = _assign(table, named)
    if "bid" in assigned and "ask" in assigned:
        unused = ["price", "implied_vol"]
    else:
        unused = ["bid", "ask", "implied_vol" if "price" in assigned else "price"]
    assigned = {meaning: found for meaning, found in assigned.items() if meaning not in unused}
    quoted = [found for meaning, found in assigned.items() if meaning in _SIDED[:4]]
    if not quoted:
        raise ValueError(f"{table.name} has no prices, no bids with asks, and no volatilities")
    for meaning in ("date", "expiry"):
        table.learn_date_order(
            [c for index, _ in assigned.get(meaning, []) for c in table.column(index)]
        )

    if all(len(found) == 1 and not found[0][1] for found in quoted):
        return _read(table, {meaning: found[0][0] for meaning, found in assigned.items()})
    halves = {}  # Calls come first, whichever side of the file they are on.
    for position, side in enumerate(_side_order(table, quoted[0])):
        chosen = {}
        for meaning, found in assigned.items():
            own = [index for index, marked in found if marked == side]
            plain = [index for index, marked in found if not marked]
            if own or plain:
                chosen[meaning] = own[0] if own else plain[min(position, len(plain) - 1)]
        halves[-side] = {**_read(table, chosen), "kind": np.full(len(table.body), side)}
    return joined([halves[n] for n in sorted(halves)], f"The calls and puts of {table.name}")


def _side_order(table: Table, columns: list[tuple[int, float]]) -> list[float]:
    """Which side's columns come first, from their own names or from the labels above them."""
    labels = [side for _, side in columns]
    if not all(labels):
        rows = [table.header, *(row.cells for row in table.titles[::-1])]
        words = [
            word
            for row in rows
            for cell in row
            for word in re.findall(r"\b(?:call|put)", str(cell).lower())
        ]
        labels = [_SIDES[word] for word in words]
        if len(set(labels)) < 2 or len(columns) != 2:
            raise ValueError(
                f"{table.name} repeats the header {table.header[columns[0][0]]!r}, and nothing says"
                " which is for calls. Rename the columns, as in call_bid and put_bid"
            )
    return list(dict.fromkeys(labels))


def joined(parts: list[Options], what: str) -> Options:
    """The options of several tables, which must have the same columns."""
    if differing := set().union(*parts) - set(parts[0]).intersection(*parts):
        raise ValueError(f"{what} differ: only some have {', '.join(sorted(differing))}")
    return {meaning: np.concatenate([part[meaning] for part in parts]) for meaning in parts[0]}


def _read(table: Table, chosen: dict[str, int]) -> Options:
    options: Options = {"line": np.array([row.line for row in table.body])}
    if "symbol" in chosen:
        options |= _from_symbols(table, chosen.pop("symbol"))
    for meaning, index in chosen.items():
        if meaning in ("underlying", "currency"):
            options.setdefault(meaning, np.char.upper(table.texts(index)))
        elif meaning == "kind":
            options[meaning] = kinds(table, index)
        elif meaning == "date":
            options[meaning] = np.array(table.dates(index), object)
        elif meaning in ("expiry", "maturity"):
            try:
                options |= _term(table, index, meaning)
            except cells.AmbiguousDate:
                if "expiry" not in options:  # Else the symbols have settled it.
                    raise
        else:
            options[meaning] = table.numbers(index)
    return options


def _from_symbols(table: Table, index: int) -> Options:
    blank = ("", None, np.nan, np.nan)
    read = lambda cell: blank if cells.is_missing(cell) else symbols.parse(str(cell)[:80])  # noqa: E731
    root, expiry, kind, strike = zip(*table.parsed(index, read, "a contract symbol"), strict=True)
    owner = symbols.underlyings(set(root) - {""})
    return {
        "root": np.array(root),
        "underlying": np.array([owner.get(name, "") for name in root]),
        "expiry": np.array(expiry, object),
        "kind": np.array(kind),
        "strike": np.array(strike),
    }


def kinds(table: Table, index: int) -> np.ndarray:
    """A column of calls and puts, as 1 and -1."""
    return np.array(table.parsed(index, _kind, "call or put"))


def _kind(cell: Cell) -> float | None:
    if (value := cells.number(cell)) is not None:
        return value if abs(value) == 1 or value != value else None
    return _SIDES.get(key(cell))


def _years(cell: Cell, decimal: str) -> float | None:
    if tenor := _TENOR.fullmatch(str(cell).lower()):
        return float(tenor[1]) * _YEARS[tenor[2]]
    return cells.number(cell, decimal)


def _term(table: Table, index: int, meaning: str) -> Options:
    """A column of expiry dates, of years, or of tenors such as 3M."""
    first = next(cell for cell in table.column(index) if not cells.is_missing(cell))
    if (value := _years(first, table.decimal)) is None or value > 10_000:
        return {"expiry": np.array(table.dates(index), object)}
    years = np.array(table.parsed(index, lambda cell: _years(cell, table.decimal), "a maturity"))
    whole = table.is_numeric(index) and not np.any(np.nan_to_num(years) % 1)
    if np.nanmax(years) > (20 if whole else 100) and "year" not in str(table.header[index]).lower():
        raise ValueError(
            f"{table.name} has {np.nanmax(years):g} under {table.header[index]!r}, which is long for"
            f" years. If it is days, pass columns={{'days': {table.header[index]!r}}}"
        )
    return {"maturity": years}


def _corner(header: Cell, named: Mapping[str, str]) -> str | None:
    """What the first column of a matrix holds, from a corner such as "strike / expiry"."""
    first = re.split(r"[/\\]", str(header))[0]
    if key(first) in ("", "index", "unnamed0"):
        return "strike"
    found = _meaning(first, named)
    return found[0] if found and found[0] in ("strike", "expiry", "maturity", "days") else None


def _is_matrix_header(header: list[Cell], named: Mapping[str, str]) -> bool:
    def is_label(cell: Cell) -> bool:
        return any(_years(cell, mark) is not None for mark in ".,") or cells.is_date(cell)

    return len(header) > 1 and bool(_corner(header[0], named)) and all(map(is_label, header[1:]))


def _matrix(table: Table, named: Mapping[str, str]) -> Options:
    """Unrolls the matrix into a listed table of strike, term and volatility."""
    down = _corner(table.header[0], named)
    across = (
        "strike"
        if down != "strike"
        else "days"
        if "days" in str(table.header[0]).lower()
        else "expiry"
    )
    rows = [
        row._replace(cells=[row.cells[0], label, cell])
        for row in table.body
        for label, cell in zip(table.header[1:], row.cells[1:], strict=True)
        if not cells.is_missing(cell)
    ]
    if any("%" in str(row.cells[across == "strike"]) for row in rows):
        raise ValueError(f"{table.name} gives strikes in percent. Multiply them by the spot")
    header: list[Any] = [down, across, "implied_vol"]
    return _listed(Table(table.name, table.titles, header, rows, table.decimal, table.dayfirst), {})
