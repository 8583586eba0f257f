"""Checks a row against its own arithmetic: quantity x multiplier x mark is its value."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxjd.io.positions.entries import Entry

FACTOR = 1.8  # A last trade and a mid can differ by less than this, and two multipliers do not.
_FEW_TICKS = 0.1  # The last trade of a cheap option can be several times its mid.


class Comparison(NamedTuple):
    mark: float
    """Of the row's prices, the one that comes closest."""
    agrees: bool
    is_misread: bool
    """Whether the gap is a factor or a sign, which no newer price explains."""


def compare(marks: Sequence[float], units: float, value: float, is_option: bool) -> Comparison:
    """With no marks, the value gives one."""
    each = value / units
    mark = min(marks or [abs(each)], key=lambda x: round(abs(x - each), 4))
    if abs(units * mark - value) <= 0.011 + 1e-6 * abs(value):
        return Comparison(mark, agrees=True, is_misread=False)
    low, high = sorted((mark, each))
    is_cheap = is_option and high - low <= _FEW_TICKS and (high < 20 * low or not low)
    return Comparison(mark, False, low < 0 or not (high < FACTOR * low or is_cheap))


def in_place_of_mark(file: str, entry: Entry, holding: str) -> ValueError:
    """With no value to check it against, a mark may itself be the value. Some holdings show that."""
    header = entry.section.header.cells[entry.section.columns.get("mark", [0])[0]]
    return ValueError(
        f"{file}, line {entry.line}, has a mark of {entry.marks[0]:,g}, which is no price for {holding}."
        f" If that column holds each position's whole worth, name it by columns={{'value': '{header}'}}"
    )
