"""Pictures of fits, densities, Greeks and returns. Each function returns a matplotlib figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxjd._core.records import Numeric
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.contracts.vanilla import European
from jaxjd.estimation.estimate import Estimate
from jaxjd.estimation.returns import as_returns, stylized_facts
from jaxjd.implied.distribution import density as model_density
from jaxjd.market.curve import Market
from jaxjd.models.base import Model
from jaxjd.risk.greeks import greeks as option_greeks

try:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError:
    raise ImportError(
        'Plots need matplotlib. In a clone of jaxjd, run pip install ".[plot]"'
    ) from None

__all__ = [
    "autocorrelations",
    "density",
    "estimates",
    "greeks",
    "residuals",
    "return_density",
    "returns",
    "smiles",
]

_GREY = "0.35"


def _panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.8, 3.0)
) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _one_panel(axes: Any) -> Any:
    return axes or _panels(1, size=(7, 4))[1][0]


def _term(maturity: float) -> str:
    return f"{maturity * 365:.0f} days" if maturity < 1 else f"{maturity:.2f} years"


def smiles(fits: Fit | list[Fit], quotes: Quotes, expiries: int = 9) -> Figure:
    """Each fit's implied volatilities against the quotes, for up to `expiries` evenly chosen ones."""
    fits = fits if isinstance(fits, list) else [fits]
    strike, maturity, vol = (
        np.asarray(x)
        for x in (quotes.contract.strike, quotes.contract.maturity, quotes.implied_vol)
    )
    times = np.unique(maturity)
    times = times[np.unique(np.linspace(0, len(times) - 1, expiries).round().astype(int))]
    figure, panels = _panels(len(times))
    sides = (
        None if quotes.bid is None else [quotes.vols_at(side) for side in (quotes.bid, quotes.ask)]
    )
    for panel, time in zip(panels, times, strict=True):
        shown = np.flatnonzero(maturity == time)
        shown = shown[np.argsort(strike[shown])]
        if sides:
            panel.vlines(
                strike[shown],
                np.nan_to_num(sides[0][shown]),
                sides[1][shown],
                _GREY,
                lw=1,
                label="Bid to ask",
            )
        panel.plot(
            strike[shown], vol[shown], ".", color=_GREY, ms=2 if sides else 6, label="Market"
        )
        for fit in fits:
            label = f"{type(fit.model).__name__}, RMSE {float(fit.rmse):.2%}"
            panel.plot(strike[shown], (vol + fit.residuals)[shown], lw=1.4, label=label)
        panel.set(title=_term(time), xlabel="Strike")
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    panels[0].set_ylabel("Implied volatility")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def residuals(fit: Fit, quotes: Quotes, axes: Any = None) -> Figure:
    """Model less market in implied volatility, against moneyness and coloured by maturity."""
    panel, maturity = _one_panel(axes), np.asarray(quotes.contract.maturity)
    dots = panel.scatter(quotes.log_moneyness() / maturity**0.5, fit.residuals, c=maturity, s=10)
    panel.axhline(0, color=_GREY, lw=1)
    panel.set(xlabel="log(strike / forward) / √maturity", ylabel="Model less market")
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.figure.colorbar(dots, label="Maturity in years")
    return panel.figure


def density(model: Model, maturities: Numeric, axes: Any = None) -> Figure:
    """The density of log(S / forward) at each maturity."""
    panel, times = _one_panel(axes), np.atleast_1d(np.asarray(maturities, float))
    mean, variance = np.asarray(model.cumulants(times))[:2, :, None]
    x = mean + variance**0.5 * np.linspace(-5, 4, 400)
    for time, points, values in zip(times, x, model_density(model, x, times[:, None]), strict=True):
        panel.plot(points, values, label=_term(time))
    panel.set(xlabel="log(S / forward)", ylabel="Density", title=type(model).__name__)
    panel.legend(frameon=False)
    return panel.figure


def greeks(model: Model, contract: Any, market: Market, method: Any = None) -> Figure:
    """Price, delta, gamma and theta against the strike, with a line for each maturity."""
    if getattr(contract, "strike", None) is None:
        raise TypeError(
            f"greeks plots against the strike, so it needs a contract such as {European.__name__}"
        )
    result = option_greeks(model, contract, market, method)
    strike, maturity = (
        np.broadcast_to(x, result.price.shape).ravel() for x in (contract.strike, contract.maturity)
    )
    figure, panels = _panels(4, columns=2)
    for panel, name in zip(panels, ("price", "delta", "gamma", "theta"), strict=True):
        for time in np.unique(maturity):
            shown = np.flatnonzero(maturity == time)
            shown = shown[np.argsort(strike[shown])]
            panel.plot(
                strike[shown], np.ravel(getattr(result, name))[shown], ".-", ms=3, label=_term(time)
            )
        panel.set(title=name.capitalize(), xlabel="Strike")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def returns(series: Numeric, jumps: Numeric = None, axes: Any = None) -> Figure:
    """Log returns in time, with `jumps` marked: by default those beyond four standard deviations."""
    panel, values = _one_panel(axes), as_returns(series)
    when = np.asarray(series.index) if hasattr(series, "iloc") else np.arange(len(values))
    jumps = np.flatnonzero(abs(values) > 4 * values.std(ddof=1)) if jumps is None else jumps
    panel.plot(when, values, color=_GREY, lw=0.4)
    panel.plot(when[jumps], values[jumps], "o", color="C3", ms=3.5, label=f"{len(jumps)} jumps")
    panel.set(ylabel="Log return")
    panel.legend(frameon=False)
    return panel.figure


def return_density(
    found: Estimate | Mapping[str, Estimate], series: Numeric, dt: float, axes: Any = None
) -> Figure:
    """Each estimate's density on a log scale, against the returns' histogram and the normal."""
    panel, values = _one_panel(axes), as_returns(series)
    heights, edges = np.histogram(values, 80, density=True)
    panel.plot(
        (edges[1:] + edges[:-1]) / 2,
        np.where(heights > 0, heights, np.nan),
        ".",
        color=_GREY,
        label="Returns",
    )
    x = np.linspace(edges[0], edges[-1], 400)
    normal = (
        np.exp(-((x - values.mean()) ** 2) / (2 * values.var())) / (2 * np.pi * values.var()) ** 0.5
    )
    panel.plot(x, normal, "--", color=_GREY, lw=1, label="Normal")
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
    return panel.figure


def autocorrelations(series: Numeric, lags: int = 50, axes: Any = None) -> Figure:
    """Of plain, absolute and squared returns, with the band for independent ones."""
    panel, facts = _one_panel(axes), stylized_facts(series, lags)
    panel.axhspan(-facts.band, facts.band, color="0.88", label="95% if independent")
    panel.plot(facts.lags, facts.autocorrelation, label="Returns")
    panel.plot(facts.lags, facts.absolute_autocorrelation, label="Absolute")
    panel.plot(facts.lags, facts.squared_autocorrelation, label="Squared")
    panel.set(xlabel="Lag", ylabel="Autocorrelation")
    panel.legend(frameon=False, fontsize="small")
    return panel.figure


def estimates(found: Mapping[str, Estimate], series: Numeric, dt: float) -> Figure:
    """`returns`, `return_density` and `autocorrelations` side by side."""
    figure, panels = _panels(3, size=(4.6, 3.8))
    returns(series, next(iter(found.values())).jumps, panels[0])
    return_density(found, series, dt, panels[1])
    autocorrelations(series, axes=panels[2])
    return figure
