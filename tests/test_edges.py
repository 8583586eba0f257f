"""Inputs at which a number could be wrong with no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, close

BS = jd.BlackScholes(0.2)
CURVED = jd.Market(100, jd.Curve([0.5, 2], [0.10, 0.04]))
KEY = jax.random.key(0)
NONE = np.zeros(0)


@pytest.mark.parametrize(("maturity", "rate", "forward"), [(0.5, 0.10, 0.10), (2, 0.04, 0.02)])
def test_theta_on_a_knot_uses_the_rate_before_it(maturity, rate, forward):
    total = 0.2 * maturity**0.5
    d2 = rate * maturity / total - total / 2
    cash = 100 * np.exp(-rate * maturity)
    expected = -cash * (norm.pdf(d2) * total / (2 * maturity) + forward * norm.cdf(d2))
    close(jd.greeks(BS, jd.European(100, maturity), CURVED).theta, expected, 1e-9)
    assert maturity != 0.5 or round(expected, 3) == -10.972


def test_sampled_paths_stop_at_a_curves_knots():
    option = jd.Barrier(100, 90, 2, "call", "down-and-out")
    found = jd.evaluate(BS, option, CURVED, jd.MonteCarlo(KEY, 400_000))
    close(found.price, 11.3453, 4 * found.error)


def test_a_lookbacks_extreme_stays_put_under_gamma():
    close(jd.greeks(BS, jd.Lookback(1.0), jd.Market(100, 0.05)).gamma, 0.03124, 5e-6)


def test_a_scenario_moves_a_lookbacks_extreme():
    markets = jd.Market([100, 110], 0.05)
    found = jd.scenarios(BS, jd.Lookback(1.0, extreme=105), markets)
    close(found, jd.price(BS, jd.Lookback(1.0, extreme=[105, 110]), markets), 1e-9)
    with pytest.warns(match="pass extreme="):
        jd.scenarios(BS, jd.Lookback(1.0), markets)


def test_a_strip_that_all_but_closes():
    model, option = jd.Heston(0.0025, 0.5, 1, 3, 0.95), jd.European(np.full(8, 110), 30)
    found = jd.evaluate(model, option, jd.Market(100))
    close(found.price, 99.94244193850, 1.1e-8)
    assert found.ok.all()


class Broken(jd.LevyModel):
    sigma: float = jd.parameter(jd.Positive)

    def exponent(self, s):
        return jnp.where(abs(s.imag) > 3, jnp.inf, self.sigma**2 / 2 * s**2)

    def strip(self, maturity):
        return -jnp.inf, jnp.inf


def test_a_price_with_no_bound_on_its_error_is_nan():
    found = jax.jit(jd.evaluate)(Broken(0.2), CALLS, MARKET)
    assert np.isinf(found.error).all() and np.isnan(found.price).all()
    with pytest.warns(jd.AccuracyWarning):
        assert np.isnan(jd.cdf(Broken(0.2), 0.0, 1.0))


def test_a_price_and_a_volatility_must_agree():
    option, market = jd.European([100, 100], 1), jd.Market(100)
    quotes = jd.Quotes(option, market, price=[7.97, 7.9656], implied_vol=0.2)
    with pytest.raises(ValueError, match=r"price = 9 and implied_vol = 0.2 at index 1"):
        jd.Quotes(option, market, price=[7.97, 9], implied_vol=0.2)
    traced = jax.jit(lambda x: jd.Quotes(option, market, price=x, implied_vol=0.2).implied_vol)
    assert np.isnan(traced(np.array([7.97, 9]))).tolist() == [False, True]
    close(quotes.replace(implied_vol=0.4).price, 100 * (2 * norm.cdf(0.2) - 1), 1e-12)


@pytest.mark.filterwarnings("error")
def test_a_guessed_axis_is_warned_of_and_can_be_named():
    option, rates = jd.European(100, [0.5, 1, 2]), np.array([0.01, 0.02, 0.03])
    expected = jd.price(BS, option, jd.Market(100, rates[:, None]))
    with pytest.warns(match="fits both.*varying="):
        close(jd.scenarios(BS, option, jd.Market(100, rates)), expected, 1e-9)
    close(jd.scenarios(BS, option, jd.Market(100, rates), varying=["rate"]), expected, 1e-9)
    found = jd.scenarios(jd.BlackScholes([0.2] * 3), option, jd.Market(100, rates), varying="sigma")
    close(found, np.diag(expected), 1e-9)
    with pytest.raises(ValueError, match="'vol', but the fields are sigma"):
        jd.scenarios(BS, option, jd.Market(100, rates), varying=["vol"])


def test_a_scenario_that_gives_nan_is_counted():
    with pytest.warns(match="1 of 2 scenarios give NaN, from index 1"):
        jd.scenarios(BS.unchecked_replace(sigma=np.array([0.2, -1])), CALLS, MARKET)


class Squared(jd.European):
    def payoff(self, spot):
        return spot**2 + 0 * self.strike


def test_a_subclass_with_another_payoff_never_gets_its_parents_price():
    for work in (jd.price, jd.greeks):
        with pytest.raises(TypeError, match="MonteCarlo"):
            work(BS, Squared(100, 1), MARKET)
    with pytest.raises(TypeError, match="Squared"):
        jd.implied_vol(5, Squared(100, 1), MARKET)
    found = jd.evaluate(BS, Squared(100, 1), jd.Market(100), jd.MonteCarlo(KEY))
    close(found.price, 1e4 * np.exp(0.04), 4 * found.error)


def test_a_subclass_with_another_law_inherits_no_formula():
    class Doubled(jd.Kou):
        def exponent(self, s):
            return 2 * super().exponent(s)

    model = Doubled(0.16, 1.0, 0.4, 10.0, 5.0)
    with pytest.raises(TypeError, match="levy_density"):
        model.levy_density(0.1)
    twin = KOU.replace(sigma=0.16 * 2**0.5, intensity=2)
    found, expected = (jd.esscher(m, 0.1, MARKET).log_mgf(0.5, 1.0) for m in (model, twin))
    close(found, expected, 1e-12)


EMPTY = jd.European(NONE, 1.0)
EMPTIES = {
    "implied_vol": (lambda: jd.implied_vol(NONE, EMPTY, MARKET), (0,)),
    "no prices": (lambda: jd.implied_vol([], jd.European(100, 1), CURVED), (0,)),
    "greeks": (lambda: jd.greeks(HESTON, EMPTY, CURVED).model.v0, (0,)),
    "no spots": (lambda: jd.price(BS, jd.European(100, 1), jd.Market(NONE)), (0,)),
    "barriers": (lambda: jd.price(KOU, jd.Barrier(NONE, 120, 1), MARKET), (0,)),
    "gaps": (lambda: jd.price(KOU, jd.Gap(90, 0.9, 1, NONE), MARKET), (0,)),
    "sampled": (lambda: jd.price(KOU, EMPTY, MARKET, jd.MonteCarlo(KEY)), (0,)),
    "fft": (lambda: jd.price(KOU, EMPTY, MARKET, jd.CarrMadan()), (0,)),
    "no options": (lambda: jd.scenarios(BS, EMPTY, jd.Market([90, 100])), (2, 0)),
    "no scenarios": (lambda: jd.scenarios(jd.BlackScholes(NONE), CALLS, MARKET), (0, 8)),
    "density": (lambda: jd.density(KOU, NONE, 1.0), (0,)),
    "passage": (lambda: jd.first_passage(KOU, NONE, 1.0, MARKET), (0,)),
    "paths": (lambda: jd.simulate(KOU, MARKET, [], 3, KEY), (3, 0)),
    "laplace": (lambda: jd.invert_laplace(lambda z: 1 / z, NONE), (0,)),
    "quotes": (lambda: jd.Quotes(EMPTY, MARKET, price=NONE).implied_vol, (0,)),
    "cumulants": (lambda: KOU.cumulants(NONE), (4, 0)),
}


@pytest.mark.parametrize("name", EMPTIES)
def test_empty_input_gives_empty_output(name):
    work, shape = EMPTIES[name]
    assert work().shape == shape and jax.jit(work)().shape == shape


def test_an_empty_book_is_worth_nothing():
    assert jd.scenarios(BS, EMPTY, jd.Market([90, 100]), quantity=NONE).tolist() == [0, 0]


def test_estimate_says_that_it_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jd.estimate(jd.NIG, x, dt=0.01).drift)(np.arange(20.0))


def test_an_unusual_parameter_is_reported():
    quotes = jd.Quotes(CALLS, MARKET, implied_vol=5.0)
    assert "sigma = 5 is far outside the usual" in jd.calibrate(BS, quotes).report()[0]


class Drifting(jd.Model):
    """It leaves out the drift that makes the forward the mean."""

    regular = True
    sigma: float = jd.parameter(jd.Positive)

    def log_mgf(self, s, maturity):
        return self.sigma**2 * maturity * s**2 / 2

    def strip(self, maturity):
        return -np.inf, np.inf


def test_a_law_whose_mean_is_not_the_forward_is_refused():
    for work in (
        lambda: jd.price(Drifting(0.2), CALLS, MARKET),
        lambda: jd.calibrate(Drifting(0.2), jd.Quotes(CALLS, MARKET, implied_vol=0.2)),
        lambda: jd.local_vol(jd.Sum([jd.BlackScholes(0.1), Drifting(0.2)]), 100, 1, MARKET),
    ):
        with pytest.raises(
            ValueError, match=r"Drifting.log_mgf\(1, 0.1\) = 0.002, but it must be 0"
        ):
            work()
    assert not jax.jit(lambda model: model.valid())(Drifting(0.2))
