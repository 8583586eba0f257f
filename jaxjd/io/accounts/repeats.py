"""Which rows repeat others: the lots of a position, and a second table of the same holdings."""

import collections
import math
import re

from jaxjd.io.positions.entries import Entry
from jaxjd.io.tables import cells
from jaxjd.io.tables.table import key


def lots(entries: list[Entry], file: str) -> set[Entry]:
    """The rows of one table that break a position down. Their quantities must add up to its own."""
    counted = [entry for entry in entries if entry.quantity is not None]
    if all(map(_is_called_lot, counted)):  # With nothing above them, they are the positions.
        return set()
    wholes = {_identity(entry): entry for entry in counted if not _is_called_lot(entry)}
    parts: dict[Entry, list[Entry]] = collections.defaultdict(list)
    above = None
    for entry in counted:
        if _is_called_lot(entry):
            is_same = above is not None and _identity(above) == _identity(entry)
            whole = above if is_same or _is_nameless(entry) else wholes.get(_identity(entry))
            if whole is None:
                raise ValueError(
                    f"{file}, line {entry.line}, is a lot, but no row holds its position. Export the"
                    " file again, or remove the lot"
                )
            parts[whole].append(entry)
        elif above is not None and (_is_nameless(entry) or _is_dated_part(entry, above)):
            parts[above].append(entry)
        else:
            above = entry
    found = set()
    for whole, rows in parts.items():
        total = math.fsum(row.quantity or 0 for row in rows)
        if math.isclose(total, whole.quantity or 0, rel_tol=1e-6, abs_tol=1e-3):
            found |= set(rows)
        elif any(map(_is_called_lot, rows)):
            raise ValueError(
                f"{file}, line {whole.line}, has a quantity of {whole.quantity:g}, but its lots from"
                f" line {rows[0].line} add up to {total:g}. Look for a row that is missing or wrong"
            )
    return found


def _identity(entry: Entry) -> tuple[str, ...]:
    terms = entry.texts("account", "strike", "expiry", "kind", "type")
    return tuple(map(key, (*entry.names[:1], *terms)))


def _is_called_lot(entry: Entry) -> bool:
    """By a column for that, or by a date or the word in place of a name."""
    is_said = key(entry.text("level")) in ("lot", "lots", "taxlot", "detail")
    return is_said or (bool(entry.names) and _is_lot_label(entry.names[0]))


def _is_lot_label(name: str) -> bool:
    if re.fullmatch(r"(?i)(?:tax )?lot\W+\d{1,4}", name):
        return True
    parts = None if name.isalpha() else cells.without_date(name)
    return parts is not None and re.fullmatch(r"(?:t?[\d:\W]|[ap]m)*", parts[1]) is not None


def _is_nameless(entry: Entry) -> bool:
    """A spreadsheet may have turned a lot's date into a count of days."""
    return all(_is_lot_label(x) or re.fullmatch(r"[2-5]\d{4}", x) for x in entry.names)


def _is_dated_part(entry: Entry, above: Entry) -> bool:
    """A lot has the date on which it was bought, and the position above it has none."""
    has_date = [any(map(cells.is_date, one.cells("acquired"))) for one in (entry, above)]
    return has_date == [True, False] and _identity(entry) == _identity(above)


def second_tables(tables: list[list[Entry]]) -> set[Entry]:
    """The rows of a table that lists an earlier one's holdings under another header.

    Under the same header they are another account's, and they count.
    """
    found: set[Entry] = set()
    earlier: list[tuple[list[str], dict[str, float]]] = []
    for entries in filter(None, tables):
        header, held = [*map(key, entries[0].section.header.cells)], collections.Counter[str]()
        for entry in entries:
            if entry.quantity:
                held[key(entry.name)] += round(entry.quantity * 1e4)
        if held and any(header != other and held == same for other, same in earlier):
            found |= set(entries)
        earlier.append((header, dict(held)))
    return found
