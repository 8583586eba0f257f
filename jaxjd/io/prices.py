"""`read_prices`: a price series from a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.quotes import Tally
from jaxjd.io.tables import cells
from jaxjd.io.tables import sources as grid
from jaxjd.io.tables.table import Table, key, renamed

if TYPE_CHECKING:
    import pandas as pd

# The headers for each meaning, best first.
_HEADERS = {
    "date": "datetime date tradedate observationdate timestamp day time index",
    "price": "adjclose adjustedclose closeadj close closelast closeprice closingprice"
    " last pxlast settle price value",
    "time": "time",
    "symbol": "symbol ticker",
}  # fmt: skip


def read_prices(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.Series":
    """Prices by date or time, oldest first, from the adjusted close where there is one.

    Missing, non-positive and repeated rows are left out, warned of, and counted in
    `attrs["dropped"]`. Of rows with one date, the last stays. The arguments are `read_quotes`'s.
    """
    import pandas as pd

    source = source.to_frame("price") if isinstance(source, pd.Series) else source
    table, found = _find_columns(
        grid.load(source, encoding=encoding, sheet=sheet), columns, decimal, dayfirst
    )
    if (
        "symbol" in found
        and len(names := sorted(set(table.texts(found["symbol"]).tolist()) - {""})) > 1
    ):
        raise ValueError(f"{table.name} has several symbols: {', '.join(names[:5])}. Keep one")
    if found.get("time", found["date"]) != found["date"]:
        for row in table.body:
            day = row.cells[found["date"]]
            day = f"{day:.0f}" if isinstance(day, float) else day.removesuffix("T00:00:00")
            row.cells[found["date"]] = f"{day} {row.cells[found['time']]}".strip()
    moments = table.dates(found["date"])
    if len({moment.time() for moment in moments if moment}) > 1:
        moments = [moment and cells.in_utc(moment) for moment in moments]
    index = pd.DatetimeIndex(
        [moment and moment.replace(tzinfo=None) for moment in moments], name="date"
    )
    prices = pd.Series(table.numbers(found["price"]), index, name=str(table.header[found["price"]]))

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


def _find_columns(
    cells_read: grid.Grid,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> tuple[Table, dict[str, int]]:
    named = renamed(columns, _HEADERS)
    for index, row in enumerate(cells_read.rows[:50]):
        keys, found = [key(cell) for cell in row.cells], dict[str, int]()
        for meaning, usual in _HEADERS.items():
            wanted = [header for header in named if named[header] == meaning] or usual.split()
            if present := [header for header in wanted if header in keys]:
                found[meaning] = keys.index(present[0])
        below = [later.cells[0] for later in cells_read.rows[index + 1 : index + 4]]
        if "date" not in found and found.get("price") and any(map(cells.is_date, below)):
            found["date"] = 0
        if (
            "price" not in found
            and "price" not in named.values()
            and len(keys) == 2
            and "date" in found
            and not cells.is_date(row.cells[1])
        ):
            found["price"] = 1 - found["date"]
        if {"date", "price"} <= set(found):
            if keys.count(keys[found["price"]]) > 1:
                raise ValueError(
                    f"{cells_read.name} has several {row.cells[found['price']]!r} columns. Keep one"
                )
            table = Table.under(cells_read, index, decimal, dayfirst)
            table.body = [row for row in table.body if key(row.cells[0]) not in ("ticker", "date")]
            return table, found
    raise ValueError(
        f"{cells_read.name} has no header with a date and a price. Name its columns, as in"
        " columns={'date': 'Day', 'price': 'Level'}"
    )
