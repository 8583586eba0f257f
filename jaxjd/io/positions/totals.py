"""Checks the rows of positions against the totals that their file states."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxjd.io.positions.entries import amount
from jaxjd.io.positions.notes import Notes
from jaxjd.io.positions.sections import Layout
from jaxjd.io.positions.values import FACTOR
from jaxjd.io.tables.rows import Row
from jaxjd.io.tables.table import key

_WHOLE = re.compile(r"(?:net|total)?(?:account|portfolio|liquidat(?:ing|ion))value|netliquidation")


class Counted(NamedTuple):
    """A row that a total may include."""

    line: int
    value: float
    """In the row's own currency. NaN if it is unknown."""
    converted: float
    is_cash: bool


class Stated(NamedTuple):
    line: int
    amount: float
    is_firm: bool
    """Whether it is sure to be a total of the values. Only then is a large gap an error."""


def elsewhere(layout: Layout, decimal: str) -> Iterator[Stated]:
    """Totals outside the tables: at the end of a closing row, or beside or under a label."""
    for section in layout.positions:
        closing = section.closing
        if closing and len(closing.cells) == 4 and (total := amount(closing.cells[3], decimal)):
            yield Stated(closing.line, total, False)
    rows = sorted([*layout.loose, *(r for one in layout.others for r in (one.header, *one.rows))])
    for row, below in itertools.pairwise([*rows, Row(0, [])]):
        for n, cell in enumerate(row.cells):
            if isinstance(cell, str) and len(cell) > 10 and _WHOLE.fullmatch(key(cell)):
                places = [(row, n + 1), (below, n)]
                found = [
                    (r.line, amount(x, decimal)) for r, m in places for x in r.cells[m : m + 1]
                ]
                yield from [Stated(line, x, False) for line, x in found if x is not None][:1]


def check(
    rows: list[Counted], totals: list[Stated], headers: list[int], breaks: list[int], notes: Notes
) -> None:
    """A total may cover any run of rows between `breaks`, which are the lines of titles and the like.

    One that matches no run is compared with its own group, its table and the whole file.
    """
    lines = np.array([row.line for row in rows])
    own, converted, is_cash = np.array([row[1:] for row in rows], float).reshape(-1, 3).T
    parts = np.nan_to_num([converted, own, converted * (1 - is_cash), converted * is_cash])
    sums = np.pad(parts.cumsum(1), ((0, 0), (1, 0)))
    tables = np.unique([0, *np.searchsorted(lines, headers), len(rows)])
    edges = np.union1d(tables, np.searchsorted(lines, breaks + [x.line for x in totals]))
    for total in totals:
        here = int(np.searchsorted(lines, total.line))
        start = int(np.searchsorted(lines, max((x for x in headers if x < total.line), default=0)))
        end = tables[tables > start].min(initial=len(rows))
        others = edges[edges != here]
        runs = (sums[:, [here]] - sums[:, others]) * np.sign(here - others)
        candidates = np.column_stack([runs, sums[:, end] - sums[:, start], sums[:, -1]])
        if abs(candidates - total.amount).min() <= 0.011 + 0.005 * len(rows) or not total.amount:
            continue
        group = edges[edges < here].max(initial=0)
        first, last = min(
            [(group, here)] * int(group < here) + [(start, end), (0, len(rows))],
            key=lambda run: abs(sums[0, run[1]] - sums[0, run[0]] - total.amount),
        )
        if (np.isnan(converted) & ~np.isnan(own))[first:last].any():
            notes.say(f"The total on line {total.line} is not checked, for want of exchange rates.")
        else:
            _complain(total, converted[first:last], notes)


def _complain(total: Stated, values: np.ndarray, notes: Notes) -> None:
    found, unknown = np.nansum(values), np.isnan(values).sum()
    gap = (
        f"{notes.file}, line {total.line}, has a total of {total.amount:,.2f}, but the rows add up to"
        f" {found:,.2f}"
    )
    is_factor = not 1 / FACTOR < found / total.amount < FACTOR
    # Longs and shorts that nearly cancel leave a sum that a small gap can double.
    is_large = is_factor and abs(found - total.amount) > 0.05 * np.nansum(abs(values))
    if is_large and total.is_firm and not unknown:
        raise ValueError(f"{gap}. Look for rows that are missing or repeated, or remove the total")
    besides = f", with {unknown} more of no known value" if unknown else ""
    notes.doubt(f"{gap}{besides}. Look for rows that are missing or repeated.")
