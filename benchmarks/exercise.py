"""Early exercise, against each peer's own method for it."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import foureng as fe
import numpy as np
import QuantLib as ql
from foureng.products import BermudanOption

import jaxjd as jd
from benchmarks.peers import TODAY, YEAR, quantlib_model
from benchmarks.standard import MODELS
from benchmarks.timing import Work, duration, nudge, race, ratio, table, timed

RATE, DIVIDEND = 0.05, 0.02
MARKET, STRIKES = jd.Market(100.0, RATE, DIVIDEND), np.linspace(80, 120, 20)
HEADER = ["Work", "First call", "jaxjd", "Estimated error", "Peer", "Time", "Differs by", "Ratio"]
_EQUAL_ERROR = 0.02
# QuantLib's steps in time, and its nodes in price and in variance.
_GRIDS = [(t, x, v) for t in (50, 100, 200) for x in (50, 100) for v in (15, 25, 50)]


def contest(label: str, ours: Work, peer: str, theirs: Work) -> list[Any]:
    """`ours` gives a valuation, which must be ok."""
    first, found = timed(ours)
    if not found.ok.all():
        raise RuntimeError(f"{label}: a price misses its tolerance")
    times, apart = (
        race({"ours": ours, "peer": theirs}, 3),
        float(abs(found.price - theirs(0)).max()),
    )
    return [
        *(label, duration(first), duration(times["ours"]), float(found.error.max())),
        *(peer, duration(times["peer"]), apart, ratio(times["peer"], times["ours"])),
    ]


def _quantlib(engine: Callable[..., Any], strikes: np.ndarray, days: np.ndarray) -> Work:
    ql.Settings.instance().evaluationDate = TODAY
    spot = ql.SimpleQuote(100.0)
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, YEAR)) for x in (RATE, DIVIDEND)
    )
    shared, options = engine(rate, dividend, ql.QuoteHandle(spot)), []
    for strike, term in zip(strikes.tolist(), days.tolist(), strict=True):
        options.append(
            ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Put, strike),
                ql.AmericanExercise(TODAY, TODAY + term),
            )
        )
        options[-1].setPricingEngine(shared)

    def work(repeat: int) -> np.ndarray:
        spot.setValue(100 * nudge(repeat))
        return np.array([option.NPV() for option in options])

    return work


def _fixed_point(rate: Any, dividend: Any, spot: Any) -> Any:
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, YEAR))
    process = ql.BlackScholesMertonProcess(spot, dividend, rate, vol)
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())


def kou_arguments(repeat: int) -> tuple[Any, ...]:
    return (
        "kou",
        fe.ForwardSpec(100.0, RATE, DIVIDEND, 1.0),
        fe.KouParams(*MODELS["Kou"] * nudge(repeat)),
    )


def ours(name: str, contract: jd.Contract, method: jd.Method | None = None) -> Work:
    values = MODELS.get(name, np.array([0.25]))
    return lambda repeat: jd.evaluate(
        getattr(jd, name)(*values * nudge(repeat)), contract, MARKET, method
    )


def _heston_americans() -> list[Any]:
    """Both within `_EQUAL_ERROR` of jaxjd's finest grid. QuantLib gets its fastest grid that is."""
    puts = jd.American(STRIKES, 1.0, "put")
    work = ours("Heston", puts, jd.Backward(tol=_EQUAL_ERROR / 100))
    first = timed(work)[0]
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        finest = np.asarray(ours("Heston", puts, jd.Backward(tol=1e-9))(0).price)
    if abs(work(0).price - finest).max() > _EQUAL_ERROR:
        raise RuntimeError("The Heston Americans miss the error asked for")

    def engine(grid: tuple[int, int, int], *market: Any) -> Any:
        return ql.FdHestonVanillaEngine(
            quantlib_model("Heston", MODELS["Heston"].tolist(), *market), *grid
        )

    peers = {
        grid: _quantlib(functools.partial(engine, grid), STRIKES, np.full(20, 365))
        for grid in _GRIDS
    }
    tried = {grid: timed(peer) for grid, peer in peers.items()}
    within = {
        grid: time for grid, (time, x) in tried.items() if abs(x - finest).max() <= _EQUAL_ERROR
    }
    best = min(within, key=within.__getitem__)
    name = f"QuantLib's grid, {' x '.join(map(str, best))}"
    label, _, *rest = contest(
        f"20 Heston American puts, both within {_EQUAL_ERROR}", work, name, peers[best]
    )
    return [label, duration(first), *rest]


def run(options: Namespace) -> None:
    rng = np.random.default_rng(0)
    strikes, days, dates = (
        rng.uniform(70, 130, 1000),
        rng.integers(7, 731, 1000),
        np.arange(1, 13) / 12,
    )
    bermudans = [
        BermudanOption(strike=k, maturity=1.0, cp=-1, exercise_times=dates) for k in STRIKES
    ]

    rows = [
        contest(
            "1,000 Black-Scholes puts",
            ours("BlackScholes", jd.American(strikes, days / 365, "put")),
            "QuantLib's fixed point, accurate scheme",
            _quantlib(_fixed_point, strikes, days),
        ),
        _heston_americans(),
        contest(
            "20 Kou Bermudan puts, 12 dates",
            ours("Kou", jd.Bermudan(STRIKES, 1.0, 12, "put")),
            "fourier-option-pricer COS, 512 terms",
            lambda n: np.array(
                [fe.cos_bermudan_price(*kou_arguments(n), x, N=512) for x in bermudans]
            ),
        ),
    ]
    table("Early exercise, for a spot of 100", HEADER, rows)
