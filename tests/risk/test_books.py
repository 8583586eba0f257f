"""Books, horizons, tail measures and their causes."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import HESTON, KOU, MARKET, STRIKES, TYPICAL, close, families, slope

slow = pytest.mark.slow
BS = jd.BlackScholes(0.25)
CURVE = jd.Curve([0.05, 0.5, 1.0], [0.08, 0.04, 0.05])
SPOTS = np.linspace(85, 115, 40)
VANILLAS = [
    (jd.European(95, 0.5, "put"), -3),
    (jd.Digital(100, 0.3), 10),
    (jd.European([100, 110], 1.0), [2, -1]),
    (jd.Underlying(), 0.5),
    (jd.European(100, 0.05), 4),
]
MIXED = [
    *VANILLAS,
    (jd.American(105, 0.6, "put"), 2),
    (jd.Barrier(100, 88, 0.7, knock="down-and-out"), -1),
    (jd.American(90, 0.4, "put"), 1),
]


@pytest.mark.parametrize(
    "positions",
    [VANILLAS, pytest.param(MIXED, marks=pytest.mark.exhaustive)],
    ids=["vanillas", "mixed"],
)
def test_a_book_is_the_sum_of_its_parts(positions):
    book = jd.Book(positions)
    parts = [
        np.sum(np.asarray(held) * jd.price(BS, contract, MARKET)) for contract, held in positions
    ]
    close(jd.price(BS, book, MARKET, by_position=True), parts, 1e-5)
    close(jd.price(BS, book, MARKET), sum(parts), 1e-5)
    assert jd.evaluate(BS, book, MARKET).ok and len(list(book)) == len(book) == len(positions)

    found = jd.greeks(BS, book, MARKET)
    at_spot = lambda h: jd.price(BS, book, MARKET.replace(spot=100 + h))  # noqa: E731
    close(found.delta, slope(at_spot, 0.02), 1e-5)
    close(found.gamma, (at_spot(0.02) + at_spot(-0.02) - 2 * at_spot(0)) / 4e-4, 1e-4)
    close(
        found.model.sigma,
        slope(lambda h: jd.price(BS.replace(sigma=0.25 + h), book, MARKET), 1e-3),
        1e-3,
    )

    # After 0.1 years the shortest has expired, and the share has earned its yield.
    aged = jd.scenarios(BS, book, MARKET.replace(spot=SPOTS), horizon=0.1)
    for n in (0, 17, 39):
        expected = 0.5 * SPOTS[n] * np.expm1(0.01 * 0.1)
        for contract, held in positions:
            later = contract.replace(maturity=max(contract.maturity - 0.1, 0))
            expected += np.sum(
                np.asarray(held) * jd.price(BS, later, MARKET.replace(spot=SPOTS[n]))
            )
        close(aged[n], expected, 1e-5)


def test_curves_roll_and_dividends_are_paid():
    cash = jd.Dividends([0.04, 0.4], [1.0, 2.0])
    today = jd.Market(100, CURVE, 0.0, cash)
    book = jd.Book(
        [(jd.European(100, 3.0), 1), (jd.European(100, 3.0, "put"), -1), (jd.Underlying(), 1)]
    )
    found = jd.scenarios(BS, book, today.replace(spot=[90, 100]), horizon=0.1, by_position=True)
    forward_discount = lambda time: today.discount(time) / today.discount(0.1)  # noqa: E731
    close(
        found[:, 0] + found[:, 1],
        np.array([90, 100]) - 2 * forward_discount(0.4) - 100 * forward_discount(3.0),
        1e-7,
    )
    close(found[:, 2], [91, 101], 1e-12)


@slow
def test_fixings_inside_the_horizon_are_at_the_scenarios_spot():
    markets = MARKET.replace(spot=[90, 110])
    aged = jd.scenarios(KOU, jd.Asian(100, 1.0, 4, past=[97]), markets, horizon=0.6)
    for spot, value in zip(markets.spot, aged, strict=True):
        left = jd.Asian(100, 0.4, [0.15, 0.4], past=[97, spot, spot])
        close(value, jd.price(KOU, left, MARKET.replace(spot=spot)), 1e-5)
    started = jd.scenarios(KOU, jd.ForwardStart(1.0, 0.2, 1.0), markets, horizon=0.6)
    close(started, jd.price(KOU, jd.European(markets.spot, 0.4), markets), 1e-7)


@slow
def test_americans_under_many_spots_share_their_grids():
    puts = jd.American(np.tile(STRIKES[1:6], 4), np.repeat([0.2, 0.5], 10), "put")
    found = jd.scenarios(KOU, puts, MARKET.replace(spot=SPOTS))
    for n in (3, 30):
        close(found[n], jd.price(KOU, puts, MARKET.replace(spot=SPOTS[n])), 1e-3)


def test_an_empty_book_is_worth_nothing():
    empty = jd.Book([])
    assert jd.price(BS, empty, MARKET) == jd.greeks(BS, empty, MARKET).model.sigma == 0
    assert jd.scenarios(BS, empty, MARKET.replace(spot=[90, 110])).tolist() == [0, 0]


def test_tail_measures_and_their_shares():
    pnl = np.random.default_rng(0).normal(size=(333, 4))
    losses = np.sort(-pnl.sum(1))
    assert jd.value_at_risk(pnl.sum(1), 0.95) == np.quantile(losses, 0.95, method="inverted_cdf")
    shortfall = (losses[-16:].sum() + 0.65 * losses[-17]) / 16.65
    close(jd.expected_shortfall(pnl.sum(1), 0.95), shortfall, 1e-12)
    shares = jd.shortfall_shares(pnl, 0.95)
    close(shares.sum(), shortfall, 1e-12)
    close(
        shares,
        [
            slope(lambda h, x=x: jd.expected_shortfall(pnl.sum(1) + h * x, 0.95), 1e-6)
            for x in pnl.T
        ],
        1e-7,
    )
    with pytest.raises(ValueError, match="NaN in 1 scenarios"):
        jd.value_at_risk([1.0, np.nan])


@slow
def test_shortfall_is_differentiable_through_a_book():
    def shortfall(size):
        book = jd.Book([*VANILLAS, (jd.European(90, 0.4, "put"), size)])
        values = jd.scenarios(BS, book, MARKET.replace(spot=SPOTS), horizon=0.02)
        return jd.expected_shortfall(values - jd.price(BS, book, MARKET), 0.9)

    close(jax.jit(jax.grad(shortfall))(1.0), slope(lambda h: shortfall(1 + h), 1e-3), 1e-6)


def test_small_moves_leave_little_unexplained():
    book, spots = jd.Book(VANILLAS[:3]), np.array([99.5, 100.5])
    shocked = jd.shock_vol(BS, [0.002, -0.001], MARKET, 0.5)
    pnl = jd.scenarios(shocked, book, MARKET.replace(spot=spots), horizon=0.002) - jd.price(
        BS, book, MARKET
    )
    found = jd.explain(pnl, BS, book, MARKET, spot=spots, shocked=shocked, horizon=0.002)
    close(sum(found), pnl, 1e-12)
    assert abs(found.rest).max() < 0.003 < min(abs(part).min() for part in found[:4])


@families(
    ["Kou", "NIG", "Heston", "HestonKou", "TimeChangedNIG", "GeneralizedHyperbolic"], quick=["Kou"]
)
def test_a_volatility_shock_is_in_points_at_the_money(family):
    option = jd.European(MARKET.forward(0.5), 0.5)
    vol = lambda model: jd.implied_vol(jd.price(model, option, MARKET), option, MARKET)  # noqa: E731
    close(vol(jd.shock_vol(TYPICAL[family], -0.07, MARKET, 0.5)), vol(TYPICAL[family]) - 0.07, 1e-7)


@slow
def test_risk_in_quotes_is_that_of_a_refit():
    quotes, book = (
        jd.example_quotes(),
        jd.Book([(jd.European(30, 0.3, "put"), -100), (jd.Digital(40, 0.4), 50)]),
    )
    fit = jd.calibrate(HESTON, quotes)

    def refitted(n, bump):
        moved = quotes.replace(
            implied_vol=quotes.implied_vol + bump * (np.arange(len(quotes)) == n)
        )
        return jd.price(jd.calibrate(fit.model, moved).model, book, quotes.market)

    risk = jd.quote_risk(fit, book, quotes)
    for n in (2, 20, 40):
        close(risk[n], (refitted(n, 1e-3) - refitted(n, -1e-3)) / 2e-3, 0.02, 2e-3)


def test_a_level_that_rounds_up_in_floats_keeps_its_rank():
    pnl = -np.arange(1.0, 101)
    assert [jd.value_at_risk(pnl, n / 100) for n in (7, 14, 28, 55, 56)] == [7, 14, 28, 55, 56]
    assert jd.value_at_risk(pnl, 0.5501) == 56


def test_explain_refuses_a_negative_horizon():
    with pytest.raises(ValueError, match="horizon must be at least 0"):
        jd.explain([0.0], BS, jd.Book([]), MARKET, horizon=-0.1)


@slow
@pytest.mark.parametrize(
    ("model", "market"),
    [
        (jd.BlackScholes(0.2), jd.Market(100, jd.Curve([0.25, 1, 2], [0.01, 0.04, 0.06]))),
        (jd.PiecewiseHeston(0.04, [2, 2], [0.02, 0.09], [0.5, 0.5], [-0.7, -0.7], [0.5]), MARKET),
    ],
    ids=["curve", "pieces"],
)
def test_explains_theta_is_that_of_a_horizon(model, market):
    book, horizon = jd.Book([(jd.European(100, 1.5), 1), (jd.Underlying(), -0.5)]), 1e-3
    later = jd.scenarios(model, book, market.replace(spot=[100]), horizon=horizon)
    pnl = later - jd.price(model, book, market)
    found = jd.explain(pnl, model, book, market, horizon=horizon)
    close(found.theta, pnl, rtol=2e-3)
    if model.is_brownian:
        close(found.theta / horizon, -3.48, 5e-3)
        close(jd.greeks(model, book, market).theta, -7.23, 5e-3)


def test_no_scenarios_by_position():
    found = jd.scenarios(BS, jd.Book(VANILLAS), MARKET.replace(spot=[]), by_position=True)
    assert found.shape == (0, len(VANILLAS))


@slow
def test_times_may_vary_by_scenario_over_a_horizon():
    times, rates = np.array([[0.05, 0.4], [0.2, 0.6]]), np.array([0.02, 0.05])
    book = jd.Book(
        [(jd.European(100, 1.0), 1), (jd.European(100, 1.0, "put"), -1), (jd.Underlying(), 1)]
    )
    markets = jd.Market(100, jd.Curve(times, rates), 0.0, jd.Dividends(times, [1.0, 2.0]))
    for own, found in zip(times, jd.scenarios(BS, book, markets, horizon=0.1), strict=True):
        discount = jd.Market(100, jd.Curve(own, rates)).discount
        owed = (own > 0.1) * discount(own) @ np.array([1, 2]) + 100 * discount(1.0)
        close(found, 200 + (own[0] < 0.1) - owed / discount(0.1), 1e-7)
