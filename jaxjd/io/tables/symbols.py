"""Contract symbols that hold an option's root, expiry, kind and strike."""

import datetime as dt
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
    rf"{_ROOT}-(?P<date>\d{{1,2}}[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-(?P<kind>[CP])$"
)
# Until 2012 or so: year, day, and a letter for the month, A to L for calls and M to X for puts.
_LETTERED = re.compile(
    rf"\({_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)"
)


def parse(text: str) -> Symbol | None:
    """The symbol's parts, or None if it is in no known form."""
    text = text.upper()
    if found := _OCC.search(text) or _DASHED.search(text):
        day, kind = found["date"], 1.0 if found["kind"] == "C" else -1.0
        expiry = cells.date(f"20{day}" if day.isdigit() else day)
    elif found := _LETTERED.search(text):
        is_put, month = divmod(ord(found["letter"]) - ord("A"), 12)
        expiry, kind = cells.date(f"20{found['year']}-{month + 1}-{found['day']}"), 1.0 - 2 * is_put
    else:
        return None
    thousandths = found.re is _OCC and len(found["strike"]) == 8 and found["strike"].isdigit()
    strike = float(found["strike"].replace("D", ".")) / (1000 if thousandths else 1)
    return Symbol(found["root"], expiry, kind, strike) if expiry else None


def underlyings(roots: set[str]) -> dict[str, str]:
    """The underlying of each root. Weekly, afternoon and adjusted series add a suffix to it."""

    def stem(root: str) -> str:
        stems = [
            other for other in roots if re.fullmatch(rf"{re.escape(other)}(W|P|PM|Q|\d)?", root)
        ]
        return min(stems, key=len)

    return {root: stem(root) for root in roots}
