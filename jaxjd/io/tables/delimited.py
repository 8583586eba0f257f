"""Text tables, in any encoding and with any delimiter."""

import collections
import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.rows import Grid

_DELIMITERS = "\t;|，,"  # Decimal commas can be as regular as the delimiter, so the comma is last.
# With more to choose from, a table whose only foreign letter is £ or é is often misjudged.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "koi8-r"),
    *("gb18030", "cp932", "euc-jp", "cp949"),
)


class Text(NamedTuple):
    utf8: bytes
    guess: str
    """The encoding, if it had to be judged from the letters. Unicode and plain ASCII are certain."""


def as_text(name: str, data: bytes, encoding: str | None) -> Text:
    """Old programs pad a file with NULs, or end it with Ctrl-Z."""
    import chardet

    whole = len(data) + 1  # A table's first foreign letter may be in its last row.
    used = (
        encoding
        or chardet.detect(data, max_bytes=whole, include_encodings=_ENCODINGS)["encoding"]
        or "utf-8"
    )
    try:
        text = (
            data.decode(used, "strict" if encoding else "replace").lstrip("\ufeff").rstrip("\0\x1a")
        )
    except LookupError:
        raise ValueError(f"encoding = {encoding!r} is not one that Python knows") from None
    except UnicodeError:
        raise ValueError(f"{name} is not valid {encoding}. Pass another encoding=") from None
    if "\0" in text:
        raise ValueError(
            f"{name} holds NUL bytes, so it is not a text table, a workbook or Parquet. Save it as"
            " one of those"
        )
    is_certain = encoding or text.isascii() or used.lower().startswith("utf")
    return Text(text.encode(errors="replace"), "" if is_certain else used)


def read(name: str, data: bytes) -> Grid:
    """The cells of UTF-8 text."""
    try:
        if declared := re.match(rb'"?sep=([ -~\t])"?\s*?[\r\n]', data, re.IGNORECASE):
            delimiter, data = declared[1].decode(), data[declared.end() - 1 :]
        else:
            delimiter = _delimiter(data[:50_000])
        _check_extent(name, data, delimiter)
        return Grid(name, grid.as_rows(name, _lines(data, delimiter)), delimiter)
    except csv.Error as error:
        raise ValueError(f"{name} is not a table ({error}). Look for an unclosed quote") from None


def _lines(data: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _delimiter(sample: bytes) -> str:
    widths = {mark: [len(row) for _, row in _lines(sample, mark)] for mark in _DELIMITERS + " "}

    def pattern(mark: str) -> tuple[int, int]:
        """How many rows split into the commonest number of cells, and the first that does."""
        common = collections.Counter(width for width in widths[mark] if width > 1).most_common(1)
        return (common[0][1], widths[mark].index(common[0][0])) if common else (0, 0)

    patterns = {delimiter: pattern(delimiter) for delimiter in _DELIMITERS}
    best = max(count for count, _ in patterns.values())
    if not best:
        return " " if pattern(" ")[0] > 1 else ","
    regular = [mark for mark, (count, _) in patterns.items() if count >= 0.7 * best]
    # A mark inside the cells, as in XYZ|20260601|85C, splits the rows but not the header above them.
    header = min(patterns[mark][1] for mark in regular)
    return next(mark for mark in regular if widths[mark][min(header, len(widths[mark]) - 1)] > 1)


def _check_extent(name: str, data: bytes, delimiter: str) -> None:
    """Counts rows and cells in the bytes, before any becomes an object."""
    end = b"\n" if b"\n" in data else b"\r"
    rows = max(data.count(b"\n"), data.count(b"\r"))
    grid.check_limit(name, rows, grid.MAX_ROWS, "rows")
    if delimiter == " ":  # Runs of spaces are one delimiter.
        return
    mark = delimiter.encode()
    grid.check_limit(name, data.count(mark) + rows, grid.MAX_CELLS, "cells")
    breaks = np.flatnonzero(np.frombuffer(data, np.uint8) == end[0])
    edges = np.concatenate([[0], breaks, [len(data)]])
    longest = np.diff(edges).argmax()
    # Some of the marks may be inside quotes, so the exact count is left to the parser.
    grid.check_extent(name, rows, data.count(mark, edges[longest], edges[longest + 1]) // 2)
