"""Prints the seconds that a new process takes to prepare a rule, and then for its first gradients."""

import jax

import jaxjd as jd
from benchmarks.first_calls import timed
from benchmarks.standard import CALLS, MARKET, draw_scenarios, prepared_rule

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rule, models = timed(prepared_rule), jd.Heston(*draw_scenarios("Heston", 40_000)[0].T)
    slopes = jax.jit(jax.vmap(jax.grad(lambda model: jd.price(model, CALLS, MARKET, rule).sum())))
    timed(lambda: slopes(models))
