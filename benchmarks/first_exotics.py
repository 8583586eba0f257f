"""Prints the seconds of a new process's first calls on contracts with dates, one after another."""

import jax

import jaxjd as jd
from benchmarks.first_calls import timed
from benchmarks.standard import MODELS

MARKET = jd.Market(100.0, 0.05, 0.02)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    puts = jd.American([90.0, 100.0, 110.0], 1.0, "put")
    out = jd.Barrier(100.0, 85.0, 1.0, "call", "down-and-out", dates=12)
    kou, heston = jd.Kou(*MODELS["Kou"]), jd.Heston(*MODELS["Heston"])
    timed(lambda: jd.greeks(jd.BlackScholes(0.25), puts, MARKET))
    timed(lambda: jd.greeks(kou, out, MARKET))
    timed(lambda: jd.price(heston, out, MARKET))
    timed(lambda: jd.price(heston, out.replace(barrier=115.0, knock="up-and-in"), MARKET))
