"""A million implied volatilities."""

from argparse import Namespace

import foureng as fe
import numpy as np
import pyfeng
import QuantLib as ql
from scipy.special import ndtr

import jaxjd as jd
from benchmarks.timing import duration, race, ratio, table, timed

COUNT = 1_000_000


def run(options: Namespace) -> None:
    rng = np.random.default_rng(0)
    vol, maturity = rng.uniform(0.05, 0.8, COUNT), rng.uniform(0.02, 2, COUNT)
    total, score = vol * maturity**0.5, rng.uniform(-4, 4, COUNT)
    strike, kind, d1 = 100 * np.exp(score * total), np.where(score > 0, 1, -1), total / 2 - score
    price = kind * (100 * ndtr(kind * d1) - strike * ndtr(kind * (d1 - total)))
    contract, market = jd.European(strike, maturity, kind), jd.Market(100.0)
    rows = list(zip(kind.tolist(), strike.tolist(), price.tolist(), strict=True))

    def quantlib(_: int) -> np.ndarray:
        invert, unset = ql.blackFormulaImpliedStdDev, ql.nullDouble()
        totals = [invert(c, k, 100.0, p, 1.0, 0.0, unset, 1e-11) for c, k, p in rows]
        return np.array(totals) / maturity**0.5

    entries = {
        "jaxjd": lambda _: jd.implied_vol(price, contract, market),
        "QuantLib": quantlib,
        "PyFENG": lambda _: pyfeng.Bsm(0.2).impvol(price, strike, 100.0, maturity, kind),
        "fourier-option-pricer": lambda _: fe.implied_vol_lets_be_rational(
            price, 100.0, strike, maturity, cp=kind
        ),
    }
    first = {name: timed(work) for name, work in entries.items()}
    times = race(entries, 5)
    table(
        "1,000,000 implied volatilities",
        ["Library", "First call", "Time", "Relative error", "Ratio"],
        [
            [
                *(name, duration(seconds), duration(times[name])),
                *(
                    float(abs(np.asarray(found) / vol - 1).max()),
                    ratio(times[name], times["jaxjd"]),
                ),
            ]
            for name, (seconds, found) in first.items()
        ],
    )
