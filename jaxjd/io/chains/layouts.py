"""Finds the table in a grid and the column for each meaning, and lists its options one to a row."""

import re
from collections.abc import Iterator

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.chain import Options
from jaxjd.io.chains import by_delta, columns, instruments, matrix, titles
from jaxjd.io.chains.headers import LAST_RESORT, QUOTED, SIDES, Description, Meaning, usual_meaning
from jaxjd.io.tables import cells, symbols, units
from jaxjd.io.tables.rows import Cell, Grid, as_rows
from jaxjd.io.tables.table import Table, find, key

_KEYS = ("strike", "moneyness", "kind", "expiry", "maturity", "days")
_QUOTES = (("bid", "ask"), ("price",), ("implied_vol",), ("bid_vol", "ask_vol"))
Assigned = dict[str, list[tuple[int, float]]]
"""The columns for each meaning, with their sides."""


def read_options(
    grid: Grid, given: Description, decimal: str | None, dayfirst: bool | None, spot: float | None
) -> tuple[Options, Table]:
    """Reads any layout: an option a row, calls beside puts, or a matrix by strike or by delta."""
    absent = None
    for index, row in enumerate(grid.rows[:50]):
        if _is_header(row.cells, given):
            absent = next((h for h in given.headers.values() if not find(h, row.cells)), None)
            if absent is None:
                grid = _without_side_tables(grid, index, given)
                found = list(_meanings(grid.rows[index].cells, given))
                keys = [n for n, m in found if m.name in _KEYS or _is_symbol(m, found)]
                table = Table.under(grid, index, decimal, dayfirst, keys)
                banners = titles.take_banners(table)
                options = titles.from_banners(table, banners, _listed(table, given))
                return titles.from_titles(table, options), table
        elif deltas := by_delta.across(grid, index):
            table = Table.under(deltas, index, decimal, dayfirst, [0])
            return titles.from_titles(table, by_delta.read(table, given)), table
        elif matrix.is_header(row.cells, given):
            table = Table.under(grid, index, decimal, dayfirst, [0])
            plain = Description({}, given.scale, {})
            options = _listed(matrix.unrolled(table, given, spot), plain)
            return titles.from_titles(table, options), table
    if absent is not None:
        raise ValueError(f"columns names {absent!r}, which is not a header of {grid.name}")
    widest = max(grid.rows[:5], key=lambda row: len(row.cells)).cells
    first = ", ".join(str(cell)[:20] for cell in widest[:25])
    raise ValueError(
        f"{grid.name} has no header with a strike and a price, a bid and ask, or a volatility. It"
        f" begins {first!r}. Name its columns, as in columns={{'strike': 'K', 'price': 'Premium'}}"
    )


def _is_symbol(meaning: Meaning, found: list[tuple[int, Meaning]]) -> bool:
    """Whether it must be the contract's symbol, as nothing else gives the strike."""
    return meaning.name == "symbol" and not any(other.name == "strike" for _, other in found)


def _meanings(header: list[Cell], given: Description) -> Iterator[tuple[int, Meaning]]:
    named = [(n, meaning) for meaning, text in given.headers.items() for n in find(text, header)]
    yield from named
    taken = {n for n, _ in named}
    for n, cell in enumerate(header):
        if n not in taken and (meaning := usual_meaning(cell)):
            yield n, meaning


def _is_header(row: list[Cell], given: Description) -> bool:
    found = {meaning.name for _, meaning in _meanings(row, given)}
    keyed = found & {"strike", "moneyness", "symbol"} or {"calls", "puts"} <= set(map(key, row))
    return bool(keyed and found & {"bid", "price", "implied_vol", "bid_vol"} and len(found) > 1)


def _without_side_tables(grid: Grid, index: int, given: Description) -> Grid:
    """Blanks whatever stands past an empty column and fills other rows than the options do."""
    header, below = grid.rows[index].cells, grid.rows[index:]
    blank = [n for n, cell in enumerate([*header, ""]) if cell == ""]
    gaps = [n for n in blank if not any(n < len(r.cells) and r.cells[n] != "" for r in below)]
    edges = zip([-1, *gaps], [*gaps, max(len(row.cells) for row in below)], strict=True)
    blocks = [slice(left + 1, right) for left, right in edges if right > left + 1]
    if len(blocks) < 2:
        return grid
    heights = [sum(any(cell != "" for cell in row.cells[b]) for row in below) for b in blocks]
    main = [h for b, h in zip(blocks, heights, strict=True) if _is_header(header[b], given)]
    named = [n for text in given.headers.values() for n in find(text, header)]
    aside = [
        block
        for block, height in zip(blocks, heights, strict=True)
        if main and not 0.8 * max(main) <= height <= max(main) + 1
        if not _is_header(header[block], given)
        and not any(block.start <= n < block.stop for n in named)
    ]
    for block in aside:
        labels = ", ".join(str(cell)[:20] for cell in header[block][:5]) or "with no header"
        warn(f"{grid.name} has another table beside the options ({labels}), which is left out.")
    hidden = {n for block in aside for n in range(block.start, block.stop)}
    lines = ((r.line, ["" if n in hidden else x for n, x in enumerate(r.cells)]) for r in below)
    return grid._replace(rows=grid.rows[:index] + as_rows(grid.name, lines)) if aside else grid


def _assign(table: Table, given: Description) -> Assigned:
    ranked: dict[tuple[str, float], dict[int, list[int]]] = {}
    found = list(_meanings(table.header, given))
    for index, (meaning, rank, side) in found:
        if cells.UNSAVED in table.column(index):
            warn(
                f"{table.name} has formulas with no saved value under {table.header[index]!r}, which count"
                " as missing. Open the workbook and save it."
            )
        if not (sample := table.sample(index)):
            if rank < 0:
                raise ValueError(
                    f"columns names {table.header[index]!r}, which is empty in {table.name}"
                )
            continue
        if rank == LAST_RESORT and not table.is_numeric(index):
            meaning = "symbol"
        if rank < 0:
            pass
        elif meaning == "underlying" and all(symbols.parse(str(cell)[:80]) for cell in sample):
            meaning, rank = "symbol", LAST_RESORT
        elif meaning == "underlying" and _names_each_row(table, index):
            continue  # An exchange's own code for each option.
        elif meaning == "price" and _is_per_contract(table, index, found):
            continue
        elif key(table.header[index]) == "contracttype" and not any(map(given.kind, sample)):
            continue  # Words such as "standard".
        elif meaning == "symbol" and not instruments.names_options(table, index):
            # Beside SYMBOL, a column INSTRUMENT holds the type of contract.
            meaning, rank, side = "underlying", 2 * LAST_RESORT - rank, 0.0
        elif meaning == "underlying" and table.is_numeric(index):
            meaning, rank = "spot", LAST_RESORT
        elif meaning == "moneyness" and not table.is_numeric(index):
            continue  # Words such as ITM.
        elif key(table.header[index]) == "vol" and not np.nansum(table.numbers(index) % 1):
            continue  # Volume.
        ranked.setdefault((meaning, side), {}).setdefault(rank, []).append(index)
    assigned: Assigned = {}
    for (meaning, side), ranks in ranked.items():
        best = min(rank for (name, _), each in ranked.items() if name == meaning for rank in each)
        # The user may name one side's column, and leave the other's to be found.
        if min(ranks) == best or (best < 0 and side and -1 not in ranked.get((meaning, 0.0), {})):
            assigned.setdefault(meaning, []).extend((index, side) for index in ranks[min(ranks)])
    for rivals in (
        ("strike", "moneyness"),
        ("maturity", "days", "expiry"),
        ("rate", "discount"),
        ("dividend", "forward"),
    ):
        if given.names(*rivals):
            assigned = {m: x for m, x in assigned.items() if m not in rivals or given.names(m)}
    if "strike" in assigned:
        assigned.pop("moneyness", None)
    if "maturity" in assigned and assigned.keys() & {"expiry", "days"}:
        unit = units.split(table.header[assigned["maturity"][0][0]]).years
        if unit in (7 * units.DAY, 1 / 12) and not given.names("maturity"):
            del assigned["maturity"]  # Weeks and months are rounded.
    return {meaning: sorted(places) for meaning, places in assigned.items()}


def _names_each_row(table: Table, index: int) -> bool:
    """Whether its cells all differ, and hold digits, as an underlying's name would not."""
    names = table.sample(index)
    has_digits = all(re.search(r"[A-Za-z].*\d\d", str(name)) for name in names)
    return has_digits and len(set(names)) == len(names) > 2


def _is_per_contract(table: Table, index: int, found: list[tuple[int, Meaning]]) -> bool:
    """Whether it is another column of prices times a multiplier, as a premium in dollars is."""

    def prices(n: int) -> np.ndarray:
        return np.array(
            [cells.number(cells.unflagged(x), table.decimal) for x in table.column(n)[:50]], float
        )

    for other in (n for n, meaning in found if meaning.name == "price" and n != index):
        ratios = prices(index) / np.where(prices(other) > 0, prices(other), np.nan)
        ratios = ratios[ratios > 0]
        if len(ratios) > 1 and ratios.min() > 1.8 and ratios.max() < 1.01 * ratios.min():
            return True
    return False


def _one_kind_of_quote(table: Table, assigned: Assigned, given: Description) -> Assigned:
    """Keeps the quotes that the user named, or else the best kind that the table has."""
    choices = [kind for kind in _QUOTES if given.names(*kind)] or _QUOTES
    chosen = next((kind for kind in choices if set(kind) <= set(assigned)), None)
    if chosen is None:
        raise ValueError(f"{table.name} has no prices, no bids with asks, and no volatilities")
    if given.names(*chosen) and len(choices) > 1:
        raise ValueError(
            f"columns names both {choices[0][0]} and {choices[1][0]}, but quotes come from one. Keep that one"
        )
    kept = {m: found for m, found in assigned.items() if m in chosen or m not in QUOTED}
    if chosen == _QUOTES[0] and not given.names(*chosen) and _bids_are_vols(table, assigned):
        kept["bid_vol"], kept["ask_vol"] = kept.pop("bid"), kept.pop("ask")
        warn(
            f"The bids and asks of {table.name} are far from its prices and hardly vary, so they are read"
            " as volatilities. If they are prices, name them in columns="
        )
    return kept


def _bids_are_vols(table: Table, assigned: Assigned) -> bool:
    """Whether they stay in a narrow band, while the prices beside them range widely outside it."""
    if "price" not in assigned or len(assigned["bid"]) > 1:
        return False
    try:
        bid, ask, price = (table.numbers(assigned[m][0][0]) for m in ("bid", "ask", "price"))
    except ValueError:  # The prices are not needed, so they may hold anything.
        return False
    both = (bid > 0) & (ask > 0) & (price > 0)
    bid, ask, price = bid[both], ask[both], price[both]
    outside = (price < bid / 1.5) | (price > 1.5 * ask)
    return both.sum() > 2 and outside.mean() > 0.6 and np.log(ask).std() < np.log(price).std() / 2


def _listed(table: Table, given: Description) -> Options:
    assigned = _one_kind_of_quote(table, _assign(table, given), given)
    if len(assigned.get("symbol", ())) < 2:  # A row of a call and a put holds nothing else.
        instruments.drop_others(
            table, {meaning: found[0][0] for meaning, found in assigned.items()}
        )
    quoted = [found for meaning, found in assigned.items() if meaning in QUOTED]
    for meaning in ("date", "expiry"):
        table.learn_date_order([c for n, _ in assigned.get(meaning, []) for c in table.column(n)])

    if all(len(found) == 1 and not found[0][1] for found in quoted):
        return columns.read(
            table, {meaning: found[0][0] for meaning, found in assigned.items()}, given
        )
    halves = {}  # Calls come first, whichever side of the file they are on.
    for position, side in enumerate(_side_order(table, quoted[0], assigned)):
        chosen = {}
        for meaning, found in assigned.items():
            own = [index for index, marked in found if marked == side]
            plain = [index for index, marked in found if not marked]
            if own or plain:
                chosen[meaning] = own[0] if own else plain[min(position, len(plain) - 1)]
        halves[-side] = {
            **columns.read(table, chosen, given),
            "kind": np.full(len(table.body), side),
        }
    return joined([halves[n] for n in sorted(halves)], f"The calls and puts of {table.name}")


def _side_order(table: Table, found: list[tuple[int, float]], assigned: Assigned) -> list[float]:
    """Which side's columns come first: by their names, the labels above them, or their prices."""
    labels = [side for _, side in found]
    if not all(labels):
        rows = [table.header, *(row.cells for row in table.titles[::-1])]
        text = " ".join(cells.plain(str(cell)) for row in rows for cell in row)
        labels = [SIDES[word] for word in re.findall(r"\b(?:call|put)", text)]
        if len(set(labels)) < 2 and "strike" in assigned and {"bid", "price"} & assigned.keys():
            labels = [_side_by_slope(table, n, assigned["strike"][0][0]) for n, _ in found]
        if set(labels) != {1, -1} or len(found) != 2:
            raise ValueError(
                f"{table.name} repeats the header {table.header[found[0][0]]!r}, and nothing says"
                " which is for calls. Rename the columns, as in call_bid and put_bid, or pass cells="
            )
    return list(dict.fromkeys(labels))


def _side_by_slope(table: Table, prices: int, strikes: int) -> float:
    """1 if the prices nearly always fall with the strike, as calls' do, -1 if they rise, and else 0."""
    steps = np.diff(table.numbers(prices)) * np.diff(table.numbers(strikes))
    falls, rises = (steps < 0).sum(), (steps > 0).sum()
    return 1.0 if falls > 2 + 4 * rises else -1.0 if rises > 2 + 4 * falls else 0.0


def joined(parts: list[Options], what: str) -> Options:
    """The options of several tables, which must have the same columns."""
    if differing := set().union(*parts) - set(parts[0]).intersection(*parts):
        raise ValueError(f"{what} differ: only some have {', '.join(sorted(differing))}")
    return {meaning: np.concatenate([part[meaning] for part in parts]) for meaning in parts[0]}
