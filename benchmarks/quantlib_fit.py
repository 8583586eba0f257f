"""QuantLib's calibration. As a script it fits the DAX file, and imports nothing else."""

import csv
import sys
from collections.abc import Callable, Sequence
from typing import Any

import QuantLib as ql

HESTON_START = (0.1, 1.0, 0.1, 0.5, -0.5)  # As in QuantLib's own test.
Quote = tuple[int, float, float, float, float, float]
"""Days, strike, implied volatility, spot, zero rate and yield."""


def fitter(
    start: Sequence[float], quotes: Sequence[Quote], engine: Callable[[Any], Any]
) -> Callable[[], list[float]]:
    """A function that fits Heston or Bates from `start`, and gives parameters in jaxjd's order."""
    today = ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2026)
    by_days = sorted({days: (rate, dividend) for days, *_, rate, dividend in quotes}.items())
    dates = [today + days for days in (0, *(days for days, _ in by_days))]
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [zeros[0], *zeros], ql.Actual365Fixed()))
        for zeros in zip(*(pair for _, pair in by_days), strict=True)
    )
    spot, name = quotes[0][3], "Heston" if len(start) == 5 else "Bates"
    handle = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = getattr(ql, f"{name}Model")(
        getattr(ql, f"{name}Process")(rate, dividend, handle, *start)
    )
    first, shared, helpers = ql.Array(list(model.params())), engine(model), []
    for days, strike, vol, *_ in quotes:
        terms = ql.Period(days, ql.Days), ql.NullCalendar(), spot, strike
        quote, loss = ql.QuoteHandle(ql.SimpleQuote(vol)), ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, quote, rate, dividend, loss))
        helpers[-1].setPricingEngine(shared)

    def fit() -> list[float]:
        model.setParams(first)
        ends = ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ends)
        return [model.params()[n] for n in (4, 1, 0, 2, 3, 7, 5, 6)[: len(start)]]

    return fit


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        fields = ("strike", "implied_vol", "spot", "rate")
        rows: Any = [
            (int(row["days"]), *(float(row[name]) for name in fields), 0.0)
            for row in csv.DictReader(file)
        ]
    print(fitter(HESTON_START, rows, ql.ExponentialFittingHestonEngine)())
