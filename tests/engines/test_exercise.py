"""Americans and Bermudans: reference prices, orderings, Greeks and what is built on them."""

import json
import sys

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.engines import random_cases
from tests.support import (
    HESTON,
    KOU,
    MARKET,
    STRIKES,
    TYPICAL,
    bumped,
    by_parameter,
    close,
    problem,
    rows,
    run_python,
    slope,
)

BS = jd.BlackScholes(0.25)
PUTS = jd.American(STRIKES, 0.75, "put")
CASH = jd.Dividends([0.2, 0.6], [2.0, 2.5])
QUICK = {("BlackScholes", "American"), ("Kou", "Bermudan"), ("Heston", "American")}


def case(row):
    kinds = row["model"]["type"], row["contract"]["type"]
    quick = kinds in QUICK and "cash_dividends" not in row["market"]
    return pytest.param(row, id="-".join(kinds), marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize("row", [case(row) for row in rows("exercise")])
def test_reference_prices(row):
    model, contract, market = problem(row)
    found = jd.evaluate(model, contract.replace(strike=np.full(8, contract.strike)), market)
    assert found.ok.all()
    close(found.price, row["price"], row["tolerance"])


def quantlib_american(strike, days, sign, vol, rate, dividend):
    case = (
        jd.BlackScholes(vol),
        jd.American(strike, days / 365, sign),
        jd.Market(100, rate, dividend),
    )
    return random_cases.quantlib_american(*case)[0]


def test_black_scholes_against_quantlib():
    rng = np.random.default_rng(0)
    for _ in range(20):
        vol, days, sign = (
            0.01 * 80 ** rng.uniform(),
            int(rng.integers(1, 1500)),
            int(rng.choice([-1, 1])),
        )
        rate, dividend = rng.uniform(0, 0.1, 2)
        found = jd.price(
            jd.BlackScholes(vol),
            jd.American(STRIKES, days / 365, sign),
            jd.Market(100, rate, dividend),
        )
        close(found, [quantlib_american(k, days, sign, vol, rate, dividend) for k in STRIKES], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [KOU, pytest.param(HESTON, marks=pytest.mark.exhaustive)], ids=["Kou", "Heston"]
)
def test_more_rights_are_worth_more_and_a_call_without_dividends_waits(model):
    rng = np.random.default_rng(1)
    for kind in ("put", "call", "put"):
        maturity, market = rng.uniform(0.1, 1.5), jd.Market(100, *rng.uniform(0, 0.07, 2))
        contracts = (
            jd.European(STRIKES, maturity, kind),
            jd.Bermudan(STRIKES, maturity, 3, kind),
            jd.Bermudan(STRIKES, maturity, 12, kind),
            jd.American(STRIKES, maturity, kind),
        )
        prices = np.array([jd.price(model, contract, market) for contract in contracts])
        assert (np.diff(prices, axis=0) > -1e-3).all() and (prices[-1] - prices[0]).max() > 1e-3
    market = jd.Market(100, 0.05)
    close(
        jd.price(model, jd.American(STRIKES, 1.0), market),
        jd.price(model, jd.European(STRIKES, 1.0), market),
        1e-8,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "contract", "atol"),
    [
        (BS, PUTS, 1e-5),
        (KOU, jd.Bermudan(STRIKES, 0.75, 6, "put"), 1e-5),
        pytest.param(
            HESTON, PUTS.replace(strike=STRIKES.clip(max=110)), 3e-3, marks=pytest.mark.exhaustive
        ),
    ],
    ids=["BlackScholes", "Kou", "Heston"],
)
def test_greeks_match_differences(model, contract, atol):
    found, step = jd.greeks(model, contract, MARKET), 0.02 if atol < 1e-4 else 0.5
    at_spot = lambda h: jd.price(model, contract, MARKET.replace(spot=100 + h))  # noqa: E731
    close(found.delta, slope(at_spot, step), atol)
    close(found.gamma, (at_spot(step) + at_spot(-step) - 2 * at_spot(0)) / step**2, atol)
    later = lambda h: jd.price(model, contract.aged(abs(h)), MARKET)  # noqa: E731
    close(found.theta, slope(later, step / 50, one_sided=True), 50 * atol)
    close(
        found.rho,
        slope(lambda h: jd.price(model, contract, MARKET.shifted(h, 0)), step / 200),
        100 * atol,
    )
    first = slope(lambda h: jd.price(bumped(model, 0, h), contract, MARKET), step / 200)
    close(by_parameter(found.model)[0], first, 100 * atol)


@pytest.mark.slow
def test_gamma_is_smooth_in_the_spot():
    put = jd.American(100, 0.75, "put")
    gamma = np.asarray(jd.greeks(KOU, put, MARKET.replace(spot=np.linspace(92, 120, 200))).gamma)
    assert gamma.min() > 0 and abs(np.diff(gamma, 2)).max() < 2e-3 * gamma.max()


@pytest.mark.slow
def test_curves_and_cash_dividends():
    flat = MARKET.replace(rate=jd.Curve([0.3, 2], [0.03, 0.03]))
    close(jd.price(BS, PUTS, flat), jd.price(BS, PUTS, MARKET), 1e-5)
    # Two engines that share no grid, with a call that is exercised just before each dividend.
    market = jd.Market(100, jd.Curve([0.3, 2], [0.06, 0.02]), cash_dividends=CASH)
    just_before = jd.Bermudan(STRIKES, 0.75, CASH.times - 1e-9)
    close(
        jd.price(KOU, jd.American(STRIKES, 0.75), market), jd.price(KOU, just_before, market), 5e-4
    )


def test_a_european_takes_cash_dividends():
    options = jd.European(STRIKES, [[0.1], [0.75]])
    paid = np.array([[0], [CASH.amounts @ np.exp(-0.03 * CASH.times)]])
    close(
        jd.price(KOU, options, MARKET.replace(cash_dividends=CASH)),
        jd.price(KOU, options, MARKET.replace(spot=100 - paid)),
        1e-10,
    )


@pytest.mark.slow
def test_the_boundary_is_where_the_time_value_ends():
    put = jd.American(100, 1.0, "put")
    for time, edge in zip(
        (0.0, 0.6), jd.exercise_boundary(BS, put, MARKET, [0.0, 0.6]), strict=True
    ):
        spots = edge + np.linspace(-0.2, 0.2, 8)
        time_value = jd.price(BS, put.aged(time), MARKET.replace(spot=spots)) - (100 - spots)
        assert time_value[0] < 1e-12 < time_value[-1]


@pytest.mark.exhaustive
def test_regression_is_a_little_low_and_says_so():
    with pytest.raises(TypeError, match=r"SVSJ.*MonteCarlo"):
        jd.price(TYPICAL["SVSJ"], PUTS, MARKET)
    market = jd.Market(100, 0.07, cash_dividends=jd.Dividends([0.3], [1.0]))
    with pytest.warns(UserWarning, match="biased low"):
        found = jd.evaluate(HESTON, PUTS, market, jd.MonteCarlo(jax.random.key(0)))
    miss = found.price - jd.price(HESTON, PUTS, market)
    assert (miss < 4 * found.error + 1e-3).all() and (miss > -4 * found.error - 0.05).all()


@pytest.mark.slow
def test_implied_volatility_inverts_and_counts_prices_at_the_exercise_value():
    prices = np.array([quantlib_american(k, 365, -1, 0.2, 0.05, 0.0) for k in STRIKES])
    puts, market = jd.American(STRIKES, 1.0, "put"), jd.Market(100, 0.05)
    with pytest.warns(UserWarning, match="1 at or under the exercise value"):
        vols = jd.implied_vol(prices.round(10), puts, market)
    close(vols[:-1], 0.2, 1e-6)
    assert np.isnan(vols[-1])
    by_price = jax.grad(lambda x: jd.implied_vol(x, puts.replace(strike=100), market))(prices[3])
    vega = (
        quantlib_american(100, 365, -1, 0.201, 0.05, 0.0)
        - quantlib_american(100, 365, -1, 0.199, 0.05, 0.0)
    ) / 0.002
    close(by_price * vega, 1, 1e-4)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: jd.Bermudan(100, 1, [0.5, 0.25]), "increasing"),
        (lambda: jd.Bermudan(100, 1, [0.5, 1.25]), "past the maturity"),
        (lambda: jd.Bermudan(100, 1, 2.5), "whole number"),
        (lambda: jd.Dividends([0.5, 0.25], [1, 1]), "increasing"),
        (
            lambda: jd.price(KOU, jd.European(100, 1), jd.Market(4, cash_dividends=CASH)),
            "worth 4.5.*spot = 4",
        ),
    ],
)
def test_bad_input_is_named(work, words):
    with pytest.raises(ValueError, match=words):
        work()


@pytest.mark.slow
def test_greeks_when_the_drift_dwarfs_the_volatility():
    """The put is then perpetual, and its delta at the strike is -1 / e."""
    put = jd.American(np.full(8, 100), 180 / 365, "put")
    found = jd.greeks(jd.BlackScholes(1e-6), put, jd.Market(100, 0.05, 0.02))
    close(found.delta, -np.exp(-1), 1e-6)
    close(found.rho, 0, 1e-6)


@pytest.mark.slow
def test_with_no_rates_a_deep_option_has_the_europeans_rho():
    found = jd.greeks(jd.BlackScholes(0.01), PUTS.replace(strike=STRIKES + 50), jd.Market(100))
    close(found.rho, -0.75 * (STRIKES + 50), 1e-9)


LENGTHS_AND_SPOTS = """
import gc, json, sys, jax, numpy as np, jaxjd as jd
jax.config.update("jax_enable_x64", True)
jd.enable_cache(sys.argv[1])
maps = lambda: open("/proc/self/maps").read().count("\\n")
model, market = jd.BlackScholes(0.2), jd.Market(100, 0.03)
jd.price(model, jd.European(100, 1), market)
first = maps()
for length in range(2, 102):
    jd.price(model, jd.American(np.linspace(80, 120, length), 1, "put"), market)
added = maps() - first
jax.clear_caches(), gc.collect()
kept = maps() - first
puts = jd.American(np.linspace(80, 120, 20), np.linspace(0.1, 2, 20), "put")
jd.scenarios(model, puts, market.replace(spot=np.linspace(70, 130, 20_000)))
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(json.dumps([added, kept, 1024 * int(peak)]))
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")
def test_many_lengths_and_many_spots_take_little_memory(tmp_path):
    added, kept, peak = json.loads(run_python("-c", LENGTHS_AND_SPOTS, str(tmp_path)))
    assert added < 5000 and kept < added / 4 and peak < 1.5e9
