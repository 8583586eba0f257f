"""Text tables, in any encoding and with any delimiter."""

import codecs
import collections
import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.rows import Grid

_DELIMITERS = "\t;|，,"  # Decimal commas can be as regular as the delimiter, so the comma is last.


def as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text, and whether its code page had to be assumed."""
    encoding, assumed = encoding or _marked_encoding(data), False
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding = {encoding!r} is not one that Python knows") from None
        except UnicodeError:
            if encoding:
                raise ValueError(
                    f"{name} is not valid {encoding}. Pass another encoding="
                ) from None
            # Digits and the English headers are the same in every Windows code page.
            text, assumed = data.decode("cp1252", "replace"), True
        data = text.lstrip("\ufeff").encode(errors="replace")
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        raise ValueError(
            f"{name} is not a text table, a workbook or Parquet. Save it as one of those"
        )
    return data, assumed


def _marked_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:200].count(0) > len(data[:200]) / 3:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return None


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
