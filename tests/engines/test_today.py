"""A date that falls today, a spot on a level, and the comparisons that a user's hook makes by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from jaxjd.contracts.catalogue import CONTRACTS
from tests.support import close

slow = pytest.mark.slow
BS, TINY = jd.BlackScholes(0.2), 1e-6
NOTE = jd.Autocallable(0.75, 4, 100, 0.03, coupon_level=0.8, protection=0.6, elapsed=0.25)


def after(horizon, contract, spot, method=None):
    market = jd.Market([spot], 0.03)
    return jd.scenarios(BS, contract, market, horizon=horizon, method=method, varying="spot")[0]


def test_a_horizon_keeps_a_date_that_falls_today():
    # The coupon of today, and then the note as it would be issued just after it.
    rest = jd.price(BS, NOTE.replace(dates=3, elapsed=0), jd.Market(90, 0.03))
    close(0.03 + rest, 1.067316, 1e-6)
    close(after(TINY, NOTE, 90), 1.067316, 1e-6)
    close([after(x, NOTE, 105) for x in (TINY, 0.1, 2.0)], 1.03, 1e-9)


def test_a_spot_that_only_rounding_keeps_from_a_level_is_on_it():
    note = NOTE.replace(call_level=1.1, coupon_level=1.1)
    close([jd.price(BS, note, jd.Market(110, 0.03)), after(TINY, note, 110)], 1.03, 1e-9)
    assert jd.price(BS, note, jd.Market(109.9999, 0.03)) < 1.01
    up, down = 100 * 1.15, 100 * 1.1
    assert up < 115 and down > 110
    assert (
        jd.OneTouch(115, 1, side="up").payoff(up)
        == jd.OneTouch(110, 1, side="down").payoff(down)
        == 1
    )
    assert jd.Barrier(100, 115, 1, knock="up-and-out").payoff(up) == 0
    assert jd.DoubleBarrier(100, 110, 130, 1).payoff(down) == 0
    assert jd.Digital(115, 0).payoff(up) == jd.price(BS, jd.Digital(115, 0), jd.Market(up)) == 0.5


class Coupons(jd.Contract):
    level: float = jd.parameter(jd.Positive)
    maturity: float = jd.parameter(jd.NonNegative)
    dates: float = jd.parameter(jd.Positive)

    def on_date(self, date, held):
        return held + jnp.where(date.above(self.level), 5.0, 0.0)


class Fixings(jd.Contract):
    """The sum of the prices on its dates."""

    maturity: float = jd.parameter(jd.NonNegative)
    dates: float = jd.parameter(jd.Positive)

    def payoff(self, spot):
        return 0 * spot

    def first_memory(self, spot):
        return (0 * spot,)

    def remember(self, memory, step):
        return (memory[0] + step.on_date * step.price,)

    def settle(self, memory, final, discount):
        return discount * memory[0]


# Each is made from a level, and from its maturity, dates and elapsed time.
DATED = {
    "Autocallable": lambda x, **t: jd.Autocallable(
        reference=100, coupon=0.03, call_level=x / 100, coupon_level=0.9, memory=True, owed=1, **t
    ),
    "Barrier": lambda x, **t: jd.Barrier(100, x, knock="up-and-out", rebate=3, **t),
    "DoubleBarrier": lambda x, **t: jd.DoubleBarrier(100, x, 1.5 * x, knock="in", **t),
    "OneTouch": lambda x, **t: jd.OneTouch(x, side="down", **t),
    "Lookback": lambda x, **t: jd.Lookback(extreme=x, **t),
    "Bermudan": lambda x, **t: jd.Bermudan(x, kind="put", **t),
    "Asian": lambda x, **t: jd.Asian(x, past=[93.0], **t),
    "Cliquet": lambda x, **t: jd.Cliquet(
        local_floor=-0.05, local_cap=0.05, global_floor=0, global_cap=0.2, past=[x], **t
    ),
    "VarianceSwap": lambda x, **t: jd.VarianceSwap(0.04, realised=x / 1e4, **t),
    "ForwardStart": lambda x, maturity, elapsed, **_: jd.ForwardStart(
        x / 100, elapsed % 0.25, maturity
    ),
    "Gap": lambda x, maturity, dates, **_: jd.Gap(x, 0.9, maturity, dates),
    "Coupons": Coupons,
}


def test_every_contract_with_dates_is_tried():
    fields = {"dates", "start", "periods"}
    assert {
        cls.__name__ for cls in CONTRACTS if fields & cls.__dataclass_fields__.keys()
    } < DATED.keys()


@slow
@pytest.mark.parametrize("name", DATED)
def test_the_value_under_a_tiny_horizon_is_todays(name):
    rng = np.random.default_rng(0)
    for turn in range(12):
        count, share = int(rng.integers(3, 7)), rng.integers(18, 24) / 20
        elapsed = 0.25 * rng.integers(1, count - 1) + (0.1 if turn % 4 == 3 else 0.0)
        contract = DATED[name](
            share * 100, maturity=count / 4 - elapsed, dates=count, elapsed=elapsed
        )
        spot = float(round(100 * share)) * (1.0, 1.04, 0.96)[turn % 3]
        scale = contract.notional or (1 if name == "VarianceSwap" else 100)
        today = jd.price(BS, contract, jd.Market(spot, 0.03))
        close(after(TINY, contract, spot), today, 2e-6 * scale)


@slow
def test_sampled_contracts_see_the_dates_that_are_due():
    method = jd.MonteCarlo(jax.random.key(0), 4096)
    close(after(TINY, NOTE, 105, method), 1.03, 1e-9)
    for horizon, due in ((TINY, 1), (0.3, 2)):
        to_come = np.arange(due, 4) / 4 - horizon
        right = np.exp(-0.03 * (0.75 - horizon)) * 100 * (due + np.exp(0.03 * to_come).sum())
        close(after(horizon, Fixings(0.75, 4, elapsed=0.25), 100, method), right, 0.05)


def in_band(is_inside):
    class Band(jd.Contract):
        low: float = jd.parameter(jd.Positive)
        high: float = jd.parameter(jd.Positive)
        maturity: float = jd.parameter(jd.NonNegative, default=1.0)
        dates: float = jd.parameter(jd.Positive, default=4)

        def on_date(self, date, held):
            return held + 0.25 * is_inside(date.price, self.low, self.high)

    return Band


def band_by_formula(low, high):
    times = np.arange(1, 5) / 4
    above = [norm.cdf((np.log(100 / x) + 0.01 * times) / (0.2 * times**0.5)) for x in (low, high)]
    return 0.25 * np.exp(-0.03 * times) @ (above[0] - above[1])


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda x, a, b: jnp.where((x >= a) & (x <= b), 1.0, 0.0),
        pytest.param(lambda x, a, b: abs(x - (a + b) / 2) < (b - a) / 2, marks=slow),
        pytest.param(lambda x, a, b: (jnp.log(x / a) > 0) ^ jax.jit(jnp.less)(b, x), marks=slow),
    ],
    ids=["plain", "modulus", "logarithm"],
)
def test_a_hooks_own_comparisons_are_placed_between_the_nodes(is_inside):
    band = in_band(is_inside)
    close(band_by_formula(100, 101), 0.0271684, 5e-8)
    for ends in ((100, 101), (104.99, 105.01)):
        found = jd.evaluate(BS, band(*ends), jd.Market(100, 0.03))
        assert found.ok
        close(found.price, band_by_formula(*ends), found.error)


@slow
@pytest.mark.parametrize(
    "is_inside",
    [lambda x, a, b: (x - a) * (x - b) < 0, lambda x, a, b: jnp.floor((x - a) / (b - a)) == 0],
    ids=["product", "floor"],
)
def test_a_step_that_cannot_be_placed_is_flagged(is_inside):
    with pytest.warns(jd.AccuracyWarning, match="date.above"):
        found = jd.evaluate(BS, in_band(is_inside)(104.99, 105.01), jd.Market(100, 0.03))
    assert not found.ok
    close(found.price, band_by_formula(104.99, 105.01), found.error)


def test_a_refusal_blames_the_market_only_if_that_is_the_cause():
    curve, cash = jd.Curve([1], [0.03]), jd.Dividends([0.5], [1])
    model = jd.SchobelZhu(0.2, 2.0, 0.2, 0.1, -0.5)
    with pytest.raises(TypeError, match=r"American under SchobelZhu\. Use MonteCarlo"):
        jd.price(model, jd.American(100, 1), jd.Market(100, curve, cash_dividends=cash))
    with pytest.raises(TypeError, match="under BlackScholes with a Curve"):
        jd.price(BS, jd.Lookback(1), jd.Market(100, curve))
    with pytest.raises(TypeError, match="under BlackScholes with cash dividends"):
        jd.price(BS, jd.Asian(100, 1, 4), jd.Market(100, curve, cash_dividends=cash))
