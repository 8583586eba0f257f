import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import HESTON, KOU, MARKET, STRIKES, check_greeks, close, families, problem, rows

GAPS = jd.Gap(STRIKES + 1, 0.9, 1.0, 52, 60.0)


@jax.jit
def price_and_delta(model, contract, market):
    at_spot = lambda spot: jd.evaluate(model, contract, market.replace(spot=spot))  # noqa: E731
    found, slope = jax.jvp(at_spot, (market.spot,), (1.0,))
    return found.price, slope.price, found.ok


@families(sorted({row["model"]["type"] for row in rows("gap")}), quick=["Kou", "VarianceGamma"])
def test_reference_rows(family):
    for row in rows("gap"):
        if row["model"]["type"] == family:
            price, delta, ok = price_and_delta(*problem(row))
            close([price, delta], [row["price"], row["delta"]], 1e-9)
            assert ok


def test_the_continuous_limit():
    rate = 0.6 * 0.9**5  # Of jumps below the trigger, whose mean gross size is 0.9 x 5/6.
    expected = rate * (95 - 75) * -np.expm1(-0.03 - rate) / (0.03 + rate)
    close(jd.price(KOU, jd.Gap(95, 0.9, 1.0, None), MARKET), expected, 1e-11)
    misses = abs(jd.price(KOU, jd.Gap(95, 0.9, 1.0, [100, 1000, 10_000]), MARKET) - expected)
    close(misses[1:] / misses[:-1], 0.1, 0.01)


@pytest.mark.slow
def test_the_notes_own_fft():
    row = next(row for row in rows("gap") if row["model"]["type"] == "Kou")
    close(jd.price(*problem(row), jd.RegularizedFFT()), row["price"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [52, None])
def test_greeks_match_differences(periods):
    check_greeks(KOU, GAPS.replace(periods=periods), MARKET, jd.price)


@pytest.mark.parametrize(
    ("model", "market"), [(HESTON, MARKET), (KOU, jd.Market(100, jd.Curve([1], [0.02])))]
)
def test_unlike_periods_are_refused(model, market):
    with pytest.raises(TypeError, match="MonteCarlo"):
        jd.price(model, GAPS, market)
