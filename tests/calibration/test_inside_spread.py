"""The fit of `PiecewiseJumpDiffusion`, and what every fit says of spreads and arbitrage."""

import functools
import json

import jax
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.calibration.arbitrage import arbitrages
from tests.support import BATES, MARKET, ROOT, close, market_file, slope

PJD = jd.PiecewiseJumpDiffusion
slow = pytest.mark.slow
CHAINS = {
    "cboe_spx_2026-03-14_quotedata.csv": ({}, 0.95),
    "cboe_spx_2020-03-22_quotedata.dat": ({}, 0.90),
    "deribit_2025-12-30T173115Z.csv": ({"underlying": "BTC"}, 0.95),
}


def chain(maturities=(0.1, 0.3, 1.0), shift=0.0, strikes=9):
    """Bates's smiles, with spreads of 0.4 points."""
    maturity = np.array(maturities)[:, None]
    k = np.linspace(-0.4, 0.25, strikes) * maturity**0.5
    options = jd.European(100 * np.exp(k), maturity, np.where(k < 0, -1, 1))
    mids = jd.Quotes(options, MARKET, price=jd.price(BATES, options, MARKET))
    half, price = 0.002 * mids.vega(), mids.prices_at(mids.implied_vol + shift)
    return jd.Quotes(mids.contract, MARKET, bid=price - half, ask=price + half)


@functools.cache
def real(name):
    quotes = jd.read_quotes(market_file(name), **CHAINS[name][0])
    return quotes, jd.calibrate(PJD, quotes)


def is_inside(model, quotes):
    prices = np.asarray(jd.price(model, quotes.contract, quotes.market))
    return (quotes.bid <= prices) & (prices <= quotes.ask)


def grid(quotes, count=201):
    """Options out to five deviations, from half the first expiry to twice the last."""
    first, last = np.percentile(quotes.contract.maturity, [0, 100])
    maturity = np.geomspace(first / 2, 2 * last, 60)[:, None]
    k = np.linspace(-5, 3, count) * np.median(quotes.implied_vol) * maturity**0.5
    return jd.European(np.exp(k), maturity, np.where(k < 0, -1, 1))


def test_a_smooth_chain_is_met_and_reported():
    fit = jd.calibrate(PJD, quotes := chain())
    assert fit.converged and fit.inside == 1 and is_inside(fit.model, quotes).all()
    close(fit.model.times, [0.1, 0.3])
    prices = jd.price(fit.model, quotes.contract, MARKET)
    close(fit.residuals, quotes.vols_at(prices) - quotes.implied_vol, 1e-9)
    assert "do not pin down" in fit.report()[0]


def test_every_fit_reports_the_share_inside_by_expiry():
    fit = jd.calibrate(jd.BlackScholes, quotes := chain())
    flags = np.asarray(is_inside(fit.model, quotes)).reshape(3, 9)
    assert 0 < fit.inside < 0.5
    close(fit.inside, flags.mean(), 1e-12)
    close(fit.by_expiry().inside, flags.mean(1), 1e-12)
    close(fit.by_expiry().worst, abs(fit.residuals).reshape(3, 9).max(1))
    assert np.isnan(jd.calibrate(jd.BlackScholes, quotes.replace(bid=None, ask=None)).inside)


def test_other_numbers_of_expiries_compile_nothing():
    jd.price(jd.calibrate(PJD, chain()).model, jd.European(100, 1.0), MARKET)
    others = [chain([0.5]), chain(np.linspace(0.05, 2, 40), strikes=25)]
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        listen := lambda event, *_, **__: compiled.extend([event] * ("compile" in event))
    )
    try:
        for quotes in others:
            assert is_inside(jd.calibrate(PJD, quotes).model, quotes).all()
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", CHAINS)
def test_real_chains_land_inside_with_no_arbitrage(name):
    quotes, fit = real(name)
    assert fit.converged and is_inside(fit.model, quotes).mean() >= CHAINS[name][1]
    options, market = grid(quotes), jd.Market(1.0)
    calls = options.replace(kind="call")
    slopes = np.diff(jd.price(fit.model, calls, market)) / np.diff(calls.strike)
    assert np.diff(slopes).min() > -1e-9 and slopes.min() > -1 - 1e-9 and slopes.max() < 1e-9
    same_strikes = calls.replace(strike=calls.strike[30])
    assert np.diff(jd.price(fit.model, same_strikes, market), axis=0).min() > -1e-11


@slow
@pytest.mark.parametrize("name", CHAINS)
def test_densities_have_one_peak_and_redrawn_quotes_give_nearly_the_same_surface(name):
    quotes, fit = real(name)
    options, market = grid(quotes), jd.Market(1.0)
    density = jd.greeks(fit.model, options, market, parameters=False).gamma / options.strike
    rises = np.diff(density) > 0
    assert (rises[:, :-1] & ~rises[:, 1:] & (density[:, 1:-1] > 1e-3)).sum(1).max() == 1
    for seed in range(3):
        prices = np.random.default_rng(seed).uniform(quotes.bid, quotes.ask)
        other = jd.calibrate(PJD, quotes.unchecked_replace(price=prices))
        moved = (other.sets[0].prices - fit.sets[0].prices) / (quotes.ask - quotes.bid)
        assert np.mean(moved**2) ** 0.5 < 0.2  # The quotes themselves moved by 0.29 spreads.
        near = grid(quotes, 9).replace(kind="call")
        near = near.replace(strike=near.strike[:, 3:7])
        vols = [jd.implied_vol(jd.price(x.model, near, market), near, market) for x in (fit, other)]
        assert np.mean((vols[0] - vols[1]) ** 2) ** 0.5 < 0.005


def test_strikes_that_are_held_out_land_inside():
    quotes = real(next(iter(CHAINS)))[0]
    order = np.lexsort([quotes.contract.strike, quotes.contract.maturity])
    held = np.isin(np.arange(len(quotes)), order[2::5])
    assert is_inside(jd.calibrate(PJD, quotes[~held]).model, quotes[held]).mean() >= 0.9


@pytest.mark.parametrize("has_spreads", [True, False])
def test_risk_in_a_quote_matches_refits(has_spreads):
    noise, option = 0.001 * np.random.default_rng(0).normal(size=27), jd.European(97, 0.6)

    def quotes_at(shift):
        quotes = chain(shift=noise + shift)
        return quotes if has_spreads else quotes.replace(bid=None, ask=None)

    def value(shift):
        return jd.price(jd.calibrate(PJD, quotes_at(shift)).model, option, MARKET)

    risk = jd.quote_risk(jd.calibrate(PJD, quotes_at(0)), option, quotes_at(0))
    for n in (3, 13, 23):
        close(risk[n], slope(lambda h, n=n: value(h * np.eye(27)[n]), 2e-4), 0.01, 3e-3)


@slow
def test_the_fit_is_differentiable_in_the_quotes_and_the_market():
    quotes, option = chain(shift=0.001 * np.sin(np.arange(27))), jd.European(97, 0.6)

    def value(prices, spot):
        moved = quotes.replace(price=prices, market=MARKET.replace(spot=spot))
        return jd.price(jd.calibrate(PJD, moved).model, option, MARKET)

    found, (in_prices, in_spot) = jax.jit(jax.value_and_grad(value, (0, 1)))(quotes.price, 100.0)
    close(found, value(quotes.price, 100.0), 1e-5)
    close(in_spot, slope(lambda h: value(quotes.price, 100 + h), 0.005), 1e-3, 3e-3)
    close(
        in_prices[13], slope(lambda h: value(quotes.price + h * np.eye(27)[13], 100.0), 4e-3), 1e-3
    )
    with pytest.raises(TypeError, match="maturities cannot be traced"):
        jax.jit(lambda quotes: jd.calibrate(PJD, quotes).rmse)(quotes)


def test_a_prior_an_instance_weights_and_robust():
    quotes = chain()
    fit, stale = jd.calibrate(PJD, quotes), chain(shift=0.05 * (np.arange(27) == 13))
    assert is_inside(jd.calibrate(PJD, stale).model, stale).sum() == 26
    trusted = jd.calibrate(PJD, stale, weights=np.where(np.arange(27) == 13, 1e3, 1.0))
    squared = jd.calibrate(PJD, stale, robust=1.0)
    assert abs(trusted.residuals[13]) < 0.02 < abs(squared.residuals[13]) < 0.04
    coarse = jd.calibrate(PJD([[0.1] * 4], [0, -0.3, -0.08, 0.05], []), quotes).model
    assert coarse.variance.shape == (3, 4)
    near = jd.calibrate(PJD, quotes[:4], prior=fit, prior_weight=1.0).model
    close(near.variance, fit.model.variance[:1], rtol=0.01)
    with pytest.raises(TypeError, match="prior must be a PiecewiseJumpDiffusion"):
        jd.calibrate(PJD, quotes, prior=BATES)


@slow
def test_bounds_take_it_to_the_general_search():
    truth = PJD([[0.02, 0.01], [0.01, 0.03]], [0, -0.2], [0.3])
    quotes = chain()
    quotes = jd.Quotes(quotes.contract, MARKET, price=jd.price(truth, quotes.contract, MARKET))
    start = truth.replace(variance=np.full((2, 2), 0.015))
    close(
        jd.calibrate(start, quotes, bounds={"variance": (0, 1)}).model.variance,
        truth.variance,
        1e-7,
    )


def test_a_fit_survives_saving(tmp_path):
    fit = jd.calibrate(PJD, quotes := chain())
    jd.save_fit(tmp_path / "fit.json", fit, quotes)
    model, _, record = jd.load_fit(tmp_path / "fit.json")
    assert model == fit.model and record["inside"] == 1 == record["expiries"][0]["inside"]
    sample = ROOT / "tests" / "data" / "fit_piecewise_jumps.json"
    saved = jd.load_fit(sample)
    assert jd.to_dict(saved.model) == json.loads(sample.read_text())["model"]
    assert is_inside(saved.model, quotes).all()


def calls(strike, maturity, price, half=0.01):
    price = np.array(price)
    return jd.Quotes(
        jd.European(strike, maturity), jd.Market(100), bid=price - half, ask=price + half
    )


@pytest.mark.parametrize(
    ("quotes", "sell", "buy", "profit"),
    [
        (([90, 100, 110], 1.0, [13.0, 9.0, 4.0]), 1, (0, 2), 0.48),
        (([100, 110], 1.0, [8.0, 8.5]), 1, (0,), 0.48),
        (([100, 100], [0.5, 1.0], [8.0, 7.0]), 0, (1,), 0.98),
        (([100, 90, 110], [0.5, 1.0, 1.0], [9.0, 13.0, 4.0]), 0, (1, 2), 0.48),
        (([90, 91], 1.0, [14.0, 12.0]), 0, (-1, 1), 13.99 - 100 / 91 - 90 / 91 * 12.01),
    ],
    ids=["butterfly", "spread", "calendar", "calendar between strikes", "too steep"],
)
def test_arbitrage_is_found_with_its_profit(quotes, sell, buy, profit):
    (found,) = arbitrages(calls(*quotes))
    assert found[:2] == (sell, buy)
    close(found.profit, profit, 1e-9)
    assert not arbitrages(calls(*quotes, half=0.6))


def test_the_report_names_the_quotes_that_admit_arbitrage():
    assert not arbitrages(chain()) and not arbitrages(chain().replace(bid=None, ask=None))
    (line,) = jd.calibrate(jd.BlackScholes, calls([90, 100, 110], 1.0, [13.0, 9.0, 4.0])).report()
    assert "the 100 call at 1 years is dear by 0.48 against the 90 call" in line


def test_the_smile_plot_marks_the_misses():
    fit = jd.calibrate(jd.BlackScholes, quotes := chain())
    lines = [x for panel in jd.plot.smiles(fit, quotes).axes for x in panel.lines]
    marked = np.concatenate([x.get_xdata() for x in lines if x.get_label() == "Missed"])
    close(marked, quotes.contract.strike[~np.asarray(is_inside(fit.model, quotes))])
