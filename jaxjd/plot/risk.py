"""Pictures of profit and loss."""

from collections.abc import Sequence

import numpy as np

from jaxjd._core.types import Numeric
from jaxjd.plot.panels import Axes, Figure, figure_of, one_panel
from jaxjd.risk.tail import expected_shortfall, value_at_risk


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


def scenario_grid(
    pnl: Numeric, spots: Sequence[float], vols: Sequence[float], axes: Axes | None = None
) -> Figure:
    """Profit over a grid of shocks, as a heat map.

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
    extent = np.nanmax(abs(values)) or 1.0
    image = panel.imshow(values, "RdBu", vmin=-extent, vmax=extent, origin="lower", aspect="auto")
    panel.set_xticks(range(len(spots)), [f"{100 * x:+g}%" for x in spots])
    panel.set_yticks(range(len(vols)), [f"{100 * x:+g}" for x in vols])
    panel.set(xlabel="Spot", ylabel="Volatility at the money, in points")
    panel.grid(False)
    figure_of(panel).colorbar(image, label="Profit")
    return figure_of(panel)
