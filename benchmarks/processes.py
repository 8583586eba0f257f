"""What needs a process of its own: peak memory, and the time from a cold start."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from typing import Any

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


def _python(*arguments: Any, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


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
        seconds, peak = map(float, _python("-m", "benchmarks.workloads", *job).split())
        rows.append([label, duration(seconds), f"{peak:,.0f} MB"])
    table("Large jobs", ["Job", "Time", "Peak memory of the process"], rows)


def compiling(options: Namespace) -> None:
    def first_calls(*arguments: str) -> list[float]:
        return [float(x) for x in _python("-m", "benchmarks.first_calls", *arguments).split()]

    unit = race({"import": lambda _: _python("-c", "import jax")}, 5)["import"]
    first, shapes = first_calls()
    with tempfile.TemporaryDirectory() as cache:
        command, _ = timed(
            lambda _: _python("-m", "jaxjd", "calibrate", "--example", JAXJD_CACHE=cache)
        )
        cached = [first_calls(cache)[0] for _ in range(2)][1]
    seconds = {
        "The first Heston price in a process": first,
        "Then 40 calls of random shapes, up to 20 maturities by 120 strikes, in all": shapes,
        "`jaxjd calibrate --example`, empty cache, whole process": command,
        "A script's first price after `enable_cache()`, on its second run": cached,
    }
    table(
        f"Compiling, in units of a process that only imports jax ({duration(unit)})",
        ["Work", "Time", "Units"],
        [[name, duration(x), f"{x / unit:.2f}"] for name, x in seconds.items()],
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
                "ours": lambda _, ours=ours, cache=cache: _python(*ours, JAXJD_CACHE=cache),
                "peer": lambda _, theirs=theirs: _python(*theirs),
                "import": lambda _: _python("-c", "import jax"),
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
