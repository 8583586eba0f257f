"""Rough and piecewise Heston, Schöbel-Zhu and CEV."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxjd as jd
from jaxjd.models import rough_heston
from tests.support import (
    CALLS,
    HESTON,
    MARKET,
    STRIKES,
    check_greeks,
    close,
    market_file,
    problem,
    rows,
)

slow = pytest.mark.slow
NEW = {
    "RoughHeston": jd.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.65, 0.1),
    "PiecewiseHeston": jd.PiecewiseHeston(
        0.04,
        [2, 1, 3, 1],
        [0.04, 0.07, 0.05, 0.06],
        [0.8, 0.4, 0.5, 0.3],
        [-0.7, -0.3, -0.5, 0.1],
        [0.2, 0.5, 2],
    ),
    "SchobelZhu": jd.SchobelZhu(0.2, 2.0, 0.25, 0.3, -0.6),
    "CEV": jd.CEV(2.5, 0.5),
}
each = pytest.mark.parametrize("family", NEW)


@each
def test_reference_prices(family):
    chosen = [row for row in rows("models") if row["model"]["type"] == family]
    assert chosen
    for row in chosen:
        model, contract, market = problem(row)
        found = jd.evaluate(model, contract.replace(strike=np.resize(contract.strike, 8)), market)
        assert found.ok.all()
        close(found.price, np.resize(row["price"], 8), row["tolerance"])
        assert jd.from_dict(jd.to_dict(model)) == model


def test_each_has_heston_or_black_scholes_as_a_case():
    options = jd.European(STRIKES, np.array([[1 / 365], [0.3], [5.0]]))
    expected, (v0, *rest) = jd.price(HESTON, options, MARKET), vars(HESTON).values()
    close(jd.price(jd.RoughHeston(v0, *rest, 0.5), options, MARKET), expected, 1e-7)
    close(
        jd.price(jd.PiecewiseHeston(v0, *([x] * 4 for x in rest), [0.1, 1, 2]), options, MARKET),
        expected,
        1e-7,
    )
    # With no pull on the volatility, its square is a square-root process.
    close(
        jd.price(jd.SchobelZhu(0.2, 0.75, 0.0, 0.3, -0.7), options, MARKET),
        jd.price(HESTON.replace(theta=0.06), options, MARKET),
        1e-7,
    )
    close(
        jd.price(jd.CEV(0.25, 1.0), CALLS, MARKET),
        jd.price(jd.BlackScholes(0.25), CALLS, MARKET),
        1e-9,
    )


def test_a_piecewise_transform_solves_its_equations():
    model = NEW["PiecewiseHeston"]
    for s in (0.5 + 4j, -3 + 25j, 12 + 30j):
        y = np.zeros(2, complex)
        for n, years in reversed(list(enumerate(np.diff([0, *model.times, 3.0])))):
            kappa, theta, xi, rho = (x[n] for x in (model.kappa, model.theta, model.xi, model.rho))
            terms = xi**2 / 2, rho * xi * s - kappa, s * (s - 1) / 2

            def slopes(_, y, terms=terms, pull=kappa * theta):
                return [np.polyval(terms, y[0]), pull * y[0]]

            y = solve_ivp(slopes, (0, years), y, rtol=1e-11, atol=1e-12).y[:, -1]
        close(model.log_mgf(s, 3.0), y[1] + model.v0 * y[0], 1e-8)


@slow
@each
def test_greeks_match_differences(family):
    market = MARKET.replace(rate=jd.Curve([0.3, 2], [0.05, 0.02]))
    check_greeks(NEW[family], CALLS, market, jd.price, 2e-5)


@slow
@each
def test_the_sampler_agrees(family):
    market = MARKET.replace(rate=jd.Curve([0.3, 2], [0.08, 0.02]))
    found = jd.evaluate(NEW[family], CALLS, market, jd.MonteCarlo(jax.random.key(0), 24_576, 128))
    close(found.price, jd.price(NEW[family], CALLS, market), 4 * found.error)


@slow
@pytest.mark.parametrize(
    "contract",
    [jd.ForwardStart(STRIKES / 100, 0.3, 0.75), jd.VarianceSwap(0.04, 0.75)],
    ids=["forward start", "variance"],
)
def test_a_piecewise_model_prices_what_needs_its_transition(contract):
    found = jd.evaluate(NEW["PiecewiseHeston"], contract, MARKET, jd.MonteCarlo(jax.random.key(0)))
    close(found.price, jd.price(NEW["PiecewiseHeston"], contract, MARKET), 4 * found.error)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*from Lewis may miss")
def test_random_rough_prices_are_within_their_estimates(monkeypatch):
    rng, cases = np.random.default_rng(0), []
    for _ in range(25):
        v0, kappa, theta, xi, years = np.exp(
            rng.uniform(*np.log([[0.01, 0.1, 0.02, 0.1, 1 / 365], [0.15, 3, 0.15, 1, 5]]))
        )
        model = jd.RoughHeston(v0, kappa, theta, xi, rng.uniform(-0.9, 0.2), rng.uniform(0.01, 0.5))
        cases.append(
            (
                model,
                jd.European(100 * np.exp(np.linspace(-0.6, 0.4, 8) * years**0.5), years),
                MARKET,
            )
        )
    found = [jd.evaluate(*case) for case in cases]
    assert all(result.ok.all() for result in found)
    monkeypatch.setattr(rough_heston, "_NODES", 44)
    monkeypatch.setattr(rough_heston, "_CHECKING_NODES", 36)
    jax.clear_caches()
    for case, result in zip(cases, found, strict=True):
        finer = jd.evaluate(*case, jd.Lewis(tol=1e-11))
        close(result.price, finer.price, result.error + finer.error)
        assert finer.error.max() < 2e-7  # A tenth of what is promised.
    jax.clear_caches()


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["RoughHeston", "PiecewiseHeston"])
def test_spx_is_fitted_at_least_as_well_as_by_heston(family):
    fit = jd.calibrate(
        getattr(jd, family), jd.read_quotes(market_file("cboe_spx_2026-03-14_quotedata.csv"))
    )
    assert fit.rmse <= 0.0044


@slow
@pytest.mark.parametrize("family", ["SchobelZhu", "CEV"])
def test_exact_quotes_give_the_model_back(family):
    options = jd.European(STRIKES[1:7], np.array([[0.2], [0.7], [2.0]]))
    quotes = jd.Quotes(options, MARKET, price=jd.price(NEW[family], options, MARKET))
    close(
        jax.tree.leaves(jd.calibrate(getattr(jd, family), quotes).model),
        jax.tree.leaves(NEW[family]),
        1e-4,
    )


def test_what_cannot_work_says_so():
    with pytest.raises(TypeError, match=r"COS cannot price European under CEV.*ClosedForm"):
        jd.price(NEW["CEV"], CALLS, MARKET, jd.COS())
    with pytest.raises(ValueError, match=r"hurst = 0\.7"):
        NEW["RoughHeston"].replace(hurst=0.7)
    with pytest.raises(ValueError, match="one shorter"):
        NEW["PiecewiseHeston"].replace(times=[1.0])


def test_the_gamma_model_of_barndorff_nielsen_and_shephard_is_a_case_of_svsj():
    """Against the transform in Schoutens (2003), Lévy Processes in Finance, section 7.1."""
    v0, decay, a, b, leverage, years, s = 0.05, 1.7, 1.2, 15.0, -2.0, 0.8, 0.5 + 3j
    model = jd.SVSJ(v0, decay, 0, 0, 0, a * decay, 0, 0, 1 / b, leverage)
    whole = leverage * s + (s**2 - s) / (2 * decay)
    reached = leverage * s + (s**2 - s) / (2 * decay) * -np.expm1(-decay * years)
    jumps = (
        a / (b - whole) * (b * np.log((b - reached) / (b - leverage * s)) + whole * decay * years)
    )
    drift = s * a * decay * leverage / (b - leverage) * years
    close(model.log_mgf(s, years), v0 * (reached - leverage * s) + jumps - drift, 1e-12)
