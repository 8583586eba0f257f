"""A made-up account of American options, ten on each underlying, with a history of prices."""

import datetime as dt
import io
import itertools
import string
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxjd as jd

DATE, RATE = dt.date(2026, 3, 2), 0.04
SPOT_SHOCKS, VOL_SHOCKS = np.linspace(-0.25, 0.25, 11), np.array([-0.1, -0.05, 0, 0.05, 0.1])
_EACH = 10


class Made(NamedTuple):
    text: str
    """As a broker would export it."""
    dividends: dict[str, float]

    def read(self) -> jd.Account:
        return jd.read_account(io.StringIO(self.text))

    def risk(self, account: jd.Account, history: pd.DataFrame | None = None) -> jd.AccountRisk:
        return jd.account_risk(
            account,
            RATE,
            dividends=self.dividends,
            spot_shocks=SPOT_SHOCKS,
            vol_shocks=VOL_SHOCKS,
            history=history,
            progress=history is not None,
        )

    def history(self, days: int) -> pd.DataFrame:
        moves = 0.015 * np.random.default_rng(1).standard_t(5, (days + 1, len(self.dividends)))
        dates = pd.bdate_range(end=DATE, periods=days + 1)
        return pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates, list(self.dividends))


def make(options: int, seed: int = 0) -> Made:
    """Two thirds of the underlyings pay a yield. A mark is the European's price, in cents."""
    rng, count = np.random.default_rng(seed), options // _EACH
    letters = itertools.product(string.ascii_uppercase, repeat=3)
    names = ["Z" + "".join(three) for three in itertools.islice(letters, count)]
    yields = rng.uniform(0, 0.04, count) * (rng.random(count) < 2 / 3)
    spot, dividend = rng.uniform(30, 400, count).round(2).repeat(_EACH), yields.repeat(_EACH)
    days, vol = rng.integers(14, 730, options), rng.uniform(0.2, 0.7, options)
    kind, years = rng.choice([1, -1], options), days / 365
    deviation = vol * np.sqrt(years)
    strike = (spot * np.exp(kind * rng.uniform(-0.5, 1.5, options) * deviation)).round(2)
    forward = spot * np.exp((RATE - dividend) * years)
    d = np.log(forward / strike) / deviation + deviation / 2
    undiscounted = kind * (forward * ndtr(kind * d) - strike * ndtr(kind * (d - deviation)))
    table = {
        "Underlying": np.repeat(names, _EACH),
        "Underlying Price": spot,
        "Put/Call": np.where(kind > 0, "Call", "Put"),
        "Strike": strike,
        "Expiry": pd.Timestamp(DATE) + pd.to_timedelta(days, "D"),
        "Quantity": rng.integers(1, 20, options) * rng.choice([1, -1], options),
        "Mark": (np.exp(-RATE * years) * undiscounted).round(2),
    }
    text = f"Positions as of {DATE}\n{pd.DataFrame(table).to_csv(index=False)}"
    return Made(text, dict(zip(names, yields.tolist(), strict=True)))
