"""One row of a book's table, as a contract and a quantity."""

import dataclasses
import datetime as dt
import re
from typing import Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.contracts.barrier import Barrier, DoubleBarrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Underlying
from jaxjd.contracts.catalogue import CONTRACTS
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.io.chains import snapshot
from jaxjd.io.chains.headers import Description
from jaxjd.io.tables import cells as text
from jaxjd.io.tables import strict, symbols
from jaxjd.io.tables.rows import Cell, Row
from jaxjd.io.tables.table import Table, key

_STYLES: dict[str, type[Contract]] = {cls.__name__.lower(): cls for cls in CONTRACTS}
_STYLES |= dict.fromkeys(("e", "eu"), European) | dict.fromkeys(("a", "am"), American)
_STYLES |= dict.fromkeys(("stock", "stk", "share", "shares", "equity", "underlying"), Underlying)
_PLAIN = ("", "option", "opt", "vanilla")
_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1.0) | dict.fromkeys(
    ("sell", "s", "short", "sold"), -1.0
)


@dataclasses.dataclass
class PositionReader:
    table: Table
    places: dict[str, int]
    given: Description
    today: dt.datetime | None
    roots: dict[str, int] = dataclasses.field(default_factory=dict)
    """The first line of each underlying that is named."""
    listed: int = 0
    """How many options were given by their symbols."""

    def __post_init__(self) -> None:
        if "expiry" in self.places:
            self.table.learn_date_order(self.table.column(self.places["expiry"]))
        self.signed = (strict.numbers(self.table, self.places["quantity"]) < 0).any()

    def position(self, row: Row, exercise: str, multiplier: float) -> tuple[Contract, float]:
        filled = {
            m: row.cells[n] for m, n in self.places.items() if not text.is_missing(row.cells[n])
        }
        try:
            quantity = self._quantity(filled)
            size = self._number(filled.pop("multiplier")) if "multiplier" in filled else None
            contract = self._contract(filled, row.line, exercise)
            if size is not None and not size > 0:
                raise ValueError(f"the multiplier is {size:g}, but it must be positive")
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.table.name}, line {row.line}: {error}") from None
        return contract, quantity * (size or (1.0 if contract.is_share else multiplier))

    def _number(self, cell: Cell) -> float:
        if (value := text.number(cell, self.table.decimal)) is None:
            raise ValueError(f"{cell!r} is not a number. Correct it")
        return value

    def _quantity(self, filled: dict[str, Cell]) -> float:
        quantity = self._number(filled.pop("quantity"))
        if "side" not in self.places:
            return quantity
        side = filled.pop("side", "")
        sign = {"1": 1.0, "+1": 1.0, "-1": -1.0}.get(
            str(side).removesuffix(".0"), _SIGNS.get(key(side))
        )
        if sign is None:
            raise ValueError(f"the side is {side!r}, but it must be buy or sell")
        if self.signed and sign * quantity < 0:
            raise ValueError(
                "its quantity's sign contradicts its side. Give every quantity its sign, or none"
            )
        return sign * abs(quantity)

    def _contract(self, filled: dict[str, Cell], line: int, exercise: str) -> Contract:
        filled.pop("name", None)
        style, code = key(filled.pop("style", "")), str(filled.pop("symbol", ""))
        if _STYLES.get(key(filled.get("kind", ""))) is Underlying:
            style = key(filled.pop("kind"))
        symbol, terms = symbols.parse(code), self._terms(filled)
        root = symbol.root if symbol else code if re.fullmatch(r"[A-Z.]{1,6}", code) else ""
        for name in filter(None, (root, str(terms.pop("underlying", "")).upper())):
            self.roots.setdefault(name, line)
        if symbol:
            self.listed += 1
            spelt = {
                "strike": symbol.strike,
                "kind": symbol.kind,
                "maturity": self._years(symbol.expiry),
            }
            if clash := [n for n, x in spelt.items() if abs(terms.setdefault(n, x) - x) > 0.011]:
                raise ValueError(
                    f"the symbol {code} and the {clash[0]} column disagree. Correct one"
                )
        if style not in (*_PLAIN, *_STYLES):
            raise ValueError(
                f"there is no contract {style!r}. Use one of {', '.join(cls.__name__ for cls in CONTRACTS)}"
            )
        cls = _STYLES.get(style, Underlying if root and not terms else _STYLES[exercise])
        if "barrier" in terms and (cls is European or style in _PLAIN):
            cls = Barrier
        elif "lower" in terms and (cls is European or style in _PLAIN):
            cls = DoubleBarrier
        return _built(cls, terms)

    def _terms(self, filled: dict[str, Cell]) -> dict[str, Any]:
        """Each cell as the value of the field that it names. A 0 or a "no" where none belongs is empty."""
        terms: dict[str, Any] = {}
        for meaning, cell in filled.items():
            word = text.plain(str(cell)).strip()
            if meaning in ("knock", "pays", "average", "underlying"):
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
                values = [
                    self._number(x)
                    for x in ([cell] if isinstance(cell, float) else re.split(r"[ ;|]+", word))
                ]
                terms[meaning] = (
                    values[0]
                    if meaning == "dates" and len(values) == 1 and values[0] % 1 == 0
                    else values
                )
            elif meaning in ("expiry", "days", "maturity"):
                years = self._maturity(meaning, cell)
                if abs(terms.setdefault("maturity", years) - years) > 0.011:
                    raise ValueError(
                        "its columns disagree about the maturity. Check date=, or keep one"
                    )
            elif meaning == "start" or (word != "no" and self._number(cell)):
                terms[meaning] = self._number(cell)
        return terms

    def _maturity(self, meaning: str, cell: Cell) -> float:
        if meaning != "expiry":
            return self._number(cell) / (365 if meaning == "days" else 1)
        value = text.number(cell, self.table.decimal)
        if (expiry := (value and text.serial_date(value)) or self.table.date(cell)) is None:
            raise ValueError(f"{cell!r} is not a date. Correct it")
        return self._years(expiry)

    def _years(self, expiry: dt.datetime) -> float:
        if self.today is None:
            raise ValueError("it has an expiry date, so today's is needed. Pass date='YYYY-MM-DD'")
        if (years := snapshot.years_between(self.today, expiry)) < 0:
            raise ValueError(f"it expired on {expiry:%Y-%m-%d}. Remove it, or check date=")
        return years

    def check(
        self,
        positions: list[tuple[Contract, float]],
        exercise: str | None,
        multiplier: float | None,
    ) -> None:
        name, underlyings = self.table.name, symbols.underlyings(set(self.roots))
        for root, line in self.roots.items():
            if underlyings[root] != underlyings[next(iter(self.roots))]:
                raise ValueError(
                    f"{name}, line {line}, is on {root}, a second underlying. A book has one: move it out"
                )
        years = np.array([contract.maturity for contract, _ in positions])
        if "maturity" in self.places and years.max() > (30 if (years % 1).any() else 10):
            warn(f"{name} has a maturity of {years.max():g} years. If that is days, divide by 365.")
        if self.listed and multiplier is None and "multiplier" not in self.places:
            warn(
                f"{name} has listed options and no multiplier, so each is for one share. Pass"
                " multiplier=100, or 1."
            )
        if self.listed and exercise is None and "style" not in self.places:
            warn(
                f"{name} does not give its options' style, so they are European. Else pass"
                " exercise='american'."
            )


def _built(cls: type[Contract], terms: dict[str, Any]) -> Contract:
    fields = {field.name: field.default for field in dataclasses.fields(cls)}
    if cls is Underlying and not terms.get("maturity"):
        terms.pop("maturity", None)
    if extra := terms.keys() - fields.keys():
        raise ValueError(
            f"a {cls.__name__} takes no {min(extra)}. Empty that cell, or correct the contract"
        )
    terms = {"periods": None} | terms if "periods" in fields else terms
    # A default kind or direction would be a guess.
    needed = [
        n
        for n, default in fields.items()
        if default is dataclasses.MISSING or n == "kind" or (n == "knock" and "barrier" in fields)
    ]
    if missing := [name for name in needed if name not in terms]:
        raise ValueError(f"it has no {missing[0]}. Fill it in")
    return cls(**terms)
