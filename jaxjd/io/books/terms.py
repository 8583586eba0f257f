"""A row's cells as the fields of its contract."""

import dataclasses
import datetime as dt
import re
from typing import Any

from jaxjd.io.books.columns import OTHER_TERMS
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.position import Position
from jaxjd.io.tables import cells, listed, units
from jaxjd.io.tables.rows import Cell, Percent
from jaxjd.io.tables.settlement import years_between

_PRICES = {"barrier", "lower", "upper", "extreme", "floor", "rebate", "reference"}
_LIMITS = {"local_floor", "local_cap", "global_floor", "global_cap"}
ZERO_IS_A_TERM = _LIMITS | {"coupon", "coupon_level", "protection"}
_INFINITE = re.compile(r"[-+]?(?:inf|infinity)")
_YES_OR_NO = dict.fromkeys(("yes", "y", "true"), True) | dict.fromkeys(("no", "n", "false"), False)


@dataclasses.dataclass
class TermReader:
    position: Position
    today: dt.datetime | None

    @property
    def _entry(self) -> Entry:
        return self.position.entry

    def terms(self, underlying: str, is_swap: bool) -> dict[str, Any]:
        """A swap's strike is no price, so it may be a percentage."""
        position, word = self.position, self._entry.text("strike").lower()
        floats, found = word in ("average", "floating"), self._others()
        if floats:
            found["strike"] = None
        elif word != "no":
            strike = self._amount("strike") if is_swap and word else position.strike
            found |= {"strike": strike} if strike else {}
        if kind := position.kind:
            found["kind"] = kind
        if (maturity := self._maturity(underlying)) is not None:
            found["maturity"] = maturity
        return found

    def _maturity(self, underlying: str) -> float | None:
        """The first column that gives one wins, once the others have agreed with it."""
        entry, expiry, counts = self._entry, self.position.term.expiry, self.position.counted_years
        terms = sorted(
            filter(entry.cells, ("expiry", "days", "maturity")),
            key=entry.section.columns.__getitem__,
        )
        dated = [m for m in terms if self.position.calendar.in_cell(entry.cells(m)[0])]
        if "expiry" in terms and "expiry" not in dated:
            raise ValueError(f"{entry.cells('expiry')[0]!r} is not a date. Correct it")
        if len(counts) < len(terms) - len(dated):
            entry.require_numbers(*(m for m in terms if m not in dated))
        found = [self._years_to(expiry, underlying)] if expiry else []
        found = found + counts if dated and dated[0] == terms[0] else counts + found
        if found and max(found) - min(found) > 0.011:
            raise ValueError("its columns disagree about the maturity. Check date=, or keep one")
        return next(iter(found), None)

    def _years_to(self, expiry: dt.datetime, underlying: str) -> float:
        """An option that settled earlier today has maturity 0."""
        if self.today is None:
            raise ValueError("it has an expiry date, so today's is needed. Pass date='YYYY-MM-DD'")
        years = years_between(self.today, expiry, self.position.series(underlying))
        if years < 0 and self.today.date() not in (expiry.date(), listed.last_day(expiry)):
            raise ValueError(f"it expired on {expiry:%Y-%m-%d}. Remove it, or check date=")
        return max(years, 0.0)

    def _others(self) -> dict[str, Any]:
        """Each cell as the value of the field that it names. A 0 or a "no" where none belongs is empty."""
        entry, found = self._entry, dict[str, Any]()
        for meaning in sorted(filter(entry.cells, OTHER_TERMS)):
            cell = entry.cells(meaning)[0]
            word = cells.plain(str(cell)).strip()
            if meaning in _PRICES:
                entry.refuse_percentage(meaning)
            if meaning in ("knock", "pays", "average", "pays_at"):
                found[meaning] = re.sub(
                    r"[ _]+|(?<=up)(?=and)|(?<=down)(?=and)|(?<=and)(?=[io])", "-", word
                )
            elif meaning in ("dates", "past"):
                found[meaning] = self._list(meaning, cell)
            elif meaning in ("start", "elapsed"):
                years = units.years(cell, entry.decimal, entry.unit(meaning).years or 1.0)
                if (years := self._number(cell) if years is None else years) or meaning == "start":
                    found[meaning] = years
            elif meaning == "touch":  # The header "side" is taken, for buy or sell.
                found["side"] = word
            elif meaning in _LIMITS and _INFINITE.fullmatch(word):
                found[meaning] = float(word)
            elif meaning in ("hit", "memory") and word in _YES_OR_NO:
                found |= {meaning: True} if _YES_OR_NO[word] else {}
            elif word != "no" and (self._number(cell) or meaning in ZERO_IS_A_TERM):
                found[meaning] = self._amount(meaning)
        return found

    def _amount(self, meaning: str) -> float:
        """A number, in the unit that its header names. It may be a percentage."""
        cell = self._entry.cells(meaning)[0]
        is_fraction = isinstance(cell, Percent) or "%" in str(cell)
        return self._number(cell) * (1 if is_fraction else self._entry.unit(meaning).size)

    def _number(self, cell: Cell) -> float:
        if (value := cells.number(cell, self._entry.decimal)) is None:
            raise ValueError(f"{cell!r} is not a number. Correct it")
        return value

    def _list(self, meaning: str, cell: Cell) -> float | list[float]:
        """Of prices or times. One whole number of `dates` counts periods."""
        parts = [cell] if isinstance(cell, float) else re.split(r"[ ;|]+", cell.strip())
        unit = self._entry.unit(meaning).years
        values = [self._number(x) * (unit or 1) for x in parts]
        is_count = meaning == "dates" and len(values) == 1 and values[0] % 1 == 0 and not unit
        return values[0] if is_count else values
