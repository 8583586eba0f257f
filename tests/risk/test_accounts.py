"""An account's risk, against QuantLib, closed forms, and the engines that price one book."""

import dataclasses
import datetime as dt
import io
import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.optimize import brentq
from scipy.stats import norm

import jaxjd as jd
from tests.support import MERTON, ROOT, TYPICAL, close

FOLDER = ROOT / "tests/data/accounts"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
GRID = {name: EXPECTED[name] for name in ("spot_shocks", "vol_shocks")}
TODAY = ql.Date(2, 3, 2026)
pytestmark = pytest.mark.filterwarnings("ignore:Left out of", "ignore:.* read month first")


def account_of(*rows, spots=None, **arguments):
    """Each row is an underlying, a kind, a strike, days, units and a mark."""
    text = "ticker,kind,strike,days,quantity,mark\n" + "\n".join(
        ",".join(map(str, x)) for x in rows
    )
    return jd.read_account(
        io.StringIO(text), date="2026-03-02", spots=spots, multiplier=1, **arguments
    )


@pytest.fixture(scope="module")
def sample():
    return jd.read_account(FOLDER / "schwab.csv", spots={"QRS": 63.1})


@pytest.fixture(scope="module")
def history():
    moves = 0.02 * np.random.default_rng(0).standard_t(4, (201, 3))
    dates = pd.bdate_range(end="2026-03-02", periods=201)
    return pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates, list(EXPECTED["spots"]))


def quantlib(kind, strike, days, spot, vol, rate, dividend=0.0, cash=None):
    """An American. With a `Curve` or `cash` dividends it takes finite differences."""
    ql.Settings.instance().evaluationDate = TODAY
    year = ql.Actual365Fixed()

    def curve(given):
        if not isinstance(given, jd.Curve):
            return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(given), year))
        dates = [TODAY + round(365 * float(t)) for t in (0, *given.times)]
        discounts = [1.0, *np.exp(-given.times * given.rates)]
        return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, year))

    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, year))
    quote = ql.QuoteHandle(ql.SimpleQuote(float(spot)))
    process = ql.BlackScholesMertonProcess(quote, curve(dividend), curve(rate), vols)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days)))
    if cash or isinstance(rate, jd.Curve) or dividend < 0:
        paid = ql.DividendVector([TODAY + x for x in cash or {}], list((cash or {}).values()))
        escrowed = ql.FdBlackScholesVanillaEngine.Escrowed
        engine = ql.FdBlackScholesVanillaEngine(
            process, paid, 1500, 600, 0, ql.FdmSchemeDesc.Douglas(), False, -1.0, escrowed
        )
    else:
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    option.setPricingEngine(engine)
    return option.NPV()


@pytest.mark.parametrize("one", EXPECTED["files"], ids=lambda one: one["file"])
def test_each_sample_has_quantlibs_risk(one):
    account = jd.read_account(FOLDER / one["file"], **one["arguments"])
    risk = jd.account_risk(account, EXPECTED["rate"], **GRID)
    for name, figures in EXPECTED["risk"].items():
        for field, wanted in figures.items():
            close(getattr(risk.underlyings[name], field), wanted, 0, 2e-4)
    future = one["right"].get("future_units", 0) * 6050.25 * np.array(GRID["spot_shocks"])
    grid = sum(np.array(x["grid"]) for x in EXPECTED["risk"].values()) + future[:, None]
    close(risk.total.grid, grid, 0.02)
    close(risk.total.value, 218423, 1e-9)


def test_random_americans_have_quantlibs_volatilities_greeks_and_profits():
    rng, rate, count = np.random.default_rng(3), 0.05, 40
    days, vols = rng.integers(10, 900, count), np.exp(rng.uniform(np.log(0.08), np.log(1.5), count))
    strikes = (100 * np.exp(rng.uniform(-1, 0.7, count) * vols * np.sqrt(days / 365))).round(2)
    kinds, yields = rng.choice(["call", "put"], count), rng.choice([0, 0.02, 0.05, 0.09], count)
    names = [f"U{chr(65 + n // 26)}{chr(65 + n % 26)}" for n in range(count)]

    def value(n, spot=100.0, vol=0.0, passed=0):
        return quantlib(
            kinds[n], strikes[n], days[n] - passed, spot, vols[n] + vol, rate, yields[n]
        )

    sign = np.where(kinds == "call", 1, -1)
    held = [n for n in range(count) if value(n) > sign[n] * (100 - strikes[n]) + 0.02]
    rows = [(names[n], kinds[n], strikes[n], days[n], 1, value(n)) for n in held]
    account = account_of(*rows, spots={names[n]: 100 for n in held})
    payouts = {names[n]: yields[n] for n in held}
    risk = jd.account_risk(account, rate, dividends=payouts, horizon=7 / 365, **GRID)
    assert len(held) > 30
    close(risk.positions["vol"], vols[held], 2e-6)
    for n in held:
        found = risk.underlyings[names[n]]
        close(found.delta, (value(n, 100.05) - value(n, 99.95)) / 0.1, 3e-5)
        close(found.gamma, (value(n, 100.05) - 2 * value(n) + value(n, 99.95)) / 0.05**2, 0, 2e-3)
        close(found.vega, (value(n, vol=1e-4) - value(n, vol=-1e-4)) / 2e-4, 0, 5e-4)
        close(found.theta, (value(n, passed=1) - value(n, passed=-1)) * 365 / 2, 1e-3, 2e-3)
        later = [
            [value(n, 100 * (1 + move), shock, 7) for shock in GRID["vol_shocks"]]
            for move in GRID["spot_shocks"]
        ]
        close(found.grid, np.array(later) - value(n), 1e-4)


@pytest.mark.parametrize("rate", [0.0, -0.01, jd.Curve([0.25, 1.0], [0.02, 0.05])])
def test_europeans_follow_blacks_formula(rate):
    def black(spot, vol, start=0.0):
        market = jd.Market(1, rate)
        discount, left = float(market.discount(1.0) / market.discount(start)), 1 - start
        forward, deviation = spot * np.exp(-0.02 * left) / discount, vol * np.sqrt(left)
        d = np.log(forward / 6100) / deviation + deviation / 2
        return discount * (6100 * norm.cdf(deviation - d) - forward * norm.cdf(-d))

    account = account_of(("SPX", "put", 6100, 365, 1, black(6000, 0.2)), spots={"SPX": 6000})
    risk = jd.account_risk(account, rate, dividends={"SPX": 0.02}, horizon=0.5, **GRID)
    spots, vols = 6000 * (1 + np.c_[GRID["spot_shocks"]]), 0.2 + np.array(GRID["vol_shocks"])
    close(risk.total.grid, black(spots, vols, 0.5) - black(6000, 0.2), 1e-5)
    close(risk.total.theta, (black(6000, 0.2, 1e-7) - black(6000, 0.2)) / 1e-7, 0, 1e-4)


def test_an_american_under_a_curve_is_near_its_exact_profit():
    curve = jd.Curve([73 / 365, 2.0], [0.03, 0.045])
    mark = quantlib("put", 105, 365, 100, 0.25, curve)
    account = account_of(("XY", "put", 105, 365, 1, mark), spots={"XY": 100})
    risk = jd.account_risk(account, curve, spot_shocks=[-0.1, 0.1], vol_shocks=[0])
    exact = [[quantlib("put", 105, 365, spot, 0.25, curve) - mark] for spot in (90, 110)]
    close(risk.total.grid, exact, 0, 0.02)
    assert "zero rate to its expiry" in risk.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rate", "paid"),
    [("call", 0.04, {"cash": {73: 3.0}}), ("put", -0.01, {"dividend": -0.04})],
    ids=["cash dividends", "two boundaries"],
)
def test_harder_markets_take_the_general_engine(kind, rate, paid):
    def value(spot=100, vol=0.25):
        return quantlib(kind, 100, 146, spot, vol, rate, **paid)

    account = account_of(("XY", kind, 100, 146, 1, value()), spots={"XY": 100})
    payout = jd.Dividends([0.2], [3.0]) if "cash" in paid else paid["dividend"]
    risk = jd.account_risk(
        account, rate, dividends={"XY": payout}, spot_shocks=[0.1], vol_shocks=[0.05]
    )
    close(risk.positions["vol"], 0.25, 2e-4)
    close(risk.total.grid, value(110, 0.3) - value(), 5e-3)
    close(risk.underlyings["XY"].delta, (value(101) - value(99)) / 2, 2e-3)


@pytest.mark.parametrize(
    ("row", "delta"),
    [
        (("put", 130, 100, 29.5), -1),
        (("put", 130, 100, 30), -1),
        (("call", 70, 100, 29), 1),
        (("call", 150, 100, 0), 0),
        (("call", 90, 100, 120), 1),
    ],
)
def test_a_mark_with_no_volatility_is_named_and_keeps_its_delta(row, delta):
    account = account_of(("XY", *row[:3], -200, row[3]), spots={"XY": 100})
    with pytest.warns(UserWarning, match=r"No volatility gives the mark of XY .* \(line 2"):
        risk = jd.account_risk(account, 0.04, spot_shocks=[-0.05, 0, 0.05], vol_shocks=[-0.05, 0])
    found = risk.underlyings["XY"]
    close([found.value, found.delta, found.gamma], [-200 * row[3], -200 * delta, 0], 0.02)
    close(found.grid, -200 * delta * np.c_[[-5, 0, 5]].repeat(2, 1), 1e-6)
    assert "No volatility" in risk.notes[0] and np.isnan(risk.positions["vol"][0])


def test_a_shock_past_zero_volatility_is_named():
    account = account_of(("XY", "call", 100, 365, 1, 1.2), spots={"XY": 100})
    with pytest.warns(UserWarning, match=r"shock of -0\.05 is more than the volatility of XY"):
        close(jd.account_risk(account, 0, spot_shocks=0, vol_shocks=-0.05).total.grid, -1.2, 0.03)


def test_over_a_horizon_shares_earn_dividends_and_options_expire():
    account = account_of(("XY", "stock", "", "", 10, 100), ("XY", "put", 100, 30, 10, 3))
    risk = jd.account_risk(
        account, 0.04, dividends={"XY": 0.02}, horizon=0.5, spot_shocks=[-0.1, 0.1], vol_shocks=[0]
    )
    close(risk.total.grid, np.array([[-30], [70]]) + 1000 * np.expm1(0.01), 1e-6)


@pytest.mark.parametrize("style", ["european", pytest.param("american", marks=pytest.mark.slow)])
def test_with_a_model_options_move_under_it_from_their_marks(style):
    account = jd.read_account(FOLDER / "schwab.csv", spots={"QRS": 63.1}, exercise=style)
    shocks = {"spot_shocks": [-0.1, 0, 0.1], "vol_shocks": [0, 0.05]}
    plain = jd.account_risk(account, 0.04, **shocks)
    risk = jd.account_risk(account, 0.04, models={"XY": MERTON}, **shocks)
    found, book, market = risk.underlyings["XY"], account.books["XY"], jd.Market(41.25, 0.04)
    today, markets = jd.price(MERTON, book, market), market.replace(spot=[37.125, 41.25, 45.375])
    for column, model in enumerate([MERTON, jd.shock_vol(MERTON, 0.05, market, 46 / 365)]):
        close(found.grid[:, column], jd.scenarios(model, book, markets) - today, 0.2)
    down, up = (jd.price(MERTON, book, market.replace(spot=x)) for x in (41.2, 41.3))
    close([found.value, found.delta], [-22252, (up - down) / 0.1], 0.2)
    assert found.grid[1, 0] == 0 and abs(found.gamma - plain.underlyings["XY"].gamma) > 10
    close(risk.underlyings["XYZ"].grid, plain.underlyings["XYZ"].grid, 1e-9)


@pytest.mark.exhaustive
def test_a_flat_local_volatility_moves_an_account_as_black_and_scholes_do():
    flat, shocks = jd.BlackScholes(0.3), {"spot_shocks": [-0.1, 0.1], "vol_shocks": [0, 0.05]}
    account = account_of(("XY", "put", 105, 73, 1, 7), spots={"XY": 100})
    found, exact = (
        jd.account_risk(account, 0.04, models={"XY": model}, horizon=0.02, **shocks).total
        for model in (jd.LocalVol(flat, jd.Market(100, 0.04)), flat)
    )
    for name in ("grid", "theta", "vega"):
        close(getattr(found, name), getattr(exact, name), 2e-3, 2e-3)


@pytest.mark.slow
def test_a_model_that_prices_no_americans_gives_their_volatilities():
    model = TYPICAL["SVSJ"]
    account = account_of(("XY", "put", 105, 73, 1, 7), spots={"XY": 100})
    risk = jd.account_risk(account, 0.04, models={"XY": model}, spot_shocks=[-0.04], vol_shocks=[0])

    def american(spot):
        option, market = jd.European(105, 0.2, "put"), jd.Market(spot, 0.04)
        wanted = jd.price(model, option, market)
        vol = brentq(lambda x: jd.price(jd.BlackScholes(x), option, market) - wanted, 0.02, 2)
        return quantlib("put", 105, 73, spot, vol, 0.04)

    close(risk.total.grid, american(96) - american(100), 1e-4)
    close(risk.underlyings["XY"].delta, (american(100.1) - american(99.9)) / 0.2, 1e-3)
    assert "It prices no Americans" in risk.notes[0]


@pytest.mark.parametrize("kind", ["own", "Merton", pytest.param("surface", marks=pytest.mark.slow)])
def test_greeks_are_the_slopes_of_the_profits(kind):
    """The profits come from values alone. The curve rolls, and the surface ages."""
    surface = jd.load_fit(ROOT / "tests/data/fit_piecewise_jumps.json").model
    models = {"own": None, "Merton": {"XY": MERTON}, "surface": {"XY": surface}}[kind]
    rows = ("XY", "put", 105, 73, 2, 7), ("XY", "call", 95, 200, -3, 10.5)
    style = "european" if kind == "Merton" else "american"
    account = account_of(*rows, spots={"XY": 100}, exercise=style)
    rate = 0.04 if kind == "Merton" else jd.Curve([0.1, 0.4], [0.02, 0.05])
    terms = {"models": models, "dividends": {"XY": 0.03}}
    terms |= {"spot_shocks": [-1e-3, 0, 1e-3], "vol_shocks": [-1e-4, 0, 1e-4]}
    found, later = (
        jd.account_risk(account, rate, **terms, horizon=x).underlyings["XY"] for x in (0, 1e-5)
    )
    (down, _, up), (lower, _, higher) = found.grid[:, 1], found.grid[1]
    close([found.delta, found.gamma], [(up - down) / 0.2, (up + down) / 0.01], 1e-5, 1e-3)
    close([found.vega, found.theta], [(higher - lower) / 2e-4, later.grid[1, 1] / 1e-5], 0, 1e-3)


def test_the_tail_is_that_of_each_days_revaluation(sample, history):
    risk = jd.account_risk(sample, 0.04, history=history, level=0.98)
    tail, returns = risk.tail, history.pct_change().dropna()

    def profit(day, name):
        moved, total = sample.spots[name] * (1 + returns.loc[day, name]), 0.0
        for one in risk.positions[risk.positions["underlying"] == name].itertuples():
            terms = one.kind, one.strike, np.round(365 * one.maturity)
            value = moved if one.kind == "share" else quantlib(*terms, moved, one.vol, 0.04)
            total += one.units * (value - one.mark)
        return total

    profits = pd.DataFrame(
        {x: [profit(day, x) for day in returns.index] for x in returns}, returns.index
    )
    ordered = profits.sum(axis=1).sort_values()
    close(tail.pnl, profits.sum(axis=1), 0.01)
    close(
        [tail.value_at_risk, tail.expected_shortfall], [-ordered.iloc[4], -ordered[:4].mean()], 0.01
    )
    close(list(tail.shares.values()), -profits.loc[ordered.index[:4]].mean(), 0.01)
    worst = risk.worst_days(30)
    assert worst.index.tolist() == ordered.index[:30].tolist()
    assert worst["underlying"].tolist() == profits.loc[worst.index].idxmin(axis=1).tolist()


@pytest.mark.filterwarnings("ignore:.*too few for a tail", "ignore:.*looks like a split")
def test_histories_are_joined_on_their_dates_before_returns_are_taken():
    account = account_of(("XY", "stock", "", "", 1, 100), ("QRS", "stock", "", "", -1, 100))
    days = pd.bdate_range("2026-01-05", periods=4)
    closes = days.drop(days[1]).tz_localize("America/New_York") + dt.timedelta(hours=16)
    given = {"XY": pd.Series([10, 50, 11, 22], days)[::-1], "QRS": pd.Series([10, 10, 15], closes)}
    risk = jd.account_risk(account, 0.04, history=given)
    close(risk.tail.pnl, [10, 50], 1e-12)
    assert risk.tail.dates.tolist() == days[2:].tolist() and "share 3 of their 4" in risk.notes[0]
    close(jd.account_risk(account, 0.04, history=given, horizon=2 / 252).tail.pnl, [70], 1e-12)


def test_every_figure_is_differentiable_in_the_quantities(sample, history):
    def figures(risk):
        xy, tail = risk.underlyings["XY"], risk.tail
        losses = tail.value_at_risk, tail.expected_shortfall, tail.shares["XY"]
        return xy.delta, xy.cash_gamma, risk.total.value, risk.total.grid[0, 0], *losses

    def of_units(units):
        return figures(jd.account_risk(sample, 0.04, history=history).with_units(units))

    units = sample.positions["units"].to_numpy()
    slopes = jax.jit(jax.jacrev(of_units))(units)
    for n in range(len(units)):
        changed = sample.positions.assign(units=units + 0.01 * (np.arange(len(units)) == n))
        more = jd.account_risk(
            dataclasses.replace(sample, positions=changed), 0.04, history=history
        )
        close(np.array(slopes)[:, n], np.subtract(figures(more), of_units(units)) / 0.01, 1e-6)


def test_another_account_compiles_nothing(sample, history, compilations):
    jd.account_risk(sample, 0.04)
    compilations.clear()
    rows = [("XY", "put", 90 + n / 10, 30 + n, 1, 6) for n in range(150)]
    risk = jd.account_risk(account_of(*rows, spots={"XY": 100}), 0.03, history=history, **GRID)
    assert float(risk.tail.expected_shortfall) > 0 and len(risk.worst_days()) == 10
    assert not compilations


def test_an_account_of_cash_alone_has_no_risk():
    risk = jd.account_risk(jd.read_account(io.StringIO("symbol,quantity,value\nCash,,50")), 0.04)
    assert (risk.underlyings, risk.total.value, risk.account.cash) == ({}, 0, 50)
    assert risk.total.grid.shape == (9, 7) and not risk.total.grid.any() and risk.positions.empty


def test_bad_input_names_its_cause(sample, history):
    faults = {
        "no price history for XY, QRS": {"history": {"XYZ": history["XYZ"]}},
        "share 1 dates": {"history": history[:1]},
        "history of XY has -1 on 2025": {"history": history.assign(XY=-1.0)},
        "must be a Series with dates": {"history": history.reset_index(drop=True)},
        "models names XZ, but": {"models": {"XZ": MERTON}},
        "must be a model or a fit": {"models": {"XY": jd.Merton}},
        "dividends must be a mapping": {"dividends": 0.02},
        "Shocks are decimals": {"spot_shocks": [-10, 10]},
        "at least one number": {"vol_shocks": []},
        "level = 99": {"level": 99},
        "horizon": {"horizon": -1},
    }
    for message, arguments in faults.items():
        with pytest.raises((ValueError, TypeError), match=message):
            jd.account_risk(sample, 0.04, **arguments)
    with pytest.raises(ValueError, match="rate = nan"):
        jd.account_risk(sample, np.nan)
    with pytest.raises(TypeError, match="with_units"):
        jax.grad(lambda rate: jd.account_risk(sample, rate).total.value)(0.04)
    with pytest.raises(ValueError, match="7 positions"):
        jd.account_risk(sample, 0.04).with_units([1, 2])
    with warnings.catch_warnings(action="error"):
        account = jd.read_account(FOLDER / "schwab.csv")
    with pytest.raises(ValueError, match=r"no price for QRS\. Pass spots=\{'QRS'"):
        jd.account_risk(account, 0.04)
