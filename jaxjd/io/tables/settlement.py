"""The time from a quote to the moment at which its option settles."""

import datetime as dt
import zoneinfo

from jaxjd.io.tables import cells, listed

_OPEN, _CLOSE = dt.time(9, 30), dt.time(16)
_LAST_QUOTE = dt.time(16, 15)  # Some options trade until then, on the closing price.
_COINS = ("BTC", "ETH")


def years_between(now: dt.datetime, expiry: dt.datetime, series: listed.Series) -> float:
    """In years of 365 days. A quote with no time of day is at the close, and so is most settlement."""
    if expiry.time() != dt.time() and (now.time() != dt.time() or now.tzinfo is not None):
        return (cells.in_utc(expiry) - cells.in_utc(now)) / dt.timedelta(days=365)
    if series.underlying in _COINS and not series.root:  # A market that never closes.
        return (expiry.date() - now.date()).days / 365
    day = listed.last_day(expiry)
    end = _OPEN if listed.settles_at_open(series, day) else _CLOSE
    start = _on_exchange_clock(now, bool(series.root or listed.index_of(series.underlying)))
    return (dt.datetime.combine(day, end) - start) / dt.timedelta(days=365)


def _on_exchange_clock(now: dt.datetime, is_in_new_york: bool) -> dt.datetime:
    """A time with no zone is the exchange's. So is one with an offset, unless it is UTC's."""
    if now.time() == dt.time():
        return dt.datetime.combine(now.date(), _CLOSE)
    if now.tzinfo is not None and (is_in_new_york or not now.utcoffset()):
        now = now.astimezone(zoneinfo.ZoneInfo("America/New_York"))
    return dt.datetime.combine(
        now.date(), _CLOSE if _CLOSE < now.time() <= _LAST_QUOTE else now.time()
    )
