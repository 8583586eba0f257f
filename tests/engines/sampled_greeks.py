"""Monte Carlo's Greeks against deterministic ones, or against differences where there are none.

`python -m tests.engines.sampled_greeks SEED [MODEL ...]` prints each comparison, at 200,000 paths.
"""

import sys
import warnings

import jax
import numpy as np

import jaxjd as jd
from jaxjd.calibration import coordinates as chart
from jaxjd.engines.table import DEFAULTS
from tests.support import MARKET, TYPICAL, bumped

MODELS = ("Heston", "Bates", "Kou", "NIG", "SVSJ")
CONTRACTS = {
    "digital": jd.Digital(95.0, 1.0),
    "asian": jd.Asian(100.0, 1.0, 12),
    "barrier": jd.Barrier(100.0, 125.0, 1.0, "call", "up-and-out", dates=12),
    "autocallable": jd.Autocallable(2.0, 8, 105.0, 0.02, 1.0, 0.8, 0.7, memory=True),
}
MARKET_GREEKS = ("delta", "gamma", "theta", "rho", "dividend_rho")


def as_vector(greeks):
    return np.append([getattr(greeks, name) for name in MARKET_GREEKS], chart.flatten(greeks.model))


def by_differences(model, contract, market, paths):
    """Central differences of prices, on other random numbers and by bumps of this module's own."""

    def one_key(seed):
        method = jd.MonteCarlo(jax.random.key(1000 + seed), paths / 16, 48 * contract.maturity)

        def price(model=model, contract=contract, market=market):
            return float(jd.evaluate(model, contract, market, method).price)

        def slope(moved, step):
            return (moved(step) - moved(-step)) / (2 * step)

        def at_spot(h):
            return price(market=market.replace(spot=market.spot + h))

        def older(h):
            return price(contract=contract.aged(h))

        today, years = price(), 0.1 * float(contract.schedule().time(0))
        return [
            slope(at_spot, 1.0),
            (at_spot(2.0) + at_spot(-2.0) - 2 * today) / 4,
            (4 * older(years) - older(2 * years) - 3 * today) / (2 * years),
            slope(lambda h: price(market=market.shifted(h, 0)), 0.005),
            slope(lambda h: price(market=market.shifted(0, h)), 0.005),
            *(
                slope(lambda h, n=n: price(bumped(model, n, h)), 0.08 * abs(x))
                for n, x in enumerate(chart.flatten(model))
            ),
        ]

    found = np.array([one_key(seed) for seed in range(16)])
    return found.mean(0), found.std(0, ddof=1) / 4


def compared(model, contract, paths, seed=0, market=MARKET):
    """Monte Carlo's Greeks and their errors, and the others with theirs."""
    found = jd.greeks(model, contract, market, jd.MonteCarlo(jax.random.key(seed), paths))
    if any(method.can_price(model, contract, market) for method in DEFAULTS):
        # A grid that just misses its own tolerance is still far finer than the paths.
        with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
            right, doubt = as_vector(jd.greeks(model, contract, market)), 0.0
    else:
        right, doubt = by_differences(model, contract, market, 2 * paths)
    return as_vector(found), as_vector(found.error), right, doubt


def agree(found, error, right, doubt):
    return abs(found - right) <= 4 * np.hypot(error, doubt) + 0.01 * abs(right)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for family in sys.argv[2:] or MODELS:
        names = [*MARKET_GREEKS, *chart.by_name(TYPICAL[family])]
        for label, contract in CONTRACTS.items():
            found, error, right, doubt = all_four = compared(
                TYPICAL[family], contract, 200_000, int(sys.argv[1])
            )
            scores = abs(found - right) / np.hypot(error, doubt)
            print(
                f"{family} {label}: {np.sum(~agree(*all_four))} of {len(names)} off. The worst is"
                f" {names[scores.argmax()]}, by {scores.max():.1f} standard errors. The median"
                f" error is {np.median(error / abs(right)):.1%} of its Greek.",
                flush=True,
            )
