"""The columns of a book's table. Each is used, or known to be harmless, or named in a warning."""

import re

from jaxjd._core.alerts import warn
from jaxjd.io.positions.headers import LOOSE, TERMS, Columns, Headers
from jaxjd.io.tables import strict, units
from jaxjd.io.tables.table import Table, key

_FIELDS = (
    "rebate dates pays extreme average past moneyness start trigger periods floor elapsed realised"
)
# Words such as "reference" and "coupon" have other uses, so they count only in a table with such a note.
_NOTE_FIELDS = {
    "autocallable": "reference coupon call_level coupon_level protection memory owed",
    "cliquet": "local_floor local_cap global_floor global_cap",
    "onetouch": "pays_at touch",
}
FIELDS = {name: key(name) for name in " ".join([_FIELDS, *_NOTE_FIELDS.values()]).split()}
FIELDS |= {"hit": "hit barrierhit", "name": "id label"}
"""The headers that only a book has, by meaning."""
OTHER_TERMS = ("barrier", "knock", "lower", "upper", *(FIELDS.keys() - {"name"}))

_NUMBERS = (
    "quantity",
    "multiplier",
    "strike",
    "maturity",
    "days",
    "barrier",
    "lower",
    "upper",
    "rebate",
)
HOLDING = (
    *_NUMBERS,
    *OTHER_TERMS,
    "side",
    "symbol",
    "underlying",
    "kind",
    "expiry",
    "style",
    "type",
)
"""The meanings that say what is held."""
_CHECKS = ("name", "description", "mark", "bid", "ask", "value", "currency")
# What a broker reports about a position, which does not change its terms. Every word must be one of these.
_REPORTED = re.compile(
    r"(?>price|market|mark|mkt|last|cost|basis|value|val|pnl|pl|profit|loss|gain|delta|gamma|theta|vega"
    r"|currency|exchange|average|avg|trade|paid|open|close|daily|day|today|total|change|current|position"
    r"|unreali[sz]ed|reali[sz]ed|net|entry|bid|ask|mid|underlying|spot|settlement|dollar|percent|s)+"
)


def assign(table: Table, headers: Headers) -> Columns:
    """With one column for each meaning that says what is held."""
    headers.require_named(table.name, table.header)
    found = headers.columns(table.header)
    held = {
        key(x) for m in ("style", "type", "kind") for n in found.get(m, ()) for x in table.column(n)
    }
    unheld = " ".join(fields for note, fields in _NOTE_FIELDS.items() if note not in held).split()

    def is_named(n: int) -> bool:
        return key(table.header[n]) in headers.named

    def is_plain(n: int) -> bool:
        return is_named(n) or key(units.split(table.header[n]).name) not in LOOSE

    has_plain_term = any(is_plain(n) for meaning in TERMS for n in found.get(meaning, ()))
    columns = {meaning: found[meaning] for meaning in _CHECKS if meaning in found}
    for meaning, places in found.items():
        plain = [*filter(is_plain, places)]
        gives_way = meaning in TERMS and has_plain_term and not plain
        if meaning not in HOLDING or gives_way or (meaning in unheld and not is_named(places[0])):
            continue
        if len(plain) > 1:
            first, second = (table.header[n] for n in sorted(plain)[:2])
            raise ValueError(
                f"{table.name} has {first!r} and {second!r}, which both mean {meaning}. Choose one with"
                f" columns={{'{meaning}': 'HEADER'}}"
            )
        (n,) = columns[meaning] = (plain or places)[:1]
        table.refuse_errors(n)
        # Brackets may only spell the header out, as in Qty (Quantity).
        is_spelt_out = key(units.split(table.header[n]).unit) in headers.known
        if meaning in _NUMBERS and not (is_named(n) or is_spelt_out):
            table.warn_of_unknown_unit(n, is_time=meaning in TERMS)
    _warn_of_unused(table, {n for places in columns.values() for n in places})
    return columns


def _warn_of_unused(table: Table, used: set[int]) -> None:
    for n, header in enumerate(map(key, table.header)):
        is_harmless = not header or header in strict.LABELS or _REPORTED.fullmatch(header)
        if n not in used and not is_harmless and table.sample(n):
            warn(
                f"The column {table.header[n]!r} of {table.name} is not used. If it holds a term of the"
                " contracts, name it in columns=."
            )
