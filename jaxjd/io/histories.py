"""The price histories of several underlyings, from a folder or from one table."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from jaxjd.io import prices
from jaxjd.io.tables import sources
from jaxjd.io.tables.listed import common_name
from jaxjd.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd


def read_histories(path: Path, names: Collection[str]) -> dict[str, "pd.Series"]:
    """Those of the `names` that are there.

    A folder has a file named for each. A table has a column named for each, or a column of symbols,
    or else it is named for the one that it holds.
    """
    wanted = {_plain(name): name for name in names}
    if path.is_dir():
        files = [file for file in sorted(path.iterdir()) if _plain(file.stem) in wanted]
        stems = [_plain(file.stem) for file in files]
        if twice := [file.name for file in files if stems.count(_plain(file.stem)) > 1]:
            raise ValueError(
                f"{path} has {' and '.join(twice[:2])}. Keep one file for each underlying"
            )
        return {
            wanted[stem]: prices.read_prices(file) for stem, file in zip(stems, files, strict=True)
        }
    grid = sources.load(path, takes_encoding=False)
    for row in grid.rows[:50]:
        named = {n: wanted[_plain(x)] for n, x in enumerate(row.cells) if _plain(x) in wanted}
        if named and not any(isinstance(x, float) or x[:1].isdigit() for x in row.cells):
            first = {"price": str(row.cells[min(named)])}
            table, found = prices.find_columns(grid, first, None, None)
            index = prices.moments_of(table, found)
            return {x: prices.by_date(_called(table, x), n, index) for n, x in named.items()}
    table, found = prices.find_columns(grid, None, None, None)
    held = table.texts(found["symbol"]) if "symbol" in found else [path.stem] * len(table.body)
    parts: dict[str, Table] = {}
    for symbol, row in zip(held, table.body, strict=True):
        if name := wanted.get(_plain(symbol)):
            if name not in parts:
                parts[name] = dataclasses.replace(_called(table, name), body=[])
            parts[name].body.append(row)
    return {
        name: prices.by_date(part, found["price"], prices.moments_of(part, found))
        for name, part in parts.items()
    }


def _plain(name: object) -> str:
    """A file's name cannot hold the slash of a future's."""
    return common_name(str(name).upper().lstrip("/"))


def _called(table: Table, name: str) -> Table:
    return dataclasses.replace(table, name=f"{table.name} ({name})")
