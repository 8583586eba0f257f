"""`read_account`: a broker's export of a whole account."""

import datetime as dt
import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxjd._core.alerts import warn
from jaxjd._core.records import as_real
from jaxjd._core.wording import lines, listed
from jaxjd.io.accounts import cash, repeats
from jaxjd.io.accounts.assembly import Assembly, base_currency
from jaxjd.io.accounts.holdings import HoldingReader
from jaxjd.io.accounts.ledger import Holding, Item, Remark, TableReader, Total
from jaxjd.io.chains.headers import Description
from jaxjd.io.chains.snapshot import When, as_date
from jaxjd.io.positions import classes, sections, totals
from jaxjd.io.positions.dates import Calendar
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.headers import Headers
from jaxjd.io.positions.notes import Notes
from jaxjd.io.positions.position import Position, check_defaults
from jaxjd.io.positions.sections import Layout
from jaxjd.io.spots import read_spots
from jaxjd.io.tables import sources
from jaxjd.io.tables.rows import Row
from jaxjd.io.tables.sources import Source
from jaxjd.io.tables.table import decimal_of
from jaxjd.risk.accounts.account import Account, LeftOut


def read_account(
    source: Source,
    *,
    date: When | None = None,
    spots: "Mapping[str, float] | Source | None" = None,
    currency: str | None = None,
    exercise: str | None = None,
    multiplier: float | None = None,
    columns: Mapping[str, str] | None = None,
    kinds: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
) -> Account:
    """Reads the positions that a broker exports, on any number of underlyings.

    Each row is a position, cash, a repeat of others, or left out with a reason. The reading is
    checked against the file's own values and totals: a small gap is a warning, and a factor an error.

    Args:
        source, columns, kinds, dayfirst, decimal, encoding, sheet, cells: As for `read_quotes`.
        date: The day of the marks. By default the file's own.
        spots: Prices of underlyings, as a mapping or a table of symbols and prices. They fill in for
            those that the file lacks, and replace the rest.
        currency: The account's, such as "USD". Rows in any other are left out. By default the one
            whose exchange rate is 1, or else that of most rows.
        exercise: "european" or "american", for the options whose row does not say. By default those
            on an index are European, and the rest American.
        multiplier: Shares in a contract, for the options whose row does not say. By default 100.

    Returns:
        The `Account`. Its `notes` say what was assumed.

    Example:
        >>> import io
        >>> text = "symbol,quantity,price\\nXYZ,100,187.4\\nXYZ260417C200,-1,2.99\\nCash,500,1"
        >>> account = jd.read_account(io.StringIO(text), date="2026-03-02")
        >>> account.positions["units"].tolist(), account.cash
        ([100.0, -100.0], 500.0)
    """
    check_defaults(exercise, multiplier)
    today, given = None if date is None else as_date(date, "date", dayfirst), _as_spots(spots)
    grid = sources.load(source, encoding=encoding, sheet=sheet, cells=cells)
    layout, notes = sections.layout(grid, Headers(columns)), Notes(grid.name)
    mark = decimal_of(grid, [row for one in layout.positions for row in one.rows], decimal)
    tables = [[Entry(row, one, mark) for row in one.rows] for one in layout.positions]
    entries = [entry for table in tables for entry in table]
    currency = currency.upper() if currency else base_currency(entries)
    calendar = Calendar(dayfirst, currency == "USD" and mark == ".", notes)
    calendar.learn_order(grid)

    words = Description.of(kinds=kinds)
    items = _items(tables, functools.cache(lambda entry: Position(entry, calendar, words)), notes)
    today = today or _own_date(calendar, items, layout)
    is_signed = any((entry.value or 0) < 0 for entry in entries)
    held = Assembly(HoldingReader(today, exercise, multiplier, is_signed, notes), currency, notes)
    for item in items:
        held.add(item)
    held.add_cash_elsewhere(cash.balances(layout, currency, mark, calendar.dayfirst))
    _leave_out_unread(held, layout, mark)
    held.maker.report()
    _check_totals(held, items, layout, mark)
    _note_other_rows(held, items, layout)
    if not (held.positions or held.cash or held.left_out or held.closed):
        raise ValueError(f"{grid.name} has a header but no holdings under it")

    found = held.table(), held.spots(given), math.fsum(held.cash), today and today.date()
    account = Account(*found, tuple(held.left_out), tuple(notes.said))
    grid.warn_of_guessed_text([*account.positions["name"], *(x.name for x in account.left_out)])
    for doubt in notes.doubts:
        warn(doubt)
    if account.left_out:
        named = listed(
            (f"{x.name[:40]!r} (line {x.line}: {x.reason})" for x in account.left_out), 3
        )
        warn(f"Left out of {grid.name}: {named}.")
    return account


def _as_spots(spots: Any) -> dict[str, float]:
    if (
        isinstance(spots, str | os.PathLike)
        or hasattr(spots, "read")
        or hasattr(spots, "itertuples")
    ):
        spots = read_spots(spots)
    if not hasattr(spots := {} if spots is None else spots, "items"):
        raise TypeError(
            "spots must map underlyings to prices, as in {'XYZ': 187.4}, or name a file"
        )
    found = {str(name): as_real(x, f"spots[{name!r}]") for name, x in spots.items()}
    for name, price in found.items():
        if price.ndim or not 0 < price < math.inf:
            raise ValueError(f"The spot of {name} is {price}, but it must be one positive number")
    return {name: float(price) for name, price in found.items()}


def _items(
    tables: list[list[Entry]], reader: Callable[[Entry], Position], notes: Notes
) -> list[Item]:
    """The part that each row plays, for those that repeat no other."""
    lots = set[Entry]().union(*(repeats.lots(table, notes.file) for table in tables))
    wholes = [[entry for entry in table if entry not in lots] for table in tables]
    again = repeats.second_tables(wholes)
    if repeated := [entry.line for entry in lots | again]:
        notes.say(f"Lots and the like repeat other rows, and do not count: {lines(repeated)}.")
    kept = [table for table in wholes if table and table[0] not in again]
    return [item for table in kept for item in TableReader(table, reader, notes.file).items()]


def _own_date(calendar: Calendar, items: list[Item], layout: Layout) -> dt.datetime | None:
    holdings = [item for item in items if isinstance(item, Holding)]
    counted = [
        one.expiry - dt.timedelta(days=round(365 * one.years))
        for one in (holding.instrument for holding in holdings)
        if one.expiry and one.years is not None and 0 <= one.years < 100
    ]
    remarks: list[Row] = [*layout.loose, *(x.entry.row for x in items if isinstance(x, Remark))]
    remarks += [row for one in layout.others for row in one.rows if len(sections.filled(row)) <= 4]
    return calendar.of_account([holding.entry for holding in holdings], sorted(remarks), counted)


def _leave_out_unread(held: Assembly, layout: Layout, decimal: str) -> None:
    """A table that seems to hold positions, but lacks a column, must not sink those that are read."""
    for section in layout.unread:
        held.notes.doubt(f"{sections.fault(held.notes.file, section)}. It is left out.")
        for entry in (Entry(row, section, decimal) for row in section.rows):
            if entry.names and entry.width > 1 and not classes.names_total(entry.name):
                why = "its table lacks a column"
                held.left_out.append(LeftOut(entry.line, entry.name, entry.value, why))


def _check_totals(held: Assembly, items: list[Item], layout: Layout, decimal: str) -> None:
    stated = [
        totals.Stated(item.entry.line, item.amount, item.is_firm)
        for item in items
        if isinstance(item, Total) and item.amount is not None
    ]
    totals.check(
        held.counted,
        [*stated, *totals.elsewhere(layout, decimal)],
        [one.header.line for one in layout.positions],
        [item.entry.line for item in items if isinstance(item, Remark)],
        held.notes,
    )


def _note_other_rows(held: Assembly, items: list[Item], layout: Layout) -> None:
    """So that no row is passed over without a word."""
    for one in layout.others:
        # Positions that lost their header would pass for more of the table above them.
        lost = [row for row in one.rows if len(row.cells) == 1 and row is not one.rows[-1]]
        if lost := [row for row in lost if classes.of_title(str(row.cells[0]))]:
            held.notes.doubt(
                f"The rows under {lost[0].cells[0]!r}, at line {lost[0].line} of {held.notes.file},"
                " have no header of positions, and are not read."
            )
    if skipped := [
        one.header.line for one in layout.others if one.rows and one not in layout.unread
    ]:
        held.notes.say(f"Tables of trades, orders or summaries are not read: {lines(skipped)}.")
    if held.closed:
        held.notes.say(f"Positions with a quantity of 0 are closed: {lines(held.closed)}.")
    loose = [row for row in layout.loose if len(sections.filled(row)) > 4]
    if unread := [row.line for row in loose if sum(map(sections.is_number, row.cells)) > 1]:
        held.notes.say(f"Rows under no header are not read: {lines(unread)}.")
    if remarks := [item.entry.line for item in items if isinstance(item, Remark)]:
        held.notes.say(f"Titles and remarks in the table hold nothing: {lines(remarks)}.")
