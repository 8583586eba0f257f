"""`PiecewiseJumpDiffusion` between the bids and asks of four real chains."""

from argparse import Namespace

import numpy as np

import jaxjd as jd
from benchmarks.fits import SPX, SPX_2026, quantlib_fit
from benchmarks.processes import alone
from benchmarks.quantlib_fit import HESTON_START
from benchmarks.timing import duration, race, ratio, table, timed

_CHAINS = {
    "SPX, March 2026": (SPX_2026, {}),
    "SPX, March 2020": (SPX, {}),
    "SPY, September 2025": (
        "cboe_spy_2025-09-25_quotedata.csv",
        {"exercise": "american", "rate": 0.04},
    ),
    "Deribit BTC": ("deribit_2025-12-30T173115Z.csv", {"underlying": "BTC"}),
}


def _fit(quotes: jd.Quotes) -> jd.Fit:
    """To the Europeans. The section `single-stocks` has the fit to Americans."""
    return jd.calibrate(jd.PiecewiseJumpDiffusion, quotes.unchecked_replace(premium=None))


def _held_out(quotes: jd.Quotes) -> float:
    """The share inside, of every fifth strike when the fit has not seen those."""
    order = np.lexsort([quotes.contract.strike, quotes.contract.maturity])
    is_held = np.isin(np.arange(len(quotes)), order[2::5])
    held = quotes[is_held]
    prices = np.asarray(jd.price(_fit(quotes[~is_held]).model, held.contract, held.market))
    return np.mean((held.bid <= prices) & (prices <= held.ask))


def _redrawn(quotes: jd.Quotes, fit: jd.Fit) -> float:
    """How far its volatilities move when each price is drawn anywhere within its spread."""
    prices = np.random.default_rng(0).uniform(quotes.bid, quotes.ask)
    moved = quotes.replace(price=prices)
    vols = moved.implied_vol + _fit(moved).residuals
    return np.mean((vols - quotes.implied_vol - fit.residuals) ** 2) ** 0.5


def _row(name: str, quotes: jd.Quotes) -> list[object]:
    first, fit = timed(lambda _: _fit(quotes))
    seconds = race({"ours": lambda _: _fit(quotes)}, 3)["ours"]
    shares = fit.inside, _held_out(quotes), jd.calibrate(jd.Heston, quotes).inside
    return [
        *(name, f"{len(quotes):,}", *(f"{x:.1%}" for x in shares)),
        *(f"{100 * _redrawn(quotes, fit):.2f}", duration(first), duration(seconds)),
    ]


def run(options: Namespace) -> None:
    chains = {
        name: jd.read_quotes(options.data / file, **arguments)
        for name, (file, arguments) in _CHAINS.items()
    }
    header = ["Chain", "Quotes", "Inside", "Held out", "Heston", "Redrawn", "First call", "Warm"]
    table("Fits inside the spread", header, [_row(*chain) for chain in chains.items()])

    quotes, start = chains["SPX, March 2026"], jd.Heston(*HESTON_START)
    rmse = jd.calibrate(start, quotes).rmse
    # QuantLib counts whole days, which moves its optimum: 1% more RMSE still counts as reaching it.
    is_optimum, label, theirs, misses = quantlib_fit(start, quotes, (32, 48, 64, 96), 1.01 * rmse)
    times = race({"ours": lambda _: _fit(quotes), "peer": lambda _: theirs()}, 5)
    row = [
        duration(times["ours"]),
        label,
        duration(times["peer"]),
        f"{np.mean(misses**2) ** 0.5:.5f}",
    ]
    table(
        f"That fit of 2026, against QuantLib's of Heston, whose best RMSE is {rmse:.5f}",
        ["jaxjd", "QuantLib", "Time", "RMSE", "Ratio"],
        [[*row, ratio(times["peer"], times["ours"]) if is_optimum else "No optimum"]],
    )
    print(
        f"\nThe fit of 2020 peaks at {alone('spread', options.data / SPX)[1]:,.0f} MB in its own process."
    )
