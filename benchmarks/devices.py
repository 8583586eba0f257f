"""The main kinds of work on whatever device JAX finds, checked against a CPU's stored results.

It needs no peer. `--store` writes the results anew, and belongs on a CPU.
"""

import functools
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxjd as jd
from benchmarks import random_account
from benchmarks.standard import CALLS, MARKET, MODELS, draw_scenarios
from benchmarks.timing import duration, table, timed
from jaxjd._core.devices import on_accelerator

STORED = Path(__file__).with_name("cpu_results.json")
_KEPT = 24  # Numbers of each result, spread evenly over it.


class Check(NamedTuple):
    work: Callable[[], Any]
    tolerance: float
    """For the gap from the CPU's result, over the larger of 1 and that result."""


def checks(count: int) -> dict[str, Check]:
    """`count` is the number of scenarios. The results kept are among the first 64."""
    heston, (drawn, _) = jd.Heston(*MODELS["Heston"]), draw_scenarios("Heston", count)
    models, markets = jd.Heston(*drawn.T), jd.Market(np.resize(np.linspace(95, 105, 64), count))
    quotes, account = jd.example_quotes(), random_account.make(200).read()
    # Learnt in its own row, so that the rows before it show their own compiling.
    rule = functools.cache(lambda: jd.prepare(jd.Heston(*drawn[:64].T), CALLS, MARKET))
    mapped = jax.jit(jax.vmap(lambda model: jd.price(model, CALLS, MARKET)))
    slopes = jax.jit(jax.vmap(jax.grad(lambda model: jd.price(model, CALLS, MARKET, rule()).sum())))
    puts, carry = jd.American(np.linspace(85, 105, 8), 1.0, "put"), jd.Market(100.0, 0.04)
    asian, paths = jd.Asian([95.0, 105.0], 1.0, 4), jd.MonteCarlo(jax.random.key(0), 100_000, 8)
    note = jd.Autocallable(1.0, 4, 100.0, 0.02, 1.0, 0.8, 0.65)
    variance = np.outer(np.linspace(0.8, 1.2, 12), [0.02, 0.01, 0.005])
    surface = jd.PiecewiseJumpDiffusion(variance, [0, -0.1, 0.05], np.arange(1, 12) / 12)

    return {
        "A surface": Check(lambda: jd.price(heston, CALLS, MARKET), 2e-8),
        "Its Greeks": Check(lambda: jd.greeks(heston, CALLS, MARKET), 1e-6),
        "A fit": Check(lambda: jd.calibrate(heston, quotes).model, 1e-5),
        "Scenarios": Check(lambda: jd.scenarios(models, CALLS, markets)[:64], 2e-8),
        "`jit(vmap(price))`": Check(lambda: mapped(models)[:64], 2e-8),
        "`jit(vmap(grad))`, prepared": Check(lambda: slopes(models).xi[:64], 1e-6),
        # The same paths on every device, so the two agree far inside a standard error.
        "An Asian by Monte Carlo": Check(lambda: jd.price(heston, asian, carry, paths), 1e-6),
        "Its sampled Greeks": Check(lambda: jd.greeks(heston, asian, carry, paths), 1e-5),
        "A note's Greeks under a surface": Check(lambda: jd.greeks(surface, note, carry), 1e-6),
        "A note under Heston": Check(lambda: jd.price(heston, note, carry), 1e-8),
        "Paths": Check(lambda: jd.simulate(heston, carry, [0.1], 20_000, jax.random.key(0)), 1e-8),
        "American volatilities": Check(lambda: jd.implied_vol(np.full(8, 9.0), puts, carry), 1e-7),
        "An account": Check(lambda: jd.account_risk(account, 0.04).total.grid, 1e-6),
    }


def _kept(result: Any) -> np.ndarray:
    flat = np.concatenate([np.ravel(x) for x in jax.tree.leaves(result)])
    return flat[np.unique(np.linspace(0, len(flat) - 1, _KEPT).astype(int))]


def run(options: Namespace) -> None:
    stored = {} if options.store else json.loads(STORED.read_text())
    rows, wrong = [], []
    for name, check in checks(options.scenarios).items():
        first, result = timed(lambda _, check=check: check.work())
        warm = min(timed(lambda _, check=check: check.work())[0] for _ in range(options.runs))
        expected = np.array(stored.setdefault(name, _kept(result).tolist()))
        gap = float(np.max(abs(_kept(result) - expected) / np.maximum(abs(expected), 1)))
        wrong += [] if gap <= check.tolerance else [name]
        rows.append([name, duration(first), duration(warm), gap, check.tolerance])
    route = "an accelerator's" if on_accelerator() else "a CPU's"
    title = (
        f"On {jax.devices()[0].device_kind}, by {route} route, with {options.scenarios:,} scenarios"
    )
    table(title, ["Work", "First call", "Warm", "Gap from the CPU's result", "Allowed"], rows)
    if options.store:
        STORED.write_text(json.dumps(stored, indent=1) + "\n")
    if wrong:
        raise SystemExit(f"These differ from the CPU's results: {', '.join(wrong)}")
