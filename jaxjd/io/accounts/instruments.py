"""What a row holds, however it is spelt: in columns, as a symbol, or in words."""

import dataclasses
import datetime as dt
import re
from typing import NamedTuple

from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.io.accounts import classes
from jaxjd.io.accounts.dates import Calendar
from jaxjd.io.accounts.entries import Entry
from jaxjd.io.chains.headers import Description
from jaxjd.io.positions import STYLES
from jaxjd.io.tables import cells, symbols, units
from jaxjd.io.tables.symbols import Symbol
from jaxjd.io.tables.table import key

_TICKER = re.compile(r"[$^.]?(?:[A-Z]{1,6}|[A-Z0-9]{1,6}(?=\.))(?:[./ -](?:PR)?[A-Z]{1,2})?")
_FUTURE = re.compile(r"[A-Z0-9]{1,4}[FGHJKMNQUVXZ]\d\d?")
_IN_BRACKETS = re.compile(r"\[(?P<symbol>[^\]]+?)(?: +(?P<size>\d{1,5}))?\]")
_SIZE = re.compile(r"(?i)\((\d[\d,]*) ?(?:shs|shares)\)|^(\d+) (?=\(|\d{1,2} [a-z]{3} )")
_ADJUSTED = re.compile(r"(?i)\W(?:adj|adjusted|non-?standard)\b|^\d+/\d+ ")
_CLASS = re.compile(r"(?i)^(\W*[A-Z]{1,5})[/ -](?=[AB](?: *\d| [A-Z]{3}))")  # BRK/B is BRK.B.
_USUAL_SIZES = (1, 10, 100, 1000)


class Unpriced(Exception):
    """The row is left out, for the reason given."""


class Instrument(NamedTuple):
    underlying: str
    kind: str
    name: str
    strike: float | None = None
    expiry: dt.datetime | None = None
    years: float | None = None
    """To expiry, if the row gives them."""
    root: str = ""
    size: float | None = None
    """The multiplier, if the row gives it."""
    exercise: str | None = None
    is_on_index: bool = False


def is_ticker(text: str) -> bool:
    return _TICKER.fullmatch(text.upper()) is not None


def asset_class(entry: Entry, group: str | None) -> str | None:
    """From its own cells, or else from the title of its `group`."""
    own = map(classes.of_words, entry.texts("style", "type", "kind"))
    return next(filter(None, own), group)


@dataclasses.dataclass
class InstrumentReader:
    calendar: Calendar
    given: Description

    def read(self, entry: Entry, group: str | None, heading: str) -> Instrument:
        """`heading` is the ticker on a row above, for rows that name none. Raises `Unpriced`."""
        sort, codes = asset_class(entry, group), entry.texts("symbol", "underlying")
        spelt, words = self.spelt(entry)
        is_on_future = sort == classes.FUTURE or any(
            code.startswith(("/", "./")) for code in (*codes, heading)
        )
        if sort is not None and sort not in classes.PRICED and not (spelt and sort == group):
            raise Unpriced(f"it is {sort}")
        if any(_is_currency_pair(code) for code in codes):
            raise Unpriced(f"it is {classes.CURRENCY_PAIR}")
        styles = {STYLES.get(key(word)) for word in entry.texts("style", "type")}
        if entry.cells("barrier") or any(_is_exotic(style) for style in styles):
            raise Unpriced("it is not a plain call or put")
        is_option = spelt or entry.figure("strike") or self._is_unreadable_option(entry, sort)
        if is_option and (is_on_future or sort == classes.FUTURES_OPTION):
            raise Unpriced(f"it is {classes.FUTURES_OPTION}")
        if is_option:
            option = self._option(entry, spelt, words, heading)
            style = "american" if American in styles else "european" if European in styles else None
            is_on_index = option.is_on_index or sort == classes.INDEX_OPTION
            return option._replace(exercise=style, is_on_index=is_on_index)
        size, code = self._size(entry), (codes or [heading])[0].upper()
        if is_on_future or (sort is None and _FUTURE.fullmatch(code) and (size or 1) != 1):
            name = " ".join(filter(None, (code or entry.name, self._future_month(entry, code))))
            return Instrument(name, "future", name, expiry=self._future_expiry(entry), size=size)
        name = self._ticker(entry, heading) or (entry.name.upper() if sort == classes.SHARE else "")
        if not entry.names or not name:
            raise Unpriced(
                "it has no ticker, and is no call or put. For a share, give it the type stock"
            )
        return Instrument(name, "share", name, size=size)

    def spelt(self, entry: Entry) -> tuple[Symbol | None, str]:
        """The option that one of the row's names spells, and that name. A symbol wins over words."""
        names = [name[:200] for name in entry.names if not is_ticker(name)]
        for name in names:
            inner = _IN_BRACKETS.search(name)
            if found := symbols.parse(_CLASS.sub(r"\1.", inner["symbol"] if inner else name)):
                return found, name
        for name in names:
            words = _CLASS.sub(r"\1.", name)
            words = re.sub(r"(?<=\d),(?=\d{1,2}\b)", ".", words) if entry.decimal == "," else words
            if found := symbols.described(words, self.calendar.date):
                return found, name
        return None, ""

    def _is_unreadable_option(self, entry: Entry, sort: str | None) -> bool:
        """A fund may have a put in its name, but then each unit is worth its price."""
        if sort in (classes.OPTION, classes.INDEX_OPTION, classes.FUTURES_OPTION):
            return True
        if sort == classes.SHARE or not any(map(symbols.suggests_option, entry.names)):
            return False
        worth = abs((entry.quantity or 0) * next(iter(entry.marks), 0))
        return not (is_ticker(entry.name) and abs(abs(entry.value or 0) - worth) < worth / 2)

    def _option(self, entry: Entry, spelt: Symbol | None, words: str, heading: str) -> Instrument:
        entry.require_numbers("strike")
        expiry, years = self._term(entry)
        terms = {"strike": entry.figure("strike") or None, "kind": self._kind(entry, spelt)}
        if spelt:
            spelt_terms = {"strike": spelt.strike, "kind": spelt.kind}
            clash = [n for n, x in terms.items() if x and abs(x - spelt_terms[n]) > 0.011]
            # An old symbol has the Saturday after the last day of trading.
            clash += (
                ["expiry"] if expiry and abs(expiry.date() - spelt.expiry.date()).days > 1 else []
            )
            if clash:
                raise ValueError(f"its symbol and its {clash[0]} column disagree. Correct one")
            terms, expiry = dict(spelt_terms), spelt.expiry
        missing = [name for name, x in terms.items() if not x]
        if missing or (expiry is None and years is None):
            raise Unpriced(f"it is an option whose {(missing or ['expiry'])[0]} cannot be read")
        if not (strike := terms["strike"] or 0) > 0:
            raise ValueError(f"its strike is {strike:g}, but it must be positive")
        underlying, root = self._underlying(entry, spelt, words, heading)
        size, kind = self._spelt_size(words), "call" if terms["kind"] == 1 else "put"
        if any(map(_ADJUSTED.search, entry.names)) or size not in (None, *_USUAL_SIZES):
            raise _adjusted()
        when = f"{expiry:%Y-%m-%d}" if expiry else f"{years:.4g}y"
        return Instrument(
            *(underlying, kind, f"{root} {when} {strike:g} {kind}", strike, expiry, years, root),
            size=self._size(entry) or size,
            is_on_index=symbols.index_of(root) is not None,
        )

    def _underlying(
        self, entry: Entry, spelt: Symbol | None, words: str, heading: str
    ) -> tuple[str, str]:
        """Its name, and the option's root. The first of some words is a root only if nothing else is."""
        codes = [x.upper() for x in entry.texts("underlying", "symbol") if x[:200] != words]
        stated = next((x for x in codes if is_ticker(x) or symbols.is_adjusted(x)), "")
        root = spelt.root if spelt else ""
        is_adjusted = symbols.is_adjusted(root) or symbols.is_adjusted(stated)
        if any(_FUTURE.fullmatch(x) for x in (*codes, root)):  # XYZ1 could be either.
            raise Unpriced(
                f"it is {'an adjusted series, or ' * is_adjusted}{classes.FUTURES_OPTION}"
            )
        if is_adjusted:
            raise _adjusted()
        is_symbol = words in entry.texts("symbol") and root
        if stated and is_symbol and common_name(stated) != common_name(root):
            raise Unpriced(f"its symbol is on {root}, but its underlying is {stated}")
        if not spelt and not stated:
            stated = (codes or [""])[0]
        root = (root if is_symbol else stated or root) or heading
        if not root:
            raise Unpriced("it is an option that names no underlying")
        if symbols.index_of(root) == "VIX":
            raise Unpriced("it is an option on VIX, which follows a future and not the index")
        return symbols.index_of(root) or stated or root, root

    def _ticker(self, entry: Entry, heading: str) -> str:
        """Of a share. Under a heading, its row may hold only the company's name."""
        names = entry.texts("symbol", "underlying") or entry.names[:1]
        code = next((name.upper() for name in names if is_ticker(name)), "")
        return (heading or code).lstrip("^$.")

    def _kind(self, entry: Entry, spelt: Symbol | None) -> float | None:
        for cell in entry.cells("kind")[:1]:
            if (kind := self.given.kind(cell)) is None and not spelt:
                raise ValueError(
                    f"{cell!r} is not call or put by any known word. Pass"
                    " kinds={'call': 'K', 'put': 'S'}"
                )
            return kind
        # Beside a symbol, a C or a 1 under Type may be a cash account.
        words = [x for x in entry.texts("type", "style") if len(x) > 2 or not spelt]
        return next(filter(None, map(self.given.kind, words)), None)

    def _term(self, entry: Entry) -> tuple[dt.datetime | None, float | None]:
        """The expiry and the years to it that its columns give."""
        dates = [self.calendar.in_cell(cell) for cell in entry.cells("expiry", "maturity")]
        expiry = next(filter(None, dates), None)
        for meaning, unit in (("days", units.DAY), ("maturity", 1.0)):
            for cell in entry.cells(meaning)[:1]:
                header = entry.section.header.cells[entry.section.columns[meaning][0]]
                if not self.calendar.in_cell(cell):
                    own = units.split(header).years
                    return expiry, units.years(cell, entry.decimal, own or unit)
        return expiry, None

    def _size(self, entry: Entry) -> float | None:
        """From its column, where 1/50 is one contract for 50 units."""
        if ratio := re.fullmatch(r"1/(\d+(?:\.\d+)?)", entry.text("multiplier")):
            return float(ratio[1])
        entry.require_numbers("multiplier")
        if (size := entry.figure("multiplier")) is not None and not size > 0:
            raise ValueError(f"the multiplier is {size:g}, but it must be positive")
        return size

    def _spelt_size(self, words: str) -> float | None:
        inner, found = _IN_BRACKETS.search(words), _SIZE.search(words)
        text = inner["size"] if inner else found and (found[1] or found[2])
        return float(text.replace(",", "")) if text else None

    def _future_expiry(self, entry: Entry) -> dt.datetime | None:
        return next(filter(None, map(self.calendar.in_cell, entry.cells("expiry"))), None)

    def _future_month(self, entry: Entry, code: str) -> str:
        """Each month has its own price, so a name that does not show the month gains it."""
        if re.search(r"\d\W*$|\d:", code):
            return ""
        expiry = self._future_expiry(entry)
        return f"{expiry:%Y-%m-%d}" if expiry else entry.text("expiry").upper()


def common_name(name: str) -> str:
    """What the spellings of one underlying share: BRK.B and BRKB, or SPX and SPXW."""
    return symbols.index_of(name) or re.sub(r"(?<=\w)[./ -](?=[A-Z]{1,2}$)", "", name)


def _adjusted() -> Unpriced:
    return Unpriced(
        "it is an adjusted series, which delivers something other than the usual shares"
    )


def _is_currency_pair(code: str) -> bool:
    parts = re.split(r"[/.]", cells.plain(code).upper())
    return len(parts) == 2 and classes.CURRENCIES.issuperset(parts)


def _is_exotic(style: type | None) -> bool:
    return style not in (None, American, European, STYLES["stock"])
