"""What all the Greeks cost: in warm prices of the same thing, and on a first call in imports of jax."""

import statistics
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxjd as jd
from benchmarks.first_derivatives import JOBS, note_on
from benchmarks.fits import SPX_2026
from benchmarks.processes import python
from benchmarks.standard import MODELS
from benchmarks.timing import duration, race, table, timed

_PATHS = jd.MonteCarlo(np.zeros(2, np.uint32), 100_000)


class Cost(NamedTuple):
    """Derivatives, and the work that they are measured in."""

    unit: Callable[[], Any]
    derivatives: Callable[[], Any]


def _by_grad(model: jd.Model, *others: Any) -> Cost:
    slopes = jax.jit(jax.grad(lambda model: jd.price(model, *others)))
    return Cost(lambda: jd.price(model, *others), lambda: slopes(model))


def _by_greeks(*problem: Any) -> Cost:
    return Cost(lambda: jd.price(*problem), lambda: jd.greeks(*problem, parameters=True))


def _sampled_surface() -> Cost:
    """In 96 variances: twelve pieces of a diffusion and seven sizes of jump."""
    sizes = [0, -0.02, -0.04, -0.08, -0.16, 0.02, 0.04, 0.08]
    variance = np.outer(np.linspace(0.8, 1.2, 12), np.array([20, 4, 4, 3, 3, 2, 2, 1]) / 1000)
    model = jd.PiecewiseJumpDiffusion(variance, sizes, np.arange(1, 12) / 6)
    others = note_on(market := jd.Market(100.0, 0.03), years=2), market, _PATHS
    slopes = jax.jit(jax.grad(lambda x: jd.price(model.replace(variance=x), *others)))
    return Cost(lambda: jd.price(model, *others), lambda: slopes(variance))


def costs(quotes: jd.Quotes) -> dict[str, Cost]:
    fit, market = jd.calibrate(jd.PiecewiseJumpDiffusion, quotes), quotes.market
    spot, note = float(market.spot), note_on(market, years=2)
    barrier = jd.Barrier(spot, 0.85 * spot, 1.0, "call", "down-and-out", dates=12)
    heston, bates = jd.Heston(*MODELS["Heston"]), jd.Bates(*MODELS["Bates"])
    flat = jd.Market(spot, 0.03)
    return {
        "Every slope of a monthly barrier in the SPX surface, by `jax.grad`": _by_grad(
            fit.model, barrier, market
        ),
        "`greeks` of the note under that surface": _by_greeks(fit.model, note, market),
        "The same under Heston": _by_greeks(heston, note, flat),
        "The same by Monte Carlo": _by_greeks(heston, note, flat, _PATHS),
        "`greeks` of an Asian under Bates, by Monte Carlo": _by_greeks(
            bates, jd.Asian(spot, 1.0, 12), flat, _PATHS
        ),
        "`jax.grad` of a sampled price with 96 parameters": _sampled_surface(),
        f"`quote_risk` of the note in all {len(quotes)} quotes, over the fit": Cost(
            lambda: jd.calibrate(jd.PiecewiseJumpDiffusion, quotes),
            lambda: jd.quote_risk(fit, note, quotes),
        ),
    }


def warm(options: Namespace) -> None:
    rows = []
    for name, cost in costs(jd.read_quotes(options.data / SPX_2026)).items():
        entries = {part: lambda _, work=work: work() for part, work in cost._asdict().items()}
        for work in entries.values():
            timed(work)
        unit, whole = race(entries, options.runs).values()
        rows.append([name, duration(unit), duration(whole), f"{whole / unit:.1f}"])
    table("Derivatives, warm", ["Work", "One price", "The derivatives", "In prices"], rows)


def first_calls(options: Namespace) -> None:
    """Each is set against the imports just before and after it, since the machine's pace drifts."""
    path, rows = (options.data / SPX_2026).resolve(strict=True), []

    def imports() -> list[float]:
        return [timed(lambda _: python("-c", "import jax"))[0] for _ in range(2)]

    for number, name in enumerate(JOBS):
        before = imports()
        seconds = float(python("-m", "benchmarks.first_derivatives", path, number, JAXJD_CACHE=""))
        unit = statistics.median(before + imports())
        rows.append([name, duration(seconds), f"{seconds / unit:.0f}"])
    table("Derivatives, on a first call", ["Work", "Time", "In imports of jax"], rows)
