"""The cells of one position, as a quantity and the values of a contract's fields."""

import dataclasses
import datetime as dt
import re
from typing import Any

from jaxjd.io.chains.headers import Description
from jaxjd.io.tables import cells as text
from jaxjd.io.tables import strict, units
from jaxjd.io.tables.rows import Cell, Percent
from jaxjd.io.tables.settlement import years_between
from jaxjd.io.tables.symbols import Symbol
from jaxjd.io.tables.table import Table, key

_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1.0) | dict.fromkeys(
    ("sell", "s", "short", "sold"), -1.0
)
_PRICES = {"strike", "barrier", "lower", "upper", "extreme", "floor", "rebate", "reference"}
_LIMITS = {"local_floor", "local_cap", "global_floor", "global_cap"}
ZERO_IS_A_TERM = _LIMITS | {"coupon", "coupon_level", "protection"}
_INFINITE = re.compile(r"[-+]?(?:inf|infinity)")
_YES_OR_NO = dict.fromkeys(("yes", "y", "true"), 1.0) | dict.fromkeys(("no", "n", "false"), 0.0)


def with_side(quantity: float, side: Cell, is_signed: bool) -> float:
    """The quantity with its side's sign. `is_signed` says that the table's quantities have their own."""
    numbered = {"1": 1.0, "+1": 1.0, "-1": -1.0}
    if (sign := numbered.get(str(side).removesuffix(".0"), _SIGNS.get(key(side)))) is None:
        raise ValueError(f"the side is {side!r}, but it must be buy or sell")
    if is_signed and sign * quantity < 0:
        raise ValueError(
            "its quantity's sign contradicts its side. Give every quantity its sign, or none"
        )
    return sign * abs(quantity)


@dataclasses.dataclass
class CellReader:
    """Its methods take a row's cells that are `filled`, by their meaning."""

    table: Table
    places: dict[str, int]
    given: Description
    today: dt.datetime | None

    def __post_init__(self) -> None:
        self.signed = bool((strict.numbers(self.table, self.places["quantity"]) < 0).any())

    def amount(self, filled: dict[str, Cell], meaning: str) -> float:
        """A number, in the unit that its header names."""
        header, cell = self.table.header[self.places[meaning]], filled[meaning]
        is_fraction = isinstance(cell, Percent) or "%" in str(cell)
        return self._number(cell) * (1 if is_fraction else units.split(header).size)

    def refuse_percentages(self, filled: dict[str, Cell]) -> None:
        """A price in percent is a share of some other price, which the file does not give."""
        for meaning in filled.keys() & _PRICES:
            cell, header = filled[meaning], self.table.header[self.places[meaning]]
            if isinstance(cell, Percent) or "%" in f"{cell}{header}":
                raise ValueError(
                    f"its {meaning} is a percentage, but it must be a price. Convert it"
                )

    def _number(self, cell: Cell) -> float:
        if (value := text.number(cell, self.table.decimal)) is None:
            raise ValueError(f"{cell!r} is not a number. Correct it")
        return value

    def quantity(self, filled: dict[str, Cell]) -> float:
        quantity = self.amount(filled, "quantity")
        if "side" not in self.places:
            return quantity
        return with_side(quantity, filled.get("side", ""), self.signed)

    def terms(self, filled: dict[str, Cell], symbol: Symbol | None, name: str) -> dict[str, Any]:
        """Each cell as the value of the field that it names. A 0 or a "no" where none belongs is empty."""
        terms: dict[str, Any] = {}
        series = (symbol.root if symbol else ""), name
        for meaning, cell in filled.items():
            word = text.plain(str(cell)).strip()
            if meaning in ("knock", "pays", "average", "pays_at"):
                terms[meaning] = re.sub(
                    r"[ _]+|(?<=up)(?=and)|(?<=down)(?=and)|(?<=and)(?=[io])", "-", word
                )
            elif meaning == "kind":
                terms[meaning] = self.given.kind(cell)
                if terms[meaning] is None:
                    raise ValueError(
                        f"{cell!r} is not call or put by any known word. Pass"
                        f" kinds={{'call': 'K', 'put': 'S'}}"
                    )
            elif meaning in ("dates", "past"):
                terms[meaning] = self._list(meaning, cell)
            elif meaning in ("expiry", "days", "maturity"):
                years = self._maturity(meaning, cell, series)
                if abs(terms.setdefault("maturity", years) - years) > 0.011:
                    raise ValueError(
                        "its columns disagree about the maturity. Check date=, or keep one"
                    )
            elif meaning in ("start", "elapsed"):
                if (years := self._in_years(meaning, cell)) or meaning == "start":
                    terms[meaning] = years
            elif meaning == "touch":  # The header "side" is taken, for buy or sell.
                terms["side"] = word
            elif meaning == "strike" and word in ("average", "floating"):
                terms[meaning] = None
            elif meaning in _LIMITS and _INFINITE.fullmatch(word):
                terms[meaning] = float(word)
            elif meaning in ("hit", "memory") and word in _YES_OR_NO:
                terms |= {meaning: True} if _YES_OR_NO[word] else {}
            elif word != "no" and (self._number(cell) or meaning in ZERO_IS_A_TERM):
                terms[meaning] = self.amount(filled, meaning)
        if symbol:
            maturity = self._years(symbol.expiry, series)
            spelt = {"strike": symbol.strike, "kind": symbol.kind, "maturity": maturity}
            if clash := [n for n, x in spelt.items() if abs(terms.setdefault(n, x) - x) > 0.011]:
                raise ValueError(f"its symbol and its {clash[0]} column disagree. Correct one")
        return terms

    def _list(self, meaning: str, cell: Cell) -> float | list[float]:
        """Of prices or times. One whole number of `dates` counts periods."""
        parts = [cell] if isinstance(cell, float) else re.split(r"[ ;|]+", cell.strip())
        unit = units.split(self.table.header[self.places[meaning]]).years
        values = [self._number(x) * (unit or 1) for x in parts]
        is_count = meaning == "dates" and len(values) == 1 and values[0] % 1 == 0 and not unit
        return values[0] if is_count else values

    def _in_years(self, meaning: str, cell: Cell) -> float:
        own = units.split(self.table.header[self.places[meaning]]).years
        unit = own or (units.DAY if meaning == "days" else 1.0)
        years = units.years(cell, self.table.decimal, unit)
        return self._number(cell) if years is None else years

    def _maturity(self, meaning: str, cell: Cell, series: tuple[str, str]) -> float:
        if meaning != "expiry":
            return self._in_years(meaning, cell)
        value = text.number(cell, self.table.decimal)
        if (expiry := (value and text.serial_date(value)) or self.table.date(cell)) is None:
            raise ValueError(f"{cell!r} is not a date. Correct it")
        return self._years(expiry, series)

    def _years(self, expiry: dt.datetime, series: tuple[str, str]) -> float:
        """`series` is the root and the underlying. An option that settled earlier today has maturity 0."""
        if self.today is None:
            raise ValueError("it has an expiry date, so today's is needed. Pass date='YYYY-MM-DD'")
        years = years_between(self.today, expiry, *series)
        if years < 0 and expiry.date() != self.today.date():
            raise ValueError(f"it expired on {expiry:%Y-%m-%d}. Remove it, or check date=")
        return max(years, 0.0)
