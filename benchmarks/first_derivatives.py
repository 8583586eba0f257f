"""Prints the seconds of one of the `JOBS` in a new process, given a file of quotes and its number."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxjd as jd
from benchmarks.first_calls import timed
from benchmarks.standard import MODELS

Work = Callable[[], Any]
_MARKET = jd.Market(100.0, 0.05, 0.02)
_KOU = jd.Kou(*MODELS["Kou"])


def note_on(market: jd.Market, years: int) -> jd.Autocallable:
    """A quarterly autocallable, struck today."""
    return jd.Autocallable(years, 4 * years, float(market.spot), 0.02, 1.0, 0.8, 0.65)


def _fitted_note(path: str) -> Work:
    quotes = jd.read_quotes(path)
    model, market = jd.calibrate(jd.Heston, quotes).model, quotes.market
    return lambda: jd.greeks(model, note_on(market, years=3), market)


def _extended(contract: jd.Contract, _: str) -> Work:
    return lambda: jd.greeks(_KOU, contract, _MARKET, extended=True)


def _through_joint_fit(derivative: Callable[..., Any], _: str) -> Work:
    """How the fitted jump in variance moves with each VIX option's price."""
    truth = jd.SVSJ(0.04, 2.0, 0.04, 0.4, -0.7, 0.8, -0.05, 0.1, 0.05, -0.6)
    calls = jd.European(np.linspace(80, 120, 13), [[0.1], [0.25], [0.5], [1.0]])
    vix = jd.VixOption([16, 20, 25, 32], [[0.1], [0.4]], ["put", "call", "call", "call"])
    index, options = (
        jd.Quotes(x, _MARKET, price=jd.price(truth, x, _MARKET)) for x in (calls, vix)
    )

    def fitted(prices: jax.Array) -> jax.Array:
        return jd.calibrate(truth, [index, options.replace(price=prices)]).model.var_jump_mean

    return lambda: derivative(fitted)(options.price + 0.01)


JOBS: dict[str, Callable[[str], Work]] = {
    "`greeks` of a three-year note, under Heston fitted to SPX, with its curves": _fitted_note,
    "Extended Greeks of an American under Kou": functools.partial(
        _extended, jd.American(100.0, 1.0, "put")
    ),
    "Extended Greeks of an Asian under Kou": functools.partial(_extended, jd.Asian(100.0, 1.0, 12)),
    "`jacfwd` through a joint SVSJ fit to index and VIX options": functools.partial(
        _through_joint_fit, jax.jacfwd
    ),
    "`grad` through the same": functools.partial(_through_joint_fit, jax.grad),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    timed([*JOBS.values()][int(sys.argv[2])](sys.argv[1]))
