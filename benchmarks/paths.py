"""Barriers and averages on dates, for 20 strikes under Kou's model."""

from argparse import Namespace

import foureng as fe
import numpy as np

import jaxjd as jd
from benchmarks.exercise import HEADER, STRIKES, contest, kou_arguments, ours
from benchmarks.timing import duration, race, table


def _hilbert(repeat: int) -> np.ndarray:
    terms = {"barrier": 85.0, "maturity": 1.0, "barrier_type": "down_out", "n_monitor": 252}
    return np.array(
        [
            fe.hilbert_barrier_price(
                *kou_arguments(repeat), strike=k, **terms, h=np.pi / 16, N=4096
            )
            for k in STRIKES
        ]
    )


def _cosine(repeat: int) -> np.ndarray:
    terms = {"monitoring_times": np.arange(1, 13) / 12, "n_cos": 128, "n_quad": 256}
    return np.array(
        [fe.levy_arithmetic_asian_price(*kou_arguments(repeat), strike=k, **terms) for k in STRIKES]
    )


def run(options: Namespace) -> None:
    barrier = jd.Barrier(STRIKES, 85, 1.0, "call", "down-and-out", dates=252)
    rows = [
        contest(
            "Daily barrier",
            ours("Kou", barrier),
            "fourier-option-pricer Hilbert, h = π/16, N = 4096",
            _hilbert,
        ),
        contest(
            "Monthly Asian",
            ours("Kou", jd.Asian(STRIKES, 1.0, 12)),
            "fourier-option-pricer, 128 terms, 256 nodes",
            _cosine,
        ),
    ]
    table("Contracts with dates: 20 strikes under Kou, for a spot of 100", HEADER, rows)
    times = race(
        {f"{n} years": ours("Kou", barrier.replace(maturity=n, dates=52 * n)) for n in (1, 2, 4)}, 3
    )
    table(
        "A weekly barrier", ["Maturity", "Time"], [[name, duration(x)] for name, x in times.items()]
    )
