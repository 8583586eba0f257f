"""Early exercise, against each peer's own method for it."""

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


def ours(name: str, contract: jd.Contract) -> Work:
    values = MODELS.get(name, np.array([0.25]))
    return lambda repeat: jd.evaluate(getattr(jd, name)(*values * nudge(repeat)), contract, MARKET)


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

    def grid(*market: Any) -> Any:
        return ql.FdHestonVanillaEngine(
            quantlib_model("Heston", MODELS["Heston"].tolist(), *market), 100, 100, 50
        )

    rows = [
        contest(
            "1,000 Black-Scholes puts",
            ours("BlackScholes", jd.American(strikes, days / 365, "put")),
            "QuantLib's fixed point, accurate scheme",
            _quantlib(_fixed_point, strikes, days),
        ),
        contest(
            "20 Heston American puts",
            ours("Heston", jd.American(STRIKES, 1.0, "put")),
            "QuantLib's grid, 100 x 100 x 50",
            _quantlib(grid, STRIKES, np.full(20, 365)),
        ),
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
