"""Heston inside and outside transformations. Each piece of work takes turns with QuantLib."""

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
from benchmarks.standard import (
    CALLS,
    DAYS,
    MARKET,
    MATURITIES,
    MODELS,
    STRIKES,
    draw_scenarios,
    prepared_rule,
)
from benchmarks.timing import Work, nudge, race, ratio, table

_HESTON, _BATCH = MODELS["Heston"], 40_000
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


def _batches() -> dict[str, tuple[list[Any], np.ndarray]]:
    """The parameters and spots of each."""
    rng, (near, spots) = np.random.default_rng(1), draw_scenarios("Heston", _BATCH)
    far = _HESTON * 2 ** rng.uniform(-1, 1, (_BATCH, 5))
    far[:, 4] = far[:, 4].clip(-0.99)  # Twice the correlation is outside its domain.
    return {
        "Only the spot and v0 move, by 2% and 20%": (
            [_HESTON[0] * rng.uniform(0.8, 1.2, _BATCH), *_HESTON[1:]],
            rng.uniform(98, 102, _BATCH),
        ),
        "All parameters within 10%, and the spot within 5%": (list(near.T), spots),
        "All within a factor of 2, and the spot within 20%": (
            list(far.T),
            rng.uniform(80, 120, _BATCH),
        ),
    }


def _scenarios(parameters: list[Any], spots: Any, function: Any = jd.scenarios) -> Work:
    """Checked on every 2,000th row, against the benchmark's own integral."""

    def work(repeat: int) -> Any:
        return function(
            jd.Heston(*(x * nudge(repeat) for x in parameters)), CALLS, jd.Market(spots)
        )

    rows, found = np.column_stack(np.broadcast_arrays(*parameters, spots)), np.asarray(work(0))
    for n in range(0, _BATCH, 2000):
        _require_close(
            found[n], truth.calls("Heston", rows[n, :5], rows[n, 5], STRIKES, MATURITIES)
        )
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

    def quick(model: Any) -> Any:
        return jd.price(model, CALLS, MARKET, rule)

    def in_batch(function: Any) -> tuple[int, Work]:
        mapped, near = jax.jit(jax.vmap(function)), draw_scenarios("Heston", _BATCH)[0]
        return _BATCH, _scenarios(list(near.T), 100.0, lambda models, *_: mapped(models))

    def slopes(function: Any) -> tuple[int, Work]:
        return _BATCH, _gradient(jax.jit(jax.vmap(jax.grad(lambda m: function(m).sum()))), 1.0)

    rule, one_surface = prepared_rule(), jax.jit(quick)
    book = jax.grad(lambda m: jd.scenarios(m, CALLS, MARKET, quantity=_QUANTITY).sum())
    works: dict[str, tuple[int, Work]] = {  # With how many surfaces the peer prices for each.
        "`price`, one surface": (1, lambda n: price(jd.Heston(*_HESTON * nudge(n)))),
        "`greeks`, against 19 repricings": (
            19,
            lambda n: jd.greeks(jd.Heston(*_HESTON * nudge(n)), CALLS, MARKET),
        ),
        **{name: (_BATCH, _scenarios(*batch)) for name, batch in _batches().items()},
        "`jit(price)`, prepared": (1, lambda n: one_surface(jd.Heston(*_HESTON * nudge(n)))),
        "`jit(vmap(price))`, prepared": in_batch(quick),
        "`jit(vmap(grad))` of the surface's sum, prepared": slopes(quick),
        "`jit(vmap(price))`": in_batch(price),
        "`jit(vmap(grad))` of the surface's sum": slopes(price),
        "`jit(grad(scenarios))` of a book": (_BATCH, _gradient(jax.jit(book), _QUANTITY)),
    }
    peer = quantlib_surface()
    surface, greeks = (work(0) for _, work in list(works.values())[:2])
    for prices in (peer(0), surface, greeks.price, one_surface(jd.Heston(*_HESTON))):
        _require_close(prices, truth.calls("Heston", _HESTON, 100.0, STRIKES, MATURITIES))
    found = {}
    for name, (count, work) in works.items():
        times = race({"peer": peer, "ours": work}, 2 if count == _BATCH else 15, burst=0.2)
        found[name] = count * times["peer"] / times["ours"]
    if (data / fits.DAX).exists():
        found["The DAX fit, against QuantLib's with 64 nodes"] = fits.dax_ratio(data, 64)
    return found


def run(options: Namespace) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(_measure, [options.data] * options.runs, chunksize=1)
    rows = []
    for name in runs[0]:
        found = [one[name] for one in runs]
        rows.append([name, *(ratio(f(found), 1) for f in (statistics.median, min, max))])
    table(f"Against QuantLib, over {options.runs} runs", ["Work", "Median", "Least", "Most"], rows)
