"""Derivatives along sampled paths, against deterministic ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.calibration.coordinates import flatten
from tests.engines import sampled_greeks
from tests.engines.test_monte_carlo import OTHERS
from tests.support import BATES, CLOCK, KOU, MARKET, MERTON, TYPICAL, close, families

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
METHOD = jd.MonteCarlo(jax.random.key(5), 32_768)
SURFACE = jd.PiecewiseJumpDiffusion([[0.03, 0.01], [0.02, 0.04]], [0, -0.1], times=[0.3])
MODELS = {
    **TYPICAL,
    **{type(model).__name__: model for model in OTHERS[::-1]},
    "Surface": SURFACE,
    "TimeChangedKou": jd.TimeChanged(KOU, CLOCK),
}


@jax.jit
def _put_and_slopes(model, market, key):
    def put(model, market):
        final = jd.simulate(model, market, [0, 0.2, 0.5], 8192, key, 48)[:, 2]
        return market.discount(0.5) * jnp.maximum(100 - final, 0).mean()

    return jax.value_and_grad(put, (0, 1))(model, market)


@families(
    MODELS,
    quick=["Heston", "Kou"],
    slow=["Bates", "SVSJ", "VarianceGamma", "NIG", "CGMY", "Meixner", "Surface", "CEV"],
)
def test_the_gradient_through_simulate_in_float32(family):
    right = jd.greeks(model := MODELS[family], jd.European(100.0, 0.5, "put"), MARKET)
    right = np.r_[right.price, right.delta, right.rho, flatten(right.model)]
    with jax.enable_x64(False):
        runs = [_put_and_slopes(model, MARKET, jax.random.key(n)) for n in range(16)]
    found = np.array([np.r_[x, by.spot, by.rate, flatten(slopes)] for x, (slopes, by) in runs])
    error = found.std(0, ddof=1) / 4
    close(found.mean(0), right, 4.5 * error, 0.01)
    assert np.median(error / abs(right)) < 0.05


@slow
def test_a_gradient_through_a_batch_of_simulations():
    def final(key, model):
        return jd.simulate(model, MARKET, [0.1], 64, key).var()

    keys, model = jax.random.split(jax.random.key(0)), TYPICAL["TimeChangedNIG"]
    whole = jax.jit(jax.grad(lambda model: jax.vmap(final, (0, None))(keys, model).sum()))(model)
    each = jax.jit(jax.grad(final, 1))
    close(flatten(whole), sum(flatten(each(key, model)) for key in keys), 1e-9, 1e-9)


def test_a_slope_that_paths_cannot_give_is_nan():
    """Jumps all of one size cannot come from small ones."""
    with jax.enable_x64(False):
        slopes = _put_and_slopes(MERTON.replace(jump_std=0.01), MARKET, jax.random.key(0))[1][0]
    assert np.isnan(slopes.intensity) and np.isfinite([slopes.sigma, slopes.jump_mean]).all()


def agrees(model, contract, market=MARKET):
    found = jd.greeks(model, contract, market, METHOD)
    assert not found.by_differences
    sampled, error, right = (
        np.hstack([np.ravel(x) for x in jax.tree.leaves(one.replace(error=None))])
        for one in (found, found.error, jd.greeks(model, contract, market))
    )
    close(sampled, right, 4 * error + 1e-9, 0.01)
    assert np.median(error / (abs(right) + 1e-9)) < 0.12


CURVED = jd.Market(100, jd.Curve([0.3, 1.0], [0.06, 0.02]), 0.01)
CASES = {
    "continuous barrier": (KOU, jd.Barrier(100.0, 85, 0.5, "call", "down-and-out", rebate=2)),
    "surface": (SURFACE, jd.Autocallable(1.0, 4, 100, 0.02, 1.0, 0.8, 0.7, True), CURVED),
    "strip": (MERTON, jd.Digital([90.0, 100, 110], 0.5, pays="asset")),
    "corridor": (KOU, jd.DoubleBarrier(100.0, 80, 125, 0.5, knock="in", dates=6, pays="cash")),
    "touch": (jd.BlackScholes(0.25), jd.OneTouch(115.0, 0.5)),
    "gap": (KOU, jd.Gap(95.0, 0.9, 1, 52)),
    "lookback": (KOU, jd.Lookback(0.5, extreme=105.0, dates=6)),
    "cliquet": (KOU, jd.Cliquet(0.9, 4, -0.05, 0.06, 0.0, 0.15, past=[97], elapsed=0.1)),
    "no jumps": (MERTON.replace(intensity=0.0), jd.European(90.0, 0.5)),
    "switches": (OTHERS[-1], jd.European(100.0, 0.5)),
    "variance swap": (BATES, jd.VarianceSwap(0.04, 0.5)),
    "two Bermudans": (KOU, jd.Bermudan([100.0, 105], 1.0, 4, "put"), jd.Market(100, 0.06)),
    **{
        name: (MODELS[name], jd.Digital(95.0, 0.25))
        for name in ("VarianceGamma", "CGMY", "Meixner", "GeneralizedHyperbolic", "SchobelZhu")
    },
    **{
        name: (MODELS[name], jd.European(95.0, 0.5, "put"))
        for name in ("CEV", "RoughHeston", "TimeChangedNIG", "TimeChangedKou")
    },
    "index": (BATES, jd.VixOption(22.0, 0.3)),
    "cash dividends": (
        KOU,
        jd.Autocallable(1.0, 4, 100, 0.02, 1.0, 0.8, 0.7).later(0.25),
        jd.Market(97, 0.03, cash_dividends=jd.Dividends([0.3], [2.0])),
    ),
}


@families(CASES, quick=[], slow=["continuous barrier", "surface", "strip"])
@pytest.mark.filterwarnings("ignore:MonteCarlo learns")
def test_greeks_along_the_paths(family):
    agrees(*CASES[family])


@exhaustive
def test_the_gradient_of_a_sampled_chance():
    def chance(model, spot, method):
        return jd.first_passage(model, 85.0, 0.5, MARKET.replace(spot=spot), method)

    found, right = (jax.grad(chance, (0, 1))(KOU, 100.0, x) for x in (METHOD, None))
    close([found[0].sigma, found[1]], [right[0].sigma, right[1]], rtol=0.1)


class Binary(jd.Contract):
    strike: float = jd.parameter(jd.Positive)
    maturity: float = jd.parameter(jd.NonNegative)

    def payoff(self, spot):
        return 1.0 * (spot > self.strike)


class Declaring(jd.Contract):
    strike: float = jd.parameter(jd.Positive)
    maturity: float = jd.parameter(jd.NonNegative)
    dates: float = jd.parameter(jd.Positive)

    def on_date(self, date, held):
        return 1.0 * date.above(self.strike) if date.is_last else held


class Comparing(Declaring):
    def on_date(self, date, held):
        return 1.0 * (date.price > self.strike) if date.is_last else held


class OwnSampler(jd.BlackScholes):
    def sample(self, key, dt, size):
        return self.sigma * jnp.sqrt(dt) * jax.random.normal(key, (size,))


class SmoothSampler(OwnSampler):
    pathwise = ("sigma", "time")


@pytest.mark.parametrize(
    ("model", "contract", "by_differences"),
    [
        (jd.BlackScholes, Binary(95.0, 1.0), True),
        pytest.param(jd.BlackScholes, Comparing(95.0, 1.0, 2), True, marks=exhaustive),
        pytest.param(OwnSampler, jd.Digital(95.0, 1.0), True, marks=exhaustive),
        pytest.param(SmoothSampler, Declaring(95.0, 1.0, 2), False, marks=slow),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_only_what_hides_its_jumps_takes_differences(model, contract, by_differences):
    found = jd.greeks(model(0.25), contract, MARKET, METHOD)
    right = jd.greeks(jd.BlackScholes(0.25), jd.Digital(95.0, 1.0), MARKET)
    assert found.by_differences is by_differences
    vectors = [sampled_greeks.as_vector(x) for x in (found, found.error, right)]
    assert sampled_greeks.agree(*vectors, 0.0).all()


def test_which_contracts_and_samplers_hide_their_jumps():
    model, digital = jd.BlackScholes(0.25), jd.Digital(95.0, 1.0)
    assert METHOD.takes_differences(model, Comparing(95.0, 1.0, 2))
    assert METHOD.takes_differences(jd.Sum([KOU, OwnSampler(0.25)]), digital)
    assert not any(METHOD.takes_differences(x, digital) for x in MODELS.values())
