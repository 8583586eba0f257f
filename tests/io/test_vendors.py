"""Files in the shapes of real ones, a user's own description, and the checks on a reading."""

import contextlib
import io
import json
import re
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxjd as jd
from tests.io import chains
from tests.io.test_quotes import CLEAN, GIVEN, read
from tests.support import ROOT, close

INPUTS = ROOT / "tests" / "data" / "inputs"
TABLE = chains.plain()


def complaints(work):
    """Everything that `work` warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work()
        except ValueError as error:
            return " ".join([*(str(w.message) for w in caught), str(error)])
    return " ".join(str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "row", json.loads((INPUTS / "expected.json").read_text()), ids=lambda row: row["file"]
)
def test_each_sample_has_its_right_reading(row):
    right = row["right"]
    work = lambda: getattr(jd, row["reader"])(INPUTS / row["file"], **row["arguments"])  # noqa: E731
    if "error" in right:
        with pytest.raises(ValueError, match=right["error"]):
            work()
    elif "warning_or_error" in right:
        assert right["warning_or_error"] in complaints(work)
    elif "count" in right:
        prices = work()
        assert (len(prices), prices.iloc[0], prices.iloc[-1]) == tuple(right.values())
    elif "options" in right:
        book = list(work())
        options = [(contract, units) for contract, units in book if not contract.is_share]
        assert [units for _, units in options] == right["options"]
        assert sum(units for contract, units in book if contract.is_share) == right.get("shares", 0)
        assert type(options[0][0]).__name__ == right.get("contract", "European")
        if "maturity" in right:
            close(max(contract.maturity for contract, _ in options), right["maturity"], 1e-6)
    else:
        quotes = work()
        chosen = np.isclose(quotes.contract.maturity, right["maturity"], atol=1e-6)
        (vol,) = quotes.implied_vol[chosen & np.isclose(quotes.contract.strike, right["strike"])]
        close(vol, right["implied_vol"], 1e-3)
        close(quotes.market.forward(right["maturity"]), right["forward"], rtol=3e-4)
        if "rate" in right:
            close(quotes.market.zero_rates(right["maturity"])[0], right["rate"], 2e-3)


def zipped(**files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


def with_second_line(line):
    return CLEAN.replace("\n", f"\n{line}\n", 1)


DATED = TABLE.astype({"Date": str, "Expiry": str})
WIDE = {code: code + 0xFEE0 for code in (*range(48, 58), *range(65, 91), *range(97, 123), 45, 46)}
MID = (TABLE.Bid + TABLE.Ask) / 2
SAME = {
    "units": (with_second_line(",USD,yyyy-mm-dd,USD,C/P,$,$"), {}),
    "a title like a delta": (f"Delta Air Lines,45.2,0.3\n{CLEAN}", {}),
    "rounded months beside the expiry": (TABLE.assign(months=[1] * 8 + [6] * 8, bid_pct=3), {}),
    "json under the share's quote": (
        json.dumps(
            {
                "data": {
                    "bid": 1999,
                    "ask": 2001,
                    "options": DATED.assign(Last=MID)
                    .drop(columns=["Bid", "Ask"])
                    .to_dict("records"),
                }
            }
        ),
        {},
    ),
    "full width": (CLEAN.translate(WIDE), {}),
    "ticker like a footer": (TABLE.assign(Ticker="SUM").set_index("Ticker"), {}),
    "zip of two": (zipped(a="x,y\n1,2", b=CLEAN), {"sheet": "b"}),
    **{
        f"json {orient}": (DATED.to_json(orient=orient), {})
        for orient in ("records", "columns", "split", "table")
    },
    "json lines": (DATED.to_json(orient="records", lines=True), {}),
    "range": (
        "strike,price\n1,2\n" + "".join(f"7,{line},9\n" for line in CLEAN.splitlines()) + "1,2,3",
        {"cells": "B3:H19"},
    ),
    "cents": (TABLE.assign(Bid=100 * TABLE.Bid, Ask=100 * TABLE.Ask), {"scale": {"price": 0.01}}),
    "words": (
        CLEAN.replace("call", "P").replace("put", "V"),
        {"kinds": {"call": "P", "put": "V"}},
    ),
    "named price beats bids": (
        TABLE.assign(Fair=MID, Bid=TABLE.Bid / 2),
        {"columns": {"price": "Fair"}},
    ),
    "named expiry beats days": (TABLE.assign(dte=9), {"columns": {"expiry": "Expiry"}}),
    "named days beat expiry": (
        TABLE.assign(n=[37] * 8 + [191] * 8, Expiry="2030-01-01"),
        {"columns": {"days": "n"}},
    ),
    "named by its unit": (
        TABLE.drop(columns=["Bid", "Ask"]).assign(**{"Mid (EUR)": 0.9 * MID, "Mid (USD)": MID}),
        {"columns": {"price": "Mid (USD)"}},
    ),
    "named sides": (
        chains.side_by_side(
            "Expiry,Strike,a,b,c,d",
            lambda c, p: f"{c.Expiry},{c.Strike},{c.Bid},{c.Ask},{p.Bid},{p.Ask}",
        ),
        GIVEN | {"columns": {"call_bid": "a", "call_ask": "b", "put_bid": "c", "put_ask": "d"}},
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_another_form_gives_the_same_quotes(name):
    quotes = read(SAME[name][0], **SAME[name][1])
    assert len(quotes) == 8
    close(quotes.implied_vol, 0.25, 1e-5)


def test_an_error_cell_is_missing_and_a_unit_applies():
    text = "iv,strike,maturity\n%,USD,years\n0.9,90,1\n#DIV/0!,100,1\n2.5,110,1\n3,120,1"
    quotes = read(text, spot=100, rate=0.0)
    close(quotes.implied_vol, [0.009, 0.025, 0.03], 1e-15)
    assert quotes.dropped == {"no volatility": 1}


def test_coin_options_expire_at_eight():
    text = "timestamp,symbol,iv\n2026-01-09T16:00:00Z,BTC-16JAN26-100-C,0.5"
    close(read(text, spot=100, rate=0.0).contract.maturity, (6 + 2 / 3) / 365, 1e-15)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TABLE.assign(Spot=1000), "far from the spot.*spot="),
        (TABLE.assign(Strike=TABLE.Strike * 100), "interest rate of.*scale="),
        (TABLE.assign(Bid=TABLE.Bid * 100, Ask=TABLE.Ask * 100), "scale="),
        (TABLE[TABLE.Type == "call"].assign(Bid=3000, Ask=3100), "no-arbitrage.*scale="),
        (TABLE.assign(Type=["put", "call"] * 8), "swapped.*kinds="),
        (TABLE.assign(dte=[26] * 8 + [132] * 8), "by its days.*by its expiry.*columns="),
        (TABLE.drop(columns="Expiry").assign(dte=[0.1] * 8 + [0.5] * 8), "days or years.*columns="),
        (chains.options().assign(Strike=TABLE.Strike + 10), "its symbol says"),
        ("spot,maturity,strike,iv\n5000,1,90,0.2\n5000,1,110,0.2", "nearest strike.*scale="),
        ("spot,maturity,strike,iv\n100,1,90,0.002", "typical implied volatility"),
        (zipped(a=CLEAN, b=CLEAN), "'a', 'b'.*sheet="),
        ("цена,страйк,тип опциона\n1,2,3".encode("cp1251"), "encoding="),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_reading_that_contradicts_itself_names_a_cause(data, words):
    assert re.search(words, complaints(lambda: read(data)))


def test_parquet_without_its_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"\[parquet\]"):
        jd.read_quotes(INPUTS / "chain.parquet")


def test_a_crash_is_not_a_split():
    levels = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 50)))
    for factor, expected in ((0.78, contextlib.nullcontext()), (0.5, pytest.warns(match="split"))):
        series = pd.Series(levels * np.repeat([1, factor], 25), pd.bdate_range("2024", periods=50))
        with warnings.catch_warnings(action="error"), expected:
            assert len(jd.read_prices(series)) == 50


@pytest.mark.parametrize(
    ("stamp", "name", "hours"),
    [
        ("2026-03-12", "SPXW260320C00100000", 192),
        ("2026-03-12", "NDX260320C00100000", 185.5),
        ("2026-03-12 14:03", "XYZ260320C00100000", 193.95),
        ("2026-03-12 16:15", "XYZ260320C00100000", 192),
        ("2026-03-12T14:00:00Z", "RUT260320C00100000", 191.5),
        ("2026-03-12T10:00:00-05:00", "XYZ260320C00100000", 197),
    ],
)
def test_the_time_of_day_counts_to_the_open_or_the_close(stamp, name, hours):
    quotes = read(f"date,symbol,iv\n{stamp},{name},0.2", spot=100, rate=0.0)
    close(quotes.contract.maturity * 365 * 24, hours, 1e-9)


def test_a_column_of_roots_or_of_days_does_not_hide_the_open():
    text = "date,root,expiry,dte,strike,iv\n" + "".join(
        f"2026-03-12,{root},2026-03-20,8,100,0.2\n" for root in ("SPX", "SPXW")
    )
    quotes = read(
        text.replace("root", "underlying,root").replace(",SPX", ",SPX,SPX"), spot=100, rate=0.0
    )
    close(quotes.contract.maturity * 365 * 24, [185.5, 192], 1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "tenor_weeks,strike,iv\n26.0714285714,90,0.2",
        "Expiry (business days),Strike (%),Vol (pct)\n126,90,20",
        "MonthsToExpiry,Strike (cents),iv\n6,9000,0.2",
        "Maturity (months) / Strike,90\n6,0.2",
        "Strike / Months,6\n90,0.2",
    ],
)
def test_a_headers_unit_applies(text):
    quotes = read(text, spot=100, rate=0.0)
    close(
        [quotes.contract.maturity, quotes.contract.strike, quotes.implied_vol],
        [[0.5], [90], [0.2]],
        1e-9,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Maturity (quarters),strike,iv\n2,90,0.2", "'quarters', which is no known unit"),
        ("Tenor,25DP,ATM,25DC\n1M,0.11,0.1,0.12", "by delta"),
        ("years,strike,iv\n1,90,0.2\n,100,0.2", "1 of 2 rows lack.*blank cell"),
        ("Delta,1M,3M\n0.25,0.11,0.1", "by delta"),
        (
            "date,symbol,iv\n2026-03-12,HP260320C00100000,0.2\n2026-03-12,HPQ260320C00100000,0.2",
            "HP, HPQ",
        ),
        (
            "date,symbol,iv\n2026-03-12,X260320C00100000,0.2\n2026-03-12,X2603C00100000,0.2",
            "line 3",
        ),
        (
            (INPUTS / "dividend_and_yield.csv").read_text().replace("dividend_yield", "other"),
            "dividend column gives a forward",
        ),
    ],
    ids=lambda value: value if len(value) < 35 else "",
)
def test_what_is_not_understood_is_named(text, words):
    assert re.search(words, complaints(lambda: read(text, spot=100, rate=0.03)))


def test_other_instruments_are_counted():
    quotes = jd.read_quotes(INPUTS / "futures_among_options.csv", spot=100, date="2026-03-12")
    assert quotes.dropped["not an option"] == 3


def test_json_that_keeps_the_kind_and_the_expiry_outside_its_records():
    def records(rows):
        return rows[["Strike", "Bid", "Ask"]].to_dict("records")

    expiries = [
        {"expiry": day} | {f"{kind}s": records(rows) for kind, rows in some.groupby("Type")}
        for day, some in DATED.groupby("Expiry")
    ]
    quotes = read(json.dumps({"date": "2026-01-14", "spot": 2000, "options": expiries}))
    close(quotes.implied_vol, [0.25] * 8, 1e-5)
