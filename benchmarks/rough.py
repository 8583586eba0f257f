"""Rough Heston on the standard surface, and the richer models' fits to SPX."""

from argparse import Namespace

import jax
import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks.fits import SPX_2026
from benchmarks.peers import TODAY, YEAR
from benchmarks.standard import CALLS, DAYS, MARKET, STRIKES
from benchmarks.timing import Work, duration, nudge, race, ratio, table, timed
from jaxjd.models import rough_heston

_ROUGH = np.array([0.04, 0.5, 0.06, 0.3, -0.65, 0.1])


def _quantlib(*settings: int) -> Work:
    ql.Settings.instance().evaluationDate = TODAY
    flat = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, YEAR))
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(TODAY + days)
        )
        for days, row in zip(DAYS.tolist(), STRIKES.tolist(), strict=True)
        for k in row
    ]

    def work(repeat: int) -> np.ndarray:
        *heston, hurst = (_ROUGH * nudge(repeat)).tolist()
        process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100.0)), *heston)
        engine = ql.AnalyticRoughHestonEngine(ql.RoughHestonModel(process, hurst), *settings)
        for option in options:
            option.setPricingEngine(engine)
        return np.reshape([option.NPV() for option in options], STRIKES.shape)

    return work


def _ours(repeat: int) -> jax.Array:
    return jd.price(jd.RoughHeston(*_ROUGH * nudge(repeat)), CALLS, MARKET)


def surface(options: Namespace) -> None:
    (first, ours), theirs = timed(_ours), _quantlib()
    times = race({"jaxjd": _ours, "QuantLib at its defaults": theirs}, 3)
    usual, rough_heston._NODES = rough_heston._NODES, 48
    jax.clear_caches()
    finer = np.asarray(jd.price(jd.RoughHeston(*_ROUGH), CALLS, MARKET, jd.Contour(2e-8)))
    rough_heston._NODES = usual
    jax.clear_caches()
    errors = [float(abs(found - finer).max()) for found in (ours, theirs(0))]
    table(
        f"The standard surface under rough Heston (first call {duration(first)})",
        ["Pricer", "Time", "Error, against our solver with 48 nodes", "Ratio"],
        [
            [name, duration(x), error, ratio(x, times["jaxjd"])]
            for (name, x), error in zip(times.items(), errors, strict=True)
        ],
    )


def fits(options: Namespace) -> None:
    quotes, rows = jd.read_quotes(options.data / SPX_2026), []
    for model in (jd.Heston, jd.RoughHeston, jd.PiecewiseHeston):
        (first, _), (warm, fit) = (
            timed(lambda _, model=model: jd.calibrate(model, quotes)) for _ in range(2)
        )
        rows.append(
            [model.__name__, duration(first), duration(warm), int(fit.steps), f"{fit.rmse:.5f}"]
        )
    table(
        f"Fits from the class to {len(quotes)} SPX quotes of March 2026",
        ["Model", "First call", "Time", "Steps", "RMSE"],
        rows,
    )
