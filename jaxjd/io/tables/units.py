"""The unit that a header or a cell names."""

import functools
import re
from typing import NamedTuple

from jaxjd.io.tables import cells
from jaxjd.io.tables.rows import Cell

DAY = 1 / 365
_YEARS_IN = {
    r"(?:trading|business|bus|working) ?days?|bd|td": 1 / 252,
    r"(?:calendar |cal )?days?|d": DAY,
    r"weeks?|wks?|w": 7 * DAY,
    r"months?|mths?|mos?|m": 1 / 12,
    r"years?|yrs?|y": 1.0,
    r"hours?|hrs?|h": DAY / 24,
    r"minutes?|mins?": DAY / 1440,
}
_SIZES = {
    r"per ?cent|pct": 0.01,
    r"bps?|basis points?": 1e-4,
    r"cents?|pence|gbx": 0.01,
    r"000s?|thousands?": 1e3,
    r"mm|mn|mio|millions?": 1e6,
}
# Words in brackets that leave a number as it is: currencies, formats and plain counts.
_NEUTRAL = re.compile(
    r"usd[tc]?|eur|gbp|sek|nok|dkk|inr|rs|chf|jpy|cny|rmb|hkd|cad|aud|krw|btc|eth|kr|元|decimal|date|text"
    r"|number|units?|shares?|lots?|contracts?|points?|pts?|p|a|c|per|year|annum|annual(?:i[sz]ed)?|in|[ymd]{2,8}"
    r"|calls?|puts?|mid|last|close|utc|et|[a-z]|\d"
)
_IN_BRACKETS = re.compile(r"(?<=\w)\s*[(\[](.*)[)\]]\W*$")
# Without brackets only a whole word is a unit, so that a header such as "T" or "S0" has none.
_AS_A_WORD = re.compile(
    r"(?<=\w)(?: in)? ((?:(?:trading|business|calendar) )?days|weeks|months|years|yrs|hours"
    r"|bps?|pct|percent|cents)$"
)
_TENOR = re.compile(r"(\d{1,4}(?:\.\d+)?) ?([a-z ]+)")


class Header(NamedTuple):
    """A header, in its parts."""

    name: str
    """Without the unit, in lower case."""
    years: float | None = None
    """The length of its unit of time, if it names one."""
    size: float = 1.0
    """What a cell is multiplied by, such as 0.01 for percent."""
    unit: str = ""
    """As it is written."""
    is_known: bool = True


@functools.lru_cache(1024)
def split(header: Cell) -> Header:
    """Accounts for every word of a header's unit."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})|_", " ", str(header)[:200])
    text = re.sub(r"(?<=[a-z)])\.\d$", "", cells.plain(text))
    size = 0.01 if "%" in text else 1.0
    if not (found := _IN_BRACKETS.search(text) or _AS_A_WORD.search(text)):
        leading = re.match(r"(weeks|months) ?(?:to|$)", text)
        return Header(text, _years_in(leading[1]) if leading else None, size)
    name, unit = text[: found.start()], " ".join(re.findall(r"[^\W_]+", found[1]))
    unit = unit.removeprefix("in ")
    if years := _years_in({"天": "days", "年": "years"}.get(unit, unit)):
        return Header(name, years, size, found[1])
    for pattern, factor in _SIZES.items():
        unit, count = re.subn(rf"\b(?:{pattern})\b", "", unit)
        size = factor if count else size
    # A lone letter is the formula's symbol, but for a k, which may be thousands.
    is_known = all(map(_NEUTRAL.fullmatch, unit.split())) and (unit != "k" or "strike" in name)
    return Header(name, None, size, found[1], is_known)


def _years_in(unit: str) -> float | None:
    return next((x for pattern, x in _YEARS_IN.items() if re.fullmatch(pattern, unit)), None)


def years(cell: Cell, decimal: str, unit: float = 1.0) -> float | None:
    """A tenor such as 3M, or a number of `unit`s, which is itself in years."""
    tenor = _TENOR.fullmatch(cells.plain(str(cell)))
    if tenor and (own := _years_in(tenor[2])):
        return float(tenor[1]) * own
    value = cells.number(cell, decimal)
    # A whole number of days must give the same float by any route.
    return value and (value / 365 if unit == DAY else value * unit)
