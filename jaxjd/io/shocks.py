"""A table of scenarios, for `jaxjd scenarios`."""

import jax
import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration import coordinates as chart
from jaxjd.io.tables import sources, strict
from jaxjd.io.tables.sources import Source
from jaxjd.market.curve import shift
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.shocks import shock_vol

_LABELS = ("name", "scenario")


def read_shocks(
    source: Source, model: Model, market: Market, maturity: float = 0.25
) -> tuple[list[str], Model, Market]:
    """Names, and the shocked models and markets.

    `spot` is a relative change. `vol` is a change in the volatility at the money at `maturity`.
    Every other column is added to the field that it names.
    """
    base = chart.by_name(model)
    fields = {strict.path_key(name): name for name in (*base, "spot", "vol", "rate", "dividend")}
    wanted = f"a name column and any of {', '.join(fields.values())}"
    grid = sources.load(source, takes_encoding=False)
    table, columns = strict.table(grid, {*fields, *_LABELS}, wanted)
    if unknown := [
        table.header[n] for h, n in columns.items() if h not in (*fields, *strict.LABELS)
    ]:
        raise ValueError(f"{table.name} has the column {unknown[0]!r}, but it takes {wanted}")
    label = next((columns[header] for header in _LABELS if header in columns), None)
    names = [str(n + 1 if label is None else row.cells[label]) for n, row in enumerate(table.body)]
    grid.warn_of_guessed_text(names)
    shocks = {name: np.zeros(len(names)) for name in fields.values()}
    for header in set(columns) & set(fields):
        table.warn_of_unknown_unit(columns[header])
        shocks[fields[header]] = strict.numbers(table, columns[header])
    _check_sizes(table.name, shocks, model)
    models = model
    if any(shocks[name].any() for name in base) or shocks["vol"].any():
        moves = np.column_stack([shocks[name] for name in base])
        models = jax.tree.map(
            np.add, _with_vol(model, shocks["vol"], market, maturity), chart.unflatten(model, moves)
        )
    markets = market.unchecked_replace(spot=market.spot * (1 + shocks["spot"]))
    for name in ("rate", "dividend"):
        if shocks[name].any():
            markets = markets.unchecked_replace(
                **{name: shift(getattr(market, name), shocks[name])}
            )
    return names, models, markets


def _with_vol(model: Model, change: np.ndarray, market: Market, maturity: float) -> Model:
    return shock_vol(model, change, market, maturity) if change.any() else model


def _check_sizes(name: str, shocks: dict[str, np.ndarray], model: Model) -> None:
    """Speaks of shocks that look like percentages, basis points or levels."""
    largest = {field: values[abs(values).argmax()] for field, values in shocks.items()}
    relative = (
        f"{name} has a spot shock of {largest['spot']:g}, but it is a relative change:"
        " 0.05 or 5% is a rise of 5%"
    )
    if shocks["spot"].max() > 5:
        raise ValueError(relative)
    if abs(largest["spot"]) >= 1 or shocks["spot"].min() > 0.6:
        warn(relative)
    limits = {"rate": 0.2, "dividend": 0.2, "vol": 1.0} | {
        entry.name: max(10 * abs(value), 10 * abs(entry.declaration.start), 1)
        for entry, value in zip(chart.entries(model), chart.flatten(model), strict=True)
    }
    for field, limit in limits.items():
        if abs(largest[field]) >= limit:
            warn(
                f"{name} has a {field} shock of {largest[field]:g}, which is added as it stands. For"
                f" percent or basis points, write the header as '{field} (%)' or '{field} (bp)'."
            )
