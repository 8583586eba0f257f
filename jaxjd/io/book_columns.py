"""What each column of a book's table means. A header is matched whole, never by a part of it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxjd._core.alerts import warn
from jaxjd.io.tables import cells, strict, units
from jaxjd.io.tables.table import Table, key, named_headers

_FIELDS = "dates pays extreme average past moneyness start trigger periods floor elapsed realised"
HEADERS = {
    "quantity": "quantity qty position pos contracts size units netqty",
    "side": "side buysell longshort direction bs",
    "multiplier": "multiplier mult contractsize lotsize pointvalue valueperpoint contractmultiplier"
    " pricemultiplier sharespercontract",
    "symbol": "symbol contractsymbol optionsymbol contract instrument instrumentname",
    "underlying": "underlying ticker underlyingsymbol root",
    "strike": "strike strikeprice exerciseprice",
    "kind": "kind putcall callput optiontype right cp type",
    "maturity": "maturity years timetoexpiry",
    "days": "days dte daystoexpiry",
    "expiry": "expiry expiration expirationdate expirydate",
    "style": "exercise style exercisestyle product contracttype assetclass sectype",
    "knock": "knock barriertype",
    "barrier": "barrier barrierprice barrierlevel",
    "lower": "lower lowerbarrier",
    "upper": "upper upperbarrier",
    "rebate": "rebate",
    "hit": "hit barrierhit",
    "name": "name id label",
} | {name: name for name in _FIELDS.split()}
_MEANINGS = {header: meaning for meaning, headers in HEADERS.items() for header in headers.split()}
# Words such as "reference" and "coupon" have other uses, so they count only in a table with such a note.
_NOTE_TERMS = {
    "autocallable": "reference coupon call_level coupon_level protection memory owed",
    "cliquet": "local_floor local_cap global_floor global_cap",
    "onetouch": "pays_at touch",
}
_TERM_WORDS = (
    *HEADERS["maturity"].split(),
    *HEADERS["expiry"].split(),
    "tenor",
    "ttm",
    "t",
    "months",
)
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
MARKS = (
    "mark",
    "markprice",
    "marketprice",
    "mid",
    "last",
    "lastprice",
    "close",
    "closeprice",
    "price",
)
VALUES = ("marketvalue", "mktval", "mktvalue", "positionvalue", "currentvalue", "value")
DESCRIPTIONS = ("description", "securitydescription", "security", "name")
# What a broker reports about a position, which does not change its terms. Every word must be one of these.
_REPORTED = re.compile(
    r"(?>price|market|mark|mkt|last|cost|basis|value|val|pnl|pl|profit|loss|gain|delta|gamma|theta|vega"
    r"|currency|exchange|average|avg|trade|paid|open|close|daily|day|today|total|change|current|position"
    r"|unreali[sz]ed|reali[sz]ed|net|entry|bid|ask|mid|underlying|spot|settlement|dollar|percent|s)+"
)


class Columns(NamedTuple):
    """Indices into a row."""

    terms: dict[str, int]
    """By meaning: the columns that say what is held."""
    descriptions: list[int]
    marks: list[int]
    """The prices that the file's values may come from."""
    value: int | None
    currency: int | None


def known_headers(columns: Mapping[str, str] | None) -> tuple[dict[str, str], dict[str, str]]:
    """The meaning of each known header, and of those alone that the user named."""
    named = {
        strict.path_key(h): meaning
        for meaning, h in named_headers(
            columns, [*HEADERS, *" ".join(_NOTE_TERMS.values()).split()]
        ).items()
    }
    return {h: m for h, m in _MEANINGS.items() if m not in named.values()} | named, named


def assign(
    table: Table, found: dict[str, int], meanings: dict[str, str], named: dict[str, str]
) -> Columns:
    """Accounts for every column: it is used, or known to be harmless, or named in a warning."""
    if missing := named.keys() - found.keys():
        raise ValueError(f"{table.name} has no column {min(missing)!r}, which columns= names")
    terms: dict[str, int] = {}
    styles = [n for header, n in found.items() if meanings.get(header) in ("style", "kind")]
    held = {key(cell) for n in styles for cell in table.column(n)}
    meanings = {
        key(x): x for style in held & _NOTE_TERMS.keys() for x in _NOTE_TERMS[style].split()
    } | meanings
    has_term = any(meanings.get(header) in ("maturity", "days", "expiry") for header in found)
    for header, index in found.items():
        meaning = named.get(header) or _meaning(table, index, meanings.get(header), has_term)
        if header == "type" and "kind" in map(meanings.get, found.keys() - {"type"}):
            meaning = "style"
        if meaning in terms and meaning != "name":
            raise ValueError(
                f"{table.name} has {table.header[terms[meaning]]!r} and {table.header[index]!r}, which both"
                f" mean {meaning}. Choose one with columns={{'{meaning}': 'HEADER'}}"
            )
        if meaning:
            terms.setdefault(meaning, index)
            if meaning != "name":
                table.refuse_errors(index)
            if (
                meaning in _NUMBERS
                and header not in named
                and _unit_is_unclear(table, index, meanings)
            ):
                table.warn_of_unknown_unit(index, is_time=meaning in ("maturity", "days"))
        elif not _is_harmless(header) and table.sample(index):
            warn(
                f"The column {table.header[index]!r} of {table.name} is not used. If it holds a term"
                " of the contracts, name it in columns=."
            )

    def unused(headers: tuple[str, ...]) -> list[int]:
        return [found[h] for h in headers if h in found and h not in named]

    return Columns(
        terms,
        unused(DESCRIPTIONS),
        unused(MARKS),
        next(iter(unused(VALUES)), None),
        found.get("currency"),
    )


def _meaning(table: Table, index: int, usual: str | None, has_term: bool) -> str | None:
    """A maturity is a date or a number, as its cells and its header's unit show.

    An unusual header for one counts only if the table `has_term` in no usual column.
    """
    header = units.split(table.header[index])
    name = key(header.name)
    if usual == "maturity" or (name in _TERM_WORDS and (header.years if usual else not has_term)):
        is_dated = any(isinstance(x, str) and cells.is_date(x) for x in table.sample(index))
        return "expiry" if is_dated else "days" if header.years == units.DAY else "maturity"
    return usual


def _unit_is_unclear(table: Table, index: int, meanings: dict[str, str]) -> bool:
    """Brackets may only spell the header out, as in Qty (Quantity)."""
    return key(units.split(table.header[index]).unit) not in meanings


def _is_harmless(header: str) -> bool:
    return header in (*strict.LABELS, *DESCRIPTIONS) or _REPORTED.fullmatch(header) is not None
