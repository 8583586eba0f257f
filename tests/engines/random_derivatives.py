"""Reverse mode against forward mode and differences, along random directions of random cases.

`python -m tests.engines.random_derivatives COUNT SEED [ENGINE ...]` prints the worst gap of each engine.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxjd as jd
from tests.engines import random_cases as cases

_LATER = np.linspace(1.3, 3, 16)  # More times for a curve, in maturities.


def surface(rng, maturity):
    """Its switches fall on eighths of the maturity, as dates and dividends do."""
    variance = (
        rng.uniform(0.3, 1.7, (8, 1)) * [0.03, 0.008, 0.006, 0.002] * rng.uniform(0.5, 1.5, (8, 4))
    )
    return jd.PiecewiseJumpDiffusion(
        variance, [0, -0.04, -0.15, 0.05], np.arange(1, 8) * maturity / 8
    )


def _from(engine, model=None, wanted=lambda *case: True):
    """Cases of `random_cases` of one shape, so that they share their programs."""

    def draw(rng):
        while not wanted(*(case := cases.ENGINES[engine].draw(rng))):
            pass
        _, contract, market = case
        return (model(rng, float(contract.maturity)) if model else case[0]), contract, market

    return draw


def _is_kou(model, *_):
    return isinstance(model, jd.Kou)


def _has_equal_dates(_, contract, market):
    return contract.dates.ndim == 0


def _is_out(_, contract, market):
    return contract.knock == "down-and-out"


def _with_cash(draw):
    def with_cash(rng):
        model, contract, _ = draw(rng)
        return model, contract, cases.market(rng, float(contract.maturity), has_cash=True)

    return with_cash


def _europeans(rng):
    """A list with several maturities, one of which may be today."""
    strike, maturity, kind = np.array([cases.terms(rng) for _ in range(12)]).T
    maturity[0] *= rng.uniform() < 0.5
    longest = maturity.max()
    return (
        surface(rng, longest),
        jd.European(strike, maturity, kind),
        cases.market(rng, longest, True),
    )


def _strip(rng):
    model, contract, market = _from("dated-barrier", surface, _has_equal_dates)(rng)
    return model, contract.replace(strike=contract.strike * np.array([0.9, 1, 1.1])), market


def _geometric(rng):
    model, contract, market = _from("asian", surface, _has_equal_dates)(rng)
    return model, contract.replace(average="geometric"), market


ENGINES = {
    "contour": _europeans,
    "affine": _geometric,
    "lattice": _from("lattice", wanted=_is_kou),
    "bermudan": _from("bermudan", surface),
    "dated-barrier": _with_cash(_from("dated-barrier", surface, _has_equal_dates)),
    "strip": _strip,
    "lookback": _from("lookback", surface, _has_equal_dates),
    "asian": _from("asian", surface, _has_equal_dates),
    "average-strike": _from("average-strike", surface, _has_equal_dates),
    "autocallable": _with_cash(_from("autocallable", surface, _has_equal_dates)),
    "cliquet": _from("cliquet", surface, _has_equal_dates),
    "limit-of-dates": _from("limit-of-dates", wanted=lambda *x: _is_kou(*x) and _is_out(*x)),
    "heston-american": _from("heston-american"),
    "heston-autocallable": _with_cash(_from("heston-autocallable", wanted=_has_equal_dates)),
    "heston-barrier": _from("heston-barrier", wanted=_is_out),
}


def with_long_curve(contract, market):
    """So many numbers that `jax.grad` takes a reverse pass, with the same rates up to maturity."""
    rate, longest = market.rate, float(np.max(contract.maturity))
    times = np.append(rate.times if isinstance(rate, jd.Curve) else [], longest * _LATER)
    rates = market.zero_rates(np.sort(times))[0] + np.zeros(len(times))
    return market.replace(rate=jd.Curve(np.sort(times), rates))


def directions(rng, problem):
    """One in every number, and one that leaves out times and terms, where the price may jump."""
    model, _, market = problem
    every = jax.tree.map(lambda x: rng.normal(size=x.shape) * np.isfinite(x), problem)
    smooth = jax.tree.map(np.zeros_like, problem)
    moved = jax.tree.map(lambda x, step: 0.3 * x * step, model, every[0])
    if isinstance(model, jd.PiecewiseJumpDiffusion):
        moved = moved.unchecked_replace(times=smooth[0].times)
    rates = 0.03 * every[2].rate.rates * (np.asarray(market.rate.rates) != 0)
    changes = {"rate": smooth[2].rate.unchecked_replace(rates=rates)}
    if cash := market.cash_dividends:
        amounts = 0.3 * cash.amounts * every[2].cash_dividends.amounts
        changes["cash_dividends"] = smooth[2].cash_dividends.unchecked_replace(amounts=amounts)
    return every, (moved, smooth[1], smooth[2].unchecked_replace(**changes))


def _value(problem, method):
    found = jd.evaluate(*problem, method)
    held = 1 + np.arange(found.price.size)
    return found.price.ravel() @ held, found.error.ravel() @ held


_REVERSE = jax.jit(jax.grad(_value, has_aux=True))
_PRICE = jax.jit(_value)


@jax.jit
def _forward(problem, direction, method):
    return jax.jvp(lambda problem: _value(problem, method), (problem,), (direction,))[1][0]


class Gaps(NamedTuple):
    """From reverse mode's slope, as a share of the sum of its terms' sizes."""

    forward: float
    differences: float
    unexplained: float
    """What is left of that beyond the uncertainty of the differences themselves."""


def gaps(name, rng):
    model, contract, market = ENGINES[name](rng)
    problem = model, contract, with_long_curve(contract, market)
    # The finest grids of these would take seconds for each price.
    is_slow = name == "limit-of-dates" or "heston" in name
    method = jd.Backward(tol=1e-2) if is_slow else None
    (every, smooth), slopes = (
        directions(rng, problem),
        jax.tree.leaves(_REVERSE(problem, method)[0]),
    )

    def gap(direction, slope, doubt=0.0):
        terms = np.concatenate(
            [*map(np.ravel, map(np.multiply, slopes, jax.tree.leaves(direction)))]
        )
        return np.maximum(abs(terms.sum() - slope) - doubt, 0) / (abs(terms).sum() + 1e-6)

    def difference(step):
        moved = (jax.tree.map(lambda x, d, h=h: x + h * d, problem, smooth) for h in (step, -step))
        up, down = (float(_PRICE(one, method)[0]) for one in moved)
        return (up - down) / (2 * step)

    # A grid follows the inputs, and its error with them.
    step = 0.02 if is_slow or name == "lattice" else 1e-3
    rough, fine = difference(step), difference(step / 2)
    doubt = 2 * abs(rough - fine) + 2 * float(_PRICE(problem, method)[1]) / step
    forward = gap(every, float(_forward(problem, every, method)))
    return Gaps(forward, gap(smooth, fine), gap(smooth, fine, doubt))


def study(name, count, seed):
    return np.array([gaps(name, np.random.default_rng([seed, n])) for n in range(count)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[3:] or ENGINES:
        found = study(name, int(sys.argv[1]), int(sys.argv[2]))
        worst, usual = Gaps(*found.max(0)), Gaps(*np.median(found, 0))
        print(
            f"{name}: at most {worst.forward:.0e} from forward mode. From differences a median of"
            f" {usual.differences:.0e}, and at most {worst.unexplained:.0e} beyond their uncertainty,"
            f" in case {found[:, 2].argmax()}",
            flush=True,
        )
        jax.clear_caches()
