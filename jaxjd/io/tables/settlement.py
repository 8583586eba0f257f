"""The time from a quote to the moment at which its option settles."""

import datetime as dt
import zoneinfo

from jaxjd.io.tables import cells, symbols

_OPEN, _CLOSE = dt.time(9, 30), dt.time(16)
_LAST_QUOTE = dt.time(16, 15)  # Some options trade until then, on the closing price.
_AT_THE_OPEN = ("SPX", "NDX", "RUT", "VIX", "VIXW", "DJX")
_COINS = ("BTC", "ETH")


def settles_at_open(root: str, underlying: str, expiry: dt.datetime) -> bool:
    """With no root to tell an index's series apart, the third Friday's is taken for the monthly one."""
    if root:
        return root in _AT_THE_OPEN
    name, is_monthly = underlying.lstrip("^$."), expiry.weekday() == 4 and 15 <= expiry.day <= 21
    return name in _AT_THE_OPEN and (is_monthly or symbols.index_of(name) == "VIX")


def years_between(
    now: dt.datetime, expiry: dt.datetime, root: str = "", underlying: str = ""
) -> float:
    """In years of 365 days. A quote with no time of day is at the close, and so is most settlement."""
    if expiry.time() != dt.time() and (now.time() != dt.time() or now.tzinfo is not None):
        return (cells.in_utc(expiry) - cells.in_utc(now)) / dt.timedelta(days=365)
    if underlying in _COINS and not root:  # A market that never closes.
        return (expiry.date() - now.date()).days / 365
    end = _OPEN if settles_at_open(root, underlying, expiry) else _CLOSE
    start = _on_exchange_clock(now, is_in_new_york=bool(root or symbols.index_of(underlying)))
    return (dt.datetime.combine(expiry.date(), end) - start) / dt.timedelta(days=365)


def _on_exchange_clock(now: dt.datetime, is_in_new_york: bool) -> dt.datetime:
    """A time with no zone is the exchange's. So is one with an offset, unless it is UTC's."""
    if now.time() == dt.time():
        return dt.datetime.combine(now.date(), _CLOSE)
    if now.tzinfo is not None and (is_in_new_york or not now.utcoffset()):
        now = now.astimezone(zoneinfo.ZoneInfo("America/New_York"))
    return dt.datetime.combine(
        now.date(), _CLOSE if _CLOSE < now.time() <= _LAST_QUOTE else now.time()
    )
