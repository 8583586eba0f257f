"""Tells a chain's options from the futures and shares listed among them."""

import datetime as dt

from jaxjd.io.tables import cells, symbols
from jaxjd.io.tables.rows import Cell
from jaxjd.io.tables.table import Table, key

_OTHER_KINDS = ("fut", "future", "futures", "xx", "perpetual", "stock", "stk")


def names_options(table: Table, index: int) -> bool:
    """Whether any cell of the column names an option. Futures may come first."""
    return any(map(_is_option, dict.fromkeys(table.column(index))))


def _is_option(cell: Cell) -> bool:
    def either_way(text: str) -> dt.datetime | None:
        return cells.date(text, False) or cells.date(text, True)

    return symbols.named(str(cell), either_way) is not None


def drop_others(table: Table, places: dict[str, int]) -> None:
    """Counts and takes out the other instruments. What may be a misspelt option stays, to be refused."""

    def is_other(row: list[Cell]) -> bool:
        kind, symbol, strike = (
            row[places[m]] if m in places else "" for m in ("kind", "symbol", "strike")
        )
        if kind and key(kind) in _OTHER_KINDS:
            return True
        if cells.is_missing(symbol) or not cells.is_missing(strike):
            return False
        return not (symbols.suggests_option(str(symbol)) or _is_option(symbol))

    kept = [row for row in table.body if not is_other(row.cells)]
    if not kept:
        raise ValueError(f"{table.name} has no options, only other instruments")
    table.body, table.not_options = kept, len(table.body) - len(kept)
