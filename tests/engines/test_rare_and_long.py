"""Monte Carlo where jumps are too rare to be drawn, and where a run is long."""

import os
import re
import signal
import sys
import time

import jax
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.engines.monte_carlo import long_runs, simulate
from tests.engines import standard_errors
from tests.engines.standard_errors import DAY, MARKET
from tests.support import HESTON, ROOT, TYPICAL, close, families

slow = pytest.mark.slow
KEY, MERTON = jax.random.key(0), standard_errors.MODELS["Merton"][0]


@slow
def test_errors_match_standard_errors_at_a_day_and_with_rare_jumps():
    call = jd.European([100.0, 90, 102.5], DAY, ["call", "put", "call"])
    close(jd.greeks(MERTON, call, MARKET).model.intensity[0], 0.015190, 5e-7)
    for model in standard_errors.MODELS["Merton"]:
        assert standard_errors.scores(model, DAY).max() < 1.5


@slow
def test_gamma_on_the_peak_of_a_sharp_law():
    """The price bends over far less than the law's deviation, so a bump of that size is biased."""
    for maturity in (DAY, 0.25):
        assert standard_errors.scores(standard_errors.MODELS["NIG"][1], maturity)[0, 2] < 1.5


RARE = {
    "Kou": TYPICAL["Kou"].replace(intensity=0.02),
    "VarianceGamma": TYPICAL["VarianceGamma"].replace(nu=2.0),
    "NIG": TYPICAL["NIG"].replace(nu=2.0),
    "CGMY": jd.CGMY(0.02, 5.0, 10.0, -0.5),
    "SVSJ": TYPICAL["SVSJ"].replace(intensity=0.02),
    "TimeChanged": jd.TimeChanged(MERTON.replace(intensity=0.02), jd.CIR(1.2, 2.0, 0.9, 0.8)),
    "PiecewiseJumpDiffusion": jd.PiecewiseJumpDiffusion([[0.04, 0.001]], [0, -0.2], []),
}


@families(RARE, quick=["Kou"])
def test_a_price_that_only_rare_jumps_give(family):
    """Of 8,192 plain paths, hardly one would end in the money."""
    model, put = RARE[family], jd.European(90.0, DAY, "put")
    right = jd.price(model, put, MARKET)
    each = (jd.MonteCarlo(jax.random.key(n), 8192, controls=False) for n in range(30))
    found = [jd.evaluate(model, put, MARKET, method) for method in each]
    assert np.mean([((one.price - right) / one.error) ** 2 for one in found]) < 1.5**2
    assert np.median([one.error for one in found]) < right / 2


@slow
def test_a_long_run_draws_the_same_paths_as_one_program(monkeypatch):
    options, method = jd.European([[90.0], [100]], [0.5, 0, 0.02]), jd.MonteCarlo(KEY, 20_000)
    spots = jd.Market([90.0, 110], 0.03)

    def results():
        return jax.tree.leaves(
            [
                jd.evaluate(MERTON, options, MARKET, method),
                jd.greeks(MERTON, options, MARKET, method, parameters=False),
                jd.scenarios(MERTON, options, spots, method=method, varying="spot"),
                jd.simulate(MERTON, MARKET, [0.1, 0.2], 20_000, KEY),
            ]
        )

    whole = results()
    for module in (long_runs, simulate):
        monkeypatch.setattr(module, "LONG", 1)
    for found, right in zip(results(), whole, strict=True):
        close(1.0 * found, 1.0 * right, 1e-8)


ENDLESS = """
import jax, jaxjd as jd
jax.config.update("jax_enable_x64", True)
try:
    jd.{}(jd.BlackScholes(0.2), jd.European(100, 1), jd.Market(100), jd.MonteCarlo(jax.random.key(0), 1e11))
except KeyboardInterrupt:
    raise SystemExit(3)
"""


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal")
@pytest.mark.parametrize("function", ["price", "greeks"])
def test_a_long_run_shows_a_bar_and_stops_on_ctrl_c(function):
    """Left alone it would run for hours."""
    import pty
    import select
    import subprocess

    ours, theirs = pty.openpty()
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        + ENDLESS.format(function)
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TERM": "xterm"}
    process = subprocess.Popen([sys.executable, "-c", code], stderr=theirs, env=environment)
    try:
        shown, interrupted, deadline = b"", False, time.monotonic() + 240
        while process.poll() is None and time.monotonic() < deadline:
            shown += os.read(ours, 4096) if select.select([ours], [], [], 0.2)[0] else b""
            # The time left shows once some rounds are done, so the compiling is over.
            if not interrupted and re.search(rb"Paths.*\d:\d\d:\d\d", shown):
                process.send_signal(signal.SIGINT)
                interrupted = True
        assert interrupted and process.returncode == 3, shown[-300:]
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)


def test_paths_that_cannot_fit_are_refused():
    for paths in (10**11, 1e11):
        with pytest.raises(ValueError, match=r"100,000,000,000 needs 19,200 GB.*MonteCarlo"):
            jd.simulate(HESTON, MARKET, np.arange(1, 13) / 12, paths, KEY)
