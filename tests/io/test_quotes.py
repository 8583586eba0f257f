import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxjd as jd
from jaxjd.io.tables import rows as grid
from tests.io import chains
from tests.support import close, market_file

CLEAN = chains.plain().to_csv(index=False)
GIVEN = {"spot": 2000, "date": "2026-01-14"}


def read(data, **arguments):
    if not isinstance(data, pd.DataFrame):
        data = io.BytesIO(data if isinstance(data, bytes) else data.encode())
    return jd.read_quotes(data, **arguments)


def with_dates(style):
    table = chains.plain()
    return table.assign(
        **{name: [f"{day:{style}}" for day in table[name]] for name in ("Date", "Expiry")}
    )


def workbook():
    file = io.BytesIO()
    chains.plain().to_excel(file, index=False, startrow=2)
    return file.getvalue()


LAYOUTS = {
    "clean": (CLEAN, {}),
    "frame": (chains.plain().set_index("Strike"), {}),
    "cboe": (chains.cboe(), {}),
    "old cboe": (chains.old_cboe(), {}),
    "symbols": (chains.options()[["Symbol", "Bid", "Ask"]], GIVEN),
    "coin": (chains.deribit(), {}),
    "xlsx": (workbook(), {}),
    "gzip": (gzip.compress(CLEAN.encode()), {}),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), {}),
    "bom, capitals": (CLEAN.upper().encode("utf-8-sig"), {}),
    "code page": (f"Kurse für Ölaktien – €\n\n{CLEAN}\nQuelle: Börse".encode("cp1252"), {}),
    "decimal commas": (
        CLEAN.replace(",", ";")
        .replace(".", ",")
        .replace(";2000", ";2.000")
        .replace(";1900", ";1 900"),
        {},
    ),
    "renamed": (CLEAN.replace("Strike", "Lösenpris"), {"columns": {"strike": "Lösenpris"}}),
    **{
        style: (with_dates(style), {})
        for style in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d")
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_volatility_that_made_it(name):
    quotes = read(LAYOUTS[name][0], **LAYOUTS[name][1])
    assert len(quotes) == 8 and quotes.dropped == {"in-the-money twin": 8}
    close(quotes.implied_vol, 0.25, 1e-5)
    close(quotes.market.forward(191 / 365), 2000 * np.exp(0.025 * 191 / 365), rtol=1e-6)


def test_an_expiry_in_the_files_name_is_used_aloud(tmp_path):
    path = tmp_path / "chain-20-Feb-2026.csv"
    path.write_text(chains.nse())
    with pytest.warns(UserWarning, match="expiry 2026-02-20 is from the file's name"):
        close(jd.read_quotes(path, **GIVEN).implied_vol, 0.25, 1e-4)


@pytest.mark.parametrize(
    "text", ["strike,6M,1Y\n90,25%,24%\n110,,22%", "maturity,90,110\n0.5,0.25,-\n1,0.24,0.22"]
)
def test_volatility_matrices(text):
    quotes = read(text, spot=100, rate=0.0)
    found = sorted(
        zip(quotes.contract.strike, quotes.contract.maturity, quotes.implied_vol, strict=True)
    )
    assert found == [(90, 0.5, 0.25), (90, 1, 0.24), (110, 1, 0.22)]


def test_every_dropped_quote_is_counted():
    extra = [
        "2026-01-10,2000,call,1,2",
        "2026-02-20,2500,call,0,1",
        "2026-02-20,2300,call,3,2",
        "2026-02-20,1500,call,1,2",
        "2026-01-16,2000,put,9,10",
        "2026-02-20,1000,put,1,2",
    ]
    quotes = read(CLEAN + "\n".join(f"2026-01-14,2000,{row}" for row in extra))
    reasons = [
        "expired",
        "no bid",
        "crossed",
        "outside no-arbitrage bounds",
        "under min_maturity",
        "over max_moneyness",
    ]
    assert (
        quotes.dropped == dict.fromkeys(reasons, 1) | {"in-the-money twin": 8} and len(quotes) == 8
    )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (chains.plain().drop(columns="Spot"), "no spot.*spot="),
        (chains.plain().drop(columns="Date"), "no quote date.*date="),
        (chains.plain().drop(columns="Type"), "kind="),
        (chains.plain().assign(Date="01/02/2026", Expiry="03/04/2026"), "dayfirst="),
        (chains.plain().assign(Ticker=["A", "B"] * 8), "A, B.*underlying="),
        (chains.plain().assign(Date=["2026-01-13", "2026-01-14"] * 8), "2026-01-13.*date="),
        (CLEAN.replace("1900.0", "19oo", 1), "line 4.*'19oo'"),
        ("spot;days;strike;iv\n1.000;30;1.100;20%", "decimal="),
        ("spot,maturity,strike,iv\n100,90,100,0.2", "If it is days"),
        ("a,b\n1,2", "columns="),
        ("", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_missing_or_ambiguous_is_named(data, words):
    with pytest.raises(ValueError, match=words):
        read(data)


def test_a_rate_in_percent_is_warned_of():
    with pytest.warns(UserWarning, match="looks like a percentage"):
        read(CLEAN, rate=4)


def test_the_size_limit_holds_after_decompression():
    with pytest.raises(ValueError, match="too large"):
        read(gzip.compress(b"1" * (grid.MAX_BYTES + 1), 1))


@settings(max_examples=400)
@given(
    name=st.sampled_from(["clean", "cboe", "old cboe", "xlsx", "gzip", "utf-16", "decimal commas"]),
    damage=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 30),
            st.sampled_from(
                [b"", b",", b"\n", b'"', b"-", b"e999", b"0", b"\0", b"\xff", b"%", b"nan"]
            ),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_a_damaged_file_gives_quotes_or_a_clear_error(name, damage):
    data = LAYOUTS[name][0]
    data = data if isinstance(data, bytes) else data.encode()
    for where, length, junk in damage:
        at = int(where * len(data))
        data = data[:at] + junk + data[at + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            quotes = read(data)
        except ValueError as error:
            assert "the input" in str(error)
        else:
            assert len(quotes) and np.isfinite(quotes.implied_vol).all()


REAL = {
    "cboe_spx_2011-01-24.csv": ({}, 1290.59),
    "cboe_spx_2020-03-22_quotedata.dat": ({}, 2304.92),
    "cboe_spx_2026-03-14_quotedata.csv": ({}, 6632.19),
    "cboe_spy_2025-09-25_quotedata.csv": ({}, 658.05),
    "yfinance_aapl_2025-06_calls.csv": ({"spot": 196, "date": "2025-06-17"}, 196),
    "yfinance_spx_2025-05.csv": ({"spot": 5803, "date": "2025-05-23"}, 5803),
    "deribit_2025-12-30T173115Z.csv": ({"underlying": "BTC"}, 88530),
    "option-chain-ED-NIFTY-04-Aug-2026.csv": ({"spot": 24000, "date": "2026-07-31"}, 24368),
    "eod_vendor_spx_2017.csv": ({"date": "2017-01-03"}, 2257.83),
    "ivmatrix_2025-12-22.csv": ({"spot": 185}, 185),
}


@pytest.mark.filterwarnings("ignore:.*(taken as 0|file's name)")
@pytest.mark.parametrize("name", REAL)
def test_real_chains_have_the_forwards_they_should(name):
    quotes = jd.read_quotes(market_file(name), **REAL[name][0])
    close(quotes.market.forward(quotes.contract.maturity.min()), REAL[name][1], rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "rmse"),
    [
        ("cboe_spx_2026-03-14_quotedata.csv", 800, 0.006),
        ("cboe_spx_2020-03-22_quotedata.dat", 5000, 0.04),
    ],
)
def test_real_chains_fit(name, count, rmse):
    quotes = jd.read_quotes(market_file(name))
    fit = jd.calibrate(jd.Heston, quotes)
    assert len(quotes) >= count and fit.rmse < rmse and fit.converged
