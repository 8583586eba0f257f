"""Turns a file or a DataFrame into rows of cells, whatever its container, encoding or delimiter."""

import codecs
import collections
import csv
import datetime
import gzip
import io
import numbers
import os
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

MAX_BYTES = 50_000_000  # Before and after decompression. A full SPX chain is under 2 MB.
MAX_CELLS = 10_000_000

Cell = str | float
"""Text, or a number that was stored as one and so has no locale."""


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Grid(NamedTuple):
    """The rows that are not empty, without their trailing empty cells."""

    name: str
    rows: list[Row]
    delimiter: str = ""
    assumed_code_page: bool = False


def load(source: Any, *, encoding: str | None = None, sheet: str | None = None) -> Grid:
    """Reads CSV, TSV, their gzips, xlsx, an open file or a DataFrame."""
    if hasattr(source, "itertuples"):
        return Grid("the DataFrame", _rows("the DataFrame", _frame_cells(source)))
    if isinstance(source, str | os.PathLike):
        name = Path(source).name
        with open(source, "rb") as file:
            data = _limited(name, file)
    elif hasattr(source, "read"):
        name = Path(str(getattr(source, "name", "the input"))).name
        data = _limited(name, source)
    else:
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _limited(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{name} is a damaged gzip file ({error}). Fetch it again") from None
    if data.startswith(b"PK\x03\x04"):
        return Grid(name, _workbook_rows(name, data, sheet))
    text, assumed = _decode(name, data, encoding)
    return _delimited(name, text)._replace(assumed_code_page=assumed)


def _limited(name: str, file: Any) -> bytes:
    data = file.read(MAX_BYTES + 1)
    _check_size(name, len(data))
    return data.encode() if isinstance(data, str) else data


def _check_size(name: str, size: int, limit: int | None = None, unit: str = "bytes") -> None:
    if size > (limit := limit or MAX_BYTES):
        raise ValueError(f"{name} is too large: the limit is {limit:,} {unit}. Split it by date")


def _decode(name: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    assumed = False
    if encoding is None:
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif data[:200].count(0) > len(data[:200]) / 3:
            encoding = (
                "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
            )
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding = {encoding!r} is not one that Python knows") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{name} is not valid {encoding}. Pass another encoding=") from None
        # Digits and the known headers are the same in every Windows code page.
        text, assumed = data.decode("cp1252", "replace"), True
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{name} is not a text table or an xlsx workbook. Save it as one of those")
    return text.lstrip("\ufeff").rstrip("\0\x1a"), assumed


def _delimited(name: str, text: str) -> Grid:
    def reader(text: str, delimiter: str) -> Any:
        return csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )

    def regularity(delimiter: str) -> int:
        """How many of the first rows split into the same number of cells."""
        widths = collections.Counter(len(row) for row in reader(text[:50_000], delimiter))
        return max((count for width, count in widths.items() if width > 1), default=0)

    try:
        if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text, re.IGNORECASE):
            delimiter, text = declared[1], text[declared.end() - 1 :]
        else:
            scores = {delimiter: regularity(delimiter) for delimiter in "\t;|,"}
            best = max(scores.values()) or regularity(" ") + 1
            # Decimal commas can be as regular as the delimiter, so the comma comes last.
            fallback = " " if best > 2 else ","
            delimiter = next((d for d, score in scores.items() if score >= 0.7 * best), fallback)
        lines = reader(text, delimiter)
        return Grid(name, _rows(name, ((lines.line_num, row) for row in lines)), delimiter)
    except csv.Error as error:
        raise ValueError(f"{name} is not a table ({error}). Look for an unclosed quote") from None


def _rows(name: str, lines: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    rows, count = [], 0
    for line, values in lines:
        cells = [value.strip() if type(value) is str else _cell(value) for value in values]
        count += len(cells) + 5  # A row costs about as much as five cells.
        _check_size(name, count, MAX_CELLS, "cells")
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    if not rows:
        raise ValueError(f"{name} is empty")
    return rows


def _cell(value: Any) -> Cell:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if value != value else float(value)
    if isinstance(value, datetime.date):
        return "" if value != value else value.isoformat()
    return "" if value is None else str(value).strip()


def _frame_cells(frame: Any) -> Iterable[tuple[int, Iterable[Any]]]:
    labelled = any(frame.index.names) or frame.index.dtype.kind != "i"
    if labelled and not set(frame.index.names) & set(frame.columns):
        unnamed = "date" if frame.index.dtype.kind == "M" else "index"
        frame = frame.reset_index(names=[name or unnamed for name in frame.index.names])
    yield (
        0,
        [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns],
    )
    yield from enumerate(frame.itertuples(index=False, name=None), 1)


def _workbook_rows(name: str, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    def filled(page: Any) -> bool:
        page.reset_dimensions()  # A file may claim any size.
        return any(
            any(cell is not None for cell in row)
            for row in page.iter_rows(max_row=200, values_only=True)
        )

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(name, sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = [page for page in book.worksheets if filled(page)]
        chosen = [page for page in pages if sheet in (None, page.title)]
        if len(chosen) != 1:
            titles = ", ".join(repr(page.title) for page in pages) or "none"
            raise ValueError(f"{name} has these sheets with data: {titles}. Choose one with sheet=")
        return _rows(name, enumerate(chosen[0].iter_rows(values_only=True), 1))
    except Exception as error:  # A damaged workbook fails in openpyxl, zipfile or the XML parser.
        if str(error).startswith(name):
            raise
        raise ValueError(
            f"{name} is not a readable xlsx workbook ({error}). Save it as CSV"
        ) from None
