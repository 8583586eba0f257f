import jax
import numpy as np
import optax
import pytest

import jaxjd as jd
from jaxjd.calibration.coordinates import by_name, flatten
from tests.support import HESTON, MARKET, close, market_file, slope

MATURITY = np.array([[0.05], [0.1], [0.25], [0.5], [0.75], [1], [1.5], [2]])
SURFACE = jd.European(100 * np.exp(np.linspace(-0.4, 0.3, 13) * MATURITY**0.5), MATURITY)
START = jd.Heston(0.1, 1, 0.1, 0.5, -0.5)
slow = pytest.mark.slow


def quotes_of(model, noise=0.0):
    exact = jd.Quotes(SURFACE, MARKET, price=jd.price(model, SURFACE, MARKET))
    vols = exact.implied_vol + noise * np.random.default_rng(0).normal(size=len(exact))
    return jd.Quotes(exact.contract, MARKET, implied_vol=vols)


def dax():
    return jd.read_quotes(market_file("dax_2002-07-05.csv"))


def squares(fit):
    return 1e4 * (fit.residuals**2).sum(-1)


@pytest.mark.parametrize(
    "truth", [HESTON, jd.Heston(0.09, 3, 0.06, 0.3, -0.4)], ids=["Feller broken", "Feller kept"]
)
def test_exact_quotes_give_back_their_parameters(truth):
    fit = jd.calibrate(jd.Heston, quotes_of(truth))
    close(flatten(fit.model), flatten(truth), 1e-8)
    assert fit.converged and fit.report() == []


@pytest.mark.parametrize(
    ("model", "optimizer", "best"),
    [
        (jd.Heston, None, 181.52),
        (jd.Bates, None, 41.65),
        pytest.param(jd.Heston, optax.lbfgs(), 181.52, marks=slow),
        pytest.param(jd.Merton, None, 1546.94, marks=slow),
        pytest.param(jd.Kou, None, 1537.07, marks=slow),
        pytest.param(jd.SVSJ, None, 25.33, marks=slow),
    ],
)
def test_dax(model, optimizer, best):
    fit = jd.calibrate(model, dax(), optimizer=optimizer)
    assert squares(fit) <= best and fit.converged


def test_dax_from_random_starts():
    quotes, random = dax(), np.random.default_rng(0)
    starts = np.column_stack(
        [
            10 ** random.uniform([-2.5, -1.3, -2.5, -1.3], [0, 1.3, 0, 0.7], (100, 4)),
            random.uniform(-0.98, 0.98, 100),
        ]
    )
    sums = np.array([squares(jd.calibrate(jd.Heston(*start), quotes)) for start in starts])
    assert np.isfinite(sums).all() and (sums <= 181.52).sum() >= 95


def test_a_start_at_which_quotes_have_no_volatility():
    fit = jd.calibrate(jd.Heston(1e-4, 1, 1e-4, 0.01, 0.0), quotes_of(HESTON))
    close(flatten(fit.model), flatten(HESTON), 1e-7)


def test_converged_only_at_an_optimum():
    fit = jd.calibrate(START, quotes_of(HESTON, 0.002), max_steps=2)
    assert not fit.converged and "short of an optimum" in fit.report()[0]


def test_standard_errors_are_those_of_least_squares():
    quotes = quotes_of(HESTON, 0.002)
    fit = jd.calibrate(START, quotes)
    values = flatten(fit.model)
    vols = lambda values: quotes_of(jd.Heston(*values)).implied_vol  # noqa: E731
    jacobian = np.array([(vols(values + h) - vols(values - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    close(fit.residuals, vols(values) - quotes.implied_vol, 1e-10)
    expected = np.sqrt(
        np.diag(np.linalg.inv(jacobian @ jacobian.T)) * (fit.residuals**2).sum() / 99
    )
    close(flatten(fit.stderr), expected, rtol=1e-4)


def test_a_plateau_of_worthless_options_is_no_optimum():
    quotes = quotes_of(HESTON)
    far = quotes.contract.replace(strike=quotes.contract.strike * 1e4, kind="call")
    hopeless = jd.Quotes(far, quotes.market, implied_vol=np.full(len(quotes), 3.0))
    with pytest.warns(UserWarning, match="The fit failed"):
        fit = jd.calibrate(START.replace(v0=1e-3, theta=1e-3, xi=0.01), hopeless)
    assert not fit.resolved.any() and not fit.converged and np.isnan(fit.rmse)


def test_bounds_weights_and_what_is_not_identified():
    quotes = quotes_of(HESTON)
    fit = jd.calibrate(START, quotes, bounds={"kappa": (2.0, None)})
    assert fit.converged and fit.report() == ["kappa is on a bound, at 2."]
    spoiled = jd.Quotes(
        quotes.contract, MARKET, implied_vol=quotes.implied_vol + 0.2 * (np.arange(104) == 5)
    )
    close(
        flatten(jd.calibrate(START, spoiled, weights=np.arange(104) != 5).model),
        flatten(HESTON),
        1e-7,
    )
    one_expiry = jd.calibrate(START, quotes_of(HESTON, 0.002), weights=np.arange(104) < 13)
    assert "Not identified" in " ".join(one_expiry.report())


@slow
def test_fixed_parameters_penalties_and_several_starts():
    quotes = quotes_of(HESTON)
    fit = jd.calibrate(jd.Heston, quotes, fixed={"kappa": 2.0}, feller=1e4, starts=3)
    assert fit.model.kappa == 2 and fit.stderr.kappa == 0
    close(fit.model.xi**2, 4 * fit.model.theta, 1e-4)
    near, far = (
        jd.calibrate(START, quotes, prior=START, prior_weight=weight).model
        for weight in (1e6, 1e-14)
    )
    close([flatten(near), flatten(far)], [flatten(START), flatten(HESTON)], 1e-5)


@slow
@pytest.mark.parametrize("loss", ["price", "relative"])
def test_other_losses_have_their_own_optimum(loss):
    quotes = quotes_of(HESTON, 0.005)

    def cost(sigma):
        misses = quotes.prices_at(np.full(104, sigma)) - quotes.price
        return np.sum((misses / (quotes.price if loss == "relative" else 1)) ** 2)

    fit = jd.calibrate(jd.BlackScholes(0.12), quotes, loss=loss)
    assert fit.converged and cost(fit.model.sigma) < min(
        cost(fit.model.sigma + h) for h in (-1e-5, 1e-5)
    )


def test_spread_weights_give_the_weighted_mean():
    vols, widths = np.linspace(0.2, 0.3, 8), np.linspace(1e-5, 8e-5, 8)
    middle = jd.Quotes(jd.European(np.linspace(90, 110, 8), 1.0), MARKET, implied_vol=vols)
    quotes = jd.Quotes(
        middle.contract,
        MARKET,
        bid=middle.prices_at(vols - widths),
        ask=middle.prices_at(vols + widths),
    )
    close(
        jd.calibrate(jd.BlackScholes, quotes, weights="spread").model.sigma,
        np.average(vols, weights=widths**-2),
        1e-7,
    )


@slow
def test_the_fit_is_differentiable_in_the_quotes_and_batches():
    quotes = quotes_of(HESTON, noise=0.002)

    def fitted(vols):
        return flatten(
            jd.calibrate(START, jd.Quotes(quotes.contract, quotes.market, implied_vol=vols)).model
        )

    bumps = 1e-4 * np.eye(104)[[3, 50, 100]]
    up, down = jax.jit(jax.vmap(fitted))(quotes.implied_vol + np.vstack([bumps, -bumps])).reshape(
        2, 3, 5
    )
    close(
        jax.jit(jax.jacrev(fitted))(quotes.implied_vol)[:, [3, 50, 100]].T,
        (up - down) / 2e-4,
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"weights": "spread", "bounds": {"kappa": (2, None)}}],
    ids=["plain", "by spread, on a bound"],
)
def test_risk_in_a_quote_matches_refits(settings):
    vols, option = quotes_of(HESTON, noise=0.003).implied_vol, jd.European(105, 0.6)
    middle = jd.Quotes(SURFACE, MARKET, implied_vol=vols.reshape(8, 13))

    def quotes_at(vols):
        price = middle.prices_at(vols)
        return jd.Quotes(middle.contract, MARKET, bid=price - 0.01, ask=price + 0.01)

    def value(vols):
        return jd.price(jd.calibrate(START, quotes_at(vols), **settings).model, option, MARKET)

    fit = jd.calibrate(START, quotes_at(vols), **settings)
    risk = jd.quote_risk(fit, option, quotes_at(vols), **settings)
    for n in (7, 46, 100):
        close(risk[n], slope(lambda h, n=n: value(vols + h * np.eye(104)[n]), 1e-3), 1e-5)
    with pytest.raises(TypeError, match="wieghts is not a setting"):
        jd.quote_risk(fit, option, middle, wieghts=None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"loss": "huber"}, "loss = 'huber'"),
        ({"fixed": ["kapa"]}, "'kapa'.*v0, kappa"),
        ({"bounds": {"rho": (2, 3)}}, "no room for rho"),
        ({"weights": [1, 2]}, "104 quotes"),
        ({"weights": "spread"}, "needs quotes with a bid"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        jd.calibrate(START, quotes_of(HESTON), **arguments)


def test_quotes_without_a_volatility_are_dropped_aloud():
    with pytest.warns(UserWarning, match="1 of 3"):
        quotes = jd.Quotes(jd.European([80, 100, 120], 1.0), MARKET, price=[5, 9, 2])
    assert len(quotes) == 2 and quotes.dropped == {"outside no-arbitrage bounds": 1}


@pytest.mark.slow
def test_a_fit_is_judged_with_all_the_nodes_that_price_has():
    """Where a fit to SPX ends. Its contours need more nodes than a search allows a trial."""
    first = jd.Bates(0.0215, 0.233, 0.042, 0.343, -0.999999, 0.0368, -0.2345, 0.001)
    model = jd.Sum([first, jd.Heston(0.0604, 7.84, 0.0285, 2.64, -0.999999)])
    puts, market = jd.European([85, 90, 95, 100], [[0.1], [0.5]], "put"), jd.Market(100, 0.03)
    with pytest.warns(jd.AccuracyWarning):
        jd.price(model, puts, market, jd.Contour(max_nodes=2048))
    quotes = jd.Quotes(puts, market, price=jd.price(model, puts, market))
    held = {name: x for name, x in by_name(model).items() if name != "parts.1.v0"}
    fit = jd.calibrate(model, quotes, fixed=held)
    assert fit.resolved.all() and fit.rmse < 1e-6
