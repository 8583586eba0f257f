import jax
import numpy as np
import pytest
from scipy import stats

import jaxjd as jd
from jaxjd.calibration.coordinates import flatten
from tests.support import close, market_file

DT = 1 / 252
slow = pytest.mark.slow


def sp500():
    return np.log(jd.read_prices(market_file("sp500_1999-2018.csv.gz"))).diff().dropna()


def simulated(model):
    prices = jd.simulate(model, jd.Market(1.0, 0.08), [DT], 5030, jax.random.key(1))
    return np.log(np.asarray(prices[:, 0]))


@pytest.mark.parametrize(
    ("model", "least"),
    [(jd.NIG, 15747.5), pytest.param(jd.Kou, 15736.5, marks=pytest.mark.exhaustive)],
)
def test_sp500_likelihoods(model, least):
    found = jd.estimate(model, sp500(), dt=DT)
    assert found.log_likelihood >= least and found.converged


@pytest.mark.parametrize(
    "truth",
    [
        jd.NIG(0.2, -0.3, 0.008),
        pytest.param(jd.Merton(0.15, 20, -0.01, 0.03), marks=pytest.mark.exhaustive),
        pytest.param(jd.Kou(0.12, 40, 0.4, 60, 45), marks=slow),
        pytest.param(jd.VarianceGamma(0.2, -0.3, 0.002), marks=pytest.mark.exhaustive),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_truth_is_within_four_standard_errors(truth):
    found = jd.estimate(type(truth), simulated(truth), dt=DT)
    close(flatten(found.model), flatten(truth), 4 * flatten(found.stderr))
    close(found.drift, 0.08, 4 * found.drift_stderr)
    assert (flatten(found.stderr) < 0.6 * np.maximum(abs(flatten(truth)), 0.5)).all()


def test_the_likelihood_is_scipys_even_on_a_crash_day():
    returns = simulated(jd.NIG(0.2, -0.3, 0.003))
    returns[:2] = np.log(1 - 0.23), -0.9
    found = jd.estimate(jd.NIG, returns, dt=DT)
    sigma, theta, nu = flatten(found.model)
    delta, beta = sigma / nu**0.5 * DT, theta / sigma**2
    centre = (found.drift - (1 - (1 - nu * (2 * theta + sigma**2)) ** 0.5) / nu) * DT
    law = stats.norminvgauss(
        delta * (beta**2 + 1 / (nu * sigma**2)) ** 0.5, delta * beta, centre, delta
    )
    close(found.log_likelihood, law.logpdf(returns).sum(), 1e-5)
    close([found.aic, found.bic], -2 * found.log_likelihood + 4 * np.array([2, np.log(5030)]), 1e-9)


@pytest.mark.parametrize("jumps", [(252, -0.001, 0.0054), (5, -0.01, 0.02), (5, -0.02, 0.003)])
def test_thin_tails_many_jumps_out_are_the_poisson_mixture(jumps):
    (intensity, mean, std), x, n = jumps, np.array([-0.26, -0.1, 0.1]), np.arange(160)[:, None]
    centre = -(0.15**2 / 2 + intensity * np.expm1(mean + std**2 / 2)) * DT
    normals = stats.norm.pdf(x, centre + n * mean, (0.15**2 * DT + n * std**2) ** 0.5)
    expected = (stats.poisson.pmf(n, intensity * DT) * normals).sum(0)
    found = jd.density(jd.Merton(0.15, *jumps), x, DT, jd.Contour(relative=True))
    close(found, expected, rtol=1e-10)


@slow
def test_a_crash_day_does_not_stop_mertons_search():
    truth = jd.Merton(0.15, 20, -0.01, 0.03)
    found = jd.estimate(jd.Merton, np.append(simulated(truth), np.log(1 - 0.23)), dt=DT)
    assert found.converged
    close(flatten(found.model), flatten(truth), 4 * flatten(found.stderr))


def test_the_normal_estimate_is_the_sample_moments():
    returns = np.random.default_rng(0).normal(0, 0.01, 500)
    found = jd.estimate(jd.BlackScholes, returns, dt=DT)
    close([found.model.sigma, found.stderr.sigma * 1000**0.5], returns.std() / DT**0.5, rtol=2e-3)


@slow
def test_exact_zeros_do_not_collapse_sigma():
    returns = simulated(jd.Kou(0.12, 40, 0.4, 60, 45))
    returns[::4] = 0
    found = jd.estimate(jd.Kou, returns, dt=DT)
    assert found.model.sigma > 0.01 and "sigma is on a bound" in found.notes[0]


def test_threshold_method():
    returns = sp500()
    found = jd.estimate(jd.Kou, returns, dt=DT, method="threshold")
    jumps = returns.iloc[found.jumps]
    assert ((jumps > 0).sum(), (jumps < 0).sum()) == (13, 19)
    calm = returns.drop(jumps.index).std() / DT**0.5
    close(
        flatten(found.model),
        [calm, 32 / 5030 / DT, 13 / 32, 1 / jumps[jumps > 0].mean(), -1 / jumps[jumps < 0].mean()],
        rtol=1e-12,
    )


def test_threshold_method_with_no_jump_up():
    returns = np.append(np.random.default_rng(0).uniform(-0.01, 0.01, 5029), -0.08)
    found = jd.estimate(jd.Kou, returns, dt=DT, method="threshold")
    assert (
        found.model.p_up == 0 and found.model.eta_down == 12.5 and "No jumps up" in found.notes[0]
    )


def test_stylized_facts_are_scipys():
    returns = np.random.default_rng(0).standard_t(5, 3000) / 100
    facts, size = jd.stylized_facts(returns), abs(returns) - abs(returns).mean()
    close(
        [facts.variance, facts.skewness, facts.excess_kurtosis],
        [stats.moment(returns, 2), stats.skew(returns), stats.kurtosis(returns)],
        rtol=1e-12,
    )
    close(
        facts.absolute_autocorrelation,
        np.correlate(size, size, "full")[3000:3050] / (size @ size),
        1e-14,
    )


def test_refusals():
    with pytest.raises(TypeError, match="Heston has stochastic volatility"):
        jd.estimate(jd.Heston, np.sin(np.arange(50)) / 100, dt=DT)
    with pytest.raises(ValueError, match="nan at index 0"):
        jd.estimate(jd.NIG, [np.nan] + [0.01] * 20, dt=DT)
