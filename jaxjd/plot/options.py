"""Pictures of densities, Greeks and boundaries."""

import numpy as np

from jaxjd._core.types import Numeric
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import Method
from jaxjd.implied import boundary
from jaxjd.implied.distribution import density as model_density
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.plot.panels import GREY, Axes, Figure, figure_of, new_panels, one_panel, term
from jaxjd.risk.greeks import greeks as option_greeks


def density(model: Model, maturities: Numeric, axes: Axes | None = None) -> Figure:
    """The density of log(S / forward) at each maturity.

    Args:
        model: Any with a transform.
        maturities: In years.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.density(jd.BlackScholes(0.2), [0.25, 1.0])
    """
    panel, times = one_panel(axes), np.atleast_1d(np.asarray(maturities, float))
    mean, variance = np.asarray(model.cumulants(times))[:2, :, None]
    x = mean + variance**0.5 * np.linspace(-5, 4, 400)
    for time, points, values in zip(times, x, model_density(model, x, times[:, None]), strict=True):
        panel.plot(points, values, label=term(time))
    panel.set(xlabel="log(S / forward)", ylabel="Density", title=type(model).__name__)
    panel.legend(frameon=False)
    return figure_of(panel)


def greeks(
    model: Model, contract: Contract, market: Market, method: Method | None = None
) -> Figure:
    """Price, delta, gamma and theta against the strike, with a line for each maturity.

    Args:
        model, contract, market, method: As for `price`.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.greeks(jd.BlackScholes(0.2), jd.European([90, 100], 1.0), jd.Market(100))
    """
    if (strikes := getattr(contract, "strike", None)) is None:
        raise TypeError(
            f"greeks plots against the strike, so it needs a contract such as {European.__name__}"
        )
    result = option_greeks(model, contract, market, method)
    strike, maturity = (
        np.broadcast_to(x, result.price.shape).ravel() for x in (strikes, contract.maturity)
    )
    figure, panels = new_panels(4, columns=2)
    for panel, name in zip(panels, ("price", "delta", "gamma", "theta"), strict=True):
        for time in np.unique(maturity):
            shown = np.flatnonzero(maturity == time)
            shown = shown[np.argsort(strike[shown])]
            panel.plot(
                strike[shown], np.ravel(getattr(result, name))[shown], ".-", ms=3, label=term(time)
            )
        panel.set(title=name.capitalize(), xlabel="Strike")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def exercise_boundary(
    model: Model, contract: Contract, market: Market, axes: Axes | None = None
) -> Figure:
    """Where in time and price one option is exercised.

    Args:
        model, contract, market: As for `jaxjd.exercise_boundary`.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> put = jd.American(100, maturity=1.0, kind="put")
        >>> figure = jd.plot.exercise_boundary(jd.BlackScholes(0.2), put, jd.Market(100, 0.05))
    """
    panel, schedule, terms = one_panel(axes), contract.schedule(), contract.exercise()
    times = float(contract.maturity) * (1 - np.linspace(1, 0, 200) ** 2)
    if schedule is not None:
        times = np.asarray(schedule.time(np.arange(int(schedule.count))))
    dates = np.asarray(market.events)
    times = np.union1d(times, dates[dates < times[-1]])
    prices = np.asarray(boundary.exercise_boundary(model, contract, market, times))
    assert terms is not None
    panel.plot(times, prices, "o" if schedule else ".-", ms=4 if schedule else 2)
    panel.axhline(float(terms.strike), color=GREY, lw=1, ls="--")
    title = f"Exercise {'above' if terms.kind > 0 else 'below'} the boundary"
    panel.set(xlabel="Years from today", ylabel="Share price", title=title)
    return figure_of(panel)
