"""The conventions of options listed in the US: their roots, styles, multipliers and settlement."""

import datetime as dt
import re
from typing import NamedTuple

from dateutil.easter import easter


class Index(NamedTuple):
    """The standard series on an index. A suffix on the root, as in SPXW, marks another."""

    settles_at_open: bool = False
    is_american: bool = False
    multiplier: float = 100.0


INDICES = {
    **dict.fromkeys(("SPX", "NDX", "RUT", "RUI", "DJX", "VIX"), Index(settles_at_open=True)),
    **dict.fromkeys(("XSP", "XEO", "XND", "NQX", "MRUT", "MXEA", "MXEF"), Index()),
    "OEX": Index(is_american=True),
    "NANOS": Index(multiplier=1.0),
}
_SUFFIXES = ("", "PM", "AM", "W", "P", "Q")
# A FLEX option's root has a digit in front. On an index, 1 and 2 settle at the open.
_FLEX = re.compile(r"([1-4])([A-Z][A-Z0-9.]*)")
_LAST_SATURDAY = dt.date(2015, 1, 31)  # Until then a monthly series expired on a Saturday.
_FRIDAY = 4


class Series(NamedTuple):
    """What is known of an option's series. Either may be empty."""

    root: str = ""
    underlying: str = ""


def without_flex(root: str) -> str:
    return found[2] if (found := _FLEX.fullmatch(root)) else root


def flex_style(root: str) -> str | None:
    """An odd prefix is American, and an even one European."""
    return ("european", "american")[int(root[0]) % 2] if _FLEX.fullmatch(root) else None


def index_of(root: str) -> str | None:
    """The index that a root is a series of, as SPXW is of SPX."""
    stems = (without_flex(root).lstrip("^$.").removesuffix(suffix) for suffix in _SUFFIXES)
    return next((stem for stem in stems if stem in INDICES), None)


def common_name(name: str) -> str:
    """What the spellings of one underlying share: BRK.B and BRKB, or SPX and SPXW."""
    return index_of(name) or re.sub(r"(?<=\w)[./ -](?=[A-Z]{1,2}$)", "", name)


def settles_at_open(series: Series, day: dt.date) -> bool:
    """With no root to tell an index's series apart, that of the monthly date is the standard one."""
    name = (series.root or series.underlying).lstrip("^$.")
    if (index := index_of(name)) is None:
        return False
    if flex_style(name):
        return name[0] in "12"
    if index == "VIX" or name == f"{index}AM":
        return True
    is_standard = name == index and (bool(series.root) or day == _monthly_date(day))
    return is_standard and INDICES[index].settles_at_open


def last_day(expiry: dt.datetime) -> dt.date:
    """The day on which it settles, which is before the Saturday of an old symbol."""
    day = expiry.date()
    is_old = day <= _LAST_SATURDAY and day.weekday() == _FRIDAY + 1 and 16 <= day.day <= 22
    return _monthly_date(day) if is_old and expiry.tzinfo is None else day


def _monthly_date(day: dt.date) -> dt.date:
    """The third Friday of its month, or the day before if that is Good Friday or Juneteenth."""
    friday = day.replace(day=15 + (_FRIDAY - day.replace(day=15).weekday()) % 7)
    is_juneteenth = friday.year >= 2022 and friday.month == 6 and friday.day in (18, 19)
    is_holiday = is_juneteenth or friday == easter(friday.year) - dt.timedelta(days=2)
    return friday - dt.timedelta(days=is_holiday)
