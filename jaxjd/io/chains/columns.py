"""Reads the chosen columns of an option table as numbers, dates and kinds."""

import datetime as dt

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.chain import Options
from jaxjd.io.chains.headers import Description
from jaxjd.io.tables import cells, symbols, units
from jaxjd.io.tables.listed import INDICES
from jaxjd.io.tables.table import Table, key

_ROOT_HEADERS = ("root", "tradingclass")
_SPOT_WORDS = ("spot", "s0", "last", "close", "level", "price")


def read(table: Table, chosen: dict[str, int], given: Description) -> Options:
    """The columns at the indices `chosen`. They win over what the symbols say, but not in silence."""
    spelled = from_symbols(table, chosen.pop("symbol")) if "symbol" in chosen else {}
    options: Options = {"line": np.array([row.line for row in table.body])}
    for meaning, index in chosen.items():
        factor = given.factor(meaning)
        if meaning in ("underlying", "currency"):
            if meaning not in spelled or given.names(meaning):
                options[meaning] = table.texts(index)
        elif meaning == "kind":
            options[meaning] = given.kinds(table, index)
        elif meaning == "date":
            options[meaning] = np.array(table.dates(index), object)
        elif meaning in ("expiry", "maturity"):
            try:
                options |= term(table, index, given)
            except cells.AmbiguousDate:
                if "expiry" not in spelled or given.names("expiry"):
                    raise
        else:
            options[meaning] = table.numbers(index, in_units=factor is None) * (factor or 1)
            if factor is None and not given.names(meaning):
                table.warn_of_unknown_unit(index, is_time=meaning == "days")
    roots = [n for n, header in enumerate(table.header) if key(header) in _ROOT_HEADERS]
    if roots and "root" not in spelled:
        options["root"] = table.texts(roots[0])
    if given.names("maturity", "days"):
        spelled.pop("expiry", None)
    on_coin_venue = any(
        end and end.timetz() == symbols.COIN_EXPIRY for end in spelled.get("expiry", ())[:20]
    )
    if on_coin_venue and "forward" not in options and not given.names("dividend"):
        # There the underlying of an option is the future of its expiry.
        for index, header in enumerate(table.header):
            if key(header) == "underlyingprice":
                options["forward"] = table.numbers(index)
    for meaning in ("strike", "kind", "expiry"):
        if meaning in spelled and meaning in options:
            options[meaning] = _reconciled(
                table, meaning, options[meaning], spelled[meaning], given
            )
    options = spelled | options
    return options if "spot" in options else options | _named_spots(table, options)


def _named_spots(table: Table, options: Options) -> Options:
    """The spot from columns that are named for their underlying, such as VIX_close or S0_SPX."""
    spot, headers = np.full(len(table.body), np.nan), [key(header) for header in table.header]
    for name in set(options.get("underlying", ())) - {""}:
        wanted = [x for word in _SPOT_WORDS for x in (key(name) + word, word + key(name))]
        index = next((headers.index(x) for x in wanted if x in headers), None)
        if index is not None and table.is_numeric(index):
            spot = np.where(options["underlying"] == name, table.numbers(index), spot)
    return {} if np.isnan(spot).all() else {"spot": spot}


def _reconciled(
    table: Table, meaning: str, own: np.ndarray, spelled: np.ndarray, given: Description
) -> np.ndarray:
    if meaning == "expiry":
        pairs = list(zip(own, spelled, strict=True))
        # Old symbols give the Saturday after the last day of trading.
        apart = np.array([bool(a and b) and abs((a.date() - b.date()).days) > 3 for a, b in pairs])
        timed = [
            b if a and b and a.time() == dt.time() and a.date() == b.date() else a for a, b in pairs
        ]
        own = np.array(timed, object)
    else:
        apart = abs(own - spelled) > 1e-3 * abs(spelled) + 0.5 * (meaning == "strike")
    if apart.any() and not given.names(meaning):
        n = int(apart.argmax())
        warn(
            f"{table.name}, line {table.body[n].line}, has the {meaning} {own[n]}, but its symbol says"
            f" {spelled[n]}. {apart.sum()} rows differ so. The column is used: confirm it in columns="
        )
    return own


def from_symbols(table: Table, index: int) -> Options:
    blank = ("", None, np.nan, np.nan, True)
    table.learn_date_order([cell for cell in table.column(index) if " " in str(cell)])
    parse = lambda cell: blank if cells.is_missing(cell) else symbols.named(str(cell), table.date)  # noqa: E731
    root, expiry, kind, strike, coded = zip(
        *table.parsed(index, parse, "a contract symbol"), strict=True
    )
    owner = symbols.underlyings(set(root) - {""})
    # In words, SPX may stand for any of that index's series.
    series = [
        "" if not is_coded and x in INDICES else x for x, is_coded in zip(root, coded, strict=True)
    ]
    return {
        "root": np.array(series, object),
        "underlying": np.array([owner.get(name, "") for name in root], object),
        "expiry": np.array(expiry, object),
        "kind": np.array(kind),
        "strike": np.array(strike),
    }


def term(table: Table, index: int, given: Description) -> Options:
    """A column of expiry dates, of tenors, or of years or the unit that its header names."""
    unit = given.factor("maturity") or units.split(table.header[index]).years
    first = units.years(table.sample(index)[0], table.decimal)
    if first is None or (first > 10_000 and not unit):
        return {"expiry": np.array(table.dates(index), object)}
    read = lambda cell: units.years(cell, table.decimal, unit or 1.0)  # noqa: E731
    found = np.array(table.parsed(index, read, "a maturity"))
    if unit:
        return {"maturity": found}
    table.warn_of_unknown_unit(index)
    whole = table.is_numeric(index) and not np.nansum(found % 1) and not given.names("maturity")
    if np.nanmax(found) > (20 if whole else 100) and "year" not in str(table.header[index]).lower():
        raise ValueError(
            f"{table.name} has {np.nanmax(found):g} under {table.header[index]!r}, which is long for"
            f" years. If it is days, pass columns={{'days': {table.header[index]!r}}}"
        )
    return {"maturity": found}
