"""Prints the seconds of a new process's first price, and then of 40 calls of random shapes."""

import sys
import time

import jax
import numpy as np

import jaxjd as jd

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        jd.enable_cache(sys.argv[1])
    model, market = jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7), jd.Market(100.0)
    rng = np.random.default_rng(0)
    start = time.perf_counter()
    jd.price(model, jd.European([90, 100, 110], 1.0), market).block_until_ready()
    first = time.perf_counter()
    for rows, columns in rng.integers(1, [21, 121], (40, 2)):
        calls = jd.European(rng.uniform(70, 130, (rows, columns)), rng.uniform(0.02, 2, (rows, 1)))
        jd.price(model, calls, market).block_until_ready()
    print(first - start, time.perf_counter() - first)
