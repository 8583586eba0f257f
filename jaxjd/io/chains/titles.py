"""What a table's titles, and the banners between its rows, say of its options."""

import datetime as dt
import re
from typing import Any

import numpy as np

from jaxjd.calibration.chain import Options
from jaxjd.io.tables import cells, remarks
from jaxjd.io.tables.rows import Cell, Row
from jaxjd.io.tables.table import Table

_SPOT_LABEL = re.compile(
    r"(?:last|spot|underlying|index)(?:[ _]?(?:price|value))?\s*(?:[:=]\s*(.*))?", re.IGNORECASE
)
_DATE_LABEL = re.compile(
    r"\W*(?:(?:quote|valuation|trade)[ _]?date|date|as of|as on)\b|.* @ \d+:\d\d", re.IGNORECASE
)
_DATED_SENTENCE = re.compile(r"(?!.*expir).*\bquotes?\b.* (?:on|as of) ", re.IGNORECASE)


def take_banners(table: Table) -> list[Row]:
    """Takes the banners out of the body, and returns them with any just above the header."""
    inside = [row for row in (*table.body, *table.skipped) if remarks.is_banner(row.cells)]
    table.body = [row for row in table.body if not remarks.is_banner(row.cells)]
    if not table.body:
        raise ValueError(f"{table.name} has a header but no rows under it")
    # One above the header may be a title, and one under the last row a footer.
    inside = [row for row in inside if row.line < table.body[-1].line]
    dated = [row for row in table.titles if remarks.is_banner(row.cells)]
    above = [row for row in dated if _days([row]) or row is table.titles[-1]][-1:]
    return sorted(above + inside) if inside or _days(above) else []


def from_banners(table: Table, banners: list[Row], options: Options) -> Options:
    """Adds each option's expiry, and the days to it, from the banner above it."""
    heading = np.searchsorted([row.line for row in banners], options["line"]) - 1
    if not banners or heading.min() < 0 or {"maturity", "days"} & options.keys():
        return options
    found: Options = {}
    if days := _days(banners):
        found["days"] = np.array(days)[heading]
    if "expiry" not in options:
        table.learn_date_order([_text(row) for row in banners])
        found["expiry"] = np.array([table.date(_text(row)) for row in banners], object)[heading]
    return found | options


def _text(banner: Row) -> str:
    return "".join(map(str, banner.cells))


def _days(banners: list[Row]) -> list[float]:
    """The count in brackets, as in 19 JUN 26 (99), if every banner has one."""
    counts = [re.search(r"\((\d{1,4}) ?(?:d|days?|dte)?\)", _text(row).lower()) for row in banners]
    return [float(count[1]) for count in counts if count] if all(counts) else []


def from_titles(table: Table, options: Options) -> Options:
    """Adds the spot and the quote date, where lines above the header give them and no column does."""
    found: dict[str, Any] = {}
    for row, below in zip(table.titles, [*table.titles[1:], Row(0, [])], strict=False):
        for n, (cell, following) in enumerate(zip(row.cells, [*row.cells[1:], ""], strict=True)):
            text, under = str(cell), below.cells[n : n + 1]
            if label := _SPOT_LABEL.fullmatch(text):
                _note_spot(found, table, [label[1]] if label[1] else [following, *under])
            elif n == 0 and re.fullmatch(r"\^?\w+ \(.+\)", text):  # SPX (S&P 500 INDEX),1290.59
                _note_spot(found, table, [following])
            elif _DATE_LABEL.match(text) and "date" not in options:
                table.learn_date_order([f"{text} {following}"])
                found.setdefault("date", table.date(f"{text} {following}"))
            elif _DATED_SENTENCE.match(text) and (moment := _plain_date(text, table, options)):
                found.setdefault("date", moment)
    size = len(options["line"])
    return {name: np.full(size, value) for name, value in found.items() if value} | options


def _note_spot(found: dict[str, Any], table: Table, candidates: list[Cell]) -> None:
    for cell in candidates:
        if (value := cells.number(cell, table.decimal)) and value > 0:
            found.setdefault("spot", value)


def _plain_date(text: str, table: Table, options: Options) -> dt.datetime | None:
    """The date in a sentence, if it reads one way, or only one fits the days to an expiry."""
    orders = (True, False) if table.dayfirst is None else (table.dayfirst,)
    readings = {moment for order in orders if (moment := cells.date(text, order))}
    if len(readings) > 1 and {"days", "expiry"} <= options.keys() and (end := options["expiry"][0]):
        readings = {
            x for x in readings if abs((end.date() - x.date()).days - options["days"][0]) < 2
        }
    return readings.pop() if len(readings) == 1 else None
