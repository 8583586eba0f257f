"""Fits of models on a surface, of SABR and of events, and the risk that goes back to their quotes."""

import warnings

import numpy as np
import pytest

import jaxjd as jd
from jaxjd.calibration.reach import Reach
from tests.support import BATES, HESTON, KOU, MARKET, ROOT, close

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
WEEKS = np.array([2, 4, 6, 9, 13, 17, 22, 26])[:, None] / 52
OPTIONS = jd.European(100 * np.exp(0.25 * np.sqrt(WEEKS) * np.linspace(-2, 1.5, 8)), WEEKS)
NOTE = jd.Autocallable(0.5, 3, 100.0, 0.02, 1.0, 0.85, 0.8)
CHAINS = (
    "cboe_spx_2026-03-14_quotedata.csv",
    "cboe_spx_2020-03-22_quotedata.dat",
    "cboe_spx_2011-01-24.csv",
)


def quoted_by(model):
    return jd.Quotes(OPTIONS, MARKET, price=jd.price(model, OPTIONS, MARKET))


def by_refit(fit, contract, quotes, moved, step=2e-5):
    """The slope of the price as the volatilities that are `moved` rise, with their bids and asks."""

    def price(shift):
        change = quotes.prices_at(quotes.implied_vol + shift * moved) - quotes.price
        sides = (name for name in ("price", "bid", "ask") if getattr(quotes, name) is not None)
        refit = jd.calibrate(
            fit.model, quotes.replace(**{x: getattr(quotes, x) + change for x in sides})
        )
        return jd.price(refit.model, contract, quotes.market)

    return (price(step) - price(-step)) / (2 * step)


def test_the_parts_are_fitted_to_the_same_quotes(tmp_path):
    quotes = quoted_by(HESTON)
    fit = jd.calibrate(jd.StochasticLocalVol, quotes, fixed={"mixing": 0.7, "kappa": 1.5})
    assert fit.model.surface == jd.calibrate(jd.LocalVol, quotes).model.surface
    assert fit.model.mixing == 0.7 and fit.model.market == MARKET and fit.converged
    close([*vars(fit.model.dynamics).values()], [*vars(HESTON).values()], 1e-5)
    close(jd.price(fit.model, quotes.contract, MARKET), fit.sets[0].prices, 1e-8)
    jd.save_fit(tmp_path / "fit.json", fit, quotes)
    assert jd.load_fit(tmp_path / "fit.json").model == fit.model
    held = jd.calibrate(fit.model.replace(dynamics=HESTON.replace(xi=2)), quotes, fixed="dynamics")
    assert held.model.dynamics.xi == 2
    swaps = jd.Quotes(jd.VarianceSwap(0.04, 0.5), MARKET, price=0.0)
    with pytest.raises(TypeError, match="fitted to Europeans, not to VarianceSwap"):
        jd.calibrate(jd.LocalVol, [quotes, swaps])


def test_a_surface_with_a_spike_is_fitted_again():
    quotes = jd.example_quotes()
    plain, smooth = (jd.calibrate(cls, quotes) for cls in (jd.PiecewiseJumpDiffusion, jd.LocalVol))
    assert plain.model.variance[0, 0] < 1e-3 < smooth.model.surface.variance[0, 0]
    assert plain.rmse < smooth.rmse < 0.01


def test_a_saved_fit_on_a_surface_opens():
    model, market, record = jd.load_fit(ROOT / "tests" / "data" / "fit_stochastic_local_vol.json")
    quotes = jd.example_quotes()
    misses = quotes.vols_at(jd.price(model, quotes.contract, market)) - quotes.implied_vol
    close(np.mean(misses**2) ** 0.5, record["rmse"], 1e-8)
    assert isinstance(model.dynamics, jd.Heston) and model.mixing == 0.8


@exhaustive
@pytest.mark.filterwarnings("ignore:This Autocallable has a level")
@pytest.mark.parametrize("cls", [jd.LocalVol, jd.StochasticLocalVol])
@pytest.mark.parametrize("chain", [None, *CHAINS])
def test_quote_risk_matches_a_refit(cls, chain):
    quotes, note = quoted_by(BATES), NOTE
    if chain:
        if not (path := ROOT.parent / "shared" / "market" / chain).exists():
            pytest.skip("The real chains are not here")
        quotes = jd.read_quotes(path)
        note = jd.Autocallable(2.0, 8, quotes.market.spot, 0.02, 1.0, 0.7, 0.6)
    fit, years = jd.calibrate(cls, quotes), quotes.contract.maturity
    risk = jd.quote_risk(fit, note, quotes)
    for moved in (1 + 0 * years, years == years[abs(years - note.maturity / 2).argmin()]):
        close(risk @ moved, by_refit(fit, note, quotes, moved), 0, 0.02)


def test_buckets_add_up_and_find_a_quoted_option():
    quotes = quoted_by(HESTON)
    fit, option = jd.calibrate(jd.PiecewiseJumpDiffusion, quotes), jd.European(100.0, 0.25)
    table, risk = jd.vega_buckets(fit, option, quotes), jd.quote_risk(fit, option, quotes)
    close(table.to_numpy().sum(), risk.sum(), 1e-10)
    assert table.stack().idxmax() == (0.25, 1.0)
    halves = jd.vega_buckets(fit, option, quotes, expiries=[0.125, 0.375], moneyness=1)
    close(halves[1.0], risk.sum() / 2, 0.3)
    close(jd.quote_risk(fit, jd.greeks(fit.model, option, MARKET), quotes), risk, 1e-9)
    with pytest.raises(ValueError, match=r"expiries = \[1, 0.5\]"):
        jd.vega_buckets(fit, option, quotes, expiries=[1, 0.5])


def test_a_contract_past_the_quotes_draws_a_warning():
    reach = Reach.of([quoted_by(HESTON)])
    with warnings.catch_warnings(action="error"):
        reach.warn_of(
            [NOTE, jd.Underlying(), jd.OneTouch(120, 0.5), NOTE.replace(protection=0)], 100
        )
    past = {
        "Autocallable has a level at 60% of the spot, but .* span 70% to 130%": NOTE.replace(
            protection=0.6
        ),
        "European runs for 2 years, but the quotes end at 0.5": jd.European(100, [0.3, 2]),
        "Barrier has a level at 80%": jd.Barrier(100, 80, 2 / 52),
    }
    for words, contract in past.items():
        with pytest.warns(UserWarning, match=words):
            reach.warn_of([contract], 100)


def test_events_are_told_from_the_usual_variance():
    true = jd.Sum([KOU, jd.EventJumps([0.1, 0.35], [0.08, 0.05])])
    quotes, before = quoted_by(true), jd.European(100.0, 0.095)
    fit = jd.calibrate(jd.PiecewiseJumpDiffusion, quotes, events=[0.1, 0.35])
    close(fit.model.parts[1].std, [0.08, 0.05], 2e-3)
    close(jd.price(fit.model, before, MARKET), jd.price(true, before, MARKET), 0.02)
    for expiry in WEEKS[1:4, 0]:
        moved = quotes.contract.maturity == expiry
        close(
            jd.quote_risk(fit, before, quotes) @ moved,
            by_refit(fit, before, quotes, moved),
            0.01,
            0.01,
        )
    refusals = {"no quote sees it": [0.6], "an event before each expiry": WEEKS[:, 0]}
    for words, events in refusals.items():
        with pytest.raises(ValueError, match=words):
            jd.calibrate(jd.PiecewiseJumpDiffusion, quotes, events=events)
    with pytest.raises(ValueError, match="events needs PiecewiseJumpDiffusion"):
        jd.calibrate(jd.Heston, quotes, events=[0.1])


@slow
def test_a_fit_to_americans_takes_out_its_own_premium():
    """Black and Scholes's premium for these puts is too small by up to three cents."""
    market, puts = jd.Market(100.0, 0.06), jd.American(np.linspace(80, 102, 12), WEEKS[-2:], "put")
    prices = jd.price(KOU.replace(sigma=0.08), puts, market)
    converted = jd.Quotes(
        jd.European(*vars(puts).values()), market, implied_vol=jd.implied_vol(prices, puts, market)
    )
    quotes = converted.replace(premium=prices.ravel() - converted.price)
    own, other = (
        abs(jd.price(jd.calibrate(jd.PiecewiseJumpDiffusion, x).model, puts, market) - prices).max()
        for x in (quotes, converted)
    )
    assert own < other / 3


@exhaustive
def test_sabr_is_found_again_where_hagans_formula_is_off():
    true, options = jd.SABR(3.0, 0.5, 0.7, -0.4), jd.European(np.linspace(40, 180, 8), 4.0)
    quotes = jd.Quotes(options, MARKET, price=jd.price(true, options, MARKET))
    assert abs(true.hagan_vol(options.strike, 4.0, MARKET) - quotes.implied_vol).max() > 0.01
    fit = jd.calibrate(jd.SABR, quotes, fixed={"beta": 0.5})
    close([*vars(fit.model).values()], [*vars(true).values()], 0, 3e-3)


@pytest.mark.parametrize("cls", [jd.European, pytest.param(jd.American, marks=slow)])
def test_a_sticky_strike_holds_each_implied_volatility(cls):
    puts = cls(np.array([90.0, 110]), 0.75, "put")
    found = jd.greeks(KOU, puts, MARKET, sticky="strike", parameters=False)
    for n, vol in enumerate(jd.implied_vol(found.price, puts, MARKET)):
        down, now, up = (
            jd.price(jd.BlackScholes(vol), puts, MARKET.replace(spot=x))[n]
            for x in (99.9, 100, 100.1)
        )
        close(
            [found.delta[n], found.gamma[n]],
            [(up - down) / 0.2, (up - 2 * now + down) / 0.01],
            2e-5,
        )
    with pytest.raises(ValueError, match="sticky = 'delta'"):
        jd.greeks(KOU, puts, MARKET, sticky="delta")
