"""A matrix of volatilities, with strikes along one side and expiries along the other."""

import re

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.io.chains.headers import TERMS, Description, usual_meaning
from jaxjd.io.tables import cells, units
from jaxjd.io.tables.rows import Cell, Percent
from jaxjd.io.tables.table import Table, find, key

_STRIKES = ("strike", "moneyness")


def is_header(row: list[Cell], given: Description) -> bool:
    def is_label(cell: Cell) -> bool:
        return any(units.years(cell, mark) is not None for mark in ".,") or cells.is_date(cell)

    only_corner = all(find(text, row[:1]) for text in given.headers.values())
    return (
        len(row) > 1
        and only_corner
        and _corner(row[0], given) is not None
        and all(map(is_label, row[1:]))
    )


def _corner(cell: Cell, given: Description) -> str | None:
    """What the first column holds, from a corner such as "strike / expiry". Empty if it is blank."""
    first = re.split(r"[/\\]", str(cell))[0]
    found = next(iter(given.headers), None) or usual_meaning(first)
    if found is None and key(first) in ("", "index", "unnamed0"):
        return ""
    return found.name if found and found.name in _STRIKES + TERMS else None


def _term_header(label: str, otherwise: str) -> str:
    """A header for the terms, with the unit of time that either part of the corner names."""
    for text in (label, otherwise):
        if unit := re.search(r"((trading|business) )?days|weeks|months", cells.plain(text)):
            return f"maturity ({unit[0]})"
    meaning = usual_meaning(label)
    return label if meaning and meaning.name in TERMS else "expiry"


def unrolled(table: Table, given: Description, spot: float | None) -> Table:
    """The matrix as a table of strike, term and volatility."""
    down, side, top = _corner(table.header[0], given), table.column(0), table.header[1:]
    if not down:
        likely = [_likeness_to_strikes(labels, table.decimal, spot) for labels in (side, top)]
        down = "expiry" if likely[1] > likely[0] else "strike"
    first, second = [*re.split(r"[/\\]", str(table.header[0]), maxsplit=1), ""][:2]
    if down in _STRIKES:
        header: list[Cell] = [down, _term_header(second, first), "implied_vol"]
    else:
        across = "moneyness" if "moneyness" in key(second + first) or "%" in second else "strike"
        header = [down if given.headers else _term_header(first, down), across, "implied_vol"]
    if key(second) and not usual_meaning(second):
        warn(
            f"{table.name} has {second.strip()!r} across its top, which is read as the {header[1]}."
        )
    labels = side if down in _STRIKES else top
    if "strike" in header and not given.names("strike") and "strike" not in given.scale:
        in_percent = any(isinstance(x, Percent) or "%" in str(x) for x in labels)
        if in_percent or _likeness_to_strikes(labels, table.decimal, spot) == _NEAR_ONE:
            header[header.index("strike")] = "moneyness"
            warn(
                f"The strikes of {table.name} lie around 1, so they are read as fractions of the spot."
            )
    rows = [
        row._replace(cells=[row.cells[0], label, cell])
        for row in table.body
        for label, cell in zip(top, row.cells[1:], strict=False)
        if not cells.is_missing(cell)
    ]
    return Table(table.name, table.titles, header, rows, table.decimal, table.dayfirst)


_NOT_NUMBERS, _FAR, _NEAR_ONE, _NEAR_SPOT = range(4)


def _likeness_to_strikes(labels: list[Cell], decimal: str, spot: float | None) -> int:
    values = np.array([cells.number(label, decimal) for label in labels], float)
    if not (values := values[values > 0]).size:
        return _NOT_NUMBERS

    def around(centre: float, spread: float) -> bool:
        low, high = values.min() / centre, values.max() / centre
        return 1 / spread <= low <= 1.1 and 0.9 <= high <= spread

    if spot and around(spot, 4):
        return _NEAR_SPOT
    return _NEAR_ONE if around(1, 3.4) and not (spot and 0.5 < spot < 2) else _FAR
