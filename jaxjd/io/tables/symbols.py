"""Contract symbols that hold an option's root, expiry, kind and strike."""

import datetime as dt
import functools
import re
from typing import NamedTuple

from jaxjd.io.tables import cells


class Symbol(NamedTuple):
    root: str
    expiry: dt.datetime
    kind: float
    strike: float


_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9_.]{0,11}?)", r"(?P<strike>\d{1,9}(?:[.D]\d{1,6})?)"
_OCC = re.compile(rf"{_ROOT} *(?P<date>\d{{6}})(?P<kind>[CP]){_STRIKE}$")  # SPXW260313C06590000
_DASHED = re.compile(
    rf"{_ROOT}(?:-USD[TC]?)?-(?P<date>\d{{1,2}}[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-(?P<kind>[CP])$"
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
_date = functools.lru_cache(4096)(cells.date)


def parse(text: str) -> Symbol | None:
    """The symbol's parts, or None if it is in no known form."""
    text = cells.plain(text).upper()
    if (
        found := _OCC.search(text)
        or _DASHED.search(text)
        or _BARRED.search(text)
        or _NSE.search(text)
    ):
        day, kind = found["date"], 1.0 if found["kind"] == "C" else -1.0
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
    return Symbol(found["root"], expiry, kind, strike) if expiry else None


def underlyings(roots: set[str]) -> dict[str, str]:
    """The underlying of each root. Weekly and afternoon series add a suffix to it.

    A digit marks an adjusted series, which delivers something else and so stands alone.
    """

    def stem(root: str) -> str:
        stems = (root.removesuffix(suffix) for suffix in ("PM", "W", "P", "Q"))
        return next((other for other in stems if other != root and other in roots), root)

    return {root: stem(root) for root in roots}
