"""The contract that a book's row holds, with the book's own defaults."""

import dataclasses
import datetime as dt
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
from jaxjd.io.books.terms import ZERO_IS_A_TERM, TermReader
from jaxjd.io.positions import classes
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.headers import LOOSE
from jaxjd.io.positions.position import STYLES, Position, unknown_kind
from jaxjd.io.tables import cells, listed, symbols
from jaxjd.io.tables.table import key

_PLAIN = ("option", "opt", "vanilla")
_LISTED = (European, American, VixOption)


class Booked(NamedTuple):
    """A row's contract and its size, with what the checks on them need."""

    entry: Entry
    contract: Contract
    units: float
    roots: list[str]
    """The underlyings that the row names."""
    multiplier: float | None
    """None if neither the row nor the user gave one."""
    lacks_style: bool
    """Whether it is European only for want of a word on that."""
    is_listed: bool
    """Whether it is a call or a put with a symbol, or with a ticker and an expiry date."""


@dataclasses.dataclass
class ContractReader:
    file: str
    today: dt.datetime | None
    exercise: str | None
    multiplier: float | None
    """The user's, for the options whose row does not say."""
    is_signed: bool

    def booked(self, position: Position) -> Booked:
        try:
            return self._booked(position)
        except (ValueError, TypeError) as error:
            if str(error).startswith(self.file):
                raise
            raise ValueError(f"{self.file}, line {position.entry.line}: {error}") from None

    def _booked(self, position: Position) -> Booked:
        entry, symbol, roots = position.entry, position.symbol, _roots(position)
        _require_known_words(position)
        named = _named_contract(position)
        is_swap = named in (VarianceSwap, VolatilitySwap)
        terms = TermReader(position, self.today).terms((roots or [""])[0], is_swap)
        zeros = {name: terms.pop(name) for name in ZERO_IS_A_TERM if terms.get(name) == 0}
        is_option = position.asset_class == classes.OPTION or "vanilla" in map(
            key, entry.texts("style")
        )
        cls = self._class(
            named or (Underlying if roots and not (terms or is_option) else None), terms, roots
        )
        terms |= {name: x for name, x in zeros.items() if name in declarations(cls)}
        terms, remark = with_optional_terms(cls, terms)
        if remark:
            warn(f"{self.file}, line {entry.line}: this {remark} To say so, write average there.")
        size = position.multiplier
        if cls is Underlying:
            self._doubt_share(position)
        else:
            size = (entry.cells("multiplier") and size) or self.multiplier or size
        return Booked(
            entry,
            _built(cls, terms),
            position.quantity(self.is_signed) * (size or 1.0),
            roots,
            size,
            lacks_style=cls is European
            and not (named or self.exercise or any(map(listed.index_of, roots))),
            is_listed=cls in _LISTED and bool(symbol or (roots and position.term.expiry)),
        )

    def _class(
        self, named: type[Contract] | None, terms: dict[str, Any], roots: list[str]
    ) -> type[Contract]:
        if named not in (None, European):
            return named
        if "barrier" in terms or "lower" in terms:
            return Barrier if "barrier" in terms else DoubleBarrier
        indices = [*filter(None, map(listed.index_of, roots))]
        if "VIX" in indices:
            return VixOption
        is_american = any(listed.INDICES[index].is_american for index in indices)
        return named or STYLES[self.exercise or ("american" if is_american else "european")]

    def _doubt_share(self, position: Position) -> None:
        """Shares are what is left when a row has no terms, so its words must not say otherwise."""
        entry, sort = position.entry, position.asset_class
        doubts = [
            f"{x!r} looks like an option or a future"
            for x in entry.names
            if symbols.suggests_option(x) or cells.is_date(x)
        ]
        doubts += [f"its class says {sort}"] if sort not in (None, classes.SHARE) else []
        if doubts:
            warn(
                f"{self.file}, line {entry.line}, is read as shares, but {doubts[0]}. For an option,"
                " give its strike, expiry and kind."
            )


def _named_contract(position: Position) -> type[Contract] | None:
    """Equity may be the class of an option's underlying, and an exotic may be called European too."""
    styles = dict.fromkeys(position.styles)
    specific = [cls for cls in styles if cls not in (Underlying, European)]
    if len(specific) > 1 or (American in styles and European in styles):
        first, second = [cls.__name__ for cls in styles if cls is not Underlying][:2]
        raise ValueError(f"it is called both {first} and {second}. Keep one")
    if specific or European in styles:
        return (specific or [European])[0]
    return (
        Underlying if styles and not (position.symbol or position.entry.figure("strike")) else None
    )


def _roots(position: Position) -> list[str]:
    """Those of its symbol and of its column for the underlying. Words give way to a ticker."""
    (symbol, words), code = position.spelling, position.entry.text("symbol").upper()
    is_code = symbols.is_ticker(code) and not (
        symbol and symbol.is_coded and listed.flex_style(symbol.root)
    )
    root = code if is_code else listed.without_flex(symbol.root) if symbol else ""
    stated = position.entry.text("underlying")
    return [*filter(None, (root, "" if stated[:200] == words else stated.upper()))]


def _require_known_words(position: Position) -> None:
    """A style that is not known must not pass for a European. A broker's classes may be anything."""
    entry = position.entry
    for meaning in filter(entry.cells, ("style", "type")):
        word = entry.text(meaning)
        is_kind = position.given.kind(word) is not None
        is_class = key(entry.unit(meaning).name) in LOOSE or classes.of_words(word) == classes.SHARE
        if is_kind or is_class or key(word) in (*_PLAIN, *STYLES):
            continue
        if meaning == "type" and not entry.section.has("kind"):
            raise unknown_kind(word)
        raise ValueError(
            f"there is no contract {key(word)!r}. Use one of {', '.join(cls.__name__ for cls in CONTRACTS)}"
        )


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
