"""Pictures of a fit against its quotes."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxjd.calibration import deltas
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes, as_sets
from jaxjd.contracts.vanilla import European
from jaxjd.contracts.variance import VixFuture
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.local_vol import OnSurface
from jaxjd.plot.panels import (
    GREY,
    Axes,
    Figure,
    figure_of,
    legend_below,
    new_panels,
    one_panel,
    percent,
    tenor,
    term,
)
from jaxjd.pricing import evaluate, price


def smiles(fits: Fit | list[Fit], quotes: Quotes | Sequence[Quotes], expiries: int = 9) -> Figure:
    """Each fit's implied volatilities against the quotes, for up to `expiries` evenly chosen ones.

    A bar runs from each bid to its ask, and a cross marks where the first fit is outside it.
    Quotes from a table by delta are drawn by tenor and delta.

    Args:
        fits: One fit, or a list.
        quotes: Those fitted, or a list of sets, which get up to six panels each. A set with no
            smile gets one panel of prices.
        expiries: The most panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> figure = jd.plot.smiles(fit, quotes)
    """
    fits, sets = fits if isinstance(fits, list) else [fits], as_sets(quotes)
    times = [_chosen(one, expiries if len(sets) == 1 else min(expiries, 6)) for one in sets]
    figure, panels = new_panels(sum(map(len, times)))
    for one, own in zip(sets, times, strict=True):
        used, panels = panels[: len(own)], panels[len(own) :]
        prices = [_prices(fit, one) for fit in fits]
        if _has_smiles(one):
            _draw_smiles(used, own, fits, prices, one)
        else:
            _draw_prices(used[0], fits, prices, one)
    legend_below(figure)
    listed = sum(len(np.unique(one.contract.maturity)) if _has_smiles(one) else 1 for one in sets)
    if listed > len(figure.axes):
        figure.suptitle(f"{len(figure.axes)} of the {listed} expiries, evenly chosen")
    return figure


def _has_smiles(quotes: Quotes) -> bool:
    return quotes.has_vols or quotes.prices_alone


def _chosen(quotes: Quotes, most: int) -> np.ndarray:
    times = np.unique(quotes.contract.maturity)
    count = most if _has_smiles(quotes) else 1
    return times[np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]


def _are_same(one: Quotes, other: Quotes) -> bool:
    """A volatility may be NaN, which equals nothing."""
    return one.unchecked_replace(implied_vol=None) == other.unchecked_replace(implied_vol=None)


def _prices(fit: Fit, quotes: Quotes) -> np.ndarray:
    known = [one.prices for one in fit.sets if _are_same(one.quotes, quotes)]
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(known[0] if known else price(fit.model, quotes.contract, quotes.market))


def _label(fit: Fit, quotes: Quotes) -> str:
    own = next((one for one in fit.sets if _are_same(one.quotes, quotes)), fit)
    inside = "" if np.isnan(own.inside) else f", {float(own.inside):.0%} inside"
    in_price = f", RMSE {100 * float(own.rmse):.2f} points" * quotes.contract.offers("index")
    error = f", RMSE {float(own.rmse):.2%}" if quotes.is_fitted_in_vol else in_price
    return f"{type(fit.model).__name__}{error}{inside}"


def _draw_smiles(
    panels: list[Axes], times: np.ndarray, fits: list[Fit], prices: list[np.ndarray], quotes: Quotes
) -> None:
    labels, name = [_label(fit, quotes) for fit in fits], "VIX, " * quotes.contract.offers("index")
    axis = "Implied volatility"
    if np.isnan(quotes.implied_vol).any():
        quotes, axis = _on_futures_of(fits[0].model, quotes), "Volatility, on the model's future"
    strike, maturity = np.asarray(quotes.europeans()[0].strike), quotes.contract.maturity
    vol, fitted = np.asarray(quotes.implied_vol), [quotes.vols_at(x) for x in prices]
    for panel, time in zip(panels, times, strict=True):
        shown = np.flatnonzero(maturity == time)
        shown = shown[np.argsort(strike[shown])]
        place = _axis(panel, quotes[shown])
        x, size = place(strike[shown]), 6 if quotes.bid is None or quotes.delta else 2
        panel.plot(x, vol[shown], ".", color=GREY, ms=size, label="Market")
        for fit, own, label in zip(fits, fitted, labels, strict=True):
            line = (
                _smile(fit.model, quotes[shown])
                if quotes.is_european
                else (strike[shown], own[shown])
            )
            panel.plot(place(line[0]), line[1], lw=1.4, label=label)
        if quotes.bid is not None and quotes.ask is not None:
            low, high = (quotes.vols_at(side)[shown] for side in (quotes.bid, quotes.ask))
            panel.vlines(x, np.nan_to_num(low), high, GREY, lw=1, zorder=1, label="Bid to ask")
            missed = ((prices[0] < quotes.bid) | (prices[0] > quotes.ask))[shown]
            panel.plot(x[missed], vol[shown][missed], "x", color="C3", ms=4, label="Missed")
        panel.set_title(tenor(time) if quotes.delta else name + term(time))
        panel.yaxis.set_major_formatter(percent())
    panels[0].set_ylabel(axis)


def _axis(panel: Axes, expiry: Quotes) -> Callable[[np.ndarray], np.ndarray]:
    """Labels the axis for one expiry's quotes, by rising strike, and gives each strike's place on it."""
    if expiry.delta is None:
        panel.set_xlabel("Strike")
        panel.locator_params(axis="x", nbins=4)
        return lambda strike: strike
    places = np.arange(len(expiry))
    panel.set_xticks(places, deltas.labels(expiry), size="small" if len(expiry) < 8 else "xx-small")
    panel.set_xlabel(f"{expiry.delta.capitalize()} delta")
    return lambda strike: np.interp(strike, expiry.contract.strike, places)


def _on_futures_of(model: Model, quotes: Quotes) -> Quotes:
    """Options on the index, in a market whose forwards are the model's futures."""
    maturity = quotes.contract.maturity
    futures = np.asarray(price(model, VixFuture(maturity), quotes.market))
    rate = quotes.market.zero_rates(maturity)[0]
    return quotes.replace(market=Market(futures, rate, rate), prices_alone=False)


def _draw_prices(panel: Axes, fits: list[Fit], prices: list[np.ndarray], quotes: Quotes) -> None:
    maturity = quotes.contract.maturity
    panel.plot(maturity, quotes.price, ".", color=GREY, label="Market")
    if quotes.bid is not None and quotes.ask is not None:
        panel.vlines(maturity, quotes.bid, quotes.ask, GREY, lw=1, label="Bid to ask")
    for fit, own in zip(fits, prices, strict=True):
        panel.plot(maturity, own, "+", label=_label(fit, quotes))
    panel.set(title=type(quotes.contract).__name__, xlabel="Maturity in years", ylabel="Price")


def _smile(model: Model, expiry: Quotes) -> tuple[np.ndarray, np.ndarray]:
    """The model's volatilities on a fine grid across one expiry's strikes."""
    model = model.surface if isinstance(model, OnSurface) else model
    quoted, maturity = expiry.contract.strike, expiry.contract.maturity[0]
    margin = 0 if expiry.delta else 0.005
    strike = np.linspace((1 - margin) * quoted.min(), (1 + margin) * quoted.max(), 128)
    forward = np.median(quoted * np.exp(-expiry.log_moneyness()))
    options, market = European(strike, maturity, np.where(strike < forward, -1, 1)), Market(forward)
    with warnings.catch_warnings(action="ignore"):
        found = evaluate(model, options, market)
        vol = implied_vol(found.price, options, market)
    return strike, np.where(np.asarray(found.price) > 100 * np.asarray(found.error), vol, np.nan)


def residuals(fit: Fit, quotes: Quotes, axes: Axes | None = None) -> Figure:
    """Model less market in implied volatility, against moneyness and coloured by maturity.

    Args:
        fit, quotes: A fit and its quotes, or one set of them.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> figure = jd.plot.residuals(fit, quotes)
    """
    panel, maturity = one_panel(axes), np.asarray(quotes.contract.maturity)
    misses = next((one for one in fit.sets if _are_same(one.quotes, quotes)), fit).residuals
    dots = panel.scatter(quotes.log_moneyness() / maturity**0.5, misses, c=maturity, s=10)
    panel.axhline(0, color=GREY, lw=1)
    panel.set(xlabel="log(strike / forward) / √maturity", ylabel="Model less market")
    panel.yaxis.set_major_formatter(percent())
    figure_of(panel).colorbar(dots, label="Maturity in years")
    return figure_of(panel)
