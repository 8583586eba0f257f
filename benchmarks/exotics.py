"""A thousand barriers and gap options in one call, against Monte Carlo on one of them."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxjd as jd
from benchmarks.timing import duration, race, ratio, table, timed

MODEL, MARKET = jd.Kou(0.16, 1.0, 0.4, 10.0, 5.0), jd.Market(100.0, 0.05)
_PILOT_PATHS = 2**17


def _row(book: Any) -> list[Any]:
    def middle(field: Any) -> Any:
        return field[500] if field.shape else field

    one, sampler = jax.tree.map(middle, book), jd.MonteCarlo(jax.random.key(0), _PILOT_PATHS)
    pilot = jd.evaluate(MODEL, one, MARKET, sampler)
    sampler = sampler.replace(paths=np.ceil(_PILOT_PATHS * (pilot.error / 0.01) ** 2))
    slow, sampled = timed(lambda _: jd.evaluate(MODEL, one, MARKET, sampler))
    first, exact = timed(lambda _: jd.price(MODEL, book, MARKET))
    fast = race({"ours": lambda _: jd.price(MODEL, book, MARKET)})["ours"]
    return [
        *(
            type(book).__name__,
            duration(first),
            duration(fast),
            f"{exact[500]:.4f}",
            duration(slow),
        ),
        *(f"{sampled.price:.4f} ± {sampled.error:.4f}", ratio(slow, fast / 1000)),
    ]


def run(options: Namespace) -> None:
    books = (
        jd.Barrier(np.linspace(90, 110, 1000), np.linspace(112, 128, 1000), 1.0),
        jd.Gap(np.linspace(85, 95, 1000), np.linspace(0.85, 0.95, 1000), 1.0, 252),
    )
    table(
        "1,000 options under Kou in one call, against Monte Carlo on one",
        ["Contract", "First call", "1,000", "Price", "Monte Carlo", "Price", "Ratio an option"],
        [_row(book) for book in books],
    )
