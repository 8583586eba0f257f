"""A thousand barriers and gap options in one call. No peer has these under Kou's model."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxjd as jd
from benchmarks.timing import duration, race, table, timed

MODEL, MARKET = jd.Kou(0.16, 1.0, 0.4, 10.0, 5.0), jd.Market(100.0, 0.05)


def _row(book: Any) -> list[Any]:
    first, _ = timed(lambda _: jd.price(MODEL, book, MARKET))
    warm = race({"ours": lambda _: jd.price(MODEL, book, MARKET)})["ours"]
    return [type(book).__name__, duration(first), duration(warm)]


def run(options: Namespace) -> None:
    books = (
        jd.Barrier(np.linspace(90, 110, 1000), np.linspace(112, 128, 1000), 1.0),
        jd.Gap(np.linspace(85, 95, 1000), np.linspace(0.85, 0.95, 1000), 1.0, 252),
    )
    table("1,000 options under Kou", ["Contract", "First call", "Time"], map(_row, books))
