"""The backward engines where things coincide: two dates, a rate of 0, a spot on a barrier.

Named cases keep a right value. Random ones are held to independent prices. They share their shapes, so
that each engine compiles once.
"""

import numpy as np
import pytest

import jaxjd as jd
from tests.engines import by_convolution, random_cases
from tests.support import HESTON, close

pytestmark = pytest.mark.slow
BS = jd.BlackScholes


def curved(rate, dividend=0.0, cash=None, spot=100):
    return jd.Market(spot, jd.Curve([0.25, 0.5, 1], [rate] * 3), dividend, cash)


def is_brownian(model, contract, market):
    return model.is_brownian


def is_up_barrier(model, contract, market):
    return getattr(contract, "knock", "").startswith("up") and model.is_brownian == model.is_levy


def is_kou_on_equal_dates(model, contract, market):
    return isinstance(model, jd.Kou) and not contract.dates.ndim


SEEDED = {
    "boundary": (10, is_brownian),
    "lattice": (6, is_brownian),
    "bermudan": (10, is_brownian),
    "dated-barrier": (6, lambda *case: is_up_barrier(*case) and case[1].knocks_in),
    "lookback": (4, lambda *case: is_brownian(*case) and case[1].strike is None),
    "asian": (4, lambda *case: is_brownian(*case) and not case[1].dates.ndim),
    "average-strike": (3, lambda *case: is_brownian(*case) and not case[1].dates.ndim),
    "cash-barrier": (4, is_brownian),
    "autocallable": (6, is_kou_on_equal_dates),
    "cliquet": (6, is_kou_on_equal_dates),
    "heston-autocallable": (2, lambda *case: not case[1].dates.ndim),
    "limit-of-dates": (4, lambda *case: is_up_barrier(*case) and not case[1].knocks_in),
    "heston-american": (1, lambda *case: True),
    "heston-bermudan": (2, lambda *case: True),
    "heston-dated-barrier": (2, lambda *case: is_up_barrier(*case) and not case[1].knocks_in),
    "heston-barrier": (2, lambda *case: is_up_barrier(*case) and not case[1].knocks_in),
}


@pytest.mark.parametrize(
    "engine",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * ("heston" in name))
        for name in random_cases.ENGINES
    ],
)
def test_random_prices_are_right_or_flagged(engine):
    count, wanted = SEEDED[engine]
    found = [random_cases.outcome(engine, x) for x in random_cases.cases(engine, count, 0, wanted)]
    trusted, tolerance = (
        [one for one in found if one.found.ok],
        random_cases.ENGINES[engine].tolerance,
    )
    assert 2 * len(trusted) >= count
    assert all(one.miss <= tolerance + one.doubt for one in trusted), trusted


@pytest.mark.parametrize(
    "engine",
    [
        *("lattice", "bermudan", "dated-barrier", "lookback", "asian"),
        pytest.param("heston-bermudan", marks=pytest.mark.exhaustive),
    ],
)
def test_random_greeks_match_differences(engine):
    for case in random_cases.cases(engine, min(SEEDED[engine][0], 4), 0, SEEDED[engine][1]):
        assert not random_cases.wrong_greeks(engine, *case)


def test_a_put_is_exercised_just_after_a_dividend_that_is_due_now():
    put, market = jd.American(110, 0.25, "put"), curved(0.05, cash=jd.Dividends([0, 1], [5, 0]))
    found = jd.greeks(BS(0.2), put, market)
    close([found.price, found.delta], [15, -1], 1e-12)
    close(jd.price(HESTON, put, market), 15, 1e-12)
    # At maturity a put still waits for the dividend, and a call does not.
    close(jd.price(BS(0.2), put.replace(maturity=0), market), 15, 1e-12)
    close(jd.price(BS(0.2), jd.American(90, 0), market), 10, 1e-12)


def test_theta_with_a_dividend_on_a_curves_time():
    market = curved(0.04, cash=jd.Dividends([0.5, 0.9], [3, 3]))
    close(jd.greeks(BS(0.25), jd.American(95, 0.6), market).theta, -8.195, 2e-3)


def test_rho_at_a_rate_of_zero():
    market = curved(0.0, cash=jd.Dividends([27 / 365, 1], [40, 0]), spot=2900)
    close(jd.greeks(BS(0.2), jd.American(2800, 28 / 365), market).rho, 152.216, 0.01)


def test_a_layer_too_thin_for_the_lattice_is_flagged():
    market = curved(0.05, 0.02, jd.Dividends([1, 2], [0, 0]))
    with pytest.warns(jd.AccuracyWarning):
        jd.greeks(BS(1e-6), jd.American(100, 0.5, "put"), market)


def test_a_bermudan_with_two_boundaries():
    market = jd.Market(100, 0.04, -0.05, jd.Dividends([0.1, 0.35, 0.6, 0.85], [2.5] * 4))
    close(jd.price(BS(0.4), jd.Bermudan(70, 1, 4), market), 31.12148, 5e-6)


def test_two_grids_that_agree_by_chance_are_not_trusted():
    model = jd.Heston(0.011, 2.77, 0.0804, 1.25, 0.02)
    found = jd.evaluate(
        model, jd.Barrier(75, 106, 1.22, knock="up-and-out", dates=1), jd.Market(100, 0.042)
    )
    close(found.price, 7.977848, found.error)


def test_a_spot_beside_a_continuous_barrier():
    put = jd.Barrier(101.21, 100.015, 0.0322, "put", "up-and-out")
    found = jd.evaluate(BS(0.122), put, jd.Market(100, jd.Curve([1], [0.017]), 0.009))
    close(found.price, 0.0212376, min(found.error, 1e-5))


def test_no_volatility_is_exact():
    no_cash, times = jd.Dividends([1, 2], [0, 0]), np.arange(1, 9) * 5.0
    put, market = jd.American(120, 40, "put"), curved(0.01, 0.5, no_cash)
    best = np.log(0.5 * 100 / (0.01 * 120)) / 0.49  # Where the yield lost equals the interest.
    worth = lambda time: 120 * np.exp(-0.01 * time) - 100 * np.exp(-0.5 * time)  # noqa: E731
    close(worth(best), 108.980905, 5e-7)
    close(jd.price(BS(0), put, market), worth(best), 1e-12)
    close(jd.price(BS(0), put, jd.Market(100, 0.01, 0.5)), worth(best), 1e-12)
    close(jd.greeks(BS(0), put, market).delta, -np.exp(-0.5 * best), 1e-12)
    close(jd.price(BS(0), jd.Bermudan(120, 40, 8, "put"), market), worth(times).max(), 1e-12)
    # A call is exercised just before its dividend.
    paying = curved(0.01, cash=jd.Dividends([0.5, 2], [5, 0]))
    close(jd.price(BS(0), jd.American(90, 1), paying), 100 - 90 * np.exp(-0.005), 1e-12)

    mean = (104 + 100 * np.exp(0.05 * np.arange(1, 5) / 4).sum()) / 5
    asian = jd.Asian(100, 1, 4, past=[104])
    close(jd.price(BS(0), asian, curved(0.05)), np.exp(-0.05) * (mean - 100), 1e-12)
    for level, paid in ((103, 100 - 100 * np.exp(-0.05)), (104, 2 * np.exp(-0.05))):
        comes_in = jd.Barrier(100, level, 1, dates=[0.25, 0.5, 0.75], rebate=2)
        close(jd.price(BS(0), comes_in, curved(0.05)), paid, 1e-12)


def test_past_fixings_stand_for_the_dates_that_have_passed():
    past, market = [80, 82, 84, 86, 88, 90], jd.Market(100, 0.03)
    under_way = jd.Asian(90, 0.5, 12, past=past, elapsed=0.5)
    close(jd.price(BS(0.25), under_way, market), 3.945537, 1e-6)
    close(
        jd.price(BS(0.25), under_way.replace(average="geometric"), market),
        jd.price(BS(0.25), jd.Asian(90, 0.5, 6, average="geometric", past=past), market),
        1e-9,
    )
    # A horizon adds its own fixings, at the scenario's spot.
    later = jd.Asian(90, 0.3, [0.05, 0.3 - 1 / 6, 0.3 - 1 / 12, 0.3], past=[*past, 100, 100])
    close(
        jd.price(BS(0.25), under_way.later(0.2), market),
        by_convolution.asian(BS(0.25), later, market)[0],
        1e-5,
    )


def test_a_dated_barrier_knocks_only_on_its_dates():
    put = jd.Barrier(100, 80, 1, "put", "down-and-out", dates=[0.99, 1], rebate=[0, 2])
    under = jd.Market([[79.9]], 0.03, 0.01)

    def after(horizon, contract=put):
        return jd.scenarios(BS(0.25), contract, under, horizon=horizon, varying=["spot"])[0]

    close(after(1 / 252)[0], 3.02244, 5e-6)
    close(after(0.995), [0, 2], 1e-12)  # A date within the horizon sees the spot.
    close(after(1 / 252, put.replace(hit=True)), 0)
    # It ends before maturity, so that the spot then is not watched.
    close(after(1.0, put.replace(dates=[0.2, 0.3], maturity=0.5, elapsed=0.5)), 20.1, 1e-12)


def test_a_dated_lookback_looks_only_on_its_dates():
    put, above = jd.Lookback(1.0, extreme=105, dates=2), curved(0.03, spot=120)
    close(jd.price(BS(0.25), put, above), by_convolution.lookback(BS(0.25), put, above)[0], 1e-6)
    assert (
        put.later(0.4).at_spot(120.0).extreme == 105
        and put.later(0.6).at_spot(120.0).extreme == 120
    )


def test_rows_whose_terms_have_one_sum_stay_apart():
    barriers, spots = np.arange(110.0, 121, 2), np.arange(98.0, 103)
    market = curved(0.03, jd.Curve([1, 2], [0.01, 0.02]), spot=spots[:, None])
    calls = jd.Barrier(100, barriers, 1.0, knock="up-and-out", dates=2)
    found = jd.price(BS(0.2), calls, market)
    for row, column in ((0, 0), (2, 1), (4, 0), (1, 5)):
        alone = calls.replace(barrier=barriers[column]), market.replace(spot=spots[row])
        close(found[row, column], by_convolution.barrier(BS(0.2), *alone)[0], 1e-6)
    assert np.isfinite(found).all()
