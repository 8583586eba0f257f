"""Each method's time and error, and two claims of the source papers."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxjd as jd
from benchmarks import truth
from benchmarks.standard import MARKET, MODELS
from benchmarks.timing import duration, race, ratio, table, timed

_TRANSFORMS = (
    *(jd.Contour(), jd.CarrMadan(), jd.CarrMadanTimeValue(), jd.GeneralizedFFT()),
    *(jd.RegularizedFFT(), jd.Lewis(), jd.GilPelaez(), jd.Laplace(), jd.COS()),
)


def _measure(name: str, methods: Any, strikes: int) -> dict[str, tuple[float, float, float]]:
    """Each method's first call, warm time and largest error, at half a year."""
    contract = jd.European(np.linspace(70, 140, strikes), 0.5)
    model = getattr(jd, name)(*MODELS[name])
    expected = truth.calls(name, MODELS[name], 100.0, contract.strike[None], contract.maturity)
    entries = {
        type(method).__name__: lambda _, method=method: jd.price(model, contract, MARKET, method)
        for method in methods
    }
    firsts, times = {label: timed(work) for label, work in entries.items()}, race(entries, 3)
    return {
        label: (first, times[label], float(abs(np.asarray(prices) - expected).max()))
        for label, (first, prices) in firsts.items()
    }


def run(options: Namespace) -> None:
    sampler = jd.MonteCarlo(jax.random.key(0))
    kou = _measure("Kou", (*_TRANSFORMS, jd.ClosedForm(), sampler), 20)
    heston = _measure("Heston", (*_TRANSFORMS, sampler), 20)

    def cells(found: Any) -> list[Any]:
        return [duration(found[0]), duration(found[1]), found[2]] if found else [""] * 3

    table(
        "Each method with no arguments, on 20 strikes",
        ["Method", "Kou: first call", "Time", "Error", "Heston: first call", "Time", "Error"],
        [[label, *cells(found), *cells(heston.get(label))] for label, found in kou.items()],
    )
    rows = []
    for strikes in (20, 1000):
        fft, series = _measure(
            "Kou", (jd.GeneralizedFFT(points=4096), jd.ClosedForm()), strikes
        ).values()
        rows.append(
            [f"A 4,096-point FFT beats Kou's series, {strikes} strikes", ratio(series[1], fft[1])]
        )
    claim = "Two probabilities are about three times faster than Lewis's formula, Heston"
    rows.append([claim, ratio(heston["Lewis"][1], heston["GilPelaez"][1])])
    table("The papers' claims", ["Claim", "Measured speed-up"], rows)
