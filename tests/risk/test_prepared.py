"""`prepare`, against an integral that shares no code with it, and against whole contours."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from benchmarks import truth
from jaxjd.calibration.coordinates import flatten
from tests.risk import random_prepared
from tests.risk.random_prepared import near
from tests.support import HESTON, KOU, MARKET, STRIKES, TYPICAL, close, families, slope

slow = pytest.mark.slow
MATURITY, KIND = np.array([[0.25], [1.0]]), np.where(STRIKES < 100, -1.0, 1.0)
OPTIONS, FLAT = jd.European(STRIKES, MATURITY, KIND), jd.Market(100.0)
FAR = KOU.replace(sigma=0.3, intensity=2.0)


def right(model, spot=100.0):
    strikes = np.broadcast_to(STRIKES, (2, 8))
    calls = truth.calls(type(model).__name__, flatten(model), spot, strikes, MATURITY)
    return calls - (KIND < 0) * (spot - strikes)


@pytest.fixture(scope="module")
def method():
    """From a small sample, in which the spot does not move."""
    return jd.prepare(near(np.random.default_rng(0), KOU, 24), OPTIONS, FLAT)


@pytest.fixture(scope="module")
def evaluate(method):
    return jax.jit(lambda model, options, market: jd.evaluate(model, options, market, method))


def test_a_price_is_right_or_not_ok_and_outside_jit_it_is_right(method, evaluate):
    found = evaluate(KOU, OPTIONS, FLAT)
    assert found.ok.all()
    close(found.price, right(KOU), found.error + 1e-11)
    for model, spot in ((FAR, 100.0), (KOU, 130.0)):
        found = evaluate(model, OPTIONS, jd.Market(spot))
        assert (
            not found.ok.all() and not (abs(found.price - right(model, spot)) > found.error).any()
        )
        close(jd.price(model, OPTIONS, jd.Market(spot), method), right(model, spot), 1e-8)
    assert np.isnan(
        evaluate(KOU.unchecked_replace(sigma=np.array(-1.0)), OPTIONS, FLAT).price
    ).all()


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (
            OPTIONS.replace(strike=STRIKES + (STRIKES == 90)),
            "strike = 91, where it was prepared for 90",
        ),
        (OPTIONS.replace(maturity=[[0.25], [1.001]]), "maturity = 1.001"),
        (OPTIONS.replace(kind=-KIND), "kind = 1"),
        (jd.European(STRIKES, 1.0), "for 16 options that pay the difference, and these are 8"),
        (jd.Digital(STRIKES, MATURITY, KIND), "that pay the cash"),
    ],
)
def test_other_options_are_an_error_or_nan(method, evaluate, other, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Call prepare"):
        jd.price(KOU, other, FLAT, method)
    with pytest.raises(ValueError, match=cause):
        jd.scenarios(KOU, other, jd.Market([99.0, 100.0, 101.0]), method=method)
    found = evaluate(KOU, other, FLAT)
    assert np.isnan(found.price).all() and not found.ok.any()


def test_vmap_takes_blocks_and_scenarios_price_strays_in_full(method):
    # 131 is more than a block, and prime.
    values = np.array(jax.tree.leaves(near(np.random.default_rng(1), KOU, 131))).T
    values[5] = flatten(FAR)
    models = jd.Kou(*values.T)
    found = jax.jit(jax.vmap(lambda model: jd.evaluate(model, OPTIONS, FLAT, method)))(models)
    assert not found.ok[5].any() and np.mean(found.ok) > 0.95
    whole = jd.scenarios(models, OPTIONS, FLAT, method=method, valuation=True)
    assert whole.ok.all()
    for n in (0, 5, 64, 130):
        close(whole.price[n], right(jd.Kou(*values[n])), 1e-8)
    close(found.price[found.ok], whole.price[found.ok], 1e-8)


def test_greeks_are_right_in_what_the_sample_held_fixed(method):
    found = jax.jit(lambda model: jd.greeks(model, OPTIONS, FLAT, method))(KOU)
    close(found.delta, slope(lambda h: right(KOU, 100 + h), 0.05), 1e-7)
    jax.tree.map(lambda x, y: close(x, y, 1e-6), found, jd.greeks(KOU, OPTIONS, FLAT))


@slow
def test_a_hessian_and_each_options_own_slopes():
    flat = jd.European(np.tile(STRIKES, 2), MATURITY.repeat(8), np.tile(KIND, 2))
    only_v0 = HESTON.replace(v0=np.linspace(0.03, 0.05, 5))
    method, weights = jd.prepare(only_v0, flat, MARKET), np.arange(16.0)

    def value(x):
        options = flat.replace(strike=x[2:18], maturity=x[18:])
        return weights @ jd.price(HESTON.replace(xi=x[0], v0=x[1]), options, MARKET, method)

    def exact(xi):
        found = jd.greeks(HESTON.replace(xi=xi), flat, MARKET)
        in_strike = (found.price - 100 * found.delta) / flat.strike
        in_model = [weights @ found.model.xi, weights @ found.model.v0]
        return np.concatenate([in_model, weights * in_strike, -weights * found.theta])

    x = np.concatenate([[0.6, 0.04], flat.strike, flat.maturity])
    gradient, hessian = jax.jit(lambda x: (jax.grad(value)(x), jax.hessian(value)(x)))(x)
    close(gradient, exact(0.6), 1e-6)
    close([hessian[0], hessian[:, 0]], slope(lambda h: exact(0.6 + h), 1e-3), 1e-4)


@slow
def test_a_fit_under_jit_and_outside():
    calls = jd.European(np.tile(STRIKES, 2), MATURITY.repeat(8))
    quotes = jd.Quotes(calls, MARKET, price=jd.price(HESTON, calls, MARKET))
    method = jd.prepare(near(np.random.default_rng(0), HESTON, 64), calls, MARKET)
    start = jax.tree.map(lambda x: 1.05 * x, HESTON)

    def fit(quotes):
        return jd.calibrate(start, quotes, method=method)

    for found in (fit(quotes), jax.jit(fit)(quotes)):
        assert found.converged and found.resolved.all()
        close(flatten(found.model), flatten(HESTON), 1e-6)


@slow
@pytest.mark.parametrize("pays", ["cash", "asset"])
def test_digitals_with_curves_dividends_an_expiry_today_and_several_spots(pays):
    options = jd.Digital(STRIKES, [[0.0], [0.25], [1.0]], KIND, pays=pays)
    market = jd.Market(101.0, jd.Curve([0.5, 1.0], [0.01, 0.04]), 0.01, jd.Dividends([0.4], [2.0]))
    method = jd.prepare(KOU, options, market.replace(spot=np.linspace(96, 106, 9)), tol=1e-9)
    several = market.replace(spot=np.array([98.0, 103.0])[:, None, None])
    found = jax.jit(lambda model: jd.evaluate(model, options, several, method))(KOU)
    assert found.ok.all()
    close(found.price, jd.price(KOU, options, several, jd.GilPelaez()), 1e-6)


@families(["Kou", "Heston", "VarianceGamma"], quick=["Kou"])
def test_no_stray_is_ok_and_wrong(family):
    rng, centre = np.random.default_rng(2), TYPICAL[family]
    options = jd.European(np.broadcast_to(STRIKES, (2, 8)), MATURITY + 0.5)
    method = jd.prepare(near(rng, centre, 64), options, FLAT)
    ok, of_tolerance, of_estimate = random_prepared.prices(rng, centre, options, method, 256)
    assert 0.2 < ok.mean() < 0.95 and of_tolerance[ok].max() < 1 and np.nanmax(of_estimate) < 1


def test_bad_input_names_its_cause():
    models = KOU.replace(sigma=[0.15, 0.17])
    for arguments, error, cause in (
        ((KOU, OPTIONS, FLAT), ValueError, "leading axis"),
        ((models, jd.American(100, 1), FLAT), TypeError, "Europeans and digitals"),
        ((models, jd.European([], 1.0), FLAT), ValueError, "at least one option"),
        (
            (models, OPTIONS, jd.Market(100, np.tile(STRIKES / 1e4, (2, 1, 1)))),
            ValueError,
            "one forward",
        ),
        ((KOU.unchecked_replace(sigma=np.array([0.1, -1.0])), OPTIONS, FLAT), ValueError, "sigma"),
    ):
        with pytest.raises(error, match=cause):
            jd.prepare(*arguments)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda models: jd.prepare(models, OPTIONS, FLAT))(models)
    with pytest.warns(jd.AccuracyWarning, match="At the maturities 0.01.*Narrow the sample"):
        jd.prepare(jd.Kou([0.001, 2.0], 1, 0.4, 10, 5), jd.European(STRIKES, 0.01), FLAT)


def test_a_surface_has_almost_no_conditional_on_a_gpu(method):
    for one in (None, method):
        traced = jax.jit(lambda model, one=one: jd.price(model, OPTIONS, FLAT, one)).trace(HESTON)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert text.count("stablehlo.case") + text.count("stablehlo.if") <= 8
        assert ("stablehlo.while" in text) == (one is None)
    assert "stablehlo.case" in traced.lower(lowering_platforms=("cpu",)).as_text()
