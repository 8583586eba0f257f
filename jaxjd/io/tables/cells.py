"""Numbers and dates as people write them."""

import datetime as dt
import math
import re
from collections.abc import Iterable

from jaxjd.io.tables.rows import Cell, From1904

_MISSING = re.compile(
    r"|--?|[–—.]|#?n/?a|n\.a\.|nan|<na>|nat|null|none|#nv|#[^\W\d][\w/]{1,12}[!?]"
)
UNSAVED = "#FORMULA!"
"""Stands for a formula whose value was not saved with it."""
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
_PLAIN = re.compile(r"-?\d{1,15}(?:\.\d{1,20})?")
_DECORATION = re.compile(r"[$€£¥₹]|\b(?:usd|eur|gbp|sek|inr|chf|jpy|kr)\b|^'|^=\"|\"$")
_FLAG = re.compile(r"(?i)^c ?(?=[$]?[\d.,]+$)|(?<=\d) ?s$")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d*)(?:[{mark}]\d*)?(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH = r"(?P<m>(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6})\.?"
_DAY, _YEAR = r"(?P<d>\d{1,2})(?:st|nd|rd|th)?", r"'?(?P<y>\d{4}|\d{2})"
_DATES = [
    re.compile(rf"(?<!\d)(?<!\d[.,]){pattern}(?!\d)")
    for pattern in (
        r"(?P<y>\d{4})[-/.年](?P<m>\d{1,2})[-/.月](?P<d>\d{1,2})",
        r"(?P<y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)",
        rf"(?P<y>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        # In MAR 04/17/2026, the first word is a ticker.
        rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}(?![-/]\d{{2,4}}\b(?!:))",
        rf"(?P<d>\d{{1,2}})\. ?(?P<m>\d{{1,2}})\. ?{_YEAR}",  # Dots mean day first everywhere.
        rf"(?P<a>\d{{1,2}})[-/](?P<b>\d{{1,2}})[-/]{_YEAR}",
    )
]
_TIME = re.compile(
    r"(\d{1,2})(?::(\d\d)(?::(\d\d(?:\.\d+)?))?|(?=[ -]?[ap]m\b))(?:[ -]?([ap]m))?"
    r" ?(?:(?:gmt|utc)?([+-])(\d{1,2}):?(\d\d)?|(z|utc|gmt)\b)?"
)


def plain(text: str) -> str:
    """In lower case, with full-width letters, digits and signs as ordinary ones."""
    return (text if text.isascii() else text.translate(_NARROW)).lower()


def is_missing(cell: Cell) -> bool:
    """Whether it is empty, a word for no value, or a spreadsheet's error such as #DIV/0!."""
    return isinstance(cell, str) and _MISSING.fullmatch(plain(cell)) is not None


def is_error(cell: Cell) -> bool:
    """Whether it is missing because a spreadsheet's formula failed."""
    return is_missing(cell) and plain(str(cell)).startswith("#")


def number(cell: Cell, decimal: str = ".") -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is not a number."""
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    text = _SPACED_GROUP.sub("", _DECORATION.sub("", plain(cell))).replace("−", "-").strip()
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # As ledgers write a short position.
        text = "-" + text[:-1]
    if len(text) > 40 or not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(text.replace("," if decimal == "." else ".", "").replace(",", ".")) / scale
    return value if math.isfinite(value) else None


def unflagged(price: Cell) -> Cell:
    """Without the letter that marks a close, as in C4.05, or a settlement, as in 53.50s."""
    return _FLAG.sub("", price) if isinstance(price, str) else price


def decimal_mark(cells: Iterable[Cell]) -> tuple[str | None, str | None]:
    """The decimal mark that the cells show, if any, and a cell that reads both ways, if any."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and not is_missing(cell):
            readings = [mark for mark in votes if number(unflagged(cell), mark) is not None]
            if len(readings) == 2:
                doubtful = cell
            elif readings:
                votes[readings[0]] += 1
                if abs(votes["."] - votes[","]) > 50:
                    break
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None, doubtful


class AmbiguousDate(ValueError):
    """Either of the first two numbers could be the month."""


def _match(cell: Cell) -> re.Match[str] | None:
    text = f"{cell:.0f}" if isinstance(cell, float) else " ".join(plain(cell[:200]).split())
    return next((found for pattern in _DATES if (found := pattern.search(text))), None)


def is_date(cell: Cell) -> bool:
    """Whether the cell holds something shaped like a date."""
    return _match(cell) is not None


def without_date(text: str) -> tuple[str, str] | None:
    """The first date in a text, and the text with a mark in its place. Both are in lower case."""
    if not (found := _match(text)):
        return None
    return found[0], f"{found.string[: found.start()]} @ {found.string[found.end() :]}"


def day_first(cells: Iterable[Cell]) -> bool | None:
    """Whether dates such as 25/03/2024 put the day first, if any of them shows it."""
    for cell in cells:
        if (found := _match(cell)) and "a" in found.re.groupindex:
            first, second = int(found["a"]), int(found["b"])
            if max(first, second) > 12:
                return first > 12
    return None


def date(cell: Cell, dayfirst: bool | None = None) -> dt.datetime | None:
    """The first date in the cell, with its time and UTC offset if it gives them, or None."""
    if not (found := _match(cell)):
        return None
    parts = found.groupdict()
    if "a" in parts:
        if dayfirst is None and int(parts["a"]) != int(parts["b"]):
            raise AmbiguousDate(cell)
        parts["d"], parts["m"] = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    year = int(parts["y"])
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    names = [n for n, name in enumerate(_MONTHS, 1) if name.startswith(parts["m"])]
    try:
        day = dt.datetime(year, names[0] if names else int(parts["m"]), int(parts["d"]))
        moment = _with_time(day, _TIME.search(found.string, found.end()))
    except ValueError:
        return None
    return moment if 1800 < year < 2200 else None


def serial_date(value: float) -> dt.datetime | None:
    """A spreadsheet's count of days, or Unix time in seconds down to nanoseconds, each in its usual range."""
    if 10_000 < value < 80_000:
        epoch = (
            dt.datetime(1904, 1, 1) if isinstance(value, From1904) else dt.datetime(1899, 12, 30)
        )
        return epoch + dt.timedelta(seconds=round(value * 86400))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < value / per_second < 4e9:
            return dt.datetime.fromtimestamp(value / per_second, dt.UTC)
    return None


def _with_time(day: dt.datetime, found: re.Match[str] | None) -> dt.datetime:
    if not found:
        return day
    hour, minute, second, half, sign, offset_hours, offset_minutes, utc = found.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    moment = day.replace(hour=hour, minute=int(minute or 0)) + dt.timedelta(
        seconds=float(second or 0)
    )
    if not sign:
        return moment.replace(tzinfo=dt.UTC) if utc else moment
    offset = dt.timedelta(hours=int(offset_hours), minutes=int(offset_minutes or 0))
    return moment.replace(tzinfo=dt.timezone(offset if sign == "+" else -offset))


def in_utc(moment: dt.datetime) -> dt.datetime:
    """Without a time zone: in UTC if it had one, and else as it stands."""
    return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
