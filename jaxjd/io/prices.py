"""`read_prices`: a price series from a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.quotes import Tally
from jaxjd.io.tables import cells as text
from jaxjd.io.tables import sources
from jaxjd.io.tables.rows import Grid
from jaxjd.io.tables.sources import Source
from jaxjd.io.tables.table import Table, find, key, named_headers
from jaxjd.market import history

if TYPE_CHECKING:
    import pandas as pd

# The headers for each meaning, best first.
_HEADERS = {
    "date": "datetime date tradedate observationdate timestamp day time index 日期 交易日期",
    "price": "adjclose adjustedclose closeadj close closelast closeprice closingprice"
    " last pxlast settle price value 收盘价 收盘",
    "time": "time",
    "symbol": "symbol ticker",
}  # fmt: skip


def read_prices(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
) -> "pd.Series":
    """Prices by date or time, oldest first, from the adjusted close where there is one.

    Missing, non-positive and repeated rows are left out, warned of, and counted in
    `attrs["dropped"]`. Of rows with one date, the last stays.

    Args:
        source, columns, dayfirst, decimal, encoding, sheet, cells: As for `read_quotes`.

    Returns:
        A pandas Series.

    Example:
        >>> import io
        >>> jd.read_prices(io.StringIO("date,close\\n2026-01-06,101\\n2026-01-05,100")).tolist()
        [100.0, 101.0]
    """
    import pandas as pd

    source = source.to_frame("price") if isinstance(source, pd.Series) else source
    grid = sources.load(source, encoding=encoding, sheet=sheet, cells=cells)
    table, found = find_columns(grid, columns, decimal, dayfirst)
    if (
        "symbol" in found
        and len(names := sorted(set(table.texts(found["symbol"]).tolist()) - {""})) > 1
    ):
        raise ValueError(f"{table.name} has several symbols: {', '.join(names[:5])}. Keep one")
    prices = by_date(table, found["price"], moments_of(table, found))
    if len(prices) > 3 and (doubt := history.split(table.name, prices)):
        warn(f"{doubt} If so, name an adjusted column, as in columns={{'price': 'Adj Close'}}")
    return prices


def moments_of(table: Table, found: dict[str, int]) -> "pd.DatetimeIndex":
    """Each row's date, with its time if a column gives one."""
    import pandas as pd

    if found.get("time", found["date"]) != found["date"]:
        for row in table.body:
            day = row.cells[found["date"]]
            day = f"{day:.0f}" if isinstance(day, float) else day.removesuffix("T00:00:00")
            row.cells[found["date"]] = f"{day} {row.cells[found['time']]}".strip()
    moments = table.dates(found["date"])
    if len({moment.time() for moment in moments if moment}) > 1:
        moments = [moment and text.in_utc(moment) for moment in moments]
    return pd.DatetimeIndex(
        [moment and moment.replace(tzinfo=None) for moment in moments], name="date"
    )


def by_date(table: Table, column: int, index: "pd.DatetimeIndex") -> "pd.Series":
    """A column's usable prices, oldest first."""
    import pandas as pd

    prices = pd.Series(table.numbers(column), index, name=str(table.header[column]))
    dropped = Tally()
    for reason, is_bad in (
        ("missing", lambda series: series.isna() | series.index.isna()),
        ("not positive", lambda series: series <= 0),
        ("repeated", lambda series: series.index.duplicated(keep="last")),
    ):
        bad = np.asarray(is_bad(prices))
        prices, dropped = prices[~bad], dropped.plus({reason: int(bad.sum())})
    if prices.empty:
        raise ValueError(f"{table.name} has no usable prices. Dropped: {dropped}")
    if dropped:
        warn(f"Rows left out of {table.name}: {dropped}. A return across a gap spans it whole.")
    prices = prices.sort_index()
    prices.attrs["dropped"] = dict(dropped)
    return prices


def find_columns(
    cells_read: Grid,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> tuple[Table, dict[str, int]]:
    named = named_headers(columns, _HEADERS)
    for index, row in enumerate(cells_read.rows[:50]):
        places = dict[str, list[int]]()
        for meaning, usual in _HEADERS.items():
            wanted = [named[meaning]] if meaning in named else usual.split()
            places[meaning] = next(filter(None, (find(header, row.cells) for header in wanted)), [])
        found = {meaning: indices[0] for meaning, indices in places.items() if indices}
        if not set(named) <= set(found):
            continue
        below = [later.cells[0] for later in cells_read.rows[index + 1 : index + 4]]
        if "date" not in found and found.get("price") and any(map(text.is_date, below)):
            found["date"] = 0
        if (
            "price" not in found
            and len(row.cells) == 2
            and "date" in found
            and not text.is_date(row.cells[1])
        ):
            found["price"] = 1 - found["date"]
        if {"date", "price"} <= set(found):
            if len(places["price"]) > 1:
                raise ValueError(
                    f"{cells_read.name} has several {row.cells[found['price']]!r} columns. Keep one"
                )
            table = Table.under(
                cells_read, index, decimal, dayfirst, [found["date"], found["price"]]
            )
            table.body = [row for row in table.body if key(row.cells[0]) not in ("ticker", "date")]
            return table, found
    raise ValueError(
        f"{cells_read.name} has no header with a date and a price. Name its columns, as in"
        " columns={'date': 'Day', 'price': 'Close'}"
    )
