"""Vega, vanna, volga and charm, and the shock that defines them."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, TYPICAL, close, families, slope

BS = jd.BlackScholes(0.25)
CASH = jd.Market(100, jd.Curve([0.5, 1], [0.02, 0.05]), 0.01, jd.Dividends([0.2, 0.6], [1.0, 2.0]))


def more(greeks):
    return np.array([greeks.vega, greeks.vanna, greeks.volga, greeks.charm])


def textbook(strike, maturity, kind):
    """As in Haug (2007), with a rate of 0.03 and a yield of 0.01."""
    total = 0.25 * maturity**0.5
    d1 = (np.log(100 / strike) + 0.02 * maturity) / total + total / 2
    d2, carry = d1 - total, np.exp(-0.01 * maturity)
    vega = 100 * carry * norm.pdf(d1) * maturity**0.5
    charm = carry * (
        0.01 * kind * norm.cdf(kind * d1) - norm.pdf(d1) * (0.02 / total - d2 / (2 * maturity))
    )
    return np.array([vega, -carry * norm.pdf(d1) * d2 / 0.25, vega * d1 * d2 / 0.25, charm])


@pytest.mark.parametrize("kind", [1, -1])
def test_they_are_black_and_scholes(kind):
    maturity = np.array([[0.02], [0.75], [5.0]])
    found = jd.greeks(BS, jd.European(STRIKES, maturity, kind), MARKET, extended=True)
    close(more(found), textbook(STRIKES, maturity, kind), 1e-8)
    assert jd.greeks(BS, CALLS, MARKET).vega is None


@pytest.mark.slow
def test_they_are_the_same_under_jit():
    traced = jax.jit(lambda model: jd.greeks(model, CALLS, MARKET, extended=True))(BS)
    close(more(traced), textbook(STRIKES, 0.75, 1), 1e-8)


@pytest.mark.slow
def test_an_american_that_is_never_exercised_has_the_europeans():
    market = jd.Market(100, 0.03)
    american, european = (
        more(jd.greeks(BS, option(STRIKES, 0.75), market, extended=True))
        for option in (jd.American, jd.European)
    )
    close(american, european, 1e-5)


def by_differences(model, option, market, step=4e-3):
    def price(vol=0.0, spot=0.0, years=0.0):
        shocked = jd.shock_vol(model, vol, market, 0.75) if vol else model
        moved = market.aged(years).replace(spot=100 + spot)
        return np.asarray(jd.price(shocked, option.aged(years), moved))

    def delta(**shifts):
        return slope(lambda h: price(spot=h, **shifts), 0.1)

    weights = {-2: -1, -1: 16, 0: -30, 1: 16, 2: -1}
    return np.array(
        [
            slope(price, step),
            slope(lambda h: delta(vol=h), step),
            sum(w * price(n * step) for n, w in weights.items()) / (12 * step**2),
            slope(lambda h: delta(years=h), 1e-3),
        ]
    )


@families(
    ["Kou", "Heston", "VarianceGamma", "Bates", "TimeChangedNIG"],
    ["Kou"],
)
def test_they_match_differences(family):
    found = more(jd.greeks(TYPICAL[family], CALLS, CASH, extended=True))
    close(
        found, by_differences(TYPICAL[family], CALLS, CASH), np.array([[1e-3, 1e-4, 0.05, 1e-5]]).T
    )


def test_first_greeks_match_differences_with_a_curve_and_cash():
    found = jd.greeks(KOU, CALLS, CASH)
    later = lambda h: jd.price(KOU, CALLS.aged(h), CASH.aged(h))  # noqa: E731
    close(found.theta, slope(later, 1e-3), 1e-7)
    close(found.rho, slope(lambda h: jd.price(KOU, CALLS, CASH.shifted(h)), 1e-3), 1e-7)
    close(
        found.delta, slope(lambda h: jd.price(KOU, CALLS, CASH.replace(spot=100 + h)), 0.05), 1e-7
    )


def test_books_expired_options_and_empty_input():
    book = jd.Book([(CALLS, 2.0), (jd.Underlying(), 5), (jd.European(90, 0.0), 1)])
    found = more(jd.greeks(BS, book, MARKET, extended=True, by_position=True))
    close(found[:, 0], 2 * textbook(STRIKES, 0.75, 1).sum(1), 1e-8)
    close(found[:, 1:], [[0, 0], [0, 0], [0, 0], [0, 0.01]], 1e-14)
    assert jd.greeks(BS, jd.European([], 1.0), MARKET, extended=True).volga.shape == (0,)


def test_they_explain_most_of_what_the_first_greeks_leave():
    book, spots, years = (
        jd.Book([(jd.European([90, 115], [0.5, 1.0]), [1, -2])]),
        [99, 101.5],
        0.004,
    )
    shocked = jd.shock_vol(KOU, [0.02, -0.015], MARKET, 0.5)
    later = jd.scenarios(shocked, book, MARKET.replace(spot=spots), horizon=years)
    pnl, moves = (
        later - jd.price(KOU, book, MARKET),
        {"spot": spots, "shocked": shocked, "horizon": years},
    )
    plain, extended = (
        jd.explain(pnl, KOU, book, MARKET, **moves, extended=x) for x in (False, True)
    )
    close(sum(extended), pnl, 1e-12)
    assert (abs(extended.rest) < abs(plain.rest) / 5).all()
    assert (abs(extended.model) < abs(extended.vega) / 100).all()


@pytest.mark.parametrize(
    "model", [BS, pytest.param(HESTON, marks=pytest.mark.slow)], ids=["BS", "Heston"]
)
def test_the_gradient_through_a_shock_is_vega(model):
    def value(change):
        return jd.price(jd.shock_vol(model, change, MARKET, 0.75), CALLS, MARKET).sum()

    price, vega = jax.jit(jax.value_and_grad(value))(0.03)
    shocked = jd.shock_vol(model, 0.03, MARKET, 0.75)
    close(price, jd.price(shocked, CALLS, MARKET).sum(), 1e-6)
    close(vega, slope(lambda h: value(0.03 + h), 2e-3), 1e-3)


def test_a_traced_shock_that_no_factor_gives_is_nan():
    sigma = jax.jit(lambda x: jd.shock_vol(BS, x, MARKET, 0.75).sigma)(np.array([0.05, -0.3]))
    close(sigma[0], 0.3, 1e-8)
    assert np.isnan(sigma[1])
