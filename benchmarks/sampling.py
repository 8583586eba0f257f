"""Monte Carlo against QuantLib's, in the time that each takes to one standard error."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks.exercise import DIVIDEND, MARKET, RATE
from benchmarks.peers import TODAY
from benchmarks.standard import MODELS
from benchmarks.timing import duration, race, ratio, table

_SEEDS = (
    16  # One run's estimate of its own error is rough, so the target is their root mean square.
)


def _ours(seed: int) -> jd.Valuation:
    method = jd.MonteCarlo(jax.random.key(seed))
    return jd.evaluate(jd.Heston(*MODELS["Heston"]), jd.Asian(100.0, 1.0, 12), MARKET, method)


def _quantlib(seed: int, paths: int, antithetic: bool) -> Any:
    """With its geometric control variate, and the fewest steps that it can take: one for each date."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual360()))
        for x in (RATE, DIVIDEND)
    )
    process = ql.HestonProcess(
        *curves, ql.QuoteHandle(ql.SimpleQuote(100.0)), *MODELS["Heston"].tolist()
    )
    option = ql.DiscreteAveragingAsianOption(
        *(ql.Average.Arithmetic, 0.0, 0, [TODAY + 30 * month for month in range(1, 13)]),
        *(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 360)),
    )
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPHestonEngine(
            process,
            "pseudorandom",
            antithetic,
            paths,
            seed=seed + 1,
            timeSteps=12,
            controlVariate=True,
        )
    )
    return option.NPV(), option.errorEstimate()


def run(options: Namespace) -> None:
    runs = [_ours(seed) for seed in range(_SEEDS)]
    if not all(one.ok for one in runs):
        raise RuntimeError("A price of the Asian is flagged")
    prices, target = (
        np.array([one.price for one in runs]),
        np.sqrt(np.mean([one.error**2 for one in runs])),
    )
    entries = {"jaxjd, 100,000 paths": lambda _: [_ours(seed) for seed in range(4)]}
    found = [(prices.mean(), target)]
    for antithetic in (False, True):
        paths = round(100_000 * (_quantlib(0, 100_000, antithetic)[1] / target) ** 2)
        label = f"QuantLib, {paths:,} {'antithetic pairs' if antithetic else 'paths'}"
        entries[label] = lambda n, paths=paths, antithetic=antithetic: _quantlib(
            n, paths, antithetic
        )
        found.append(entries[label](0))
    times = race(entries, 5)
    ours, *theirs = times.values()
    table(
        f"A monthly arithmetic Asian under Heston. Over {_SEEDS} seeds jaxjd's prices have a deviation"
        f" of {prices.std(ddof=1):.1e}",
        ["Method", "Price", "Standard error", "Time", "Over jaxjd's"],
        [
            [label, f"{price:.4f}", f"{error:.1e}", duration(time), ratio(time, ours / 4)]
            for label, (price, error), time in zip(times, found, [ours / 4, *theirs], strict=True)
        ],
    )
