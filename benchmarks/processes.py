"""What needs a process of its own: peak memory, and the time from a cold start."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks.fits import DAX, SPX
from benchmarks.timing import duration, race, ratio, table, timed

_JAXJD_PRICE = (
    "-m jaxjd price --model heston --set v0=0.04 kappa=1.5 theta=0.05 xi=0.6 rho=-0.7"
    " --spot 100 --strike 100 --maturity 1"
)
_QUANTLIB_PRICE = """
import QuantLib as ql
curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))
process = ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(100)), .04, 1.5, .05, .6, -.7)
exercise = ql.EuropeanExercise(ql.Date.todaysDate() + 365)
option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), exercise)
option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
print(option.NPV())
"""


def python(*arguments: Any, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def alone(*job: Any) -> list[float]:
    """The warm seconds and the peak of memory in MB, of one of the `workloads`."""
    return [*map(float, python("-m", "benchmarks.workloads", *job).split())]


def scale(options: Namespace) -> None:
    jobs: dict[str, tuple[Any, ...]] = {
        "100,000 scenarios, a book of 200": ("scenarios", 100_000, 20, 1),
        "1,000,000 scenarios, a book of 200": ("scenarios", 1_000_000, 20, 1),
        "100,000 scenarios, a book of 10,000": ("scenarios", 100_000, 1000, 1),
        "1,000,000 scenarios, all 200 prices of each": ("scenarios", 1_000_000, 20, 0),
        "The gradient through 100,000 scenarios of a book of 200": ("gradient", 100_000),
        "NIG by maximum likelihood, 100,000 returns": ("likelihood", 100_000),
    }
    if (options.data / SPX).exists():
        jobs["Heston fit, SPX of March 2020"] = ("calibration", options.data / SPX, 1)
        jobs["The same, each quote ten times"] = ("calibration", options.data / SPX, 10)
    rows = []
    for label, job in jobs.items():
        seconds, peak = alone(*job)
        rows.append([label, duration(seconds), f"{peak:,.0f} MB"])
    table("Large jobs", ["Job", "Time", "Peak memory of the process"], rows)


_FIRST_CALLS = (
    "A Heston price, its Greeks and a fit, in all",
    "Then 1,000 scenarios of v0",
    "Then `quote_risk`",
    "Then a price, its Greeks and a fit under Bates",
    "Then 40 Heston surfaces of random shapes, in all",
    "`jaxjd calibrate --example`, whole process",
    "In a new process, the Greeks of Black-Scholes Americans",
    "Then the Greeks of a dated barrier under Kou",
    "Then its price under Heston",
    "Then that of another knock and side",
    "In a new process, `prepare` for the standard surface",
    "Then `jit(vmap(grad))` with it, of 40,000 models",
)


def compiling(options: Namespace) -> None:
    """Each run is set against the imports just before and after it, since the machine's pace drifts."""
    path, runs, units = (options.data / DAX).resolve(strict=True), [], []

    def imports() -> list[float]:
        return [timed(lambda _: python("-c", "import jax"))[0] for _ in range(2)]

    for _ in range(options.runs):
        before = imports()
        seconds = [*map(float, python("-m", "benchmarks.first_calls", path).split())]
        with tempfile.TemporaryDirectory() as cache:
            command = functools.partial(
                python, "-m", "jaxjd", "calibrate", "--example", JAXJD_CACHE=cache
            )
            runs.append([*seconds, timed(lambda _, command=command: command())[0]])
        for module in ("first_exotics", "first_prepared"):
            runs[-1] += map(float, python("-m", f"benchmarks.{module}").split())
        units.append(statistics.median(before + imports()))
    in_units = np.array(runs) / np.array(units)[:, None]
    table(
        f"First calls, over {options.runs} runs. A unit is a process that only imports jax"
        f" ({duration(statistics.median(units))})",
        ["Work", "Time", "Median units", "Least", "Most"],
        [
            [name, duration(np.median(times)), *(f"{f(x):.1f}" for f in (np.median, min, max))]
            for name, times, x in zip(_FIRST_CALLS, np.transpose(runs), in_units.T, strict=True)
        ],
    )


def cold(options: Namespace) -> None:
    path = (options.data / DAX).resolve(strict=True)
    jobs = {
        "A first price": (_JAXJD_PRICE.split(), ("-c", _QUANTLIB_PRICE)),
        "The DAX Heston fit": (
            ("-m", "jaxjd", "calibrate", path),
            ("-m", "benchmarks.quantlib_fit", path),
        ),
    }
    rows = []
    for label, (ours, theirs) in jobs.items():
        with tempfile.TemporaryDirectory() as cache:
            entries = {
                "ours": lambda _, ours=ours, cache=cache: python(*ours, JAXJD_CACHE=cache),
                "peer": lambda _, theirs=theirs: python(*theirs),
                "import": lambda _: python("-c", "import jax"),
            }
            empty, _ = timed(entries["ours"])
            times = race(entries, 5)
        rows.append(
            [label, *map(duration, (empty, *times.values())), ratio(times["ours"], times["import"])]
        )
    header = [
        "Job",
        "Empty cache",
        "Filled cache",
        "QuantLib",
        "`import jax`",
        "Filled over import",
    ]
    table("Whole processes", header, rows)
