"""Calibration to the DAX and to SPX in March 2020, and maximum likelihood on the S&P 500."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql
from scipy import stats

import jaxjd as jd
from benchmarks.quantlib_fit import HESTON_START, fitter
from benchmarks.timing import duration, race, ratio, table, timed

DAX, SPX = "dax_2002-07-05.csv", "cboe_spx_2020-03-22_quotedata.dat"
SPX_2026 = "cboe_spx_2026-03-14_quotedata.csv"
SP500 = "sp500_1999-2018.csv.gz"
_BATES_START = (*HESTON_START, 0.5, -0.1, 0.2)
_SAME_OPTIMUM = 5e-5  # The relative excess of squared misses that still counts.
_HEADER = ["Model", "First call", "jaxjd", "Error", "QuantLib", "Time", "Error", "Ratio"]


def _engines(name: str, orders: tuple[int, ...]) -> Iterator[tuple[str, Callable[[Any], Any]]]:
    engine = ql.AnalyticHestonEngine if name == "Heston" else ql.BatesEngine
    for order in orders:
        yield f"Laguerre {order}", lambda model, order=order: engine(model, order)
    if name == "Heston":
        yield "exponential fitting", ql.ExponentialFittingHestonEngine


def _rows(quotes: jd.Quotes) -> list[Any]:
    contract, market = quotes.contract, quotes.market
    maturity, spot = contract.maturity, np.broadcast_to(market.spot, len(quotes))
    rate = -np.log(market.discount(maturity)) / maturity
    dividend = rate - np.log(market.forward(maturity) / spot) / maturity
    days = np.rint(365 * maturity).astype(int)
    columns = (days, contract.strike, quotes.implied_vol, spot, rate, dividend)
    return list(zip(*(np.asarray(x).tolist() for x in columns), strict=True))


def dax_ratio(data: Path, nodes: int) -> float:
    """QuantLib's time for the Heston fit with Laguerre's rule, over ours."""
    quotes, start = jd.read_quotes(data / DAX), jd.Heston(*HESTON_START)
    theirs = fitter(
        HESTON_START, _rows(quotes), lambda model: ql.AnalyticHestonEngine(model, nodes)
    )
    if not np.allclose(theirs(), list(vars(jd.calibrate(start, quotes).model).values()), rtol=0.01):
        raise RuntimeError("The two fits end at different optima")
    times = race({"ours": lambda _: jd.calibrate(start, quotes), "peer": lambda _: theirs()})
    return times["peer"] / times["ours"]


def quantlib_fit(
    start: Any, quotes: jd.Quotes, orders: tuple[int, ...], rmse: float
) -> tuple[bool, str, Callable[[], list[float]], np.ndarray]:
    """Whether an engine reaches that RMSE, and the fastest that does: its name, fit and misses."""

    def misses(parameters: list[float]) -> np.ndarray:
        prices = jd.price(type(start)(*parameters), quotes.contract, quotes.market)
        return quotes.vols_at(np.asarray(prices)) - quotes.implied_vol

    trials, rows = [], _rows(quotes)
    for label, engine in _engines(type(start).__name__, orders):
        fit = fitter([float(x) for x in vars(start).values()], rows, engine)
        try:
            seconds, parameters = timed(lambda _, fit=fit: fit())
        except RuntimeError:  # A coarse rule gives a price with no implied volatility.
            continue
        residuals = misses(parameters)
        excess = np.nan_to_num(np.mean(residuals**2) / rmse**2 - 1, nan=np.inf)
        trials.append((max(excess, _SAME_OPTIMUM), seconds, label, fit, residuals))
    excess, _, label, fit, residuals = min(trials, key=lambda trial: trial[:2])
    return excess <= _SAME_OPTIMUM, label, fit, residuals


def _contest(
    start: Any, quotes: jd.Quotes, orders: tuple[int, ...], score: Callable[[Any], str], rounds: int
) -> list[Any]:
    """Both fit from one start. QuantLib uses its fastest engine that prices its fit to tolerance."""
    name = type(start).__name__
    first, ours = timed(lambda _: jd.calibrate(start, quotes))
    is_optimum, label, fit, residuals = quantlib_fit(start, quotes, orders, ours.rmse)
    entries = {"ours": lambda _: jd.calibrate(start, quotes), "peer": lambda _: fit()}
    times = race(entries, rounds)
    return [
        *(name, duration(first), duration(times["ours"]), score(ours.residuals)),
        *(label, duration(times["peer"]), score(residuals)),
        ratio(times["peer"], times["ours"]) if is_optimum else "No optimum",
    ]


def dax(options: Namespace) -> None:
    quotes = jd.read_quotes(options.data / DAX)
    rows = [
        _contest(start, quotes, (32, 48, 64, 96, 144), lambda x: f"{1e4 * x @ x:.2f}", 21)
        for start in (jd.Heston(*HESTON_START), jd.Bates(*_BATES_START))
    ]
    table("The DAX fit; the error is the sum of squared misses in percent", _HEADER, rows)


def spx(options: Namespace) -> None:
    quotes = jd.read_quotes(options.data / SPX)
    row = _contest(
        jd.Heston(*HESTON_START), quotes, (64, 144), lambda x: f"{np.mean(x**2) ** 0.5:.6f}", 1
    )
    table(
        f"The fit to {len(quotes):,} SPX quotes of March 2020; the error is the RMSE",
        _HEADER,
        [row],
    )


def likelihood(options: Namespace) -> None:
    returns = np.diff(np.log(jd.read_prices(options.data / SP500).to_numpy()))
    entries = {
        "jaxjd": lambda _: jd.estimate(jd.NIG, returns, dt=1 / 252).log_likelihood,
        "scipy.stats.norminvgauss.fit": lambda _: stats.norminvgauss.fit(returns),
    }
    (first, ours), (_, fitted) = map(timed, entries.values())
    values, times = (ours, stats.norminvgauss.logpdf(returns, *fitted).sum()), race(entries, 5)
    table(
        f"NIG by maximum likelihood on {len(returns):,} returns (first call {duration(first)})",
        ["Library", "Time", "Log likelihood", "Ratio"],
        [
            [name, duration(seconds), f"{value:.3f}", ratio(seconds, times["jaxjd"])]
            for (name, seconds), value in zip(times.items(), values, strict=True)
        ],
    )
