"""Tables in which every row and column counts, so that none is dropped without a word."""

import re
from collections.abc import Collection

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.io.tables import cells
from jaxjd.io.tables.rows import Cell, Grid, Row
from jaxjd.io.tables.table import Table, key

LABELS = (
    "name",
    "scenario",
    "id",
    "label",
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "description",
    "account",
    "desk",
)


def path_key(header: Cell) -> str:
    """Like `key`, but the index in a name such as p_up.0 stays."""
    return key(re.sub(r"\.(?=\d)|\[(?=\d)|(?<=\d)\]", "_", str(header)))


def table(
    grid: Grid,
    known: Collection[str],
    wanted: str,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    required: Collection[str] | None = None,
) -> tuple[Table, dict[str, int]]:
    """The table under the row that holds the most known headers, and its columns by header.

    Whatever its label, a row is data if it fills all the known columns, or else the `required` ones
    and any other.
    """
    counts = [sum(path_key(cell) in known for cell in row.cells) for row in grid.rows[:50]]
    if not max(counts):
        raise ValueError(f"{grid.name} has no header. It needs {wanted}")
    index = counts.index(max(counts))
    keys = [path_key(cell) for cell in grid.rows[index].cells]
    if repeated := {header for header in keys if header and keys.count(header) > 1}:
        raise ValueError(f"{grid.name} has the column {min(repeated)!r} twice. Keep one")
    needed = [n for n, header in enumerate(keys) if header in known and header not in LABELS]
    always = [n for n in needed if required is None or keys[n] in required]
    found = Table.under(grid, index, decimal, dayfirst, always, sorted({*needed} - {*always}))
    if _is_sum(found, always):
        found.skipped.append(found.body.pop())
    above = [
        row for row in found.titles if sum(cell != "" for cell in row.cells) >= max(len(needed), 2)
    ]
    if left_out := sorted(above + found.skipped):
        lines = "; ".join(
            f"line {row.line}, {' '.join(map(str, row.cells)).strip()[:40]!r}"
            for row in left_out[:5]
        )
        warn(f"{len(left_out)} rows of {grid.name} are taken for remarks and left out: {lines}.")
    nameless = [n for n, header in enumerate(keys) if n and not header and found.sample(n)]
    if nameless or any(len(row.cells) > len(keys) for row in found.body):
        warn(f"{grid.name} has cells under no header, which are not used.")
    return found, {header: n for n, header in enumerate(keys) if header}


def is_total(row: Row) -> bool:
    return key(row.cells[0]) in ("total", "totals", "sum", "grandtotal")


def _is_sum(table: Table, needed: list[int]) -> bool:
    """Whether the last row is called a total, and holds the sums of the rows above it."""
    if len(table.body) < 3 or not is_total(table.body[-1]):
        return False
    values = np.array(
        [[cells.number(r.cells[n], table.decimal) for n in needed] for r in table.body], float
    )
    return bool(np.allclose(values[:-1].sum(0), values[-1], rtol=1e-4))


def filled(table: Table, values: np.ndarray, index: int) -> np.ndarray:
    if (missing := np.isnan(values)).any():
        line = table.body[int(missing.argmax())].line
        raise ValueError(f"{table.name}, line {line}, has no {table.header[index]}. Fill it in")
    return values


def numbers(table: Table, index: int) -> np.ndarray:
    """A column in which no cell may be missing."""
    table.refuse_errors(index)
    return filled(table, table.numbers(index), index)
