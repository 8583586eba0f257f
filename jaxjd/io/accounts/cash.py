"""An account's cash, where it stands outside the tables of positions."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxjd.io.positions import classes
from jaxjd.io.positions.entries import Entry, as_text, only_number
from jaxjd.io.positions.sections import Layout, Section, filled, is_number
from jaxjd.io.tables import cells
from jaxjd.io.tables.rows import Row


class Balance(NamedTuple):
    line: int
    amount: float
    currency: str | None = None


def balances(layout: Layout, currency: str, decimal: str, dayfirst: bool | None) -> list[Balance]:
    """From a labelled row, a column of closing cash, or the end of a ledger. Only the first place counts."""
    rows = sorted([*layout.loose, *(row for one in layout.others for row in one.rows)])
    places = (
        *([found] for found in _labelled(rows, currency, decimal)),
        *(_in_column(one, currency, decimal) for one in layout.others),
        *(_after_ledger(one, decimal, dayfirst) for one in layout.others),
    )
    return next(filter(None, places), [])


def _labelled(rows: list[Row], currency: str, decimal: str) -> Iterator[Balance]:
    for row in rows:
        words = [as_text(x) for x in filled(row) if not is_number(x)]
        labels = [x for x in words if x.upper() not in classes.CURRENCIES]
        codes = {x.upper() for x in words} & classes.CURRENCIES
        is_dated = len(words) > 4  # An entry in a ledger of cash has a date, a time and more.
        is_cash = any(map(classes.names_cash, labels)) and codes <= {currency} and not is_dated
        if is_cash and (amount := only_number(row, decimal)) is not None:
            yield Balance(row.line, amount)


def _in_column(section: Section, currency: str, decimal: str) -> list[Balance]:
    """The last of each account and currency. A row in no currency is their sum, and counts only alone."""
    found: dict[tuple[str, str | None], Balance] = {}
    for entry in (Entry(row, section, decimal) for row in section.rows):
        amount = entry.figure("cash")
        if amount is not None and not any(map(classes.is_only_total, entry.words)):
            found[entry.text("account"), entry.currency] = Balance(
                entry.line, amount, entry.currency
            )
    in_a_currency = [
        x for x in found.values() if x.currency and (x.amount or x.currency == currency)
    ]
    return in_a_currency or [*found.values()]


def _after_ledger(section: Section, decimal: str, dayfirst: bool | None) -> list[Balance]:
    """The running balance at its latest entry, whichever end that is at."""
    if not classes.names_cash(section.title) or classes.of_title(section.title):
        return []
    entries = [Entry(row, section, decimal) for row in section.rows]
    dated = [
        (moment, Balance(entry.line, amount, entry.currency))
        for entry in entries
        if (amount := entry.figure("balance")) is not None
        if (moment := cells.date(" ".join(entry.texts("some_date", "time")), bool(dayfirst)))
    ]
    if not dated:
        return []
    return [dated[0 if cells.in_utc(dated[0][0]) > cells.in_utc(dated[-1][0]) else -1][1]]
