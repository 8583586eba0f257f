"""Checks a book's reading against itself, and against the file's own arithmetic."""

import math
from collections.abc import Iterable

import numpy as np

from jaxjd._core import wording
from jaxjd.contracts.book import is_share
from jaxjd.io.books.contracts import Booked
from jaxjd.io.positions import totals, values
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.notes import Notes
from jaxjd.io.tables import listed, symbols


def reading(rows: list[Booked], notes: Notes) -> None:
    """Raises for a second underlying, and doubts what was assumed or does not add up."""
    _one_underlying(rows, notes)
    _maturities(rows, notes)
    _defaults(rows, notes)
    _values(rows, notes)
    if len(currencies := {one.entry.text("currency").upper() for one in rows} - {""}) > 1:
        notes.doubt(
            f"{notes.file} mixes {', '.join(sorted(currencies))}, and nothing is converted."
        )


def total(entries: list[Entry], stated: list[Entry], notes: Notes) -> None:
    """The values of the `entries` add up to each total that the file states."""
    worth = [math.nan if entry.value is None else entry.value for entry in entries]
    counted = [totals.Counted(x.line, y, y, x.is_cash) for x, y in zip(entries, worth, strict=True)]
    sums = [totals.Stated(x.line, x.value, is_firm=False) for x in stated if x.value is not None]
    totals.check(counted, sums, [], [], notes)


def _one_underlying(rows: list[Booked], notes: Notes) -> None:
    def underlying(root: str) -> str:
        """The volatility index is that of the S&P 500, so one model prices both."""
        index = listed.index_of(root)
        return "SPX" if index == "VIX" else index or "".join(filter(str.isalnum, root))

    named = [(root, one.entry.line) for one in rows for root in one.roots]
    for root, line in named:
        if underlying(root) != underlying(named[0][0]):
            raise ValueError(
                f"{notes.file}, line {line}, is on {root}, a second underlying. A book has one: move it"
                " out, or read the whole file with read_account, as jaxjd risk does"
            )
    if adjusted := [
        x.roots[0] for x in rows if x.is_listed and x.roots and symbols.is_adjusted(x.roots[0])
    ]:
        notes.doubt(
            f"{adjusted[0]} in {notes.file} is an adjusted series, which delivers something other than the"
            " usual shares. It is read as if it were not, so the spot must be the deliverable's."
        )


def _maturities(rows: list[Booked], notes: Notes) -> None:
    in_years = [
        x for x in rows if x.entry.figure("maturity") and not x.entry.unit("maturity").years
    ]
    years = np.array([one.contract.maturity for one in in_years])
    if years.max(initial=0) > (30 if (years % 1).any() else 10):
        notes.doubt(
            f"{notes.file} has a maturity of {years.max():g} years. If that is days, divide by 365."
        )


def _defaults(rows: list[Booked], notes: Notes) -> None:
    """A default is worth a word for a listed option, and wherever other rows say otherwise."""
    options = [one for one in rows if not is_share(one.contract)]
    are_sized = any(one.multiplier not in (None, 1) for one in options)
    if lines := _lines(x for x in options if x.multiplier is None and (x.is_listed or are_sized)):
        notes.doubt(
            f"{notes.file} has options with no multiplier ({lines}), so each is for one share. Pass"
            " multiplier=100, or 1."
        )
    if lines := _lines(x for x in rows if is_share(x.contract) and x.multiplier not in (None, 1)):
        notes.doubt(
            f"{notes.file} has a multiplier but no option's terms ({lines}), which is read as shares. If it"
            " is an option, give its strike, expiry and kind."
        )
    are_american = any(one.contract.is_exercisable for one in options)
    if lines := _lines(x for x in options if x.lacks_style and (x.is_listed or are_american)):
        notes.doubt(
            f"{notes.file} does not give some options' style ({lines}), so they are European. If they are"
            " American, as those on shares are, pass exercise='american'."
        )


def _lines(rows: Iterable[Booked]) -> str:
    return wording.lines((one.entry.line for one in rows), 5)


def _values(rows: list[Booked], notes: Notes) -> None:
    for one in rows:
        marks, value = [*filter(None, one.entry.marks)], one.entry.value
        if not (marks and value and one.units):
            continue
        # Some files give a short position's value without its sign.
        signed = value if value < 0 else math.copysign(value, one.units)
        found = values.compare(marks, one.units, signed, not is_share(one.contract))
        if found.is_misread:
            notes.doubt(
                f"{notes.file}, line {one.entry.line}, has a value of {value:g}, but its quantity,"
                f" multiplier and mark give {one.units * found.mark:g}. Check its multiplier and its sign."
            )
            return
