"""Chains of VIX options, and tables by tenor and delta."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxjd as jd
from tests.calibration.test_any_contract import black
from tests.support import close, market_file, rows

FX = {"spot": 1.25, "rate": 0.03, "dividend": 0.05, "delta": "spot"}
CLEAN = "Tenor,ATM,25D Call,25D Put\n1M,10,9.9,10.7\n1Y,11,10.5,12"


def read(text, **options):
    return jd.read_quotes(io.StringIO(text) if isinstance(text, str) else text, **options)


def listed(quotes):
    table = np.array([quotes.contract.maturity, quotes.contract.strike, quotes.implied_vol])
    return table[:, np.lexsort(table[1::-1])]


def test_strikes_match_quantlibs_calculator():
    for row in rows("deltas"):
        labels = [
            "ATM",
            *(f"{d}D {kind}" for d, kind in itertools.product((10, 25), ("Call", "Put"))),
        ]
        text = f"years,{','.join(labels)}\n{row['maturity']},{','.join(f'{100 * x}%' for x in row['vols'])}"
        quotes = read(text, **row["arguments"])
        close(quotes.contract.strike, row["strikes"], rtol=1e-8)
        close(quotes.implied_vol, row["vols"], 1e-12)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Tenor,25DP,ATM,25DC\n1M,0.107,0.1,0.099\n12M,0.12,0.11,0.105", {}),
        ("Expiry;ATM (%);C25 (%);P25 (%)\n1M;10;9,9;10,7\n1Y;11;10,5;12", {}),
        (",1M,1Y\n25 delta put,10.7%,12%\nATM,10%,11%\n25 delta call,9.9%,10.5%", {}),
        (
            "Tenor,Delta,Vol\n1M,ATM,10\n1M,25C,9.9\n1M,25P,10.7\n1Y,25P,12\n1Y,ATM,11\n1Y,25C,10.5",
            {},
        ),
        ("Tenor/Delta,-0.25,ATM,0.25\n1M,10.7,10,9.9\n1Y,12,11,10.5", {}),
        (
            "EURUSD\nTenor,ATM,RR25,BF25\n1M,10,-0.8,0.3\n1Y,11,-1.5,0.25\nSource: a broker",
            {"butterfly": "smile"},
        ),
        (
            "Tenor,ATM,25Δ Risk Reversal,25Δ Fly\n1M,10,-0.8,0.3\n1Y,11,-1.5,0.25",
            {"butterfly": "smile"},
        ),
        (
            "Tenor,ATM,25D Call,25D Put,Foreign rate\n1M,10,9.9,10.7,5%\n1Y,11,10.5,12,5%",
            {"dividend": None},
        ),
        ("25D Put,25D Call,ATM,Tenor\n%,%,%,-\n10.7,9.9,10,1M\n12,10.5,11,1Y", {}),
        (",,Date,Tenor,ATM,25C,25P\n,,2026-03-12,1M,10,9.9,10.7\n,,2026-03-12,1Y,11,10.5,12", {}),
        (pd.read_csv(io.StringIO(CLEAN), index_col=0), {}),
    ],
)
def test_other_layouts_read_the_same(text, options):
    close(listed(read(text, **FX | options)), listed(read(CLEAN, **FX)), 1e-12)


@pytest.mark.parametrize(
    ("text", "spreads"),
    [
        (",ATM,,25D Call,\n,Bid,Ask,Bid,Ask\n1M,9.9,10.1,9.7,10.1", [0.2, 0.4]),
        ("Tenor,ATM Mid,ATM Spread,25C Mid,25C Spread\n1M,10,0.2,9.9,0.4", [0.2, 0.4]),
        ("Tenor,Delta,Bid,Ask\n1M,ATM,9.9,10.1\n1M,25C,9.7,10.1", [0.2, 0.4]),
        (
            "Tenor,ATM bid,ATM ask,25RR bid,25RR ask,25BF bid,25BF ask\n1M,9.9,10.1,-0.9,-0.7,0.25,0.35",
            [0.2, 0.4, 0.4],
        ),
    ],
)
def test_spreads_become_bids_and_asks(text, spreads):
    quotes = read(text, **FX, butterfly="smile")
    close(quotes.implied_vol[:2], [0.1, 0.099], 1e-12)
    close(100 * (quotes.vols_at(quotes.ask) - quotes.vols_at(quotes.bid)), spreads, 1e-9)


def test_a_brokers_butterfly_gives_reiswich_and_wystups_smile():
    """Their EURUSD quotes of 20 January 2009."""
    market = {"spot": 1.3088, "rate": 0.003525, "dividend": 0.020113, "delta": "spot"}
    quotes = read("Tenor,ATM,25RR,25BF\n31D,21.6215,-0.5,0.7375", **market, butterfly="broker")
    close(quotes.contract.strike, [1.3096, 1.3677, 1.2530], 5e-5)
    close(quotes.implied_vol, [0.216215, 0.221092, 0.226092], 1e-6)


def test_a_brokers_butterfly_gives_a_smile_that_prices_the_strangle():
    text = "Tenor,ATM,25D RR,25D BF\n1Y,16,-8,0.3"
    options = {"spot": 90.0, "rate": 0.01, "dividend": 0.01, "delta": "forward"}
    broker, smile = (read(text, **options, butterfly=x) for x in ("broker", "smile"))
    strikes = 90 * np.exp(0.163**2 / 2 - np.array([1, -1]) * 0.163 * stats.norm.ppf(0.25))

    def call_delta(strike, vol):
        return stats.norm.cdf(np.log(90 / strike) / vol + vol / 2)

    def vol_at(strike, quotes):
        vols = quotes.implied_vol
        parabola = np.polyfit(call_delta(quotes.contract.strike, vols), vols, 2)
        return optimize.brentq(lambda v: np.polyval(parabola, call_delta(strike, v)) - v, 0.05, 0.5)

    def strangle(quotes):
        vols = np.array([vol_at(strike, quotes) for strike in strikes])
        return black(90, strikes, vols, np.array([1, -1])).sum()

    quoted = black(90, strikes, 0.163, np.array([1, -1])).sum()
    close(strangle(broker), quoted, 1e-9)
    assert strangle(smile) < quoted - 0.3
    close(broker.implied_vol[1] - broker.implied_vol[2], -0.08, 1e-12)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (CLEAN, {"delta": None}, "Pass delta="),
        (CLEAN, {"delta": "premium"}, "delta = 'premium'"),
        (CLEAN, {"atm": "spot"}, "atm = 'spot'"),
        (CLEAN, {"rate": None}, "Pass rate="),
        (CLEAN, {"dividend": None}, "Pass dividend="),
        (CLEAN, {"spot": None}, "Pass spot="),
        ("Tenor,ATM,25D RR,25D BF\n1M,10,-1,0.3", {}, "butterfly='smile'"),
        ("Tenor/Delta,0.25,0.5\n1M,0.1,0.1", {}, "kind='call' or kind='put'"),
        ("Tenor,25D,ATM,25D\n1M,11,10,11", {}, "two columns for '25D'"),
        ("Tenor,ATM,25C\n1M,1.2,1.4", {}, "Pass scale="),
        ("Tenor,ATM,25C\n1M,10,11\n1M,12,13", {}, "line 3, quotes atm again"),
        ("Tenor,ATM,25C bid\n1M,10,11", {}, "needs a mid, or a bid and an ask"),
        ("Tenor,ATM,25C\n1M,10,high", {}, "line 2, has 'high'"),
        ("Tenor,ATM,45C\n10Y,60,60", {"delta": "adjusted spot"}, "no strike fits"),
        ("EUR,USD\n,ATM,25D Call USD\n1M,10,11", {}, "pair's first currency"),
        ("strike,years,vol\n1.2,1,0.1", {}, "no table by tenor and delta"),
    ],
)
def test_what_a_table_leaves_open_is_named(text, options, words):
    with pytest.raises(ValueError, match=words):
        read(text, **FX | options)


def test_a_lone_risk_reversal_is_left_out_aloud():
    with pytest.warns(UserWarning, match="lacks its partner"):
        quotes = read("Tenor,ATM,25RR,25BF\n1M,10,-1,0.3\n1Y,10,-1,", **FX, butterfly="smile")
    assert len(quotes) == 4 and sum(quotes.dropped.values()) == 1


def vix_chain():
    """Two expiries on futures of 16 and 19, at a volatility of 90%."""
    strike, kind, expiry = (
        x.ravel() for x in np.meshgrid([12, 15, 18, 25, 40, 60], [1, -1], [0, 1])
    )
    years, future = np.array([0.1, 0.3])[expiry], np.array([16.0, 19.0])[expiry]
    price = np.exp(-0.04 * years) * black(future, strike, 0.9 * years**0.5, kind)
    columns = {"strike": strike, "kind": kind, "years": years, "future": future}
    return pd.DataFrame(columns | {"bid": 0.99 * price, "ask": 1.01 * price})


@pytest.mark.parametrize("source", ["parity", "a column"])
def test_vix_futures_come_from_the_file(source):
    table = (
        vix_chain().drop(columns="future") if source == "parity" else vix_chain().query("kind > 0")
    )
    quotes = read(table, contract="vix", rate=0.04, spot=14)
    assert isinstance(quotes.contract, jd.VixOption) and len(quotes) == 12
    close(quotes.market.forward([0.1, 0.3]), [16, 19], 1e-9)
    close(quotes.implied_vol, 0.9, 1e-5)


def test_with_no_future_they_are_prices_alone():
    table = vix_chain().drop(columns="future")
    quotes = read(calls := table.query("kind > 0"), contract="vix", rate=0.04)
    close(quotes.price, (calls.bid + calls.ask) / 2, 1e-12)
    assert np.isnan(quotes.implied_vol).all() and "prices alone" in quotes.notes[0]
    assert np.isnan(quotes.replace(price=quotes.price).implied_vol).all()
    some = read(table.query("kind > 0 or years < 0.2"), contract="vix", rate=0.04)
    assert (np.isnan(some.implied_vol) == (some.contract.maturity > 0.2)).all()
    for options, words in [
        ({"dividend": 0.01}, "leave out dividend"),
        ({"max_moneyness": 1}, "future"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(calls, contract="vix", rate=0.04, **options)


def test_polygons_vix_chain():
    quotes = jd.read_quotes(market_file("polygon_vix_2024-06.csv"), contract="vix")
    chosen = quotes[(abs(365 * quotes.contract.maturity - 44) < 1) & (quotes.contract.strike == 15)]
    close(quotes.market.spot, 13.11, 1e-5)
    close(chosen.market.forward(chosen.contract.maturity), [14.65], 0.02)
    close(chosen.implied_vol, [0.69], 0.005)
    with pytest.warns(UserWarning, match="contract='vix'"):
        jd.read_quotes(market_file("polygon_vix_2024-06.csv"))
