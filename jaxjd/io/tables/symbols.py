"""Contract symbols that hold an option's root, expiry, kind and strike."""

import datetime as dt
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxjd.io.tables import cells, listed


class Symbol(NamedTuple):
    root: str
    expiry: dt.datetime
    kind: float
    strike: float
    is_coded: bool = True
    """False for words, whose first may be the underlying and not the series' own root."""


_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9_.]{0,11}?)", r"(?P<strike>\d{1,9}(?:[.D]\d{1,6})?)"
_OCC = re.compile(rf"{_ROOT} *(?P<date>\d{{6}})(?P<kind>[CP]){_STRIKE}$")  # SPXW260313C06590000
_DASHED = re.compile(
    rf"{_ROOT}(?:-USD[TC]?)?-(?P<date>\d{{1,2}}[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-(?P<kind>[CP])"
    r"(?:-USD[TC]?)?$"
)
_MONTH_FIRST = re.compile(  # XYZ_061926C85
    rf"^{_ROOT}_(?P<day>\d{{4}})(?P<year>\d\d)(?P<kind>[CP]){_STRIKE}$"
)
# Until 2012 or so: year, day, and a letter for the month, A to L for calls and M to X for puts.
_LETTERED = re.compile(
    rf"\({_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)"
)
_BARRED = re.compile(
    rf"{_ROOT}\|(?P<date>\d{{8}})\|{_STRIKE}W?(?P<kind>[CP])$"
)  # XYZ|20260601|85.00C
_NSE = re.compile(  # OPTIDXNIFTY01-JUN-2026CE85
    rf"^(?:OPT(?:IDX|STK))?{_ROOT}(?P<date>\d\d-[A-Z]{{3}}-\d{{4}})(?P<kind>[CP])[EA]{_STRIKE}$"
)
# Deribit, OKX, Bybit and Binance write dashed symbols, and their options all expire then.
COIN_EXPIRY = dt.time(8, tzinfo=dt.UTC)
_KINDS = {"C": 1.0, "P": -1.0}
# In a description: the kind as a word, or else as a letter beside the strike. A class of share has one too.
_KIND_WORD = re.compile(r"\b(call|put)s?\b")
_KIND_LETTER = re.compile(r"(?<=\d) ?([cp])\b|(?<= )([cp])(?= ?\$?\d)")
_NUMBER = r"(?<![\w.])\$?(\d[\d,]{0,11}(?:\.\d{1,6})?)"
_TICKER = re.compile(r"[$^.]?(?:[A-Z]{1,6}|[A-Z0-9]{1,6}(?=\.))(?:[./ -](?:PR)?[A-Z]{1,2})?")
_SHARE_CLASS = re.compile(
    r"(?i)^(\W*[1-4]?[A-Z]{1,5})[/ -](?=[AB](?: *\d| [A-Z]{3}))"
)  # BRK/B is BRK.B.
_FLEX_PREFIX = re.compile(r"(?<![A-Z0-9])[1-4]$")
_date = functools.lru_cache(4096)(cells.date)


def parse(text: str) -> Symbol | None:
    """The symbol's parts, or None if it is in no known form."""
    text = _SHARE_CLASS.sub(r"\1.", cells.plain(text).upper())
    if found := _MONTH_FIRST.search(text):
        expiry, kind = _date(f"20{found['year']}{found['day']}"), _KINDS[found["kind"]]
    elif (
        found := _OCC.search(text)
        or _DASHED.search(text)
        or _BARRED.search(text)
        or _NSE.search(text)
    ):
        day, kind = found["date"], _KINDS[found["kind"]]
        expiry = _date(f"20{day}" if day.isdigit() and len(day) == 6 else day)
        if expiry and found.re is _DASHED:
            expiry = dt.datetime.combine(expiry, COIN_EXPIRY)
    elif found := _LETTERED.search(text):
        is_put, month = divmod(ord(found["letter"]) - ord("A"), 12)
        expiry, kind = _date(f"20{found['year']}-{month + 1}-{found['day']}"), 1.0 - 2 * is_put
    else:
        return None
    thousandths = found.re is _OCC and len(found["strike"]) == 8 and found["strike"].isdigit()
    strike = float(found["strike"].replace("D", ".")) / (1000 if thousandths else 1)
    flex = found.re is _OCC and _FLEX_PREFIX.search(text[: found.start()])
    return (
        Symbol((flex[0] if flex else "") + found["root"], expiry, kind, strike) if expiry else None
    )


def described(text: str, date: Callable[[str], dt.datetime | None]) -> Symbol | None:
    """The parts of a description such as XYZ JUN 19 2026 $105 CALL, in any order. The root may be empty."""
    if not (parts := cells.without_date(_SHARE_CLASS.sub(r"\1.", text))):
        return None
    if not (kind := _KIND_WORD.search(parts[1]) or _KIND_LETTER.search(parts[1])):
        return None
    before, after = parts[1][: kind.start()], parts[1][kind.end() :]
    numbers = re.findall(rf"{_NUMBER}(?![\w%])", f"{before} {after}")
    beside = re.findall(rf"{_NUMBER} *$", before) or re.findall(rf"^ *{_NUMBER}", after)
    in_dollars = re.findall(rf"(?=\$){_NUMBER}", parts[1])
    strikes = next((found for found in (numbers, in_dollars, beside) if len(found) == 1), None)
    if not strikes or not (strike := cells.number(strikes[0])) or not (expiry := date(parts[0])):
        return None
    root = re.match(r"\W*([a-z][a-z0-9./]{0,6})[ )]", f"{before} {after} ")
    letter = "".join(kind.groups(""))[0].upper()
    return Symbol(root[1].upper() if root else "", expiry, _KINDS[letter], strike, is_coded=False)


def named(text: str, date: Callable[[str], dt.datetime | None]) -> Symbol | None:
    """The option that a chain's cell names, by its symbol or in words."""
    return parse(text[:80]) or described(text, date)


def suggests_option(text: str) -> bool:
    """Whether it has a call or a put beside a number, as the name of a future or a fund has not."""
    pattern = r"\d[ -]?(?:calls?|puts?|[cp]e?)\b|\d[cp]e?\d|^\W*(?:call|put)\b.{0,60}\d"
    return re.search(pattern, cells.plain(text[:200])) is not None


def is_ticker(text: str) -> bool:
    return _TICKER.fullmatch(text.upper()) is not None


def is_adjusted(root: str) -> bool:
    """A digit marks a series that delivers something else since a split, a merger or the like."""
    return re.fullmatch(r"[A-Z]{1,5}[1-9]", root) is not None


def underlyings(roots: set[str]) -> dict[str, str]:
    """The underlying of each root. Only an index has several: HP and HPQ are two companies."""
    bare = {root: listed.without_flex(root) for root in roots}
    stems = {root: listed.index_of(root) for root in roots}
    return {
        root: stem if stem and stem in bare.values() else bare[root] for root, stem in stems.items()
    }
