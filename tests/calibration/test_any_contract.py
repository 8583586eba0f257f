"""Fits to contracts other than Europeans, to several sets at once, and of parameters that are trees."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxjd as jd
from jaxjd.calibration.coordinates import by_name, flatten, unflatten
from tests.calibration.test_calibration import START, quotes_of
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, TYPICAL, close, slope

slow = pytest.mark.slow
BS = jd.BlackScholes(0.25)
CURVED = jd.Market(100, jd.Curve([0.3, 1.0], [0.06, 0.02]), jd.Curve([0.5, 2.0], [0.0, 0.03]))
VIX = jd.VixOption([16, 20, 25, 32], [[0.1], [0.4]], ["put", "call", "call", "call"])
SWAPS = jd.VarianceSwap(0.05, [0.25, 0.5, 1.0, 2.0])


def quoted(model, contract, market=MARKET):
    return jd.Quotes(contract, market, price=jd.price(model, contract, market))


@pytest.mark.parametrize(
    "contract",
    [
        jd.Digital(STRIKES, 0.75),
        pytest.param(jd.ForwardStart(STRIKES / 100, 0.25, 1.0), marks=slow),
        pytest.param(
            jd.Barrier(STRIKES, 65, 0.75, "call", "down-and-out", dates=[0.3, 0.6]), marks=slow
        ),
        pytest.param(jd.VarianceSwap(0.09, [0.5, 1.0]), marks=slow),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_any_contract_gives_back_its_model(contract):
    fit = jd.calibrate(jd.BlackScholes, quotes := quoted(BS, contract, CURVED))
    assert fit.converged and len(quotes[::2]) == len(quotes) / 2
    close(fit.model.sigma, 0.25, 1e-7)
    close(fit.sets[0].prices, quotes.price, 1e-6)


def test_sets_are_weighted_and_report_their_own_errors():
    low, high = (jd.Quotes(CALLS, MARKET, implied_vol=vol) for vol in (0.2, 0.3))
    fit = jd.calibrate(BS, [low, high[:4]], weights=[1, 6])
    close(fit.model.sigma, (8 * 0.2 + 24 * 0.3) / 32, 1e-8)
    close([one.rmse for one in fit.sets], [0.075, 0.025], 1e-8)
    close(fit.stderr.sigma, ((8 * 0.075**2 + 24 * 0.025**2) / 11 / 32) ** 0.5, 1e-8)
    bounded = jd.calibrate(BS, [low, high], weights=[None, np.ones(8)], bounds={"sigma": (0, 0.22)})
    assert bounded.report()[0] == "sigma is on a bound, at 0.22."


def test_robust_is_hubers_loss():
    vols = np.append(np.linspace(0.195, 0.205, 7), 0.5)

    def huber(sigma):
        misses = abs(sigma - vols)
        return np.where(misses < 0.01, misses**2, 0.02 * misses - 1e-4).sum()

    best = optimize.minimize_scalar(huber, bounds=(0.1, 0.5), options={"xatol": 1e-11}).x
    fit = jd.calibrate(BS, jd.Quotes(CALLS, MARKET, implied_vol=vols), robust=0.01)
    assert fit.converged and best < 0.202
    close(fit.model.sigma, best, 1e-7)


def joint_quotes(truth):
    return [quotes_of(truth), quoted(truth, VIX), quoted(truth, SWAPS)]


@pytest.mark.parametrize(
    "truth",
    [pytest.param(HESTON, marks=slow), pytest.param(TYPICAL["SVSJ"], marks=pytest.mark.exhaustive)],
    ids=["Heston", "SVSJ"],
)
def test_a_joint_fit_gives_back_the_prices_and_its_risk_matches_a_refit(truth):
    sets, values = joint_quotes(truth), flatten(truth)
    start = unflatten(truth, values * (1 + 0.2 * (-1) ** np.arange(len(values))))
    fit = jd.calibrate(start, sets)
    assert fit.converged
    for one in fit.sets:
        close(one.prices, one.quotes.price, 1e-7)

    def value(h):
        moved = sets[1].replace(price=sets[1].price + h * (np.arange(8) == 6))
        return jd.price(jd.calibrate(fit.model, [sets[0], moved, sets[2]]).model, option, MARKET)

    option = jd.European(90, 3.0)
    close(jd.quote_risk(fit, option, sets)[104 + 6], slope(value, 1e-3), 1e-7, 1e-4)


@pytest.mark.parametrize(
    "truth",
    [pytest.param(HESTON, marks=slow), pytest.param(TYPICAL["SVSJ"], marks=pytest.mark.exhaustive)],
    ids=["Heston", "SVSJ"],
)
def test_a_joint_fit_is_differentiable_in_a_vix_quote(truth):
    sets = joint_quotes(truth)

    def fitted(h):
        moved = sets[1].replace(price=sets[1].price + 0.01 + h * (np.arange(8) == 6))
        return flatten(jd.calibrate(truth, [sets[0], moved, sets[2]]).model)

    close(jax.jacfwd(fitted)(0.0), slope(fitted, 1e-2), 1e-6, 1e-4)


@slow
def test_a_fit_to_prices_is_differentiable():
    calls, digitals = (
        jd.Quotes(CALLS, MARKET, implied_vol=0.2),
        quoted(BS, jd.Digital(STRIKES, 0.75)),
    )

    def fitted(h):
        moved = digitals.replace(price=digitals.price + h * (np.arange(8) == 2))
        return jd.calibrate(BS, [calls, moved], weights=[1, 3]).model.sigma

    close(jax.grad(fitted)(0.0), slope(fitted, 1e-3), 1e-6)


@slow
def test_a_fit_has_a_second_derivative_and_one_in_its_market():
    vols = np.linspace(0.2, 0.3, 8)

    def fitted(h, spot=100.0):
        quotes = jd.Quotes(CALLS, jd.Market(spot), implied_vol=vols + h * vols**2)
        fit = jd.calibrate(BS, quotes, loss="price")
        return fit.model.sigma + fit.sets[0].prices[0] / 100

    close(jax.grad(fitted, 1)(0.0, 100.0), slope(lambda h: fitted(0.0, 100 + h), 0.1), 1e-8)
    close(
        jax.hessian(fitted)(0.0), slope(lambda h: slope(lambda g: fitted(g + h), 0.05), 0.05), 1e-6
    )


@pytest.mark.parametrize("model", [jd.Kou, jd.PiecewiseJumpDiffusion, jd.BlackScholes(0.2)])
def test_vix_options_need_a_variance_state(model):
    sets = [jd.Quotes(CALLS, MARKET, implied_vol=0.2), jd.Quotes(VIX, MARKET, price=1.0)]
    with pytest.raises(TypeError, match=r"no variance state.*SVSJ"):
        jd.calibrate(model, sets)


@pytest.mark.parametrize(
    ("work", "error", "words"),
    [
        (lambda q: jd.calibrate(START, []), ValueError, "list of them is empty"),
        (lambda q: jd.calibrate(START, [q, q[:0]]), ValueError, r"no quotes to fit in quotes\[1\]"),
        (lambda q: jd.calibrate(START, [q, CALLS]), TypeError, "must be Quotes"),
        (lambda q: jd.calibrate(START, [q, q], weights=[1]), ValueError, "each of the 2 sets"),
        (lambda q: jd.calibrate(START, [q, q], weights=[1, [1, 2]]), ValueError, "are 8 quotes"),
        (lambda q: jd.calibrate(START, q, robust=0), ValueError, "robust = 0"),
        (lambda q: jd.Quotes(SWAPS, MARKET, implied_vol=0.2), TypeError, "no implied volatility"),
        (lambda q: jd.Quotes(VIX, MARKET, price=-1.0), ValueError, "at least 0"),
        (
            lambda q: jd.calibrate(START, jd.Quotes(SWAPS, MARKET, price=0.0), loss="relative"),
            ValueError,
            "quoted at 0",
        ),
        (
            lambda q: jd.calibrate(jd.RoughHeston, jd.Quotes(VIX, MARKET, price=1.0)),
            TypeError,
            "variance has a transition",
        ),
    ],
)
def test_bad_sets_are_named(work, error, words):
    with pytest.raises(error, match=words):
        work(jd.Quotes(CALLS, MARKET, implied_vol=0.2))


def black(forward, strike, total, kind):
    d1 = np.log(forward / strike) / total + total / 2
    return kind * (
        forward * stats.norm.cdf(kind * d1) - strike * stats.norm.cdf(kind * (d1 - total))
    )


def test_implied_vols_of_an_index_option_and_a_forward_start():
    price = np.exp(-0.04 * VIX.maturity) * black(18, VIX.strike, 0.9 * VIX.maturity**0.5, VIX.kind)
    close(jd.implied_vol(price, VIX, jd.Market(18, 0.04, 0.04)), 0.9, 1e-12)
    option = jd.ForwardStart(STRIKES / 100, 0.4, 1.5, "put")
    start, end = CURVED.forward(0.4), CURVED.forward(1.5)
    price = CURVED.discount(1.5) * start * black(end / start, option.moneyness, 0.3 * 1.1**0.5, -1)
    for function in (jd.implied_vol, jax.jit(jd.implied_vol)):
        close(function(price, option, CURVED), 0.3, 1e-11)
    close(jd.Quotes(option, CURVED, implied_vol=0.3).price, price, 1e-11)


class Layered(jd.LevyModel):
    """Brownian motion, whose volatility comes out of a small network."""

    layers: dict = jd.parameter(jd.Between(-9, 9), tree=True)

    def exponent(self, s):
        (inner, bias), outer = self.layers["hidden"], self.layers["out"]
        return (outer @ jnp.tanh(inner.sum(1) + bias)) ** 2 * s**2 / 2

    def strip(self, maturity):
        return -jnp.inf, jnp.inf


LAYERED = Layered({"hidden": (np.full((2, 3), 0.1), np.array(0.2)), "out": [0.3, 0.1]})


def test_a_tree_is_named_checked_and_saved():
    assert list(by_name(LAYERED))[5:8] == ["layers.hidden.0.1.2", "layers.hidden.1", "layers.out.0"]
    assert jd.from_dict(json.loads(json.dumps(jd.to_dict(LAYERED)))) == LAYERED
    with pytest.raises(ValueError, match=r"layers.out = 10.0 at index 1, but .* between -9 and 9"):
        LAYERED.replace(layers=LAYERED.layers | {"out": [0, 10]})
    with pytest.raises(TypeError, match=r"shape of layers. Pass an instance"):
        jd.calibrate(Layered, quotes_of(KOU))


@slow
def test_a_tree_has_greeks_scenarios_and_a_fit():
    twin = jd.greeks(jd.BlackScholes(0.4 * np.tanh(0.5)), CALLS, MARKET)
    found = jd.greeks(LAYERED, CALLS, MARKET)
    close(found.model.layers["out"].T, twin.model.sigma * np.tanh(0.5), 1e-7)
    assert found.model.layers["hidden"][0].shape == (8, 2, 3)
    two = LAYERED.replace(layers=LAYERED.layers | {"out": [[0.3, 0.1], [0.2, 0.2]]})
    close(jd.scenarios(two, CALLS, MARKET, varying=["layers.out"]), [twin.price] * 2, 1e-7)
    fit = jd.calibrate(LAYERED, jd.Quotes(CALLS, MARKET, implied_vol=0.3), fixed=["layers.hidden"])
    close(fit.model.layers["out"].sum() * np.tanh(0.5), 0.3, 1e-7)
