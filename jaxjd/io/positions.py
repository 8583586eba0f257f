"""One row of a book's table, as a contract and a quantity."""

import dataclasses
import datetime as dt
import re
from typing import Any, NamedTuple

from jaxjd._core.alerts import warn
from jaxjd._core.records import declarations
from jaxjd.contracts.barrier import Barrier, DoubleBarrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Underlying
from jaxjd.contracts.catalogue import CONTRACTS, with_optional_terms
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.contracts.variance import VarianceSwap, VixOption, VolatilitySwap
from jaxjd.io.book_columns import Columns
from jaxjd.io.chains.headers import Description
from jaxjd.io.position_cells import ZERO_IS_A_TERM, CellReader
from jaxjd.io.tables import cells as text
from jaxjd.io.tables import symbols
from jaxjd.io.tables.rows import Cell, Row
from jaxjd.io.tables.symbols import Symbol
from jaxjd.io.tables.table import Table, key

STYLES: dict[str, type[Contract]] = {cls.__name__.lower(): cls for cls in CONTRACTS}
STYLES |= dict.fromkeys(("e", "eu"), European) | dict.fromkeys(("a", "am"), American)
STYLES |= dict.fromkeys(("stock", "stk", "share", "shares", "equity", "underlying"), Underlying)
_PLAIN = ("", "option", "opt", "vanilla")
_LISTED = (European, American, VixOption)
_NOT_TERMS = ("quantity", "side", "multiplier", "name", "style", "symbol", "underlying")
_TICKER = re.compile(r"[$^]?[A-Z.]{1,6}(?:[/ -][A-Z]{1,2})?")
_CASH = re.compile(
    r"cash\b.*|.*\b(?:cash balance|money market|sweep)\b.*|usd|eur|gbp|chf|jpy|cad|aud"
)


class Position(NamedTuple):
    """A row's reading, with what the checks on it need."""

    contract: Contract
    units: float
    name: str
    line: int
    roots: list[str]
    """The underlyings that the row names."""
    multiplier: float | None
    """None if neither the row nor the user gave one."""
    lacks_style: bool
    """Whether it is European only for want of a word on that."""
    is_listed: bool
    """Whether it is a call or a put with a symbol, or with a ticker and an expiry date."""
    is_adjusted: bool


def take_cash(table: Table, columns: Columns) -> None:
    """Takes rows of cash out of the table, with a warning. A book holds none."""

    def cash_label(row: Row) -> str | None:
        filled = _filled(row, columns)
        words = {key(filled.get(meaning, "")) for meaning in ("style", "kind")}
        if "strike" in filled or Underlying in map(STYLES.get, words):
            return None
        labels = [str(filled.get("symbol", filled.get("underlying", "")))]
        if not _TICKER.fullmatch(labels[0]):
            labels += [str(row.cells[n]) for n in columns.descriptions] + list(words)
        return next((x for x in labels if _CASH.fullmatch(text.plain(x[:200]))), None)

    labels = {row.line: label for row in table.body if (label := cash_label(row))}
    if labels:
        rows = "; ".join(f"line {line}, {label!r}" for line, label in labels.items())
        warn(
            f"Cash is left out of the book from {table.name}: {rows}. For a share, give it the kind stock."
        )
        table.body = [row for row in table.body if row.line not in labels]


def _filled(row: Row, columns: Columns) -> dict[str, Cell]:
    return {m: row.cells[n] for m, n in columns.terms.items() if not text.is_missing(row.cells[n])}


@dataclasses.dataclass
class PositionReader:
    table: Table
    columns: Columns
    given: Description
    today: dt.datetime | None
    exercise: str | None
    multiplier: float | None
    """The user's, for the options whose row does not say."""

    def __post_init__(self) -> None:
        places = self.columns.terms
        dated = [places[m] for m in ("expiry", "symbol") if m in places] + self.columns.descriptions
        self.table.learn_date_order([cell for n in dated for cell in self.table.column(n)])
        self.cells = CellReader(self.table, places, self.given, self.today)

    def position(self, row: Row) -> Position:
        try:
            return self._position(row)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.table.name}, line {row.line}: {error}") from None

    def _position(self, row: Row) -> Position:
        filled = _filled(row, self.columns)
        quantity, size = self.cells.quantity(filled), self._size(filled)
        fields = {m: cell for m, cell in filled.items() if m not in _NOT_TERMS}
        is_stock = STYLES.get(key(fields.get("kind", ""))) is Underlying
        style = key(fields.pop("kind")) if is_stock else _style(filled)
        if STYLES.get(style) not in (VarianceSwap, VolatilitySwap):
            self.cells.refuse_percentages(fields)

        code = str(filled.get("symbol", ""))
        symbol = symbols.parse(code) or self._described(row, code, fields)
        root = symbol.root if symbol else code if _TICKER.fullmatch(code) else ""
        roots = list(filter(None, (root, str(filled.get("underlying", "")).upper())))
        terms = self.cells.terms(fields, symbol, roots[0] if roots else "")
        zeros = {name: terms.pop(name) for name in ZERO_IS_A_TERM if terms.get(name) == 0}
        cls = self._class(style, terms, roots)
        terms |= {name: x for name, x in zeros.items() if name in declarations(cls)}
        terms, remark = with_optional_terms(cls, terms)
        if remark:
            warn(
                f"{self.table.name}, line {row.line}: this {remark} To say so, write average there."
            )
        if cls is Underlying:
            self._doubt_share(row, code)
        else:
            size = size or self.multiplier

        is_listed = bool(symbol or (roots and "expiry" in fields)) and cls in _LISTED
        is_style_known = style not in _PLAIN or self.exercise or any(map(symbols.index_of, roots))
        return Position(
            _built(cls, terms),
            quantity * (size or 1.0),
            str(
                filled.get("name" if "name" in self.columns.terms else "symbol", f"line {row.line}")
            ),
            row.line,
            roots,
            size,
            lacks_style=cls is European and not is_style_known,
            is_listed=is_listed,
            is_adjusted=bool(symbol) and symbols.is_adjusted(root),
        )

    def _size(self, filled: dict[str, Cell]) -> float | None:
        size = self.cells.amount(filled, "multiplier") if "multiplier" in filled else None
        if size is not None and not size > 0:
            raise ValueError(f"the multiplier is {size:g}, but it must be positive")
        return size

    def _words(self, row: Row, code: str) -> list[str]:
        return [code, *(str(row.cells[n]) for n in self.columns.descriptions)]

    def _described(self, row: Row, code: str, fields: dict[str, Cell]) -> Symbol | None:
        """The option that the row's words spell out, if its columns give no terms."""
        if fields.keys() & {"strike", "maturity", "moneyness"}:
            return None
        for words in self._words(row, code):
            if found := symbols.parse(words) or symbols.described(words, self.table.date):
                return found._replace(root=code) if _TICKER.fullmatch(code) else found
        return None

    def _doubt_share(self, row: Row, code: str) -> None:
        """Shares are what is left when a row has no terms, so its words must not say otherwise."""
        for words in self._words(row, code):
            if symbols.suggests_option(words) or text.is_date(words):
                warn(
                    f"{self.table.name}, line {row.line}, is read as shares, but {words!r} looks like an"
                    " option or a future. For an option, give its strike, expiry and kind."
                )
                return

    def _class(self, style: str, terms: dict[str, Any], roots: list[str]) -> type[Contract]:
        is_share = roots and not terms and not style
        cls = STYLES.get(style, Underlying if is_share else STYLES[self.exercise or "european"])
        if cls is Underlying or not (cls is European or style in _PLAIN):
            return cls
        if "barrier" in terms or "lower" in terms:
            return Barrier if "barrier" in terms else DoubleBarrier
        return VixOption if "VIX" in map(symbols.index_of, roots) else cls


def _style(filled: dict[str, Cell]) -> str:
    if (style := key(filled.get("style", ""))) not in (*_PLAIN, *STYLES):
        raise ValueError(
            f"there is no contract {style!r}. Use one of {', '.join(cls.__name__ for cls in CONTRACTS)}"
        )
    return style


def _built(cls: type[Contract], terms: dict[str, Any]) -> Contract:
    fields = {field.name: field.default for field in dataclasses.fields(cls)}
    if cls is Underlying and not terms.get("maturity"):
        terms.pop("maturity", None)
    if extra := terms.keys() - fields.keys():
        raise ValueError(
            f"a {cls.__name__} takes no {min(extra)}. Empty that cell, or correct the contract"
        )
    # A default kind or direction would be a guess.
    needed = [
        n
        for n, default in fields.items()
        if default is dataclasses.MISSING or n == "kind" or (n == "knock" and "barrier" in fields)
    ]
    if missing := [name for name in needed if name not in terms]:
        raise ValueError(f"its {cls.__name__} has no {missing[0]}. Fill it in")
    return cls(**terms)
