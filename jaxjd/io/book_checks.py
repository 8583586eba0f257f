"""Checks a book's reading against itself, and against the file's own arithmetic."""

from collections.abc import Iterable

import numpy as np

from jaxjd._core import wording
from jaxjd._core.alerts import warn
from jaxjd.contracts.book import is_share
from jaxjd.io.book_columns import Columns
from jaxjd.io.positions import Position
from jaxjd.io.tables import cells, strict, symbols, units
from jaxjd.io.tables.rows import Row
from jaxjd.io.tables.table import Table

FACTOR = 1.8  # A last trade and a mid can differ by less than this, and two multipliers do not.


def reading(table: Table, columns: Columns, positions: list[Position]) -> None:
    """Raises for a second underlying, and warns of what was assumed or does not add up."""
    _one_underlying(table.name, positions)
    _maturities(table, columns, positions)
    _defaults(table.name, positions)
    _values(table, columns, positions)
    currencies = set() if columns.currency is None else {*table.texts(columns.currency)} - {""}
    if len(currencies) > 1:
        warn(f"{table.name} mixes {', '.join(sorted(currencies))}, and nothing is converted.")


def _one_underlying(name: str, positions: list[Position]) -> None:
    def underlying(root: str) -> str:
        """The volatility index is that of the S&P 500, so one model prices both."""
        index = symbols.index_of(root)
        return "SPX" if index == "VIX" else index or "".join(filter(str.isalnum, root))

    named = [(root, one.line) for one in positions for root in one.roots]
    for root, line in named:
        if underlying(root) != underlying(named[0][0]):
            raise ValueError(
                f"{name}, line {line}, is on {root}, a second underlying. A book has one: move it"
                " out, or read the whole file with read_account, as jaxjd risk does"
            )
    if adjusted := [one.roots[0] for one in positions if one.is_adjusted]:
        warn(
            f"{adjusted[0]} in {name} is an adjusted series, which delivers something other than the usual"
            " shares. It is read as if it were not, so the spot must be the deliverable's."
        )


def _maturities(table: Table, columns: Columns, positions: list[Position]) -> None:
    index = columns.terms.get("maturity")
    if index is None or units.split(table.header[index]).years:
        return
    years = np.array([one.contract.maturity for one in positions])
    if years.max() > (30 if (years % 1).any() else 10):
        warn(
            f"{table.name} has a maturity of {years.max():g} years. If that is days, divide by 365."
        )


def _defaults(name: str, positions: list[Position]) -> None:
    """A default is worth a word for a listed option, and wherever other rows say otherwise."""
    options = [one for one in positions if not is_share(one.contract)]
    are_sized = any(one.multiplier not in (None, 1) for one in options)
    if lines := _lines(x for x in options if x.multiplier is None and (x.is_listed or are_sized)):
        warn(
            f"{name} has options with no multiplier ({lines}), so each is for one share. Pass"
            " multiplier=100, or 1."
        )
    if lines := _lines(
        x for x in positions if is_share(x.contract) and x.multiplier not in (None, 1)
    ):
        warn(
            f"{name} has a multiplier but no option's terms ({lines}), which is read as shares. If it is an"
            " option, give its strike, expiry and kind."
        )
    are_american = any(one.contract.is_exercisable for one in options)
    if lines := _lines(x for x in options if x.lacks_style and (x.is_listed or are_american)):
        warn(
            f"{name} does not give some options' style ({lines}), so they are European. If they are American,"
            " as those on shares are, pass exercise='american'."
        )


def _lines(positions: Iterable[Position]) -> str:
    return wording.lines((one.line for one in positions), 5)


def _number(table: Table, row: Row, index: int) -> float:
    """NaN for anything else, since these columns only serve as a check."""
    value = cells.number(row.cells[index], table.decimal) if index < len(row.cells) else None
    return np.nan if value is None else value * units.split(table.header[index]).size


def _values(table: Table, columns: Columns, positions: list[Position]) -> None:
    """Quantity times multiplier times mark is the value. Some files give a short's without its sign."""
    if columns.value is None:
        return
    for row, one in zip(table.body, positions, strict=True):
        value = _number(table, row, columns.value)
        products = [
            x for n in columns.marks if abs(x := one.units * abs(_number(table, row, n))) > 0
        ]
        ratios = [x / value if value < 0 else abs(x) / value for x in products if abs(value) > 0]
        if ratios and not any(1 / FACTOR < ratio < FACTOR for ratio in ratios):
            warn(
                f"{table.name}, line {row.line}, has a value of {value:g}, but its quantity, multiplier and"
                f" mark give {products[0]:g}. Check its multiplier and its sign."
            )
            return


def total(table: Table, columns: Columns) -> None:
    """The values add up to the total, if the file has one."""
    totals = [row for row in table.skipped if strict.is_total(row)]
    if columns.value is None or len(totals) != 1:
        return
    stated = _number(table, totals[0], columns.value)
    values = np.array([_number(table, row, columns.value) for row in table.body])
    if abs(np.nansum(values) - stated) > 0.005 * np.nansum(abs(values)):
        warn(
            f"The values of the rows read from {table.name} add up to {np.nansum(values):g}, but its total"
            f" is {stated:g}. Look for rows that are missing, repeated or left out."
        )
