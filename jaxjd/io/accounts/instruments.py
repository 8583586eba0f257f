"""Which rows an account can price: shares, futures, and listed calls and puts."""

import datetime as dt
import re
from typing import NamedTuple

from jaxjd.contracts.book import Underlying
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.io.positions import classes
from jaxjd.io.positions.entries import Entry
from jaxjd.io.positions.position import Position
from jaxjd.io.tables import cells, listed, symbols
from jaxjd.io.tables.listed import Series, common_name
from jaxjd.io.tables.symbols import is_ticker

_FUTURE = re.compile(r"[A-Z0-9]{1,4}[FGHJKMNQUVXZ]\d\d?")
_ADJUSTED = re.compile(r"(?i)\W(?:adj|adjusted|non-?standard)\b|^\d+/\d+ ")
_USUAL_SIZES = (1, 10, 100, 1000)
_IS_ADJUSTED = "it is an adjusted series, which delivers something other than the usual shares"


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
    series: Series = Series()
    size: float | None = None
    """The multiplier, if the row gives it."""
    exercise: str | None = None
    is_on_index: bool = False


def instrument(position: Position, group: str | None, heading: str) -> Instrument:
    """`group` is the class in a title above the row, and `heading` a ticker there. Raises `Unpriced`."""
    entry, spelt = position.entry, position.symbol
    sort, codes = position.asset_class or group, entry.texts("symbol", "underlying")
    is_on_future = sort == classes.FUTURE or any(
        code.startswith(("/", "./")) for code in (*codes, heading)
    )
    if sort is not None and sort not in classes.PRICED and not (spelt and sort == group):
        raise Unpriced(f"it is {sort}")
    if any(map(_is_currency_pair, codes)):
        raise Unpriced(f"it is {classes.CURRENCY_PAIR}")
    styles = {*position.styles} - {Underlying}
    if entry.cells("barrier", "knock", "lower", "upper") or styles - {American, European}:
        raise Unpriced("it is not a plain call or put")
    is_option = spelt or entry.figure("strike") or _is_unreadable_option(entry, sort)
    if is_option and (is_on_future or sort == classes.FUTURES_OPTION):
        raise Unpriced(f"it is {classes.FUTURES_OPTION}")
    if is_option:
        option = _option(position, heading)
        style = "american" if American in styles else "european" if styles else None
        is_on_index = option.is_on_index or sort == classes.INDEX_OPTION
        return option._replace(exercise=style, is_on_index=is_on_index)
    size, code = position.multiplier, (codes or [heading])[0].upper()
    if is_on_future or (sort is None and _FUTURE.fullmatch(code) and (size or 1) != 1):
        return _future(position, code)
    name = _ticker(entry, heading) or (entry.name.upper() if sort == classes.SHARE else "")
    if not entry.names or not name:
        raise Unpriced(
            "it has no ticker, and is no call or put. "
            + (
                "For a share, give it the type stock"
                if entry.section.has("symbol", "underlying")
                else "If a column holds tickers, name it as in columns={'symbol': 'HEADER'}"
            )
        )
    return Instrument(name, "share", name, size=size)


def _is_unreadable_option(entry: Entry, sort: str | None) -> bool:
    """A fund may have a put in its name, but then each unit is worth its price."""
    if sort in (classes.OPTION, classes.INDEX_OPTION, classes.FUTURES_OPTION):
        return True
    if sort == classes.SHARE or not any(map(symbols.suggests_option, entry.names)):
        return False
    worth = abs((entry.quantity or 0) * next(iter(entry.marks), 0))
    return not (is_ticker(entry.name) and abs(abs(entry.value or 0) - worth) < worth / 2)


def _option(position: Position, heading: str) -> Instrument:
    strike, sign, (expiry, years) = position.strike, position.kind, position.term
    if not strike or not sign or (expiry is None and years is None):
        missing = "expiry" if strike and sign else "kind" if strike else "strike"
        raise Unpriced(f"it is an option whose {missing} cannot be read")
    if not strike > 0:
        raise ValueError(f"its strike is {strike:g}, but it must be positive")
    underlying, root = _underlying(position, heading)
    is_odd_size = position.spelt_multiplier not in (None, *_USUAL_SIZES)
    if is_odd_size or any(map(_ADJUSTED.search, position.entry.names)):
        raise Unpriced(_IS_ADJUSTED)
    kind, when = "call" if sign == 1 else "put", f"{expiry:%Y-%m-%d}" if expiry else f"{years:.4g}y"
    is_on_index, series = listed.index_of(root) is not None, position.series(root)
    return Instrument(
        *(underlying, kind, f"{root} {when} {strike:g} {kind}", strike, expiry, years),
        series=series if is_on_index else Series(root),
        size=position.multiplier,
        is_on_index=is_on_index,
    )


def _underlying(position: Position, heading: str) -> tuple[str, str]:
    """Its name, and the option's root. The first of some words is a root only if nothing else is."""
    entry, (spelt, words), stated = position.entry, position.spelling, position.ticker
    codes = [x.upper() for x in entry.texts("underlying", "symbol") if x[:200] != words]
    root = spelt.root if spelt else ""
    bare = listed.without_flex(root)
    is_adjusted = symbols.is_adjusted(bare) or symbols.is_adjusted(stated)
    if any(_FUTURE.fullmatch(x) for x in (*codes, bare)):  # XYZ1 could be either.
        raise Unpriced(f"it is {'an adjusted series, or ' * is_adjusted}{classes.FUTURES_OPTION}")
    if is_adjusted:
        raise Unpriced(_IS_ADJUSTED)
    is_symbol = root and (words in entry.texts("symbol") or root != bare)
    if stated and is_symbol and common_name(stated) != common_name(bare):
        raise Unpriced(f"its symbol is on {root}, but its underlying is {stated}")
    if not spelt and not stated:
        stated = (codes or [""])[0]
    root = (root if is_symbol else stated or root) or heading
    if not root:
        raise Unpriced("it is an option that names no underlying")
    if listed.index_of(root) == "VIX":
        raise Unpriced("it is an option on VIX, which follows a future and not the index")
    return listed.index_of(root) or stated or listed.without_flex(root), root


def _ticker(entry: Entry, heading: str) -> str:
    """Of a share. Under a heading, its row may hold only the company's name."""
    names = entry.texts("symbol", "underlying") or entry.names[:1]
    code = next((name.upper() for name in names if is_ticker(name)), "")
    return (heading or code).lstrip("^$.")


def _future(position: Position, code: str) -> Instrument:
    """Each month has its own price, so a name that does not show the month gains it."""
    entry = position.entry
    expiry = next(filter(None, map(position.calendar.in_cell, entry.cells("expiry"))), None)
    month = f"{expiry:%Y-%m-%d}" if expiry else entry.text("expiry").upper()
    name = " ".join(
        filter(None, (code or entry.name, "" if re.search(r"\d\W*$|\d:", code) else month))
    )
    return Instrument(name, "future", name, expiry=expiry, size=position.multiplier)


def _is_currency_pair(code: str) -> bool:
    parts = re.split(r"[/.]", cells.plain(code).upper())
    return len(parts) == 2 and classes.CURRENCIES.issuperset(parts)
