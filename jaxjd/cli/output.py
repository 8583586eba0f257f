"""Tables on the terminal and in files. Text from a user's file stays text in both."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxjd._core.atomic import write_atomically
from jaxjd._core.progress import progress_bar
from jaxjd.io.fits import to_json

Columns = Mapping[str, Sequence[Any] | np.ndarray | Array]
MOST_PARAMETERS = 64
"""The terminal shows no more. Files and JSON have them all."""


def printable(text: str) -> str:
    """One line, with no control character for a terminal to obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def show(
    title: str,
    columns: Columns,
    formats: Mapping[str, str] | None = None,
    to_the_right: Collection[str] = (),
) -> None:
    """Prints a table. Columns of numbers take `formats`, or six digits, and are set to the right."""
    formats, shown = formats or {}, []
    for name, values in columns.items():
        is_text = isinstance(values[0], str)
        cells = [
            name,
            *(printable(x) if is_text else format(x, formats.get(name, ".6g")) for x in values),
        ]
        width = max(map(len, cells))
        cells.insert(1, "-" * width)
        is_left = is_text and name not in to_the_right
        shown.append([cell.ljust(width) if is_left else cell.rjust(width) for cell in cells])
    print(
        printable(title),
        *("  ".join(row).rstrip() for row in zip(*shown, strict=True)),
        "",
        sep="\n",
    )


def write_table(
    path: Path, columns: Columns, record: Any, more_sheets: Mapping[str, Columns] | None = None
) -> None:
    """Writes the columns as CSV or a workbook, or the record as JSON, as the name's ending says."""
    if path.suffix.lower() == ".json":
        write_atomically(path, to_json(record).encode())
    elif path.suffix.lower() == ".xlsx":
        write_atomically(path, _workbook({"table": columns, **(more_sheets or {})}))
    else:
        write_atomically(path, _csv(columns))


def _workbook(sheets: Mapping[str, Columns]) -> bytes:
    import openpyxl

    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.worksheets[0])
    for title, columns in sheets.items():
        sheet = book.create_sheet(title)
        for column, (name, values) in enumerate(columns.items(), 1):
            for row, value in enumerate([name, *np.asarray(values, object).tolist()], 1):
                if isinstance(value, str):  # Text that starts with = would be stored as a formula.
                    sheet.cell(row, column, printable(value)).data_type = "s"
                elif value is not None and np.isfinite(value):
                    sheet.cell(row, column, np.asarray(value).item())
    book.save(data)
    return data.getvalue()


def _csv(columns: Columns) -> bytes:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    csv.writer(text).writerows(
        [list(columns), *(map(cell, row) for row in zip(*columns.values(), strict=True))]
    )
    return text.getvalue().encode()


def write_figure(path: Path, figure: Any) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:] or "png", dpi=120)
    write_atomically(path, picture.getvalue())


def working(label: str) -> AbstractContextManager[object]:
    """Shows on a terminal's standard error that work goes on."""
    return progress_bar(f"{label} (a first run compiles for some seconds)", None, shown=None)
