"""From the rows that hold something to positions, each checked against the row's own value."""

import collections
import dataclasses
import datetime as dt
import math
from typing import NamedTuple

from jaxjd._core.wording import lines, listed
from jaxjd.io.accounts.instruments import Instrument, Unpriced
from jaxjd.io.accounts.ledger import Holding
from jaxjd.io.positions import values
from jaxjd.io.positions.notes import Notes
from jaxjd.io.tables.listed import INDICES, Index, last_day
from jaxjd.io.tables.settlement import years_between
from jaxjd.risk.accounts.account import OPTIONS

_ON_SHARES = Index(is_american=True)


class Held(NamedTuple):
    """A row of `Account.positions`."""

    underlying: str
    kind: str
    strike: float | None
    expiry: dt.date | None
    units: float
    mark: float
    maturity: float | None
    exercise: str | None
    name: str
    line: int


@dataclasses.dataclass
class HoldingReader:
    today: dt.datetime | None
    exercise: str | None
    multiplier: float | None
    """The user's, for the options whose row does not say."""
    has_signed_values: bool
    """Some files give a short position's value without its sign."""
    notes: Notes

    def __post_init__(self) -> None:
        self._gaps: list[str] = []
        self._unsized: dict[float, list[int]] = collections.defaultdict(list)
        self._unsigned: list[int] = []
        self._unstyled: dict[str, list[str]] = {"american": [], "european": []}

    def position(self, holding: Holding) -> Held:
        """Raises `Unpriced`."""
        entry, held = holding.entry, holding.instrument
        is_option = held.kind in OPTIONS
        maturity = self._maturity(held) if is_option else None
        units = holding.quantity * self._multiplier(holding)
        mark = self._mark(holding, units)
        if is_option and not (held.size or self.multiplier):
            self._unsized[self._multiplier(holding)].append(entry.line)
        expiry = held.expiry and held.expiry.date()
        if expiry is None and self.today and maturity is not None:
            expiry = self.today.date() + dt.timedelta(days=round(365 * maturity))
        return Held(
            *(held.underlying, held.kind, held.strike, expiry, units, mark, maturity),
            *(self._style(held) if is_option else None, held.name, entry.line),
        )

    def report(self) -> None:
        """Notes what was assumed, and the small gaps."""
        for size, unsized in self._unsized.items():
            self.notes.say(
                f"The options on {lines(unsized)} give no multiplier, so it is taken to be {size:g}."
            )
        if self._unsigned:
            self.notes.say(
                f"The positions on {lines(self._unsigned)} are short, but their values have no sign."
            )
        for style, names in self._unstyled.items():
            if names:
                self.notes.say(
                    f"Options on {listed(dict.fromkeys(names))} are taken to be {style.title()}, since"
                    " the file does not say."
                )
        if self._gaps:
            self.notes.doubt(
                f"In {self.notes.file}, quantity x multiplier x mark is not quite the value:"
                f" {listed(self._gaps, 5)}. The marks are used."
            )

    def _maturity(self, held: Instrument) -> float:
        """From the close, since marks are mostly a close's. On its last day the file's time counts."""
        if held.expiry is None:
            years = held.years or 0.0
        elif self.today is None:
            raise ValueError(
                f"{self.notes.file} has options with expiry dates, but no date of its own. Pass"
                " date='YYYY-MM-DD'"
            )
        elif last_day(held.expiry) == self.today.date():
            years = max(years_between(self.today, held.expiry, held.series), 0.0)
        else:
            close = dt.datetime.combine(self.today.date(), dt.time())
            years = years_between(close, held.expiry, held.series)
        if years < 0:
            raise Unpriced("it has expired")
        return years

    def _multiplier(self, holding: Holding) -> float:
        held, entry = holding.instrument, holding.entry
        if held.size or held.kind == "share":
            return held.size or 1.0
        if held.kind in OPTIONS:
            return self.multiplier or INDICES.get(held.underlying, _ON_SHARES).multiplier
        # A future's value may be its notional, which shows the multiplier, or only a profit.
        worth = abs(holding.quantity) * next(iter(entry.marks), 0)
        ratio = abs(entry.value or 0) / worth if worth else 0
        if ratio > 1.5 and math.isclose(ratio, round(ratio), rel_tol=1e-6):
            return round(ratio)
        raise Unpriced("it is a future with no multiplier")

    def _mark(self, holding: Holding, units: float) -> float:
        """Of several prices, the one that the file's value comes from."""
        entry, kind = holding.entry, holding.instrument.kind
        marks = [x for x in entry.marks if x or kind in OPTIONS]
        value = None if kind == "future" else entry.value
        if value is not None and not self.has_signed_values:
            self._unsigned += [entry.line] if units < 0 < value else []
            value = math.copysign(value, units)
        if not marks and (value is None or not (value or kind in OPTIONS)):
            raise Unpriced("it has no price")
        if value is None:
            strike = holding.instrument.strike or 0
            if kind == "put" and marks[0] > values.FACTOR * strike:
                raise values.in_place_of_mark(self.notes.file, entry, f"a put struck at {strike:g}")
            return marks[0]
        mark, agrees, is_misread = values.compare(marks, units, value, kind in OPTIONS)
        if is_misread:
            raise ValueError(
                f"{self.notes.file}, line {entry.line}, has a value of {value:,.2f}, but its quantity"
                f" of {holding.quantity:g}, multiplier of {units / holding.quantity:g} and mark of"
                f" {mark:g} give {units * mark:,.2f}. Correct the one that is wrong"
                + ", or pass multiplier="
                * (kind in OPTIONS and not holding.instrument.size)
            )
        if not agrees:
            self._gaps.append(f"line {entry.line} gives {units * mark:,.2f} for {value:,.2f}")
        return mark

    def _style(self, held: Instrument) -> str:
        if style := held.exercise or self.exercise:
            return style
        is_european = held.is_on_index and not INDICES.get(held.underlying, Index()).is_american
        self._unstyled[style := "european" if is_european else "american"].append(held.underlying)
        return style
