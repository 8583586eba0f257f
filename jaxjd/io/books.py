"""The two tables that `jaxjd scenarios` reads: a book of options, and shocks."""

from typing import Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration import coordinates as chart
from jaxjd.contracts.vanilla import European
from jaxjd.io.chains import layouts
from jaxjd.io.tables import sources as grid
from jaxjd.io.tables.table import Table, key
from jaxjd.market.curve import Market
from jaxjd.models.base import Model

_BOOK = ("strike", "maturity", "kind", "quantity")
_LABELS = ("name", "scenario")


def _table(cells: grid.Grid, known: set[str], wanted: str) -> tuple[Table, dict[str, int]]:
    """The table under the first row that holds a known header, and its columns by header."""
    for index, row in enumerate(cells.rows[:50]):
        keys = [key(cell) for cell in row.cells]
        if known & set(keys):
            if repeated := {header for header in keys if header and keys.count(header) > 1}:
                raise ValueError(f"{cells.name} has the column {min(repeated)!r} twice. Keep one")
            label = next((n for n, header in enumerate(keys) if header in _LABELS), None)
            return Table.under(cells, index, None, None, label), {
                k: n for n, k in enumerate(keys) if k
            }
    raise ValueError(f"{cells.name} has no header. It needs {wanted}")


def _filled(table: Table, values: Any, column: int) -> np.ndarray:
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{table.name}, line {table.body[int(missing.argmax())].line}, has no {table.header[column]}"
        )
    return values


def read_book(source: Any) -> tuple[European, np.ndarray]:
    """European options and their quantities, from the columns strike, maturity, kind and quantity."""
    wanted = f"the columns {', '.join(_BOOK)}"
    table, columns = _table(grid.load(source), set(_BOOK), wanted)
    if missing := [name for name in _BOOK if name not in columns]:
        raise ValueError(f"{table.name} has no {missing[0]} column. It needs {wanted}")
    strike, maturity, kind, quantity = (
        _filled(
            table,
            layouts.kinds(table, columns[n]) if n == "kind" else table.numbers(columns[n]),
            columns[n],
        )
        for n in _BOOK
    )
    return European(strike, maturity, kind), quantity


def read_shocks(source: Any, model: Model, market: Market) -> tuple[list[str], Model, Market]:
    """Names, and the shocked models and markets with the unshocked one first.

    `spot` is a relative change. Every other column is added to the field that it names.
    """
    base = chart.by_name(model)
    fields = {key(name): name for name in (*base, "spot", "rate", "dividend")}
    wanted = f"a name column and any of {', '.join(fields.values())}"
    cells = grid.load(source)
    table, columns = _table(cells, {*fields, *_LABELS}, wanted)
    if unknown := [
        table.header[n] for header, n in columns.items() if header not in (*fields, *_LABELS)
    ]:
        raise ValueError(f"{table.name} has the column {unknown[0]!r}, but it takes {wanted}")
    label = next((columns[header] for header in _LABELS if header in columns), None)
    names = [str(n + 1 if label is None else row.cells[label]) for n, row in enumerate(table.body)]
    if cells.assumed_code_page and not "".join(names).isascii():
        warn(f"{cells.name} is not UTF-8, so its names are read as Windows-1252. Save it as UTF-8")
    shocks = {name: np.zeros(len(names) + 1) for name in fields.values()}
    for header in set(columns) & set(fields):
        shocks[fields[header]][1:] = _filled(table, table.numbers(columns[header]), columns[header])
    if (shocks["spot"] > 5).any():
        raise ValueError(
            f"{table.name} has a spot shock of {shocks['spot'].max():g}, but it is a"
            " relative change: 0.05 or 5% is a rise of 5%"
        )
    models = chart.unflatten(
        model, np.column_stack([value + shocks[name] for name, value in base.items()])
    )
    # An added axis marks these as the scenarios', whatever the length of the book.
    rates = (
        shocks[name] if market.is_curve(name) else shocks[name][:, None]
        for name in ("rate", "dividend")
    )
    return (
        names,
        models,
        market.shifted(*rates).unchecked_replace(spot=market.spot * (1 + shocks["spot"])),
    )
