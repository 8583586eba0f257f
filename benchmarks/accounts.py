"""The risk of a whole account: against QuantLib, from a cold start, and at scale."""

import statistics
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks import random_account
from benchmarks.peers import TODAY, YEAR
from benchmarks.processes import alone, python
from benchmarks.random_account import RATE, SPOT_SHOCKS, VOL_SHOCKS, Made
from benchmarks.timing import duration, race, ratio, table, timed

_SAMPLE = Path(__file__).parents[1] / "tests/data/accounts/schwab.csv"
_OPTIONS, _DAYS = 2000, 2500
_GREEKS = ("delta", "gamma", "theta", "vega")


class Figures(NamedTuple):
    """For one unit of each option."""

    vols: np.ndarray
    greeks: np.ndarray
    grids: np.ndarray


def _one_option(row: Any, spot: float, dividend: float, scheme: Any) -> tuple[Any, ...]:
    """Brent's search, central differences and the grid. Theta follows from the pricing equation."""
    price, vol = ql.SimpleQuote(spot), ql.SimpleQuote(0.4)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(price),
        *(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, YEAR)) for x in (dividend, RATE)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(vol), YEAR)
        ),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if row.kind == "call" else ql.Option.Put, row.strike),
        ql.AmericanExercise(TODAY, TODAY + round(365 * row.maturity)),
    )
    option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))

    def value(sigma: float, move: float = 0.0) -> float:
        vol.setValue(sigma)
        price.setValue(spot * (1 + move))
        return option.NPV()

    sigma = ql.Brent().solve(lambda x: value(x) - row.mark, 1e-7, 0.4, 0.05, 2.0)
    down, today, up = (value(sigma, move) for move in (-1e-3, 0, 1e-3))
    delta, gamma = (up - down) / (2e-3 * spot), (up - 2 * today + down) / (1e-3 * spot) ** 2
    theta = RATE * today - (RATE - dividend) * spot * delta - (sigma * spot) ** 2 * gamma / 2
    vega = (value(sigma + 1e-4) - value(sigma - 1e-4)) / 2e-4
    grid = [[value(sigma + shock, move) - today for shock in VOL_SHOCKS] for move in SPOT_SHOCKS]
    return sigma, (delta, gamma, theta, vega), grid


def _quantlib(made: Made, account: jd.Account, scheme: Any) -> Figures:
    ql.Settings.instance().evaluationDate = TODAY
    each = [
        _one_option(row, account.spots[row.underlying], made.dividends[row.underlying], scheme)
        for row in account.positions.itertuples()
    ]
    return Figures(*map(np.array, zip(*each, strict=True)))


def _gaps(risk: jd.AccountRisk, theirs: Figures) -> list[float]:
    """The largest, each relative to the largest figure of its kind, but for the volatility's."""
    positions = risk.positions
    units, names = positions["units"].to_numpy(), positions["underlying"].to_numpy()
    greeks = positions[list(_GREEKS)].to_numpy() / units[:, None]
    grids = np.array([one.grid for one in risk.underlyings.values()])
    held = units[:, None, None] * theirs.grids
    summed = np.array([held[names == name].sum(0) for name in risk.underlyings])
    return [
        float(abs(positions["vol"] - theirs.vols).max()),
        float((abs(greeks - theirs.greeks).max(0) / abs(greeks).max(0)).max()),
        float(abs(grids - summed).max() / abs(grids).max()),
    ]


def _against_quantlib() -> None:
    made = random_account.make(_OPTIONS)
    reading, account = timed(lambda _: made.read())
    first, risk = timed(lambda _: made.risk(account))
    engine, rows = ql.QdFpAmericanEngine, []
    for name, scheme in (("accurate", engine.accurateScheme()), ("fast", engine.fastScheme())):
        slow, theirs = timed(lambda _, scheme=scheme: _quantlib(made, account, scheme))
        fast = race({"ours": lambda _: made.risk(account).underlyings}, 5)["ours"]
        rows.append([name, duration(fast), duration(slow), ratio(slow, fast), *_gaps(risk, theirs)])
    table(
        f"{_OPTIONS:,} Americans on {len(made.dividends)} underlyings: volatilities, Greeks and a grid"
        f" of 11 x 5. Reading takes {duration(reading)}, and a first call {duration(first)}",
        ["QuantLib's scheme", "jaxjd", "QuantLib", "Ratio", "Gap in volatility", "Greeks", "Grid"],
        rows,
    )


def _whole_processes(runs: int) -> None:
    """Each run is set against the imports just before and after it, since the machine's pace drifts."""

    def seconds(*arguments: Any, **environment: str) -> float:
        return timed(lambda _: python(*arguments, **environment))[0]

    command, times, units, gained = ("-m", "jaxjd", "risk", "--rate", RATE), [], [], 0
    for _ in range(runs):
        before = seconds("-c", "import jax")
        with tempfile.TemporaryDirectory() as cache:
            sample = [*command, _SAMPLE, "--spot", "QRS=63.1"]
            times.append([seconds(*sample, JAXJD_CACHE=cache) for _ in range(2)])
            stored = set(Path(cache).rglob("*-program"))
            (other := Path(cache) / "other.csv").write_text(random_account.make(70, seed=1).text)
            times[-1].append(seconds(*command, other, JAXJD_CACHE=cache))
            gained += len(set(Path(cache).rglob("*-program")) - stored)
        units.append((before + seconds("-c", "import jax")) / 2)
    labels = (
        f"The sample account, with an empty cache, which gains {len(stored)} programs",
        "With a full one",
        f"Then another account, of 70 options, which adds {gained}",
    )
    in_units = np.transpose(times) / units
    table(
        "`jaxjd risk`, whole process. A unit is one that only imports jax"
        f" ({duration(statistics.median(units))})",
        ["Work", "Time", "Median units", "Most"],
        [
            [label, duration(np.median(x)), f"{np.median(y):.1f}", f"{y.max():.1f}"]
            for label, x, y in zip(labels, np.transpose(times), in_units, strict=True)
        ],
    )


def _at_scale() -> None:
    found = {
        count: alone("account", count, _DAYS) for count in (_OPTIONS // 10, _OPTIONS, 10 * _OPTIONS)
    }
    table(
        f"Reading and risk under {_DAYS:,} days of history, with a progress bar",
        ["Options", "Time", "Over a tenth as many", "Peak memory of the process"],
        [
            [
                f"{count:,}",
                duration(seconds),
                ratio(seconds, found[count // 10][0]) if count // 10 in found else "",
                f"{peak:,.0f} MB",
            ]
            for count, (seconds, peak) in found.items()
        ],
    )


def run(options: Namespace) -> None:
    _against_quantlib()
    _whole_processes(options.runs)
    _at_scale()
