"""Tables whose columns have names and types: DataFrames, Parquet and JSON."""

import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.rows import Grid


def from_frame(name: str, frame: Any) -> Grid:
    labelled = any(frame.index.names) or frame.index.dtype.kind != "i"
    if labelled and not set(frame.index.names) & set(frame.columns):
        unnamed = "date" if frame.index.dtype.kind == "M" else "index"
        frame = frame.reset_index(names=[label or unnamed for label in frame.index.names])
    grid.check_extent(name, *frame.shape)
    header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    body = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return Grid(name, grid.as_rows(name, enumerate(itertools.chain([header], body))))


def from_parquet(name: str, data: bytes) -> Grid:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            f'{name} is Parquet, which needs pyarrow. In a clone of jaxjd, run pip install ".[parquet]"'
        ) from None
    try:
        shape = pyarrow.parquet.read_metadata(io.BytesIO(data))
        groups = [shape.row_group(n) for n in range(shape.num_row_groups)]
        grid.check_extent(name, shape.num_rows, shape.num_columns)
        grid.check_limit(name, sum(g.total_byte_size for g in groups), grid.MAX_BYTES, "bytes")
        values = sum(g.column(n).num_values for g in groups for n in range(g.num_columns))
        grid.check_limit(name, values, grid.MAX_CELLS, "cells")
        # Text stays in its dictionary, where a long value that repeats is held once.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=shape.schema.names)
        frame = file.read(use_threads=False).to_pandas()
    except (pyarrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"{name} is damaged Parquet ({error}). Fetch it again") from None
    return from_frame(name, frame)


def is_json(data: bytes) -> bool:
    return re.match(rb'\s*(\{\s*["}]|\[\s*[\[\]{])', data) is not None


def parse_json(name: str, data: bytes, lines: bool = False) -> Any:
    """JSON's data, once its size and depth are known to be within the limits."""
    grid.check_limit(name, data.count(b"[") + data.count(b"{"), grid.MAX_ROWS, "lists and objects")
    grid.check_limit(name, data.count(b","), grid.MAX_CELLS // 2, "values")
    try:
        data = data.decode(json.detect_encoding(data)).encode()
        if (depth := _depth(data)) > grid.MAX_NESTING:
            raise ValueError(f"it nests {depth:,} deep, and the limit is {grid.MAX_NESTING}")
        if lines and re.search(rb"\}[ \t]*[\r\n]+\s*\{", data):
            data = b"[" + b",".join(line for line in data.splitlines() if line.strip()) + b"]"
        return json.loads(data, parse_int=lambda text: int(text) if len(text) < 30 else float(text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not JSON that can be read ({error})") from None


def _depth(data: bytes) -> int:
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = marks.translate(None, bytes(set(range(256)) - set(b'[]{}"')))
    codes = np.frombuffer(marks.replace(b'""', b""), np.uint8)
    quoted = np.logical_xor.accumulate(codes == ord('"'))
    brackets = codes[~quoted & (codes != ord('"'))][: 2 * grid.MAX_ROWS]
    return int(np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0))


def from_json(name: str, data: bytes) -> Grid:
    """A list of records, wherever it lies; an object of columns; or a list of rows."""
    tables = list(_tables(parse_json(name, data, lines=True)))
    largest = max(tables, key=len, default=None)
    if largest is None:
        raise ValueError(f"{name} holds no list of records. Save the table as CSV")
    if isinstance(largest[0], list):
        return Grid(name, grid.as_rows(name, enumerate(largest, 1)))
    # Lists of one kind of record, such as calls and puts, are parts of one table.
    fields = largest[0].keys()
    alike = (
        t for t in tables if isinstance(t[0], dict) and 2 * len(fields & t[0].keys()) > len(fields)
    )
    records = [_flat(record) for table in alike for record in table]
    header = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    grid.check_extent(name, len(records), len(header))
    body = ([record.get(field) for field in header] for record in records)
    return Grid(name, grid.as_rows(name, enumerate(itertools.chain([header], body))))


def _tables(item: Any) -> Iterator[list[Any]]:
    if isinstance(item, dict):
        columns = [list(x.values()) if isinstance(x, dict) else x for x in item.values()]
        if isinstance(item.get("columns"), list) and _all_are(list, item.get("data")):
            yield [item["columns"], *item["data"]]
        elif len(columns) > 1 and all(map(_is_column, columns)) and len({*map(len, columns)}) == 1:
            yield [list(item), *map(list, zip(*columns, strict=True))]
        else:
            for value in item.values():
                yield from _tables(value)
    elif _all_are(list, item):
        yield item
    elif _all_are(dict, item):
        if any(_all_are(dict, value) for value in item[0].values()):
            for record in item:
                yield from _tables(record)
        else:
            yield item


def _all_are(kind: type, items: Any) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(x, kind) for x in items)


def _is_column(items: Any) -> bool:
    return isinstance(items, list) and not any(isinstance(x, list | dict) for x in items)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """The record with the fields of those inside it, where their names are free."""
    inner = [_flat(value) for value in record.values() if isinstance(value, dict)]
    own = {field: x for field, x in record.items() if not isinstance(x, dict | list)}
    return {field: x for part in (*inner, own) for field, x in part.items()} if inner else own
