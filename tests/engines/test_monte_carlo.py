import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, MERTON, STRIKES, TYPICAL, close, families

KEY = jax.random.key(3)
SAMPLED = [name for name in TYPICAL if name not in ("Meixner", "GeneralizedHyperbolic")]


def agrees(model, contract, paths=40_000, steps=None):
    found = jd.evaluate(model, contract, MARKET, jd.MonteCarlo(KEY, paths, steps))
    assert found.ok.all()
    close(found.price, jd.price(model, contract, MARKET), 4 * np.asarray(found.error) + 1e-9)


@families(
    SAMPLED,
    quick=["Kou", "VarianceGamma", "NIG", "CGMY", "SVSJ"],
    slow=["BlackScholes", "Merton", "Heston", "TimeChangedNIG"],
)
def test_europeans_are_within_four_standard_errors(family):
    agrees(TYPICAL[family], CALLS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jd.Barrier(STRIKES, 85, 0.75, "put", "down-and-out"),
        jd.Lookback(0.75, strike=STRIKES),
        jd.Gap(STRIKES, 0.9, 1, 52, 60),
        jd.Gap(STRIKES, 0.9, 1, None),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_path_contracts_are_within_four_standard_errors(contract):
    agrees(KOU, contract)


def test_a_barrier_under_heston_without_vol_of_vol_is_black_scholes():
    contract = jd.Barrier(STRIKES, 120, 0.5)
    found = jd.evaluate(
        jd.Heston(0.0625, 1, 0.0625, 0, -0.5), contract, MARKET, jd.MonteCarlo(KEY, 30_000, 4)
    )
    close(
        found.price, jd.price(jd.BlackScholes(0.25), contract, MARKET), 4 * np.asarray(found.error)
    )


@families(["Merton"])
def test_derivatives_are_unbiased_or_nan(family):
    found, exact = (
        jd.greeks(MERTON, CALLS, MARKET, method) for method in (jd.MonteCarlo(KEY), None)
    )
    close(found.delta, exact.delta, 0.01)
    close(
        [found.model.sigma, found.model.jump_mean, found.rho],
        [exact.model.sigma, exact.model.jump_mean, exact.rho],
        0.8,
    )
    assert np.isnan([found.model.intensity, found.gamma, found.theta]).all()


def test_simulated_paths():
    def mean_call(model):
        return jax.numpy.maximum(
            jd.simulate(model, MARKET, [0.0, 0.25, 1.0], 20_000, KEY)[:, 2] - 100, 0
        ).mean()

    slopes = jax.grad(mean_call)(MERTON)
    assert np.isnan(slopes.intensity) and 25 < slopes.sigma < 45
    paths = np.asarray(jd.simulate(HESTON, MARKET, [0.0, 0.25, 1.0], 20_000, jax.random.PRNGKey(0)))
    assert paths.shape == (20_000, 3)
    close(paths.mean(0), MARKET.forward([0, 0.25, 1]), 4 * paths.std(0) / 20_000**0.5 + 1e-9)
    close(np.log(paths[:, 2]).var(), HESTON.cumulants(1.0)[1], rtol=0.08)


def test_refusals():
    with pytest.raises(TypeError, match="no sampler"):
        jd.simulate(TYPICAL["Meixner"], MARKET, [1.0], 10, KEY)
    with pytest.raises(TypeError, match="random key"):
        jd.MonteCarlo(0)
    with pytest.raises(ValueError, match="increasing"):
        jd.simulate(KOU, MARKET, [1.0, 0.5], 10, KEY)


@pytest.mark.parametrize(
    "contract", [jd.Digital(100, 1), pytest.param(jd.Barrier(100, 120, 1), marks=pytest.mark.slow)]
)
def test_a_payoff_that_jumps_has_no_gamma(contract):
    found = jd.greeks(
        jd.BlackScholes(0.2), contract, MARKET, jd.MonteCarlo(jax.random.key(0), 1000)
    )
    assert found.price > 0 and np.isnan(found.delta) and np.isnan(found.gamma)
