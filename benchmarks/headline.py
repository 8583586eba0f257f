"""Heston inside and outside transformations. One timing of QuantLib serves each run's ratios."""

import multiprocessing
import statistics
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks import fits, peers, truth
from benchmarks.peers import Scene
from benchmarks.standard import CALLS, DAYS, MARKET, MATURITIES, MODELS, STRIKES, draw_scenarios
from benchmarks.timing import Work, nudge, race, ratio, table

_HESTON, _BATCH = MODELS["Heston"], 4096
_QUANTITY = np.random.default_rng(0).normal(size=STRIKES.shape)


def quantlib_surface() -> Work:
    """The fastest peer within 1e-8 on the standard Heston surface, as the `surface` section finds."""

    def engine(model: Any, _: Any) -> Any:
        return ql.ExponentialFittingHestonEngine(model, ql.AnalyticHestonEngine.AndersenPiterbarg)

    price = peers.quantlib("Heston", engine, None, DAYS, STRIKES)
    return lambda repeat: price(Scene(_HESTON * nudge(repeat)))


def _require_close(found: Any, expected: Any, tolerance: float = 1e-8) -> None:
    if not abs(np.asarray(found) - expected).max() < tolerance:
        raise RuntimeError("A result misses its tolerance, so the ratios would compare nothing")


def _scenarios(name: str, function: Any = jd.scenarios, spot_moves: bool = True) -> Work:
    """Checked on every 500th row."""
    parameters, spots = draw_scenarios(name, _BATCH)
    market = jd.Market(spots) if spot_moves else MARKET

    def work(repeat: int) -> Any:
        return function(getattr(jd, name)(*parameters.T * nudge(repeat)), CALLS, market)

    for n, found in enumerate(np.asarray(work(0))[::500]):
        spot = spots[500 * n] if spot_moves else 100.0
        _require_close(found, truth.calls(name, parameters[500 * n], spot, STRIKES, MATURITIES))
    return work


def _gradient(function: Any, weights: Any) -> Work:
    """Checked in xi, against differences of the independent prices."""
    parameters, step = draw_scenarios("Heston", _BATCH)[0], 1e-4 * np.eye(5)[3]
    up, down = (
        truth.calls("Heston", parameters[0] + h, 100.0, STRIKES, MATURITIES) for h in (step, -step)
    )
    _require_close(
        function(jd.Heston(*parameters.T)).xi[0], np.sum(weights * (up - down)) / 2e-4, 1e-5
    )
    return lambda repeat: function(jd.Heston(*parameters.T * nudge(repeat)))


def _measure(data: Path) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)

    def price(model: Any) -> Any:
        return jd.price(model, CALLS, MARKET)

    mapped = jax.jit(jax.vmap(price))
    book = jax.grad(lambda m: jd.scenarios(m, CALLS, MARKET, quantity=_QUANTITY).sum())
    works: dict[str, tuple[int, Work]] = {  # With how many surfaces the peer prices for each.
        "`price`, one surface": (1, lambda n: price(jd.Heston(*_HESTON * nudge(n)))),
        "`greeks`, against 19 repricings": (
            19,
            lambda n: jd.greeks(jd.Heston(*_HESTON * nudge(n)), CALLS, MARKET),
        ),
        "`scenarios`, with the spot within 5% too": (_BATCH, _scenarios("Heston")),
        "`jit(scenarios)`, the same": (_BATCH, _scenarios("Heston", jax.jit(jd.scenarios))),
        "`jit(vmap(price))`": (_BATCH, _scenarios("Heston", lambda m, *_: mapped(m), False)),
        "`jit(vmap(grad))` of the surface's sum": (
            _BATCH,
            _gradient(jax.jit(jax.vmap(jax.grad(lambda m: price(m).sum()))), 1.0),
        ),
        "`jit(grad(scenarios))` of a book": (_BATCH, _gradient(jax.jit(book), _QUANTITY)),
    }
    others = {name: _scenarios(name) for name in ("VarianceGamma", "CGMY")}
    entries = {"peer": quantlib_surface()} | {name: work for name, (_, work) in works.items()}
    peer, surface, greeks = (work(0) for work in list(entries.values())[:3])
    for found in (peer, surface, greeks.price):
        _require_close(found, truth.calls("Heston", _HESTON, 100.0, STRIKES, MATURITIES))
    times = race(entries | others, 5)
    found = {name: count * times["peer"] / times[name] for name, (count, _) in works.items()}
    if (data / fits.DAX).exists():
        found["The DAX fit, against QuantLib's with 64 nodes"] = fits.dax_ratio(data, 64)
    heston = times["`scenarios`, with the spot within 5% too"]
    return found | {
        f"{name} scenarios: our time over our Heston's": times[name] / heston for name in others
    }


def run(options: Namespace) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(_measure, [options.data] * options.runs, chunksize=1)
    rows = []
    for name in runs[0]:
        found = [one[name] for one in runs]
        rows.append([name, *(ratio(f(found), 1) for f in (statistics.median, min, max))])
    table(f"Against QuantLib, over {options.runs} runs", ["Work", "Median", "Least", "Most"], rows)
