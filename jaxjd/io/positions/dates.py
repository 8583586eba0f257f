"""The date of some positions, and the order of the day and the month in their file."""

import collections
import dataclasses
import datetime as dt
import re
from typing import NamedTuple

from jaxjd._core.wording import lines
from jaxjd.io.positions.entries import Entry, as_text
from jaxjd.io.positions.notes import Notes
from jaxjd.io.positions.sections import filled
from jaxjd.io.tables import cells
from jaxjd.io.tables.rows import Cell, Grid, Row

# The words beside a file's own date, best first: a download can be later than its figures.
_LABELS = (
    re.compile(r"\bas (?:of|at|on)\b|\bperiod\b|\bthrough\b|\b(?:report|statement|valuation) date"),
    re.compile(r"\b(?:statement|positions?|holdings|portfolio)\b|^\W*date\W*@"),
    re.compile(r"generated|download|export|printed|created"),
)
_OTHER_DATE = re.compile(r"expir|opened|since @\W*$|effective|copyright|©")
_LONGEST_TITLE = 100  # Characters. A longer row is small print, whose dates are not the account's.
_CLOSE_ENOUGH = dt.timedelta(days=3)  # Counts of days differ by a day, or by a weekend.


class _Dated(NamedTuple):
    rank: int
    line: int
    text: str


@dataclasses.dataclass
class Calendar:
    """Reads the file's dates in one order."""

    dayfirst: bool | None
    may_be_american: bool
    """Whether the file is in US dollars, or names no currency, and has decimal points."""
    notes: Notes

    def learn_order(self, grid: Grid) -> None:
        if self.dayfirst is None:
            texts = (x for row in grid.rows for x in row.cells if isinstance(x, str))
            self.dayfirst = cells.day_first(x for x in texts if x.count("/") + x.count("-") > 1)

    def date(self, cell: Cell) -> dt.datetime | None:
        try:
            return cells.date(cell, self.dayfirst)
        except cells.AmbiguousDate:
            shown = (cells.without_date(str(cell)) or [""])[0]
            cause = (
                f"{self.notes.file} has the date {shown!r}, and nothing shows whether the day or the"
                " month comes first"
            )
            if not self.may_be_american:
                raise ValueError(f"{cause}. Pass dayfirst=True or dayfirst=False") from None
            self.notes.doubt(
                f"{cause}. It is read month first, as in the US. To say which, pass dayfirst=True or"
                " dayfirst=False."
            )
            self.dayfirst = False
            return cells.date(cell, False)

    def in_cell(self, cell: Cell) -> dt.datetime | None:
        """A cell under a header for dates may hold a spreadsheet's count of days."""
        return cells.serial_date(cells.number(cell) or 0) or self.date(cell)

    def of_account(
        self, entries: list[Entry], remarks: list[Row], counted: list[dt.datetime]
    ) -> dt.datetime | None:
        """From a column, a title or a footer, or else as `counted` back from the expiries."""
        back = collections.Counter(counted).most_common(1)[0][0] if counted else None
        if in_column := self._in_column(entries):
            return in_column
        dated = _dated(remarks)
        if back is None:
            best = [one for one in dated if one.rank == dated[0].rank]
            return self._in_remarks(best) or self._on_every_row(entries)
        for one in dated:  # The days to expiry show which way a date reads.
            for moment in filter(None, (cells.date(one.text, order) for order in (False, True))):
                if abs(moment.date() - back.date()) <= _CLOSE_ENOUGH:
                    self.notes.say(f"The date is {moment:%Y-%m-%d}, from line {one.line}.")
                    return moment
        self.notes.say(f"The date is {back:%Y-%m-%d}, counted back from the days to expiry.")
        return back

    def _in_remarks(self, dated: list[_Dated]) -> dt.datetime | None:
        found = {moment: one.line for one in dated if (moment := self.date(one.text))}
        if not found:
            return None
        latest = max(found, key=cells.in_utc)
        if len({moment.date() for moment in found}) > 1:
            self.notes.doubt(
                f"{self.notes.file} has several dates, on {lines(found.values())}. The latest,"
                f" {latest:%Y-%m-%d}, is taken for its own. For another, pass date='YYYY-MM-DD'."
            )
        else:
            self.notes.say(f"The date is {latest:%Y-%m-%d}, from line {found[latest]}.")
        return latest

    def _on_every_row(self, entries: list[Entry]) -> dt.datetime | None:
        """A bare Date may be that of a purchase, so it counts only if several rows all have one."""
        texts = {entry.text("some_date") for entry in entries}
        if len(entries) < 2 or len(texts) > 1 or not (day := self.in_cell(texts.pop())):
            return None
        self.notes.say(f"The date is {day:%Y-%m-%d}, which stands on every row.")
        return day

    def _in_column(self, entries: list[Entry]) -> dt.datetime | None:
        """The latest, since a stale price may carry its own date."""
        seen: dict[tuple[str, ...], dt.datetime] = {}
        for entry in entries:
            if day := next(map(self.in_cell, entry.cells("date")), None):
                first = seen.setdefault(tuple(entry.names), day)
                if first.date() != day.date():
                    raise ValueError(
                        f"{self.notes.file}, line {entry.line}, has {entry.name} on {day:%Y-%m-%d},"
                        f" and an earlier line on {first:%Y-%m-%d}. Export the positions of one date"
                    )
        return max(seen.values(), key=cells.in_utc, default=None)


def _dated(remarks: list[Row]) -> list[_Dated]:
    """The rows that may give the file's date, best first."""
    found = []
    for row in remarks:
        text = " ".join(map(as_text, filled(row)))
        if len(text) > _LONGEST_TITLE or not (parts := cells.without_date(text)):
            continue
        ranks = [n for n, label in enumerate(_LABELS) if label.search(parts[1])]
        is_title = row is remarks[0] or not re.search(r"[^\W\d]{3}", parts[1])
        if (ranks or is_title) and not _OTHER_DATE.search(parts[1]):
            found.append(_Dated(min(ranks, default=len(_LABELS)), row.line, _from_last_date(text)))
    return sorted(found)


def _from_last_date(text: str) -> str:
    """Of a period, the end counts. A time that comes before the date is put after it."""
    while parts := cells.without_date(text):
        before, _, after = parts[1].rpartition(" @ ")
        if not cells.is_date(after) and not cells.is_date(before):
            return f"{parts[0]} {after} {before}"
        text = after if cells.is_date(after) else f"{parts[0]} {after}"
    return text
