import itertools

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import jaxjd as jd
from jaxjd._numerics import sobol
from tests.engines import sampled_greeks
from tests.support import (
    CALLS,
    CLOCK,
    HESTON,
    KOU,
    MARKET,
    MERTON,
    STRIKES,
    TYPICAL,
    close,
    families,
)

KEY = jax.random.key(3)
SAMPLED = [name for name, model in TYPICAL.items() if model.has_sampler]
OTHERS = (
    jd.CEV(2.0, 0.5),
    jd.CEV(0.2, 1.0),
    jd.SchobelZhu(0.2, 2.0, 0.2, 0.25, -0.6),
    jd.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.65, 0.1),
    jd.PiecewiseHeston(0.04, [2, 1], [0.04, 0.06], [0.8, 0.4], [-0.7, -0.5], [0.3]),
)


def agrees(model, contract, paths=40_000, controls=True):
    found = jd.evaluate(model, contract, MARKET, jd.MonteCarlo(KEY, paths, controls=controls))
    assert found.ok.all()
    close(found.price, jd.price(model, contract, MARKET), 4 * np.asarray(found.error) + 1e-9)


@families(
    SAMPLED,
    quick=["Kou", "VarianceGamma", "NIG", "CGMY", "SVSJ"],
    slow=["Meixner", "GeneralizedHyperbolic", "BlackScholes", "Merton", "Heston", "TimeChangedNIG"],
)
def test_europeans_are_within_four_standard_errors(family):
    """With no controls, which would hide a wrong sampler."""
    agrees(TYPICAL[family], CALLS, controls=False)


@families(SAMPLED, quick=["Kou"], slow=["Heston", "CGMY"])
def test_controls_keep_an_average_within_its_smaller_error(family):
    model, average = TYPICAL[family], jd.Asian(STRIKES[1:-1], 0.75, 20, average="geometric")
    found = jd.evaluate(model, average, MARKET, jd.MonteCarlo(KEY, 40_000))
    close(found.price, jd.price(model, average, MARKET), 4 * np.asarray(found.error))
    assert found.error.max() < 0.003  # Plain paths give about 0.05.


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jd.Barrier(STRIKES, 85, 0.75, "put", "down-and-out"),
        jd.Lookback(0.75, strike=STRIKES),
        jd.Gap(STRIKES, 0.9, 1, 52, 60),
        jd.Gap(STRIKES, 0.9, 1, None),
        jd.Asian(STRIKES, 0.75, 6, past=[95]),
        jd.Cliquet(0.9, 4, -0.05, 0.06, 0.0, 0.15, past=[97], elapsed=0.1),
        jd.Autocallable(2.0, 8, 105, 0.02, 1.0, 0.8, 0.7, True, 1).later(0.3),
        jd.OneTouch([85, 120], 0.75),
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


@pytest.mark.slow
def test_a_bias_from_steps_is_removed_or_flagged():
    model, market = jd.Heston(0.073, 6.7, 0.053, 1.7, -0.8), jd.Market(100, 0.03)
    call = jd.Barrier(100, 115, 1, "call", "up-and-out")
    found = jd.evaluate(model, call, market, jd.MonteCarlo(KEY, 20_000))
    assert found.ok
    close(found.price, 1.4266, 4 * found.error)  # From finite differences, to 1e-3.
    with pytest.warns(jd.AccuracyWarning, match="more steps"):
        rough = jd.evaluate(model, call, market, jd.MonteCarlo(KEY, 20_000, 4))
        single = jd.evaluate(model, call, market, jd.MonteCarlo(KEY, 20_000, 1))
    assert abs(rough.price - 1.4266) > 4 * found.error and not (rough.ok or single.ok)


def greek_cases():
    """SVSJ and Asians under a variance have no default method, and their differences take minutes."""
    for family, name in itertools.product(sampled_greeks.MODELS, sampled_greeks.CONTRACTS):
        tier = (
            "slow" if family == "Kou" or (family, name) == ("Heston", "digital") else "exhaustive"
        )
        marks = [] if (family, name) == ("Kou", "digital") else [getattr(pytest.mark, tier)]
        yield pytest.param(family, name, marks=marks)


@pytest.mark.parametrize("family, name", list(greek_cases()))
def test_every_greek_is_within_four_standard_errors(family, name):
    found = sampled_greeks.compared(TYPICAL[family], sampled_greeks.CONTRACTS[name], 16_384)
    assert sampled_greeks.agree(*found).all()
    # Errors fall as the root of the paths, so this is 10% at 200,000.
    assert np.median(found[1] / abs(found[2])) < 0.35


@pytest.mark.slow
def test_grad_gives_the_same_slopes_and_no_second_one():
    digital, method = sampled_greeks.CONTRACTS["digital"], jd.MonteCarlo(jax.random.key(0), 16_384)
    found = jd.greeks(KOU, digital, MARKET, method)
    by_model, by_terms, by_market = jax.grad(jd.price, (0, 1, 2))(KOU, digital, MARKET, method)
    close(jax.tree.leaves(by_model), jax.tree.leaves(found.model), 1e-9)
    close(
        [by_market.spot, by_market.rate, -by_terms.maturity],
        [found.delta, found.rho, found.theta],
        1e-9,
    )
    close(by_terms.strike, -found.delta * 100 / 95, rtol=0.1)
    assert by_terms.kind == 0


@families(["Merton"], quick=[])
def test_greeks_at_the_edges(family):
    """An intensity of 0 has one side, and an option that has expired has no noise."""
    model, calls = MERTON.replace(intensity=0.0), jd.European(90.0, np.array([0.0, 0.5]))
    found, exact = (
        jd.greeks(model, calls, MARKET, x, extended=True)
        for x in (jd.MonteCarlo(KEY, 16_384), None)
    )
    assert exact.error is None and found.delta[0] == 1 and found.error.delta[0] == 0
    sampled, errors, right = map(jax.tree.leaves, (found.replace(error=None), found.error, exact))
    close(np.array(sampled)[:, 1], np.array(right)[:, 1], 4 * np.array(errors)[:, 1] + 1e-9, 0.01)


@pytest.mark.slow
def test_only_what_needs_paths_gets_them_in_a_book():
    average, method = jd.Asian(100, 0.25, 3), jd.MonteCarlo(KEY, 4096)
    book = jd.Book([(jd.European(100, 1.0), 2), (average, 3), (average, -3), (jd.Underlying(), 1)])
    found = jd.evaluate(HESTON, book, MARKET, method, by_position=True)
    close(found.price[0], 2 * jd.price(HESTON, jd.European(100, 1.0), MARKET), 1e-12)
    assert found.error[0] < 1e-8 < found.error[1]
    each, total = (jd.greeks(HESTON, book, MARKET, method, by_position=x) for x in (True, False))
    assert each.error.delta[0] == 0 < each.error.delta[1]
    close(
        [total.error.delta, total.error.model.xi], 0, 1e-12
    )  # The two averages share their paths.
    close(total.model.xi, each.model.xi[0], 1e-10)


def test_sobol_points_are_those_of_scipy():
    digits = np.asarray(sobol.digits(jax.numpy.asarray(256), 256, 16))
    points = sum((digits >> n & 1) / 2 ** (n + 1) for n in range(32))
    theirs = qmc.Sobol(16, scramble=False).random(512)[256:]
    assert sorted(map(tuple, points.T)) == sorted(map(tuple, theirs))
    # A scramble leaves one point in each of 256 equal cells.
    scrambled = np.asarray(
        sobol.scrambled(digits, np.arange(16, dtype=np.uint32)[:, None] * 99_991)
    )
    assert (np.sort(np.floor(256 * scrambled)) == np.arange(256)).all()


def test_paths_come_with_their_variances():
    prices, variances = jd.simulate(HESTON, MARKET, [0.0, 0.25, 1.0], 20_000, KEY, states=True)
    assert (
        variances.shape == prices.shape and np.corrcoef(prices[:, 1], variances[:, 1])[0, 1] < -0.5
    )
    close(variances.mean(0), 0.05 - 0.01 * np.exp(-1.5 * np.array([0, 0.25, 1])), 0.002)
    assert jd.simulate(KOU, MARKET, [], 5, KEY, states=True).variances.shape == (5, 0, 0)


@pytest.mark.parametrize(
    "model",
    [
        HESTON,
        *(pytest.param(TYPICAL[n], marks=pytest.mark.slow) for n in SAMPLED if n != "Heston"),
        *(pytest.param(x, marks=pytest.mark.slow) for x in OTHERS),
    ],
    ids=lambda model: type(model).__name__,
)
def test_paths_in_float32(model):
    right = float(jd.price(model, jd.European(100, 0.5, "put"), MARKET))
    with jax.enable_x64(False):
        prices = np.asarray(jd.simulate(model, MARKET, [0.0, 0.5], 20_000, jax.random.key(1)))
    payoffs = np.exp(-0.015) * np.maximum(100 - prices[:, 1], 0)
    assert prices.dtype == np.float32 and (abs(prices[:, 0] - 100) < 1e-3).all()
    close(payoffs.mean(), right, 4 * payoffs.std() / 20_000**0.5)


def test_simulated_paths():
    paths = np.asarray(jd.simulate(HESTON, MARKET, [0.0, 0.25, 1.0], 20_000, jax.random.PRNGKey(0)))
    assert paths.shape == (20_000, 3)
    close(paths.mean(0), MARKET.forward([0, 0.25, 1]), 4 * paths.std(0) / 20_000**0.5 + 1e-9)
    close(np.log(paths[:, 2]).var(), HESTON.cumulants(1.0)[1], rtol=0.08)


def test_refusals():
    with pytest.raises(TypeError, match="no sampler"):
        jd.simulate(jd.TimeChanged(TYPICAL["Meixner"], CLOCK), MARKET, [1.0], 10, KEY)
    with pytest.raises(TypeError, match="random key"):
        jd.MonteCarlo(0)
    with pytest.raises(ValueError, match="increasing"):
        jd.simulate(KOU, MARKET, [1.0, 0.5], 10, KEY)
