"""The quotes of several days, fitted at once."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import close


def day(strikes, market, dropped, seed):
    options = jd.European(strikes, np.resize([0.25, 0.5, 1.0], len(strikes)))
    vols = np.random.default_rng(seed).uniform(0.15, 0.3, len(strikes))
    mid = jd.Quotes(options, market, implied_vol=vols).price
    return jd.Quotes(
        options, market, bid=0.9 * mid, ask=1.1 * mid, dropped=dropped, notes=(str(seed),)
    )


DAYS = [
    day(
        np.linspace(90, 110, 9),
        jd.Market(100, jd.Curve([0.25, 1, 2], [0.01, 0.03, 0.04])),
        {"no bid": 2},
        0,
    ),
    day(
        np.linspace(95, 105, 4),
        jd.Market(101, 0.02, jd.Curve([0.4], [0.01]), jd.Dividends([0.3], [1])),
        {"no bid": 1},
        1,
    ),
]


def test_each_day_keeps_its_market():
    stack = jd.stack_quotes(DAYS)
    assert (stack.price.shape, stack.dropped, stack.notes) == ((2, 9), {"no bid": 3}, ("0", "1"))
    times = np.array([0.1, 0.3, 0.7, 1.5, 5.0])
    for n, own in enumerate(DAYS):
        market = jax.tree.map(lambda x, n=n: x[n], stack).market
        close(market.forward(times), own.market.forward(times), 1e-12)
        close(market.discount(times), own.market.discount(times), 1e-15)


@pytest.mark.slow
def test_padding_counts_for_nothing():
    """One volatility that is fitted to many is their mean."""
    fits = jax.jit(jax.vmap(lambda one: jd.calibrate(jd.BlackScholes, one)))(jd.stack_quotes(DAYS))
    close(fits.model.sigma, [one.implied_vol.mean() for one in DAYS], 1e-7)
    close(fits.rmse, [one.implied_vol.std() for one in DAYS], 1e-7)
    alone = jd.calibrate(jd.BlackScholes, DAYS[1])
    close([fits.inside[1], fits.stderr.sigma[1]], [alone.inside, alone.stderr.sigma], 1e-7)
    padded = jax.tree.map(lambda x: x[1], jd.stack_quotes(DAYS))
    by_spread = [jd.calibrate(jd.BlackScholes, x, weights="spread") for x in (padded, DAYS[1])]
    close(by_spread[0].model.sigma, by_spread[1].model.sigma, 1e-7)
    assert by_spread[0].by_expiry().quotes.sum() == 4


def test_refusals():
    with pytest.raises(ValueError, match=r"quotes\[1\] differs from quotes\[0\] in its bid"):
        jd.stack_quotes([DAYS[0], DAYS[1].replace(bid=None, ask=None)])
    with pytest.raises(ValueError, match="list of them is empty"):
        jd.stack_quotes([])
    with pytest.raises(ValueError, match=r"stacked quotes of 2 days.*vmap"):
        jd.calibrate(jd.BlackScholes, jd.stack_quotes(DAYS))
