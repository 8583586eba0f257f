"""Outside transformations, one program serves every shape."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import KOU, close, run_python


def test_new_shapes_compile_nothing(compilations):
    rng = np.random.default_rng(0)

    def work(shape, maturity_shape, knots):
        calls = jd.European(
            rng.uniform(90, 110, shape), rng.choice([0.1, 0.5, 2.0], maturity_shape)
        )
        market = jd.Market(100, jd.Curve(np.arange(1, knots + 1) / 4, rng.uniform(0, 0.05, knots)))
        prices = jd.price(KOU, calls, market)
        assert isinstance(prices, jax.Array) and prices.shape == shape
        close(jd.greeks(KOU, calls, market).price, prices, 1e-10)
        assert np.isfinite(np.asarray(jd.implied_vol(prices, calls, market))).all()

    work((3,), (), 2)
    compilations.clear()
    for case in (((7, 45), (7, 1), 3), ((901,), (901,), 9), ((), (), 1), ((2, 3, 4), (4,), 5)):
        work(*case)
    assert not compilations


@pytest.mark.parametrize("size", [700, 9001], ids=["narrow", "wide"])
def test_rows_come_back_in_their_places(size):
    rng = np.random.default_rng(1)
    calls = jd.European(
        rng.uniform(70, 130, size), rng.choice([0, 0.1, 1, 3], size), rng.choice([-1, 1], size)
    )
    market = jd.Market(rng.uniform(90, 110, size), jd.Curve([0.5, 1], [0.01, 0.04]))
    model = jd.BlackScholes(0.3)
    close(jd.price(model, calls, market), jd.price(model, calls, market, jd.ClosedForm()), 1e-9)


def test_a_fit_its_risk_and_a_few_scenarios_reuse_the_programs_of_prices_and_greeks(compilations):
    calls, market = jd.European(np.linspace(80, 120, 9), [[0.25], [1.0]]), jd.Market(100)
    quotes = jd.Quotes(calls, market, price=jd.price(KOU, calls, market))
    jd.greeks(KOU, calls, market)
    compilations.clear()
    fit = jd.calibrate(KOU.replace(sigma=0.2), quotes)
    assert len(compilations) <= 1  # Its step.
    compilations.clear()
    jd.calibrate(KOU, quotes[3:])
    jd.quote_risk(fit, jd.European(95, 0.5), quotes)
    assert not compilations
    jd.scenarios(KOU.replace(sigma=[0.1, 0.2]), calls, market)
    assert len(compilations) <= 1  # Their forwards.


def test_known_maturities_take_new_strikes_markets_and_shapes():
    model, maturities = jd.BlackScholes(0.3), np.array([1, 0.5, 1, 2, 0.5, 1])
    for shape, strike, spot in (((6,), 90, 100), ((6,), 105, 100), ((2, 3), 105, 110)):
        calls, market = jd.European(strike, maturities.reshape(shape)), jd.Market(spot)
        close(jd.price(model, calls, market), jd.price(model, calls, market, jd.ClosedForm()), 1e-9)


OWN = """
import sys, jax, jax.numpy as jnp, jaxjd as jd
jax.config.update("jax_enable_x64", True)
jd.enable_cache(sys.argv[1])
class Own(jd.LevyModel):
    sigma: float = jd.parameter(jd.Positive)
    regular = True
    def exponent(self, s): return float(sys.argv[2]) * self.sigma**2 * s**2 / 2
    def strip(self, maturity): return -jnp.inf, jnp.inf
for model in (Own(0.2), jd.BlackScholes(0.2)):
    print(f"{jd.price(model, jd.European(100, 1), jd.Market(100)):.4f}")
"""


def test_a_scripts_cache_is_never_stale_for_a_users_model(tmp_path):
    assert run_python("-c", OWN, str(tmp_path), "1").split() == ["7.9656", "7.9656"]
    assert run_python("-c", OWN, str(tmp_path), "4").split() == ["15.8519", "7.9656"]
    assert len(list(tmp_path.iterdir())) == 2  # The two stages, for the package's own model.
