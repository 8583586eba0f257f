"""Each kind of work once, compiled as a user's is. The other tests turn XLA's optimisation off."""

import pytest

from tests.support import run_python

HEAD = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxjd as jd
from tests.support import *
"""

EUROPEANS = """
from benchmarks import truth
from jaxjd.calibration.coordinates import flatten

maturity = np.array([[0.1], [0.5], [2.0]])
calls, market, values = jd.European(STRIKES, maturity), jd.Market(100), flatten(HESTON)
right = lambda values, spot=100.0: truth.calls("Heston", values, spot, np.tile(STRIKES, (3, 1)), maturity)

greeks = jd.greeks(HESTON, calls, market)
close(greeks.price, right(values), 1e-10)
close(greeks.delta, slope(lambda h: right(values, 100 + h), 0.02), 1e-7)
close(greeks.model.xi, slope(lambda h: right(values + [0, 0, 0, h, 0]), 1e-3), 1e-7)

quotes = jd.Quotes(calls, market, price=right(values))
close(flatten(jd.calibrate(jd.Heston, quotes).model), values, 1e-6)

rng = np.random.default_rng(0)
drawn, spots = values * rng.uniform(0.9, 1.1, (9000, 5)), rng.uniform(95, 105, 9000)
found = np.asarray(jd.scenarios(jd.Heston(*drawn.T), calls, jd.Market(spots)))
for n in range(0, 9000, 900):
    close(found[n], right(drawn[n], spots[n]), 1e-8)
"""

ENGINES = """
from jaxjd.engines.table import METHODS, choose_method

seen = set()
for file in ("barrier", "paths", "exercise"):
    for row in rows(file):
        arguments = problem(row)
        engine = type(choose_method(*arguments, None))
        if engine not in seen and row["model"]["type"] in ("Kou", "BlackScholes"):
            seen.add(engine)
            close(jd.price(*arguments), row["price"], row.get("tolerance", 1e-6))
assert seen >= {jd.WienerHopf, jd.Affine, jd.Backward}

from benchmarks import truth
right = truth.calls("Kou", jax.tree.leaves(KOU), 100.0, STRIKES[None], np.array([0.75]))[0]
for method in METHODS:
    if type(method) not in seen:
        found = jd.evaluate(KOU, CALLS, jd.Market(100), method)
        close(found.price, right, 4 * found.error if isinstance(method, jd.MonteCarlo) else 2e-6)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [EUROPEANS, ENGINES], ids=["Greeks, a fit and scenarios", "each engine"]
)
def test_the_shipped_settings(script):
    assert run_python("-c", HEAD + script + "print('checked')", XLA_FLAGS="") == "checked\n"
