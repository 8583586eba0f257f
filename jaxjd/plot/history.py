"""Pictures of returns."""

from collections.abc import Mapping

import numpy as np

from jaxjd._core.types import Numeric
from jaxjd.estimation.estimate import Estimate
from jaxjd.estimation.returns import as_returns, stylized_facts
from jaxjd.implied.distribution import density as model_density
from jaxjd.plot.panels import GREY, Axes, Figure, figure_of, new_panels, one_panel


def returns(series: Numeric, jumps: Numeric | None = None, axes: Axes | None = None) -> Figure:
    """Log returns in time, with `jumps` marked: by default those beyond four standard deviations.

    Args:
        series: Log returns.
        jumps: Positions in the series.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> figure = jd.plot.returns(returns)
    """
    panel, values = one_panel(axes), as_returns(series)
    when = (
        np.asarray(getattr(series, "index", ()))
        if hasattr(series, "iloc")
        else np.arange(len(values))
    )
    jumps = (
        np.flatnonzero(abs(values) > 4 * values.std(ddof=1)) if jumps is None else np.asarray(jumps)
    )
    panel.plot(when, values, color=GREY, lw=0.4)
    panel.plot(when[jumps], values[jumps], "o", color="C3", ms=3.5, label=f"{len(jumps)} jumps")
    panel.set(ylabel="Log return")
    panel.legend(frameon=False)
    return figure_of(panel)


def return_density(
    found: Estimate | Mapping[str, Estimate], series: Numeric, dt: float, axes: Axes | None = None
) -> Figure:
    """Each estimate's density on a log scale, against the returns' histogram and the normal.

    Args:
        found: An estimate, or several by name.
        series: Log returns.
        dt: The years between returns.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> found = jd.estimate(jd.BlackScholes, returns, dt=1 / 252)
        >>> figure = jd.plot.return_density(found, returns, 1 / 252)
    """
    panel, values = one_panel(axes), as_returns(series)
    heights, edges = np.histogram(values, 80, density=True)
    panel.plot(
        (edges[1:] + edges[:-1]) / 2,
        np.where(heights > 0, heights, np.nan),
        ".",
        color=GREY,
        label="Returns",
    )
    x = np.linspace(edges[0], edges[-1], 400)
    normal = (
        np.exp(-((x - values.mean()) ** 2) / (2 * values.var())) / (2 * np.pi * values.var()) ** 0.5
    )
    panel.plot(x, normal, "--", color=GREY, lw=1, label="Normal")
    for name, one in (
        found if isinstance(found, Mapping) else {type(found.model).__name__: found}
    ).items():
        panel.plot(x, model_density(one.model, x - one.drift * dt, dt), label=name)
    panel.set(
        yscale="log",
        ylim=(heights[heights > 0].min() / 20, 2 * heights.max()),
        xlabel="Log return",
        ylabel="Density",
    )
    panel.legend(frameon=False, fontsize="small")
    return figure_of(panel)


def autocorrelations(series: Numeric, lags: int = 50, axes: Axes | None = None) -> Figure:
    """Of plain, absolute and squared returns, with the band for independent ones.

    Args:
        series: Log returns.
        lags: The longest lag, in periods.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> figure = jd.plot.autocorrelations(returns)
    """
    panel, facts = one_panel(axes), stylized_facts(series, lags)
    panel.axhspan(-facts.band, facts.band, color="0.88", label="95% if independent")
    panel.plot(facts.lags, facts.autocorrelation, label="Returns")
    panel.plot(facts.lags, facts.absolute_autocorrelation, label="Absolute")
    panel.plot(facts.lags, facts.squared_autocorrelation, label="Squared")
    panel.set(xlabel="Lag", ylabel="Autocorrelation")
    panel.legend(frameon=False, fontsize="small")
    return figure_of(panel)


def estimates(found: Mapping[str, Estimate], series: Numeric, dt: float) -> Figure:
    """`returns`, `return_density` and `autocorrelations` side by side.

    Args:
        found: Estimates by name.
        series: Log returns.
        dt: The years between returns.

    Returns:
        The matplotlib figure.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> found = jd.estimate(jd.BlackScholes, returns, dt=1 / 252)
        >>> figure = jd.plot.estimates({"Normal": found}, returns, 1 / 252)
    """
    figure, panels = new_panels(3, size=(4.6, 3.8))
    returns(series, next(iter(found.values())).jumps, panels[0])
    return_density(found, series, dt, panels[1])
    autocorrelations(series, axes=panels[2])
    return figure
