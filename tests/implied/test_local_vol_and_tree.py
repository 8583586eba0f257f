"""Dupire's volatility and Rubinstein's tree."""

import numpy as np
import pytest

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, close, slope


def dupire(model, strikes, years):
    """From differences of prices."""

    def call(by=0.0, later=0.0):
        return jd.price(model, jd.European(strikes + by, years + later), MARKET)

    bend = slope(lambda h: slope(lambda g: call(g + h), 0.2), 0.2)
    growth = (
        slope(lambda h: call(later=h), 1e-3) + 0.02 * strikes * slope(call, 0.2) + 0.01 * call()
    )
    return np.sqrt(2 * growth / (strikes**2 * bend))


def test_black_scholes_is_flat_far_into_the_wings():
    close(jd.local_vol(jd.BlackScholes(0.2), np.geomspace(20, 500, 8), 0.25, MARKET), 0.2, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [jd.CEV(2.5, 0.5), HESTON, jd.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.65, 0.1)],
    ids=["CEV", "Heston", "rough"],
)
def test_it_is_dupires(model):
    close(jd.local_vol(model, STRIKES, 0.75, MARKET), dupire(model, STRIKES, 0.75), 1e-4)
    wings = np.asarray(jd.local_vol(model, np.geomspace(1, 3000, 8), 0.05, MARKET))
    assert ((wings > 0) & (wings < 5) | np.isnan(wings)).all() and np.isfinite(wings).any()


def test_the_trees_prices_converge_to_the_models():
    misses = []
    for steps in (50, 800):
        tree = jd.implied_tree(KOU, 0.75, MARKET, steps)
        values = np.maximum(np.asarray(tree.prices[-1])[:, None] - STRIKES, 0)
        for up in np.asarray(tree.up_probabilities)[::-1, :, None]:
            values = up[: len(values) - 1] * values[1:] + (1 - up[: len(values) - 1]) * values[:-1]
        calls, nodes = MARKET.discount(0.75) * values[0], tree.prices[-1]
        misses.append(abs(calls - jd.price(KOU, CALLS, MARKET)).max())
        close(tree.prices[0, 0], 100, 1e-9)
        assert 0 <= np.nanmin(tree.up_probabilities) <= np.nanmax(tree.up_probabilities) <= 1
    assert misses[1] < misses[0] / 12  # Sixteen times the steps.
    # Once the nodes cover the tails, the whole miss is that of a chord between two of them.
    close(calls, np.interp(STRIKES, nodes, jd.price(KOU, jd.European(nodes, 0.75), MARKET)), 1e-6)


@pytest.mark.slow
def test_local_vol_under_jumps_of_one_size():
    model = jd.Bates(0.0735, 2.12, 0.0588, 2.49, -0.528, 0.255, -0.2245, 0)
    close(
        jd.local_vol(model, [90, 93, 95], 0.02, jd.Market(100, 0.03)),
        [0.6006, 0.4885, 0.4214],
        5e-5,
    )
