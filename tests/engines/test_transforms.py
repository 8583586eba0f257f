import warnings

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from tests.support import (
    CALLS,
    HESTON,
    KOU,
    MARKET,
    STRIKES,
    TYPICAL,
    check_greeks,
    close,
    families,
    family_rows,
    problem,
    rows,
)

METHODS = pytest.mark.parametrize(
    "method",
    [
        jd.CarrMadan(),
        jd.CarrMadanTimeValue(),
        jd.GeneralizedFFT(),
        jd.RegularizedFFT(),
        jd.Lewis(),
        jd.GilPelaez(),
        jd.Laplace(),
        jd.COS(),
    ],
    ids=lambda method: type(method).__name__,
)
FIVE = ["Kou", "Merton", "NIG", "Heston", "Bates"]
FLAT = jd.Market(100.0, 0.02, 0.02)  # So that one strike is exactly at the forward.
CONTRACTS = [
    jd.European(STRIKES, maturity, kind) for maturity in (0.25, 1, 2) for kind in ("call", "put")
]


@METHODS
@families(FIVE, quick=["Kou"], slow=["Heston"])
def test_defaults_agree_with_the_contour(family, method):
    for contract in CONTRACTS:
        close(
            jd.price(TYPICAL[family], contract, FLAT, method),
            jd.price(TYPICAL[family], contract, FLAT),
            1e-6,
        )


@jax.jit
def deltas(model, contract, method):
    at_spot = lambda spot: jd.price(model, contract, FLAT.replace(spot=spot), method)  # noqa: E731
    return jax.jacfwd(at_spot)(100.0)


@METHODS
@families(["Kou", "Heston"], quick=[])
def test_deltas_agree_with_the_contours(family, method):
    for contract in CONTRACTS:
        close(
            deltas(TYPICAL[family], contract, method), deltas(TYPICAL[family], contract, None), 1e-5
        )


def count_honest(family, method):
    """Checks that `ok` is never true of a price outside the tolerance, and counts it."""
    trusted = 0
    for (model, contract, market), expected, _ in family_rows(family, ("sweep", "hard")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jd.AccuracyWarning)
            found = jax.device_get(jd.evaluate(model, contract, market, method))
        scale = market.discount(contract.maturity) * np.maximum(
            market.forward(contract.maturity), contract.strike
        )
        assert not (found.ok & ~(abs(found.price - expected) <= method.tol * scale)).any(), (
            model,
            contract,
        )
        trusted += found.ok.sum()
    return trusted


@METHODS
@families(["Kou", "VarianceGamma", "Heston", "Merton"], quick=["Kou"])
def test_ok_is_honest(family, method):
    assert count_honest(family, method) > 40


@families(["Merton", "Kou"])
def test_closed_forms(family):
    assert count_honest(family, jd.ClosedForm()) > 200
    papers = (
        [jd.Merton(0.2, 0.1, 0, 0.16)]
        if family == "Merton"
        else [KOU, jd.Kou(0.3, 5, 0.6, 40, 40), jd.Kou(0.7324, 0.903229, 0.571429, 99.39, 108)]
    )
    for model in papers:
        for contract in CONTRACTS:
            close(
                jd.price(model, contract, MARKET, jd.ClosedForm()),
                jd.price(model, contract, MARKET),
                1e-9,
            )


@families(["Merton", "Kou"], quick=["Merton"])
def test_greeks_match_differences_of_the_series(family):
    check_greeks(
        TYPICAL[family], CALLS, MARKET, lambda *arguments: jd.price(*arguments, jd.ClosedForm())
    )


@families(["Heston", "Bates"], quick=["Heston"])
def test_greeks_match_differences_of_quantlib(family):
    ql = pytest.importorskip("QuantLib")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()

    def price(model, contract, market):
        # Only whole days can be given, so time is scaled to make the maturity one year.
        t = float(contract.maturity)
        curves = [
            ql.YieldTermStructureHandle(ql.FlatForward(today, float(r) * t, days))
            for r in (market.rate, market.dividend)
        ]
        values = [
            float(x) * scale
            for x, scale in zip(jax.tree.leaves(model), [t, t, t, t, 1, t, 1, 1], strict=False)
        ]
        process = getattr(ql, f"{family}Process")(
            *curves, ql.QuoteHandle(ql.SimpleQuote(float(market.spot))), *values
        )
        engine = (ql.BatesEngine if family == "Bates" else ql.AnalyticHestonEngine)(
            getattr(ql, f"{family}Model")(process), 192
        )
        options = [
            ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(today + 365)
            )
            for k in STRIKES
        ]
        return np.array([option.setPricingEngine(engine) or option.NPV() for option in options])

    check_greeks(TYPICAL[family], CALLS, MARKET, price)


@families(["Kou"])
def test_the_papers_tables(family):
    table_2 = jd.GeneralizedFFT(points=4096, spacing=np.pi / 512)
    market, exact = jd.Market(100, 0.05), jd.Contour(1e-13)
    for strikes, tolerance in (
        (97 * np.exp(np.arange(11) * np.pi / 512), 1e-12),
        (np.arange(90, 111, 2), 1e-7),
    ):
        calls = jd.European(strikes, 0.5)
        close(jd.price(KOU, calls, market, table_2), jd.price(KOU, calls, market, exact), tolerance)
    carr_madan = jd.CarrMadan(2.74, points=4096, spacing=np.pi / 300)
    for row in rows("papers"):
        if "closed-form" in row["name"]:
            close(jd.price(*problem(row), carr_madan), row["price"], row["tolerance"])
    for arguments, expected, tolerance in family_rows("Kou", ("papers",)):
        close(jd.price(*arguments, jd.Laplace()), expected, tolerance)


@pytest.mark.parametrize(
    "method",
    [
        jd.CarrMadan(points=4096),
        *(
            pytest.param(cls(points=4096), marks=pytest.mark.slow)
            for cls in (jd.CarrMadanTimeValue, jd.GeneralizedFFT, jd.RegularizedFFT)
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_whole_grid(method):
    strikes, prices = map(np.asarray, method.grid(jd.BlackScholes(0.2), 1.0, jd.Market(100.0)))
    d1, known = np.log(100 / strikes) / 0.2 + 0.1, np.isfinite(prices)
    assert len(strikes) == 4096 and known[(strikes > 30) & (strikes < 300)].all()
    close(
        prices[known],
        (100 * norm.cdf(d1) - strikes * norm.cdf(d1 - 0.2))[known],
        1e-8 * np.maximum(100, strikes[known]),
    )


def test_the_two_probabilities():
    close(
        jd.GilPelaez().probabilities(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100)),
        norm.cdf([0.1, -0.1]),
        1e-10,
    )


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (jd.CarrMadan(12.0), "damping = 12.*strip"),
        (jd.CarrMadan(points=256, spacing=0.001), "strike = 70 is outside the grid"),
        (jd.COS(lower=-0.1), "strike = 70.*lower = -0.1"),
    ],
)
def test_bad_settings_are_named(method, words):
    with pytest.raises(ValueError, match=words):
        jd.price(KOU, CALLS, MARKET, method)


def test_an_fft_owns_up_on_one_day_variance_gamma():
    with pytest.warns(jd.AccuracyWarning):
        found = jd.evaluate(
            jd.VarianceGamma(0.25, -0.1, 2), CALLS.replace(maturity=1 / 365), MARKET, jd.CarrMadan()
        )
    assert not found.ok.any()
    with pytest.raises(TypeError, match="Contour"):
        jd.price(HESTON, jd.Digital(100, 1), MARKET, jd.COS())
