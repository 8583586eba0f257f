"""Shapes, transformations and bad input."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import norm

import jaxjd as jd
from jaxjd.engines.valuation import valuation
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, close, problem, rows, run_python

BS = jd.BlackScholes(0.25)


def black_scholes(strike, maturity, spot=100.0, rate=0.03, sigma=0.25, xp=np, cdf=norm.cdf):
    total, forward = sigma * maturity**0.5, spot * xp.exp((rate - 0.01) * maturity)
    d1 = xp.log(forward / strike) / total + total / 2
    return xp.exp(-rate * maturity) * (forward * cdf(d1) - strike * cdf(d1 - total))


def test_greeks_are_black_and_scholes():
    strike = np.append(STRIKES[1:], MARKET.forward(0.75))
    found, root = jd.greeks(BS, jd.European(strike, 0.75), MARKET), 0.75**0.5
    d1 = (np.log(100 / strike) + 0.02 * 0.75) / (0.25 * root) + 0.125 * root
    asset, cash = (
        100 * np.exp(-0.0075) * norm.cdf(d1),
        strike * np.exp(-0.0225) * norm.cdf(d1 - 0.25 * root),
    )
    vega = 100 * np.exp(-0.0075) * norm.pdf(d1) * root
    close(
        [found.delta, found.gamma, found.model.sigma],
        [asset / 100, vega / (1e4 * 0.25 * 0.75), vega],
        1e-10,
    )
    close([found.rho, found.dividend_rho], [0.75 * cash, -0.75 * asset], 1e-10)
    close(found.theta, -vega * 0.25 / 1.5 + 0.01 * asset - 0.03 * cash, 1e-10)


def test_batched_hessians_in_every_argument_at_the_money():
    def ours(x):
        return jd.price(jd.BlackScholes(x[4]), jd.European(x[0], x[1]), jd.Market(x[2], x[3], 0.01))

    theirs = lambda x: black_scholes(*x, xp=jnp, cdf=jax.scipy.special.ndtr)  # noqa: E731
    points = np.array([[100, 1, 100, 0.01, 0.2], [80, 0.1, 100, 0.05, 0.4]])
    close(*(jax.jit(jax.vmap(jax.hessian(f)))(points) for f in (ours, theirs)), 1e-8)


def test_flat_maturities_in_any_order_each_get_their_own_price_and_slope():
    random = np.random.default_rng(0)
    strike, maturity = (
        random.uniform(70, 140, 300),
        random.choice([0.1, 0.5, 2.0, *random.uniform(0.1, 3, 9)], 300),
    )
    total = lambda t: jd.price(BS, jd.European(strike, t), MARKET).sum()  # noqa: E731
    value, slopes = jax.jit(jax.value_and_grad(total))(maturity)
    close(value, black_scholes(strike, maturity).sum(), 1e-9)
    close(
        slopes,
        (black_scholes(strike, maturity + 1e-6) - black_scholes(strike, maturity - 1e-6)) / 2e-6,
        1e-7,
    )


@pytest.mark.parametrize(
    ("strikes", "maturities"), [((5, 1), (3,)), ((2, 2600), (2, 1)), ((0,), ())]
)
def test_fields_broadcast(strikes, maturities):
    random = np.random.default_rng(0)
    strike, maturity = random.uniform(70, 140, strikes), random.uniform(0.1, 2, maturities)
    found = jd.price(BS, jd.European(strike, maturity), MARKET)
    assert found.shape == np.broadcast_shapes(strikes, maturities)
    close(found, black_scholes(strike, maturity), 1e-10)


def test_any_kind_of_number_reuses_one_program():
    programs = []
    traced = jax.jit(
        lambda *arguments: programs.append(1) or valuation(*arguments, jd.Contour()).price
    )
    for strike, sigma in (
        (list(STRIKES), 1),
        (pd.Series(STRIKES.astype(int)), np.float32(0.5)),
        (jnp.asarray(STRIKES), jnp.asarray(0.2)),
    ):
        found = traced(jd.BlackScholes(sigma), jd.European(strike, 0.75), MARKET)
        close(found, black_scholes(STRIKES, 0.75, sigma=float(sigma)), 1e-10)
    assert len(programs) == 1
    assert jd.European(1, 1, ["call", "put"]) == jd.European(1, 1, [1, -1])


def test_curves_have_flat_forwards_between_their_times():
    market = jd.Market(100, jd.Curve([1, 2], [0.01, 0.03]), 0.02)
    close(
        market.discount([0.5, 1, 1.5, 2, 4]), np.exp([-0.005, -0.01, -0.035, -0.06, -0.12]), 1e-15
    )
    close(market.forward(2.0), 100 * np.exp(0.02), 1e-12)


@pytest.mark.parametrize("count", [5, 200])
def test_short_and_long_curves_interpolate_under_jit(count):
    rng = np.random.default_rng(0)
    times, rates = np.sort(rng.uniform(0.1, 10, count)), rng.uniform(-0.01, 0.06, count)
    years = np.append(times, rng.uniform(times[0], times[-1], 50))
    found = jax.jit(jd.Market.discount)(jd.Market(100, jd.Curve(times, rates)), years)
    close(found, np.exp(-np.interp(years, times, times * rates)), 1e-14)


def test_maturity_zero_is_the_payoff():
    found = jd.greeks(BS, jd.European(STRIKES, 0.0), MARKET)
    close(found.price, np.maximum(100 - STRIKES, 0))
    close(found.delta, [1, 1, 1, 0.5, 0, 0, 0, 0])
    assert np.isfinite(jax.tree.leaves(found)).all()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: KOU.replace(eta_up=0.9), "eta_up = 0.9.*above 1"),
        (lambda: HESTON.replace(rho=1.2), "rho = 1.2.*between -1 and 1"),
        (lambda: jd.European([90, -5], 1), "strike = -5.0 at index 1"),
        (lambda: jd.European(90, np.nan), "maturity = nan"),
        (lambda: jd.European(90, 1, "straddle"), "kind = 'straddle'"),
        (lambda: jd.European(90, 1, 0), "kind = 0"),
        (lambda: jd.European([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: jd.Market("abc"), "spot must be real"),
        (lambda: jd.Curve([2, 1], [0, 0]), "increasing"),
        (lambda: jd.VarianceGamma(0.2, 1, 2), "forward is finite"),
        (lambda: jd.HyperExponential(0.1, 1, [0.5], [5], [], []), "sum to 1"),
        (
            lambda: jd.from_dict({"type": "Kou", "sigma": 0.1, "lam": 1}),
            "lacks intensity.*no 'lam'",
        ),
        (lambda: jd.price(jd.BlackScholes([0.1, 0.2]), CALLS, MARKET), "vmap or jaxjd.scenarios"),
        (lambda: jd.price(jax.tree.map(np.negative, BS), CALLS, MARKET), "sigma = -0.25"),
    ],
)
def test_bad_concrete_input_is_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_bad_traced_input_spoils_only_its_own_elements():
    def value(sigma, strike):
        return jd.evaluate(jd.BlackScholes(sigma), jd.European(strike, 1.0), MARKET)

    found = jax.jit(jax.vmap(value, (0, None)))(np.array([0.25, -1]), np.array([100, -1, np.nan]))
    assert found.ok.tolist() == [[True, False, False], [False] * 3]
    assert (np.isnan(found.price) == ~found.ok).all()
    close(found.price[0, 0], black_scholes(100, 1.0), 1e-10)


def test_an_unsupported_method_names_those_that_work():
    with pytest.raises(TypeError, match=r"ClosedForm cannot.*Contour.*COS"):
        jd.price(HESTON, CALLS, MARKET, jd.ClosedForm())


@pytest.mark.parametrize("method", [jd.Contour(max_nodes=6), jd.Contour(tol=1e-19)])
def test_a_missed_tolerance_is_flagged(method):
    with pytest.warns(jd.AccuracyWarning):
        found = jd.evaluate(BS, CALLS, MARKET, method)
    assert not found.ok.any()
    close(found.price, black_scholes(STRIKES, 0.75), np.asarray(found.error) + 3e-14)


def test_far_wings_to_relative_accuracy():
    for row in rows("wings"):
        close(jd.price(*problem(row), jd.Contour(relative=True)), row["price"], rtol=1e-10)


def test_implied_vol_from_the_money_to_twenty_deviations():
    vol, z = (
        x.ravel()
        for x in np.meshgrid(
            np.geomspace(1e-3, 5, 23), np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(20))
        )
    )
    strike, kind = np.exp(vol * z), np.where(z >= 0, 1, -1)

    def exact(strike, vol, kind):
        d1 = -mpmath.log(strike) / vol + mpmath.mpf(vol) / 2
        return float(kind * (mpmath.ncdf(kind * d1) - strike * mpmath.ncdf(kind * (d1 - vol))))

    with mpmath.workdps(40):
        prices = list(map(exact, strike.tolist(), vol.tolist(), kind.tolist()))
    close(jd.implied_vol(prices, jd.European(strike, 1.0, kind), jd.Market(1.0)), vol, rtol=1e-11)


def test_implied_vol_undoes_the_formula_to_second_order():
    def round_trip(x):
        price = black_scholes(*x, xp=jnp, cdf=jax.scipy.special.ndtr)
        return jd.implied_vol(price, jd.European(x[0], x[1]), jd.Market(x[2], x[3], 0.01))

    points = np.array([[100, 1, 100, 0.01, 0.2], [80, 0.5, 100, 0.05, 0.4]])
    first, second = jax.jit(
        jax.vmap(lambda x: (jax.grad(round_trip)(x), jax.hessian(round_trip)(x)))
    )(points)
    close(first, [0, 0, 0, 0, 1], 1e-12)
    close(second, 0, 1e-10)


@pytest.mark.parametrize("shape", [(3, 101), (7, 1001), (7, 20_001)])
def test_implied_vol_of_many_prices_keeps_their_order_and_shape(shape):
    vol = np.random.default_rng(0).uniform(0.05, 1, shape)
    at_the_money = 100 * (2 * stats.norm.cdf(vol / 2) - 1)
    close(jd.implied_vol(at_the_money, jd.European(100, 1.0), jd.Market(100)), vol, rtol=1e-12)


def test_prices_without_a_volatility_are_counted():
    with pytest.warns(UserWarning, match="2 too low.*1 too high") as caught:
        vols = jd.implied_vol([-1, 5, 200, 25], jd.European(80, 1.0), MARKET)
    assert np.isnan(vols).tolist() == [True, True, True, False] and len(caught) == 1


FLOAT32 = """
import sys, warnings, jax, pytest, jaxjd as jd
assert not {"pandas", "matplotlib", "typer", "rich", "optax"} & set(sys.modules)
from tests.support import *
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for family in sys.argv[1:]:
        for (model, contract, market), expected, _ in family_rows(family, ("sweep",)):
            found = jd.price(model, contract, market)
            assert found.dtype == "float32"
            close(found, expected, 2e-5 * market.forward(contract.maturity))
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message), [str(w) for w in caught]
with pytest.raises(RuntimeError, match="float32"):
    jd.price(KOU, CALLS, MARKET, jd.Laplace())
print("checked")
"""


@pytest.mark.parametrize(
    "names",
    [
        ["Heston"],
        pytest.param(sorted({row["name"] for row in rows("sweep")}), marks=pytest.mark.exhaustive),
    ],
)
def test_float32(names):
    assert run_python("-c", FLOAT32, *names) == "checked\n"


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_time_value_lost_to_rounding_gives_no_volatility(kind):
    market = jd.Market(100, 0.03)
    for strike in (140, 152, 156):
        option = jd.European([120, strike], 0.05, kind)
        with pytest.warns(UserWarning, match="1 have no time value.*relative=True"):
            found = jd.implied_vol(jd.price(HESTON, option, market), option, market)
        assert found[0] > 0.1 and np.isnan(found[1])


@pytest.mark.slow
def test_a_relative_tolerance_keeps_that_volatility():
    call, market = jd.European(np.full(8, 140), 0.05), jd.Market(100, 0.03)
    price = jd.price(HESTON, call, market, jd.Contour(relative=True))
    close(jd.implied_vol(price, call, market), 0.174781, 5e-7)
