"""A table of volatilities by tenor and delta: with the deltas across, down, or in a column of their own."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.chain import Options
from jaxjd.calibration.deltas import ATM, BUTTERFLY, CALL, EITHER, PUT, REVERSAL
from jaxjd.io.chains import columns
from jaxjd.io.chains.headers import TERMS, Description, usual_meaning
from jaxjd.io.tables import cells, remarks, units
from jaxjd.io.tables.rows import Cell, Grid, Percent, Row, as_rows
from jaxjd.io.tables.table import Table, key

_STRUCTURES = {
    ATM: "atm|dns",
    REVERSAL: "risk ?reversals?|rr",
    BUTTERFLY: "butterfly|butterflies|strangles?|fly|str|bf",
    CALL: "calls?|c",
    PUT: "puts?|p",
}
_FIELDS = {"mid": "mid", "spread": "spread|sprd", "bid": "bid", "ask": "ask|offer"}
_FILLER = r"volatility|vols?|iv|pct|percent|decimal|%"
_NUMBER = r"-?(?:\d+(?:[.,]\d+)?|[.,]\d+)"
_WORD = re.compile(
    "|".join([_NUMBER, _FILLER, "delta", *_FIELDS.values(), *_STRUCTURES.values(), "[dδ]"])
)
_BESIDE = ("forward", "rate", "dividend", "discount", "spot", "date", "underlying")
_OVERNIGHT = ("on", "overnight")


class Label(NamedTuple):
    """What a header such as "25D Put EUR Bid" says."""

    structure: str
    delta: float
    field: str
    currency: str
    names_delta: bool


def label(cell: Cell) -> Label | None:
    """None unless every word is accounted for."""
    text = re.sub(r"\(-\)|(?<=[a-z])\.\d$|\bunnamed: \w+", "", cells.plain(str(cell)[:80]))
    text = re.sub(r"(?<=\w)-|[_()\[\]]", " ", text.replace("−", "-"))
    named = [x for x in re.findall(r"\b[a-z]{3}\b", text) if _WORD.sub("", x) and _is_side(text)]
    text = text.replace(named[0], " ") if named else text
    words = _WORD.findall(text)
    numbers = [float(x.replace(",", ".")) for x in words if re.fullmatch(_NUMBER, x)]
    structures, fields = (
        [name for word in words for name, pattern in known.items() if re.fullmatch(pattern, word)]
        for known in (_STRUCTURES, _FIELDS)
    )
    structure, names_delta = (structures or [EITHER])[0], "delta" in words or "δ" in words
    is_whole = not _WORD.sub("", text).strip() and len(structures) < 2 and len(fields) < 2
    if (
        not is_whole
        or len(numbers) != (structure != ATM)
        or not all(0 < abs(x) < 100 for x in numbers)
    ):
        return None
    delta = sum(abs(x) / (100 if abs(x) >= 1 else 1) for x in numbers)
    structure = PUT if structure == EITHER and numbers[0] < 0 else structure
    return Label(structure, delta, "".join(fields), "".join(named[:1]), names_delta)


def _is_side(text: str) -> bool:
    return bool(re.search(r"\b(call|put)", text))


def _are_deltas(texts: list[Cell], corner: Cell) -> bool:
    """Whether these label deltas. A bare 30D may be a tenor, and a bare 90 a strike."""
    labels = [found for text in texts if (found := label(text))]
    # A row of data has bare numbers too, but they repeat, and some are no deltas.
    bare = [text for text in texts[1:] if _is_number(text)]
    is_data = len({*filter(None, map(label, bare))}) < len(bare)
    is_plain = sum(one.structure != EITHER or one.names_delta for one in labels) > 1 and not is_data
    in_corner = bool(re.search(r"(^|[/\\] ?)deltas?\W*($|[/\\])", cells.plain(str(corner))))
    texts = [text for text in texts if text != corner or label(text)]
    digits = [text for text in texts if re.search(r"\d", str(text)) and not label(text)]
    has_unit = any(re.search(r"\d ?d", cells.plain(str(text))) for text in texts)
    has_centre = any(one.structure == ATM for one in labels) and (has_unit or len(texts) == 1)
    return is_plain or (bool(labels) and not digits and (in_corner or has_centre))


def _is_number(cell: Cell) -> bool:
    return any(cells.number(cell, mark) is not None for mark in ".,")


def _is_tenor(cell: Cell) -> bool:
    is_years = any(units.years(cell, mark) is not None for mark in ".,")
    return is_years or cells.is_date(cell) or key(cell) in _OVERNIGHT


def across(grid: Grid, index: int) -> Grid | None:
    """The grid with one header row of deltas at `index` and tenors first, if that row heads such a table."""
    margin = min(_first_filled(row.cells) for row in grid.rows[index : index + 4])
    top = grid.rows[index].cells[margin:]
    texts = [cell for cell in top if cell != "" and not _is_term(cell)]
    has_tenors, has_labels = all(map(_is_tenor, top[1:])), _are_deltas(texts, top[0])
    if len(top) < 2 or not (has_tenors or has_labels or "delta" in map(key, top)):
        return None
    header, *below = (row._replace(cells=row.cells[margin:] or [""]) for row in grid.rows[index:])
    body = remarks.split([row for row in below if any(row.cells)], [0])[0]
    side = [row.cells[0] for row in body]
    if has_tenors and all(map(label, side)) and _are_deltas(side, top[0]):
        turned = itertools.zip_longest(top, *(row.cells for row in body), fillvalue="")
        rows = [Row(header.line, list(column)) for column in turned]
        rows[0].cells[0] = "tenor"
    elif has_labels:
        rows = _tenors_first(grid.name, _with_one_header(header, below))
    elif not (rows := _from_list(header, body)):
        return None
    return grid._replace(rows=[*grid.rows[:index], *as_rows(grid.name, rows)])


def _first_filled(row: list[Cell]) -> int:
    return next(n for n, cell in enumerate(row) if cell != "")


def _is_term(header: Cell) -> bool:
    found = usual_meaning(re.split(r"[/\\]", str(header))[0])
    return found is not None and found.name in TERMS


def _with_one_header(top: Row, below: list[Row]) -> list[Row]:
    """Joins a second row of Bid, Ask, Mid or Spread to the labels, each of which may span several."""
    under = below[0].cells if below else []
    is_field = [bool(re.fullmatch("|".join(_FIELDS.values()), key(cell))) for cell in under]
    if not any(is_field):
        return [top, *below]
    header: list[Cell] = []
    last: Cell = ""
    for cell, field, joins in itertools.zip_longest(top.cells, under, is_field, fillvalue=""):
        cell = "" if key(cell).startswith("unnamed") else cell
        last = cell or last
        header.append(f"{last} {field}" if joins else cell or field)
    return [Row(top.line, header), *below[1:]]


def _tenors_first(name: str, rows: list[Row]) -> list[Row]:
    """They are under a header that says so, or else in the first column that has no other meaning."""
    header = rows[0].cells
    others = (n for n, cell in enumerate(header) if not (label(cell) or usual_meaning(cell)))
    place = next((n for n, cell in enumerate(header) if _is_term(cell)), next(others, None))
    if place is None:
        raise ValueError(
            f"{name} has volatilities by delta, but no column of tenors. Head one Tenor"
        )
    filled = ((line, [*row, *[""] * (place + 1 - len(row))]) for line, row in rows)
    return [Row(line, [row[place], *row[:place], *row[place + 1 :]]) for line, row in filled]


def _from_list(top: Row, body: list[Row]) -> list[Row]:
    """From a row for each tenor and delta, to a column for each delta."""
    names = [key(cell) for cell in top.cells]
    meanings = [found.name if (found := usual_meaning(cell)) else "" for cell in top.cells]
    fields = {"implied_vol": "mid", "bid": "bid", "ask": "ask", "bid_vol": "bid", "ask_vol": "ask"}
    values = {n: fields.get(meanings[n], name) for n, name in enumerate(names)}
    values = {n: field for n, field in values.items() if field in _FIELDS}
    terms = [n for n, meaning in enumerate(meanings) if meaning in TERMS]
    if "delta" not in names or not terms or not values or not body:
        return []
    sides = [names.index("delta"), *(n for n, meaning in enumerate(meanings) if meaning == "kind")]
    kept = [terms[0], *(n for n, meaning in enumerate(meanings) if meaning in _BESIDE)]
    filled = [[*row.cells, *[""] * len(names)] for row in body]
    texts = [" ".join(str(row[n]) for n in sides) for row in filled]
    distinct = list(dict.fromkeys(texts))
    if len(distinct) > 200:  # Those are each option's own, and no grid's.
        return []
    header = [top.cells[n] for n in kept] + [
        f"{text} {field}{' %' * ('%' in str(top.cells[n]))}"
        for text in distinct
        for n, field in values.items()
    ]
    return [Row(top.line, header)] + [
        Row(
            row.line,
            [own[n] for n in kept]
            + [own[n] if x == text else "" for x in distinct for n in values],
        )
        for row, own, text in zip(body, filled, texts, strict=True)
    ]


def read(table: Table, given: Description) -> Options:
    """A row for each tenor and label, with a `structure`, `delta`, `implied_vol` and `vol_spread`."""
    groups: dict[tuple[str, float], dict[str, int]] = {}
    chosen, is_signed = {"maturity": 0}, any(str(cell).startswith("-") for cell in table.header[1:])
    for index, cell in enumerate(table.header[1:], 1):
        if found := label(cell):
            if found.currency:
                _require_first_currency(table, found, cell)
            structure = CALL if found.structure == EITHER and is_signed else found.structure
            fields = groups.setdefault((structure, found.delta), {})
            if fields.setdefault(found.field or "mid", index) != index:
                raise ValueError(
                    f"{table.name} has two columns for {cell!r}. Say which is which, as in 25D Call"
                    " and 25D Put, or Bid and Ask"
                )
        elif (meaning := usual_meaning(cell)) and meaning.name in _BESIDE:
            chosen.setdefault(meaning.name, index)
        elif table.sample(index) and not (meaning and meaning.name in TERMS):
            warn(f"The column {cell!r} of {table.name} is no known delta, and is left out.")
    if not groups:
        raise ValueError(
            f"{table.name} has no column whose header is ATM or a delta, such as 25D Call"
        )
    if (first := usual_meaning(table.header[0])) and first.name == "days":
        chosen["days"] = chosen.pop("maturity")
    for row in table.body:
        row.cells[0] = "1D" if key(row.cells[0]) in _OVERNIGHT else row.cells[0]
    shared, parts = columns.read(table, chosen, given), []
    for (structure, delta), fields in groups.items():
        is_strangle = "str" in key(table.header[next(iter(fields.values()))])
        own: dict[str, Any] = {"structure": structure, "delta": delta, "is_strangle": is_strangle}
        own |= _volatilities(table, fields, given)
        filled = np.array(
            [not cells.is_missing(x) for n in fields.values() for x in table.column(n)]
        )
        is_quoted: Any = filled.reshape(len(fields), -1).any(0)
        every = shared | {name: np.broadcast_to(x, len(is_quoted)) for name, x in own.items()}
        parts.append({name: x[is_quoted] for name, x in every.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _require_first_currency(table: Table, found: Label, cell: Cell) -> None:
    """A call on a pair's second currency is a put on the first, whose delta is in other units too."""
    titles = " ".join(cells.plain(str(cell)) for row in table.titles for cell in row.cells)
    pair = re.search(rf"\b([a-z]{{3}})\W?{found.currency}\b", titles)
    others = {one.currency for one in map(label, table.header) if one} - {"", found.currency}
    if others or (pair and not re.search(rf"\b{found.currency}\W?[a-z]{{3}}\b", titles)):
        raise ValueError(
            f"{table.name} has {cell!r}, but all calls and puts must be on the pair's first currency,"
            " of which the spot is the price. Export the table for that one"
        )


def _volatilities(table: Table, fields: dict[str, int], given: Description) -> Options:
    factor, index = given.factor("implied_vol"), next(iter(fields.values()))
    values = {name: table.numbers(n, factor is None) * (factor or 1) for name, n in fields.items()}
    if {"bid", "ask"} <= values.keys():
        vol, spread = (values["bid"] + values["ask"]) / 2, values["ask"] - values["bid"]
    elif "mid" in values:
        vol, spread = values["mid"], np.nan_to_num(values.get("spread", 0.0))
    else:
        raise ValueError(
            f"{table.name} has {table.header[index]!r}, but a quote needs a mid, or a bid and an ask"
        )
    marked = [isinstance(x, Percent) or "%" in cells.plain(str(x)) for x in table.column(index)]
    has_unit = np.array(marked) | (factor is not None or units.split(table.header[index]).size != 1)
    return {"implied_vol": vol, "vol_spread": spread, "has_unit": has_unit}
