"""Tables whose columns have names and types: DataFrames, Parquet and JSON."""

import collections
import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxjd.io.tables import rows as grid
from jaxjd.io.tables.rows import Grid

Path = tuple[str, ...]
# An outer object's other fields, such as a bid or a type, are the underlying's and not its records'.
_SHARED_TERM = re.compile(r"expir|matur|strike|underlying|spot|forward", re.IGNORECASE)
_MOST_TITLES = 30  # A header is looked for only near the top.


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
        fields = shape.schema.to_arrow_schema()
        flat = [field.name for field in fields if not pyarrow.types.is_nested(field.type)]
        # Text stays in its dictionary, where a long value that repeats is held once.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=flat)
        frame = file.read(flat, use_threads=False, use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"{name} is damaged Parquet ({error}). Fetch it again") from None
    return from_frame(name, frame)


def is_json(data: bytes) -> bool:
    return re.match(rb'\s*(\{\s*["}]|\[\s*[\[\]{])', data) is not None


def parse_json(name: str, data: bytes, lines: bool = False) -> Any:
    """The data of UTF-8 JSON, once its size and depth are known to be within the limits."""
    grid.check_limit(name, data.count(b"[") + data.count(b"{"), grid.MAX_ROWS, "lists and objects")
    grid.check_limit(name, data.count(b","), grid.MAX_CELLS // 2, "values")
    try:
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
    """A list of records, wherever it lies; an object of columns; or a list of rows.

    What the outermost object says beside its table becomes titles.
    """
    whole = parse_json(name, data, lines=True)
    tables = list(_tables(whole, None))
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
    records = [dict(_flat(record)) for table in alike for record in table]
    paths = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    grid.check_extent(name, len(records), len(paths))
    titles = [(0, [f"{field}: {x}"]) for field, x in _scalars(whole).items()][:_MOST_TITLES]
    body = ([record.get(path) for path in paths] for record in records)
    lines: Iterator[tuple[int, list[Any]]] = enumerate(itertools.chain([_headers(paths)], body))
    return Grid(name, grid.as_rows(name, itertools.chain(titles, lines)))


def _tables(item: Any, shared: dict[str, Any] | None) -> Iterator[list[Any]]:
    """Records also get the fields `shared` by the objects around them. That is None for the outermost."""
    if isinstance(item, dict):
        columns = [list(x.values()) if isinstance(x, dict) else x for x in item.values()]
        if isinstance(item.get("columns"), list) and _all_are(list, item.get("data")):
            yield [item["columns"], *item["data"]]
        elif len(columns) > 1 and all(map(_is_column, columns)) and len({*map(len, columns)}) == 1:
            yield [list(item), *map(list, zip(*columns, strict=True))]
        else:
            terms = {field: x for field, x in _scalars(item).items() if _SHARED_TERM.search(field)}
            shared = {} if shared is None else shared | terms
            for field, value in item.items():
                side = {"type": field} if field.lower() in ("calls", "puts") else {}
                yield from _tables(value, shared | side)
    elif _all_are(list, item):
        yield item
    elif _all_are(dict, item):
        if any(_all_are(dict, value) for value in item[0].values()):
            for record in item:
                yield from _tables(record, shared or {})
        else:
            yield [shared | record for record in item] if shared else item


def _scalars(item: Any) -> dict[str, Any]:
    fields = item.items() if isinstance(item, dict) else ()
    return {field: x for field, x in fields if not isinstance(x, dict | list)}


def _all_are(kind: type, items: Any) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(x, kind) for x in items)


def _is_column(items: Any) -> bool:
    return isinstance(items, list) and not any(isinstance(x, list | dict) for x in items)


def _flat(record: dict[str, Any], outer: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The record's values, and those of the objects inside it, each with the names that lead to it."""
    for field, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, (*outer, field))
        elif not isinstance(value, list):
            yield (*outer, field), value


def _headers(paths: list[Path]) -> list[str]:
    """A field's own name, or its object's too where the name alone would mislead."""
    paths = [("underlying", p[-1]) if "underlying" in "".join(p[:-1]).lower() else p for p in paths]
    counts = collections.Counter(path[-1] for path in paths if path[:-1] != ("underlying",))
    return [
        " ".join(path) if path[0] == "underlying" or counts[path[-1]] > 1 else path[-1]
        for path in paths
    ]
