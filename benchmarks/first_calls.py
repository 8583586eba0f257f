"""Prints the seconds of a new process's first calls, one after another, on a file of quotes."""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxjd as jd

HESTON = jd.Heston(0.1, 1.0, 0.1, 0.5, -0.5)
BATES = jd.Bates(0.1, 1.0, 0.1, 0.5, -0.5, 0.5, -0.1, 0.2)


def timed(work: Callable[[], object]) -> object:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    print(time.perf_counter() - start)
    return result


def price_greeks_and_fit(model: jd.Model, quotes: jd.Quotes) -> jd.Fit:
    jax.block_until_ready(jd.price(model, quotes.contract, quotes.market))
    jax.block_until_ready(jd.greeks(model, quotes.contract, quotes.market))
    return jd.calibrate(model, quotes)


def random_shapes() -> None:
    rng = np.random.default_rng(0)
    for rows, columns in rng.integers(1, [21, 121], (40, 2)):
        calls = jd.European(rng.uniform(70, 130, (rows, columns)), rng.uniform(0.02, 2, (rows, 1)))
        jd.price(HESTON, calls, jd.Market(100.0)).block_until_ready()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    quotes = jd.read_quotes(sys.argv[1])
    fit = timed(lambda: price_greeks_and_fit(HESTON, quotes))
    shocked = fit.model.replace(v0=fit.model.v0 * np.linspace(0.8, 1.2, 1000))
    timed(lambda: jd.scenarios(shocked, quotes.contract, quotes.market))
    timed(lambda: jd.quote_risk(fit, jd.European(4500.0, 0.5), quotes))
    timed(lambda: price_greeks_and_fit(BATES, quotes))
    timed(random_shapes)
