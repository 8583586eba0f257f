"""No row or column of a book or of shocks is dropped without a word."""

import io
import warnings

import openpyxl
import pytest

import jaxjd as jd
from jaxjd.io.books.read import read_book
from jaxjd.io.shocks import read_shocks
from tests.support import HESTON, MARKET, close

pytestmark = pytest.mark.filterwarnings("error")
HEADER = "strike,maturity,kind,quantity"


def book(text, **options):
    return read_book(io.StringIO(text), **options)


def quantities(text):
    return [float(quantity) for _, quantity in book(text)]


def shocks(text):
    return read_shocks(io.StringIO(text) if isinstance(text, str) else text, HESTON, MARKET)


@pytest.mark.parametrize("name", ["Note 2027", "Total return", "Total", "Sum", "Source A", "#4"])
def test_a_label_like_a_footer_keeps_its_row(name):
    assert quantities(f"id,{HEADER}\na,90,1,put,5\n{name},100,1,call,7") == [5, 7]
    assert shocks(f"name,spot\na,0.1\nb,0.05\n{name},-0.3")[0] == ["a", "b", name]


def test_a_real_footer_is_named():
    with pytest.warns(match="line 3.*Total"):
        assert quantities(f"{HEADER}\n90,1,put,5\nTotal,,,5") == [5]
    with pytest.warns(match="line 4.*Total"):
        assert shocks("name,spot\na,0.1\nb,-0.3\nTotal,-0.2")[0] == ["a", "b"]


def test_sides_and_multipliers_apply():
    rows = "90,1,put,5,Sell,100\n90,1,call,2,buy,10"
    for text in (rows, rows.replace(",5,", ",-5,")):
        assert quantities(f"{HEADER},side,multiplier\n{text}") == [-500, 20]


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        ("barrier", ("", "120"), "line 3.*no knock"),
        ("exercise", ("European", "Russian"), "line 3.*russian"),
        ("ticker", ("A", "B"), "second underlying"),
        ("side", ("buy", "buy"), "line 3.*contradicts"),
    ],
)
def test_a_column_that_changes_the_position_is_refused(column, cells, words):
    with pytest.raises(ValueError, match=words):
        book(f"{HEADER},{column}\n90,1,put,5,{cells[0]}\n95,1,put,-5,{cells[1]}")


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (book, f"{HEADER}\n90,91,put,5", "maturity of 91"),
        (book, f"{HEADER},weight\n90,1,put,5,2", "'weight'.*not used"),
        (shocks, "spot\n2", "spot shock of 2"),
        (shocks, "rate\n25", "rate shock of 25"),
        (shocks, "v0\n5", "v0 shock of 5"),
    ],
)
def test_a_likely_mistake_is_warned_of(read, text, words):
    with pytest.warns(match=words):
        read(text)


def test_a_percentage_counts_once():
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["spot (%)", "rate (bp)"], [-0.2, 25], [-20, 0]):
        workbook.active.append(row)
    workbook.active["A2"].number_format = "0%"
    workbook.save(file)
    file.seek(0)
    _, _, markets = shocks(file)
    close(markets.spot.ravel(), [80, 80], 1e-12)
    close(markets.rate.ravel(), [0.0325, 0.03], 1e-15)


def test_the_forms_that_ledgers_export():
    assert quantities(f"{HEADER}\n-,-,,-\n90,1,put,5-\n100,1,call,7") == [-5, 7]
    assert shocks("name,spot,Remarks\na,0.1,seen in 2008")[0] == ["a"]


def test_a_brokers_export():
    text = """Account U123
Symbol,Position,Mult,Style,Mark Price,Barrier,Knock,Dates
XYZ   260619P00095000,-2,100,American,3.1,,,
XYZ,150,,,101.2,,,
XYZ   261218C00110000,1,10,,4.4,90,Down and Out,12"""
    found = book(text, date="2026-03-20")
    barrier = jd.Barrier(110, 90, 273 / 365, "call", "down-and-out", dates=12)
    expected = [(jd.American(95, 91 / 365, "put"), -200), (jd.Underlying(), 150), (barrier, 10)]
    assert list(found) == expected and found.names[1] == "XYZ"
    with pytest.raises(ValueError, match=r"line 3.*date="):
        book(text)
    with pytest.raises(ValueError, match=r"line 3.*expired"):
        book(text, date="2026-07-01")


def test_expiry_dates_and_other_contracts():
    text = "Expiry;Strike;Type;Qty;Product;Dates;Past\n19.06.2026;100,5;C;3;Asian;0,1 0,2;99 101"
    assert list(book(text, date="2026-03-20")) == [
        (jd.Asian(100.5, 91 / 365, [0.1, 0.2], past=[99, 101]), 3)
    ]


def test_listed_options_with_no_multiplier_are_warned_of():
    with pytest.warns(match="no multiplier"):
        book("symbol,qty\nXYZ260619P00095000,1", date="2026-03-20", exercise="american")


@pytest.mark.parametrize(
    "words",
    [
        "XYZ JUN 19 2026 $105 CALL",
        "XYZ 06/19/2026 105.00 C",
        "XYZ Jun 19 '26 $105 Call",
        "CALL XYZ 2026-06-19 105",
        "XYZ 19JUN26 105C",
        "100 (Weeklys) 19 JUN 26 105 CALL",
        "XYZ_061926C105",
        "XYZ US 06/19/26 C105 Equity",
    ],
)
@pytest.mark.parametrize("row", ["XYZ,{},-3", "{},,-3"], ids=["description", "symbol"])
def test_an_option_may_be_spelt_out(words, row):
    text = f"Symbol,Description,Qty\n{row.format(words)}"
    found = book(text, date="2026-03-12", multiplier=100, exercise="american")
    assert list(found) == [(jd.American(105, 99 / 365), -300)]


def test_words_that_only_resemble_an_options():
    assert quantities("Symbol,Description,Qty\nQYLD,NASDAQ 100 COVERED CALL ETF,7") == [7]
    for words in ("XYZ JUN 105 CALL", "XYZ 19JUN26 FUT"):
        with pytest.warns(match=r"line 2.*looks like an option or a future"):
            book(f"Symbol,Description,Qty\nXYZ,{words},7")
    with pytest.raises(ValueError, match=r"line 2.*no strike"):
        book("Symbol,SecType,Qty\nXYZ,OPT,7")


@pytest.mark.parametrize(
    ("header", "cell", "years"),
    [
        ("Maturity (weeks)", "2", 14 / 365),
        ("maturity_months", "18", 1.5),
        ("Expiry (trading days)", "63", 0.25),
        ("Time to expiry in days", "73", 0.2),
        ("Tenor", "3M", 0.25),
        ("DTE", "73d", 0.2),
    ],
)
def test_a_unit_of_time_applies(header, cell, years):
    ((put, _),) = book(f"strike,{header},kind,quantity\n90,{cell},put,5")
    close(put.maturity, years, 1e-15)


def test_other_units_apply_or_are_named():
    assert list(book("Strike (cents),maturity,kind,Qty (000s)\n9000,1,put,5")) == [
        (jd.European(90, 1, "put"), 5000)
    ]
    for unit in ("bushels", "k", "m"):
        with pytest.warns(match=f"'{unit}', which is no known unit"):
            book(f"Strike (K),maturity,kind,Qty ({unit})\n90,1,put,5")
    with pytest.raises(ValueError, match="strike is a percentage"):
        book("Strike (%),maturity,kind,Qty\n90,1,put,5")
    assert list(book("strike,maturity,product,qty\n4%,1,VarianceSwap,5")) == [
        (jd.VarianceSwap(0.04, 1), 5)
    ]


def test_a_harmless_column_casts_no_doubt_on_the_values():
    assert quantities(f"{HEADER},Avg Price,Unrealized P/L\n90,1,put,5,1,2") == [5]
    with pytest.warns(match="'Trader'.*not used") as caught:
        book(f"{HEADER},Trader\n90,1,put,5,Desk 4")
    assert "wrong" not in str(caught[0].message)


def test_the_files_own_arithmetic_is_checked():
    header = f"{HEADER},multiplier,mark,value"
    assert quantities(f"{header}\n90,1,put,5,100,2,1050\n95,1,put,-1,100,3,300") == [500, -100]
    with pytest.warns(match="line 2.*value of -1000.*sign"):
        book(f"{header}\n90,1,put,5,100,2,-1000")
    with pytest.warns() as caught:
        book(f"{header}\n90,1,put,5,100,2,1000\nTotal,,,,,,1300")
    assert "total of 1,300.00, but the rows add up to 1,000.00" in str(caught[-1].message)


def test_roots_of_one_underlying_and_their_settlement():
    rows = ["SPX260320C06000000", "SPXW260320C06000000", "VIXW260325C00020000"]
    found = book("symbol,qty\n" + ",1\n".join([*rows, ""]), date="2026-03-12 10:00", multiplier=100)
    close([365 * 24 * one.maturity for one, _ in found], [191.5, 198, 311.5], 1e-9)
    assert len(book("symbol,qty\nBRK/B,1\nBRK.B,2")) == 2


def test_a_barrier_that_was_hit():
    found = book(
        f"{HEADER},barrier,knock,hit\n90,1,put,5,80,down-and-in,yes\n90,1,put,5,70,down-and-in,no"
    )
    assert [bool(barrier.hit) for barrier, _ in found] == [True, False]


def test_touches_swaps_and_average_strikes_are_read():
    text = """style,quantity,maturity,strike,kind,barrier,touch,pays_at,knock,pays,dates
one-touch,10,1,,,120,up,maturity,,,
volatility swap,5,1,20%,,,,,,,
asian,2,1,average,put,,,,,,12
barrier,1,1,100,call,90,,,down-and-out,cash,4"""
    assert [contract for contract, _ in jd.read_book(io.StringIO(text))] == [
        jd.OneTouch(120, 1, "maturity", side="up"),
        jd.VolatilitySwap(0.2, 1),
        jd.Asian(None, 1, 12, "put"),
        jd.Barrier(100, 90, 1, "call", "down-and-out", 4, pays="cash"),
    ]
    with pytest.warns(UserWarning, match="line 4: this Asian has no strike"):
        jd.read_book(io.StringIO(text.replace("average", "")))


def test_a_reference_is_a_term_only_beside_a_note():
    with warnings.catch_warnings(action="ignore"):
        book = jd.read_book(
            io.StringIO("reference,strike,maturity,kind,quantity\nT-17,100,1,put,2")
        )
    assert next(iter(book))[0] == jd.European(100, 1, "put")
