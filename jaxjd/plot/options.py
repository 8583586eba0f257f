"""Pictures of fits, densities, Greeks and boundaries."""

import warnings

import numpy as np

from jaxjd._core.types import Numeric
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.valuation import valuation
from jaxjd.implied import boundary
from jaxjd.implied.distribution import density as model_density
from jaxjd.implied.local_vol import local_vol as dupire
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.plot.panels import GREY, Axes, Figure, figure_of, new_panels, one_panel, percent, term
from jaxjd.risk.greeks import greeks as option_greeks


def smiles(fits: Fit | list[Fit], quotes: Quotes, expiries: int = 9) -> Figure:
    """Each fit's implied volatilities against the quotes, for up to `expiries` evenly chosen ones.

    Args:
        fits: One fit, or a list.
        quotes: Those fitted.
        expiries: The most panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> figure = jd.plot.smiles(fit, quotes)
    """
    fits = fits if isinstance(fits, list) else [fits]
    strike, maturity, vol = (
        np.asarray(x)
        for x in (quotes.contract.strike, quotes.contract.maturity, quotes.implied_vol)
    )
    times = np.unique(maturity)
    times = times[np.unique(np.linspace(0, len(times) - 1, expiries).round().astype(int))]
    figure, panels = new_panels(len(times))
    sides = (
        None
        if quotes.bid is None or quotes.ask is None
        else [quotes.vols_at(side) for side in (quotes.bid, quotes.ask)]
    )
    for panel, time in zip(panels, times, strict=True):
        shown = np.flatnonzero(maturity == time)
        shown = shown[np.argsort(strike[shown])]
        if sides:
            panel.vlines(
                strike[shown],
                np.nan_to_num(sides[0][shown]),
                sides[1][shown],
                GREY,
                lw=1,
                label="Bid to ask",
            )
        panel.plot(strike[shown], vol[shown], ".", color=GREY, ms=2 if sides else 6, label="Market")
        for fit in fits:
            label = f"{type(fit.model).__name__}, RMSE {float(fit.rmse):.2%}"
            panel.plot(*_smile(fit.model, quotes[shown]), lw=1.4, label=label)
        panel.set(title=term(time), xlabel="Strike")
        panel.yaxis.set_major_formatter(percent())
    panels[0].set_ylabel("Implied volatility")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _smile(model: Model, expiry: Quotes) -> tuple[np.ndarray, np.ndarray]:
    """The model's volatilities on a fine grid across one expiry's strikes."""
    quoted, maturity = expiry.contract.strike, expiry.contract.maturity[0]
    strike = np.linspace(0.995 * quoted.min(), 1.005 * quoted.max(), 128)
    forward = np.median(quoted * np.exp(-expiry.log_moneyness()))
    options, market = European(strike, maturity, np.where(strike < forward, -1, 1)), Market(forward)
    found = valuation(model, options, market, Contour())
    with warnings.catch_warnings(action="ignore"):
        vol = implied_vol(found.price, options, market)
    return strike, np.where(np.asarray(found.price) > 100 * np.asarray(found.error), vol, np.nan)


def residuals(fit: Fit, quotes: Quotes, axes: Axes | None = None) -> Figure:
    """Model less market in implied volatility, against moneyness and coloured by maturity.

    Args:
        fit, quotes: A fit and its quotes.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> figure = jd.plot.residuals(fit, quotes)
    """
    panel, maturity = one_panel(axes), np.asarray(quotes.contract.maturity)
    dots = panel.scatter(quotes.log_moneyness() / maturity**0.5, fit.residuals, c=maturity, s=10)
    panel.axhline(0, color=GREY, lw=1)
    panel.set(xlabel="log(strike / forward) / √maturity", ylabel="Model less market")
    panel.yaxis.set_major_formatter(percent())
    figure_of(panel).colorbar(dots, label="Maturity in years")
    return figure_of(panel)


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


def local_vol(
    model: Model, maturities: Numeric, market: Market, axes: Axes | None = None
) -> Figure:
    """Dupire's volatility against the strike, with a line for each maturity.

    Args:
        model, market: As for `jaxjd.local_vol`.
        maturities: In years.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.local_vol(jd.CEV(2.0, 0.5), [0.25, 1.0], jd.Market(100))
    """
    panel, times = one_panel(axes), np.atleast_1d(np.asarray(maturities, float))[:, None]
    forward = market.forward(times)
    total_vol = np.asarray(dupire(model, forward, times, market)) * times**0.5
    strikes = forward * np.exp(total_vol * np.linspace(-3, 2.5, 60))
    for time, x, vols in zip(
        times[:, 0], strikes, dupire(model, strikes, times, market), strict=True
    ):
        panel.plot(x, vols, label=term(time))
    panel.set(xlabel="Strike", ylabel="Local volatility", title=type(model).__name__)
    panel.yaxis.set_major_formatter(percent())
    panel.legend(frameon=False)
    return figure_of(panel)
