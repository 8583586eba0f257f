"""Tries the error estimates of large batches: `python -m tests.risk.random_batches COUNT SEED`.

Each batch has a random family, spread and payoff, and some strays. Its strays and a sample of the rest
are priced again one at a time, on contours of their own and to a tighter tolerance.
"""

import sys
import warnings

import jax
import numpy as np

import jaxjd as jd
from jaxjd.calibration.coordinates import flatten, unflatten
from jaxjd.engines.contour import few_nodes
from tests.support import TYPICAL

SIZE, STRAYS, CHECKED = 8192, 60, 200
CASES = [
    ("Heston", "calls"),
    ("Bates", "book"),
    ("Kou", "digitals"),
    ("VarianceGamma", "calls"),
    ("VarianceGamma", "digitals"),
    ("Merton", "calls"),
]


def draw(rng, family):
    centre = flatten(TYPICAL[family])
    centre = centre * 1.3 ** rng.uniform(-1, 1, len(centre))
    spreads = 10 ** rng.uniform(-3, -0.8) * (rng.random(len(centre)) < 0.7)
    moves = rng.normal(0, 0.5, (SIZE, len(centre))) * spreads
    log_spots = rng.normal(0, 10 ** rng.uniform(-3, -1.5), SIZE)
    # A stray moves in one parameter or the spot, which may be one that no other scenario moves in.
    sizes = 10 ** rng.uniform(-9, -0.7, STRAYS) * rng.choice([-1, 1], STRAYS)
    moves[np.arange(STRAYS - 10), rng.integers(len(centre), size=STRAYS - 10)] += sizes[10:]
    log_spots[STRAYS - 10 : STRAYS] += 3 * sizes[:10]
    return centre * np.exp(moves), 100 * np.exp(log_spots)


def trial(rng, family, payoff):
    """For each price that was checked: its miss, its estimated error and its tolerance."""
    (values, spots), model = draw(rng, family), TYPICAL[family]
    maturity = 10 ** rng.uniform(-2.3, 1, (4, 1))
    strike, kind = (
        100 * np.exp(rng.normal(0, 0.3, (4, 12)) * maturity**0.5),
        rng.choice([-1, 1], 12),
    )
    options = (jd.Digital if payoff == "digitals" else jd.European)(strike, maturity, kind)
    quantity = rng.normal(size=strike.shape) if payoff == "book" else None
    found = jd.scenarios(
        unflatten(model, values), options, jd.Market(spots), quantity=quantity, valuation=True
    )
    found, rows = jax.device_get(found), []
    for n in np.flatnonzero(found.ok[:CHECKED].reshape(CHECKED, -1).all(1)):
        alone = jd.evaluate(
            unflatten(model, values[n]), options, jd.Market(spots[n]), jd.Contour(1e-13)
        )
        scale = np.ones(strike.shape) if payoff == "digitals" else np.maximum(spots[n], strike)
        price, doubt = np.asarray(alone.price), np.asarray(alone.error)
        if quantity is not None:
            price, doubt, scale = (
                (quantity * price).sum(),
                *((abs(quantity) * x).sum() for x in (doubt, scale)),
            )
        miss = np.maximum(abs(found.price[n] - price) - doubt, 0)
        rows.append(np.reshape([miss, found.error[n], 1e-10 * scale], (3, -1)))
    return np.hstack([np.zeros((3, 0)), *rows])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    count, rng, rules, learn = (
        int(sys.argv[1]),
        np.random.default_rng(int(sys.argv[2])),
        [],
        few_nodes.learn,
    )
    few_nodes.learn = lambda *args: rules.append(rule := learn(*args)) or rule
    for family, payoff in CASES:
        rules.clear()
        miss, error, tolerance = np.hstack([trial(rng, family, payoff) for _ in range(count)])
        print(
            f"{family} {payoff}: {sum(map(bool, rules))} of {len(rules)} expiries had a short rule. Of"
            f" {len(miss)} values, the worst miss is {np.max(miss / error):.2g} of its estimate, and"
            f" {np.max(miss / tolerance):.2g} of the tolerance",
            flush=True,
        )
