"""One large job in a process of its own: prints its warm seconds and the peak of memory in MB."""

import resource
import sys
from pathlib import Path

import jax
import numpy as np

import jaxjd as jd
from benchmarks.first_derivatives import note_on
from benchmarks.standard import CALLS, MATURITIES, draw_scenarios
from benchmarks.timing import Work, timed


def scenarios(count: int, strikes: int, collapse: bool) -> Work:
    parameters, spots = draw_scenarios("Heston", count)
    model, market = jd.Heston(*parameters.T), jd.Market(spots)
    book = jd.European(100 * np.exp(np.linspace(-0.5, 0.4, strikes) * MATURITIES**0.5), MATURITIES)
    quantity = np.random.default_rng(0).normal(size=book.strike.shape) if collapse else None
    return lambda _: jd.scenarios(model, book, market, quantity=quantity).block_until_ready().shape


def gradient(count: int) -> Work:
    parameters, spots = draw_scenarios("Heston", count)
    quantity = np.random.default_rng(0).normal(size=CALLS.strike.shape)
    slopes = jax.jit(
        jax.grad(
            lambda m, spot: jd.scenarios(m, CALLS, jd.Market(spot), quantity=quantity).sum(), (0, 1)
        )
    )
    return lambda _: slopes(jd.Heston(*parameters.T), spots)


def calibration(path: Path, copies: int) -> Work:
    quotes = jd.read_quotes(path)
    quotes = quotes[np.repeat(np.arange(len(quotes)), copies)]
    return lambda _: jd.calibrate(jd.Heston, quotes)


def spread(path: Path) -> Work:
    quotes = jd.read_quotes(path)
    return lambda _: jd.calibrate(jd.PiecewiseJumpDiffusion, quotes)


def note_risk(path: Path) -> Work:
    """Under stochastic local volatility: a note's price, its Greeks, and its risk in every quote."""
    quotes = jd.read_quotes(path)
    fit, note = jd.calibrate(jd.StochasticLocalVol, quotes), note_on(quotes.market, years=2)
    return lambda _: jd.quote_risk(fit, jd.greeks(fit.model, note, quotes.market), quotes)


def likelihood(count: int) -> Work:
    rng = np.random.default_rng(0)
    returns = 0.01 * rng.wald(1, 0.5, count) ** 0.5 * rng.normal(size=count)
    return lambda _: jd.estimate(jd.NIG, returns, dt=1 / 252)


def account(options: int, days: int) -> Work:
    from benchmarks import random_account  # It imports pandas and SciPy, which cost memory.

    made = random_account.make(options)
    history = made.history(days)
    return lambda _: made.risk(made.read(), history).tail


def peak_megabytes() -> float:
    # On Linux, getrusage also counts the parent's memory from before the exec.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arguments = [int(word) if word.isdigit() else Path(word) for word in sys.argv[2:]]
    jobs = scenarios, gradient, calibration, spread, note_risk, likelihood, account
    work = {job.__name__: job for job in jobs}[sys.argv[1]](*arguments)
    first = timed(work)[0]
    seconds = min(timed(work)[0] for _ in range(1 if first > 10 else 3))
    print(seconds, peak_megabytes())
