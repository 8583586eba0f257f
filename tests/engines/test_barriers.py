import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from jaxjd.contracts.barrier import KNOCKS
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, check_greeks, close, problem, rows

ql = pytest.importorskip("QuantLib")
BS = jd.BlackScholes(0.25)
TODAY, DAYS = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
PROCESS = ql.BlackScholesMertonProcess(
    ql.QuoteHandle(ql.SimpleQuote(100)),
    *(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in (0.01, 0.03)),
    ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, DAYS)),
)
EXERCISE, KINDS = ql.EuropeanExercise(TODAY + 365), {"call": ql.Option.Call, "put": ql.Option.Put}
QUICK = ("up-and-in", "down-and-out", None)
UP_AND_IN = jd.Barrier(STRIKES, 115, 0.75)


def quantlib(option, engine):
    option.setPricingEngine(engine(PROCESS))
    return option.NPV()


def at_eight_strikes(row):
    model, contract, market = problem(row)
    return (
        model,
        contract.replace(strike=np.full(8, contract.strike)) if contract.strike else contract,
        market,
    )


@pytest.mark.parametrize(
    ("name", "knock"),
    [
        pytest.param(
            name, knock, marks=[] if name == "Kou" and knock in QUICK else pytest.mark.slow
        )
        for name in ("Kou", "HyperExponential")
        for knock in KNOCKS
    ]
    + [("Kou", None)],
)
def test_reference_rows(name, knock):
    chosen = [
        row
        for row in rows("barrier")
        if (row["name"], row["contract"].get("knock")) == (name, knock)
    ]
    assert chosen
    for row in chosen:
        close(jd.price(*at_eight_strikes(row)), row["price"], 1e-8)


def test_the_double_transform():
    for row in rows("barrier"):
        if (row["name"], row["contract"].get("knock")) == ("Kou", "up-and-in"):
            close(jd.price(*problem(row), jd.Laplace()), row["price"], 1e-5)


@pytest.mark.parametrize(
    "knock", [pytest.param(k, marks=[] if k == "up-and-out" else pytest.mark.slow) for k in KNOCKS]
)
def test_barriers_without_jumps_are_quantlibs(knock):
    level, style = (
        (115 if "up" in knock else 85),
        getattr(ql.Barrier, knock.title().replace("-And-", "")),
    )
    for kind, sign in KINDS.items():
        options = [
            ql.BarrierOption(style, level, 0, ql.PlainVanillaPayoff(sign, k), EXERCISE)
            for k in STRIKES
        ]
        expected = [quantlib(option, ql.AnalyticBarrierEngine) for option in options]
        close(jd.price(BS, jd.Barrier(STRIKES, level, 1, kind, knock), MARKET), expected, 1e-8)


@pytest.mark.parametrize(("kind", "floating", "fixed"), [("call", 92, 108), ("put", 108, 92)])
def test_lookbacks_without_jumps_are_quantlibs(kind, floating, fixed):
    option = ql.ContinuousFloatingLookbackOption(
        floating, ql.FloatingTypePayoff(KINDS[kind]), EXERCISE
    )
    close(
        jd.price(BS, jd.Lookback(1, kind, floating), MARKET),
        quantlib(option, ql.AnalyticContinuousFloatingLookbackEngine),
        1e-8,
    )
    options = [
        ql.ContinuousFixedLookbackOption(fixed, ql.PlainVanillaPayoff(KINDS[kind], k), EXERCISE)
        for k in STRIKES
    ]
    expected = [quantlib(option, ql.AnalyticContinuousFixedLookbackEngine) for option in options]
    close(jd.price(BS, jd.Lookback(1, kind, fixed, STRIKES), MARKET), expected, 1e-8)


def test_first_passage_is_the_reflection_formula():
    b, drift = np.log(STRIKES / 100), 0.02 - 0.25**2 / 2
    side = np.where(b >= 0, 1, -1)
    expected = norm.cdf(side * (drift - b) / 0.25) + np.exp(32 * drift * b) * norm.cdf(
        -side * (drift + b) / 0.25
    )
    close(jd.first_passage(BS, STRIKES, 1.0, MARKET), expected, 1e-10)


def test_edges():
    european = jd.price(KOU, CALLS, MARKET)
    close(jd.price(KOU, UP_AND_IN.replace(barrier=100), MARKET), european, 1e-12)
    close(jd.price(KOU, UP_AND_IN.replace(barrier=101, knock="down-and-out"), MARKET), 0)
    close(jd.price(KOU, UP_AND_IN, MARKET)[-2:], european[-2:], 1e-12)
    close(
        jd.price(KOU, UP_AND_IN.replace(maturity=0, barrier=90), MARKET),
        np.maximum(100 - STRIKES, 0),
    )
    knock_out = jd.price(BS, UP_AND_IN.replace(knock="up-and-out"), MARKET)
    close(
        jd.price(jd.Kou(0.25, 0, 0.4, 10, 5), UP_AND_IN, MARKET) + knock_out,
        jd.price(BS, CALLS, MARKET),
        1e-8,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("intensity", "p_up"), [(1.0, 0.4), (0.0, 0.4), (1.0, 0.0), (1.0, 1.0)])
def test_equal_rates_and_empty_sides(intensity, p_up):
    split = jd.HyperExponential(
        0.16, intensity, [p_up / 2] * 2, [10] * 2, [(1 - p_up) / 3] * 3, [5] * 3
    )
    nearby = jd.Kou(0.16, intensity + 1e-11, np.clip(p_up, 1e-11, 1 - 1e-11), 10, 5)
    close(jd.price(split, UP_AND_IN, MARKET), jd.price(nearby, UP_AND_IN, MARKET), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract", [UP_AND_IN, jd.Lookback(0.75, "call", 104, STRIKES)], ids=["barrier", "lookback"]
)
def test_greeks_match_differences(contract):
    check_greeks(KOU, contract, MARKET, jd.price)


def test_refusals():
    with pytest.raises(ValueError, match=r"sigma = 0.*MonteCarlo"):
        jd.price(KOU.replace(sigma=0), UP_AND_IN, MARKET)
    with pytest.raises(ValueError, match="extreme = 90"):
        jd.price(BS, jd.Lookback(1, "put", 90), MARKET)
    with pytest.raises(TypeError, match="MonteCarlo"):
        jd.price(HESTON, jd.Lookback(1.0), MARKET)
