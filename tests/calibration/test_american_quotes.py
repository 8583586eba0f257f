"""Chains of QuantLib's American prices, on a known smile."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxjd as jd
from jaxjd import cli
from tests.engines.test_exercise import quantlib_american
from tests.support import ROOT, close, market_file


def smile(strike, maturity):
    k = np.log(strike / 100) / maturity**0.5
    return 0.22 - 0.1 * k + 0.15 * k**2


@pytest.fixture(scope="module")
def chain():
    terms = [
        (round(100 * np.exp(z * (days / 365) ** 0.5), 1), days, sign)
        for days in (30, 91, 182, 365, 730)
        for z in np.linspace(-0.35, 0.35, 11)
        for sign in (1, -1)
    ]
    table = pd.DataFrame(terms, columns=["strike", "days", "kind"])
    prices = [
        quantlib_american(k, days, sign, smile(k, days / 365), 0.055, 0.013)
        for k, days, sign in terms
    ]
    return table.assign(price=prices, spot=100.0)


def test_the_volatilities_and_the_rate_come_back(chain):
    quotes = jd.read_quotes(chain, exercise="american")
    close(quotes.implied_vol, smile(quotes.contract.strike, quotes.contract.maturity), 1e-7)
    close(-np.log(quotes.market.discount(2.0)) / 2, 0.055, 1e-6)
    assert len(quotes) == 55


def test_wide_quotes_do_not_identify_the_rate(chain):
    wide = chain.assign(bid=(chain.price - 0.3).clip(0.01), ask=chain.price + 0.3).drop(
        columns="price"
    )
    with pytest.warns(UserWarning, match="do not identify the interest rate.*rate="):
        jd.read_quotes(wide, exercise="american")


def test_an_american_chain_read_as_european_is_warned_of(chain):
    with pytest.warns(UserWarning, match="look American"):
        jd.read_quotes(chain)


def read_back(market):
    """Americans at a volatility of 30%."""
    options = jd.American(np.tile([90.0, 100, 110], 2), 1.0, np.repeat([1, -1], 3))
    prices = jd.price(jd.BlackScholes(0.3), options, market)
    table = pd.DataFrame(
        {"strike": options.strike, "years": 1.0, "kind": options.kind, "price": prices}
    )
    known = {"rate": market.rate, "cash_dividends": market.cash_dividends}
    return jd.read_quotes(table, spot=100, exercise="american", **known)


@pytest.mark.slow
def test_the_volatilities_come_back_under_a_curve():
    close(read_back(jd.Market(100, jd.Curve([0.25, 1.0], [0.02, 0.06]))).implied_vol, 0.3, 1e-5)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_cash_dividends(tmp_path):
    market = jd.Market(100, 0.05, 0.0, jd.Dividends([0.2, 0.7], [1.5, 1.5]))
    quotes = read_back(market)
    close(quotes.implied_vol, 0.3, 1e-5)
    jd.save_fit(tmp_path / "fit.json", jd.calibrate(jd.BlackScholes, quotes), quotes)
    saved = jd.load_fit(tmp_path / "fit.json")
    assert saved.market.cash_dividends == market.cash_dividends and saved.record["format"] == 2
    close(saved.market.forward(1.0), market.forward(1.0), 0.01)


def test_a_fit_of_format_2_opens():
    saved = jd.load_fit(ROOT / "tests" / "data" / "fit_format_2.json")
    assert saved.market.cash_dividends == jd.Dividends([0.05], [0.5])


@pytest.mark.exhaustive
def test_the_commands(capsys):
    greeks = "greeks --contract american --model bs --set sigma=0.2 --spot 100"
    greeks += " --rate 0.05 --strike 100 --maturity 1 --kind put"
    fit = f"calibrate {market_file('cboe_spy_2025-09-25_quotedata.csv')} --american --rate 0.04"
    for line, key, expected, tolerance in (
        (greeks, "price", 6.0904, 1e-4),
        (fit, "rmse", 0.0, 0.02),
    ):
        with pytest.raises(SystemExit, match="0"):
            cli.main([*line.split(), "--json"])
        close(json.loads(capsys.readouterr().out)[key], expected, tolerance)
