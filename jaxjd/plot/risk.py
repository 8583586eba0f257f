"""Pictures of profit and loss."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxjd._core.types import Numeric
from jaxjd.plot.panels import Axes, Figure, figure_of, one_panel, tenor
from jaxjd.risk.tail import expected_shortfall, value_at_risk

_MOST_CELLS = 15  # Along a side. Past that, their values would not be legible.
_UNITS = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))


def profits(pnl: Numeric, level: float = 0.99, axes: Axes | None = None) -> Figure:
    """The distribution of profit, with its tail marked.

    Args:
        pnl, level: As for `value_at_risk`.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.profits(np.random.default_rng(0).normal(size=1000))
    """
    panel, values = one_panel(axes), np.asarray(pnl, float)
    at_risk, shortfall = (
        float(value_at_risk(values, level)),
        float(expected_shortfall(values, level)),
    )
    in_tail = values <= -at_risk
    bins = int(np.clip(2 * len(values) ** 0.5, 10, 80))
    panel.hist([values[in_tail], values[~in_tail]], bins, stacked=True, color=["C3", "0.7"])
    panel.axvline(
        -at_risk,
        color="C3",
        lw=1,
        ls="--",
        label=f"Value at risk at {level:.1%}: {_amount(at_risk)}",
    )
    panel.axvline(-shortfall, color="C3", lw=1, label=f"Expected shortfall: {_amount(shortfall)}")
    panel.set(xlabel="Profit", ylabel="Scenarios")
    panel.legend(frameon=False, fontsize="small")
    return figure_of(panel)


def _amount(loss: float) -> str:
    return f"{loss:,.0f}" if abs(loss) >= 1000 else f"{loss:.4g}"


def _in_cell(value: float, largest: float) -> str:
    """With about three digits for the largest, in one unit for all the cells."""
    unit, suffix = next((one for one in _UNITS if largest >= 10 * one[0]), (1.0, ""))
    places = max(2 - int(np.floor(np.log10(largest / unit))), 0)
    return f"{value / unit:z,.{places}f}{suffix}" if np.isfinite(value) else ""


def scenario_grid(
    pnl: Numeric, spots: Sequence[float], vols: Sequence[float], axes: Axes | None = None
) -> Figure:
    """Profit over a grid of shocks, as a heat map with the value in each cell.

    Args:
        pnl: With a row for each shock to the spot, and a column for each to the volatility.
        spots: Relative changes.
        vols: Changes in volatility, as decimals.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.scenario_grid([[-3, -1], [0, 2]], spots=[-0.1, 0.1], vols=[0, 0.05])
    """
    panel, values = one_panel(axes), np.reshape(np.asarray(pnl, float), (len(spots), len(vols))).T
    columns, rows = [f"{100 * x:+g}%" for x in spots], [f"{100 * x:+g}" for x in vols]
    panel.set(xlabel="Spot", ylabel="Volatility at the money, in points")
    return _heat_map(panel, values, rows, columns, "Profit")


def vega_buckets(table: Any, axes: Axes | None = None) -> Figure:
    """The profit for a point of volatility in each bucket, as a heat map.

    Args:
        table: From `jaxjd.vega_buckets`.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> figure = jd.plot.vega_buckets(jd.vega_buckets(fit, jd.European(35, 0.25), quotes))
    """
    panel, values = one_panel(axes), np.asarray(table, float) / 100
    rows, columns = [*map(tenor, table.index)], [f"{100 * x:g}%" for x in table.columns]
    title = f"A point on every quote: {_amount(values.sum())}"
    panel.set(xlabel="Strike over forward", ylabel="Expiry", title=title)
    return _heat_map(panel, values, rows, columns, "Profit for a point")


def _heat_map(
    panel: Axes, values: np.ndarray, rows: list[str], columns: list[str], label: str
) -> Figure:
    extent = np.nanmax(abs(values)) or 1.0
    image = panel.imshow(values, "RdBu", vmin=-extent, vmax=extent, origin="lower", aspect="auto")
    panel.set_xticks(range(len(columns)), columns)
    panel.set_yticks(range(len(rows)), rows)
    panel.grid(False)
    size = min(8, 66 / len(columns))
    for (row, column), value in np.ndenumerate(values) if max(values.shape) <= _MOST_CELLS else ():
        colour = "white" if abs(value) > 0.6 * extent else "black"
        panel.text(
            column, row, _in_cell(value, extent), ha="center", va="center", color=colour, size=size
        )
    figure_of(panel).colorbar(image, label=label)
    return figure_of(panel)
