"""Made-up files in the shapes of real ones, each with its right reading, and others of their kinds."""

import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxjd as jd
from tests.io.test_accounts import held, read, table
from tests.io.test_vendors import complaints
from tests.support import ROOT, close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOLDER = ROOT / "tests" / "data" / "shapes"
FLAT = {"spot": 100, "rate": 0.0, "dividend": 0.0}
# What a user passes after each message, with the words in it which ask for it.
FOLLOWED = {
    "mirrored_chinese_headers.csv": [
        ("Name its columns", {"columns": {"strike": "行使價", "price": "收市"}})
    ],
    "portuguese_headers.xlsx": [
        ("Name its columns", {"columns": {"price": "Último"}}),
        (r"no expiry.*columns=", {"columns": {"expiry": "Vencimento"}}),
        ("Pass date=", {"date": "2026-03-02"}),
        ("Pass spot=", {"spot": 50, "rate": 0.14}),
        ("columns={'kind'", {"columns": {"kind": "Tipo"}}),
        ("scale={'strike': 0.01, 'price': 0.01}", {"scale": {"strike": 0.01, "price": 0.01}}),
    ],
}


def check_account(account, right):
    positions = account.positions
    found = {row[:5] for row in held(account)}
    assert found == {tuple(row) for row in right["positions"]} and len(positions) == len(found)
    assert (account.cash, len(account.left_out)) == (right["cash"], right["left_out"])
    assert str(account.date) == right.get("date", str(account.date))
    assert positions["exercise"].tolist() == right.get("exercise", positions["exercise"].tolist())
    close(positions["mark"], right.get("marks", positions["mark"]), 1e-12)
    if "hours_to_expiry" in right:
        close(positions["maturity"] * 365 * 24, right["hours_to_expiry"], 1e-9)


def check_quotes(quotes, right):
    contract, vols = quotes.contract, np.asarray(quotes.implied_vol)
    if "days" in right:
        close(365 * contract.maturity, right["days"], 1e-3)
    elif "least_implied_vol" in right:
        close(vols.min(), right["least_implied_vol"], 1e-12)
    elif "implied_vols" in right:
        close(vols[np.argsort(contract.strike)], right["implied_vols"], 1e-12)
    else:
        (n,) = np.flatnonzero(contract.strike == right["strike"])
        assert (len(quotes), contract.kind[n]) == (right["quotes"], {"put": -1}[right["kind"]])
        close(quotes.price[n], right["price"], 1e-9)
        close(vols[n], right["implied_vol"], 1e-3)
        close(quotes.market.forward(contract.maturity[n]), right["forward"], rtol=3e-4)


@pytest.mark.parametrize(
    "row", json.loads((FOLDER / "expected.json").read_text("utf-8")), ids=lambda row: row["file"]
)
def test_each_file_has_its_right_reading(row):
    reader, arguments, right = getattr(jd, row["reader"]), dict(row["arguments"]), row["right"]
    for words, more in FOLLOWED.get(row["file"], []):
        assert re.search(words, complaints(lambda: reader(FOLDER / row["file"], **arguments)))
        for name, value in more.items():
            arguments[name] = arguments.get(name, {}) | value if isinstance(value, dict) else value
    if "error" in right:
        with pytest.raises(ValueError, match=right["error"]):
            reader(FOLDER / row["file"], **arguments)
        return
    found = reader(FOLDER / row["file"], **arguments)
    if "names" in right:
        assert list(found.names) == right["names"]
    else:
        (check_account if "positions" in right else check_quotes)(found, right)


def test_a_value_is_never_steered_into_the_mark():
    text = (FOLDER / "fund_net_value.csv").read_text().replace("Net Value", "Worth")
    with pytest.raises(ValueError, match=r"whole worth by columns={'value'"):
        read(text, date="2026-03-02")
    with pytest.raises(
        ValueError, match=r"line 3, has a mark of 5,320.*columns={'value': 'Worth'}"
    ):
        read(text, date="2026-03-02", columns={"mark": "Worth"})
    account, _ = read(text, date="2026-03-02", columns={"value": "Worth"})
    close(account.positions["mark"], [4.05, 1.46, 0.12], 1e-12)
    with pytest.raises(ValueError, match=r"a put struck at 125.*columns={'value': 'Worth'}"):
        table("XYZ260918P125,3,1215", header="Symbol,Shares,Worth\n", columns={"mark": "Worth"})


def test_a_table_that_lacks_a_column_is_left_out_and_the_others_are_read():
    text = "Equities\nSymbol,Qty,Mark\nXYZ,10,100\nOptions\nSymbol,Qty,Cost\nXYZ260417C200,-1,2"
    account, said = read(text, date="2026-03-02")
    assert held(account) == [("XYZ", "share", None, None, 10, 100)]
    assert [one.line for one in account.left_out] == [6] and "line 5" in said[0]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_cash_is_the_latest_balance_of_a_ledger(order):
    entries = ["2/20/26,01:00:00,BAL,Opening,,2500", "2/27/26,10:00:00,TRD,Bought,-400,2100"]
    ledger = "\n".join(
        ["Cash Balance", "DATE,TIME,TYPE,DESCRIPTION,AMOUNT,BALANCE", *entries[::order]]
    )
    assert read(f"{ledger}\nEquities\nSymbol,Qty,Mark\nXYZ,4,100")[0].cash == 2100


def test_cash_in_a_column_counts_once_and_by_currency():
    cash = (
        "Account,Currency,StartingCash,EndingCash\nA,BASE_SUMMARY,9,610\nA,USD,9,500\nA,EUR,0,100"
    )
    account, _ = read(f"{cash}\nSymbol,Qty,Mark\nXYZ,4,100")
    assert (account.cash, [one.value for one in account.left_out]) == (500, [100])


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("SPX 17 MAR 26 6800 PUT", 24),
        ("SPX 20 MAR 26 6800 PUT", 4 * 24 - 6.5),
        ("SPX (Weeklys) 20 MAR 26 6800 PUT", 4 * 24),
        ("SPX 18 JUN 26 6800 PUT", 94 * 24 - 6.5),  # The third Friday is Juneteenth.
        ("NDX 19 MAR 26 6800 PUT", 3 * 24),
        ("SPXW260320P06800000", 4 * 24),
        ("SPX260320P06800000", 4 * 24 - 6.5),
        ("2SPX260317P06800000", 24 - 6.5),
        ("4SPX260320P06800000", 4 * 24),
        ("2SPY260320P06800000", 4 * 24),
    ],
)
def test_every_reader_settles_an_option_alike(name, hours):
    text, today = f"symbol,quantity,price\n{name},1,60", "2026-03-16"
    ((in_book, _),) = jd.read_book(io.StringIO(text), date=today)
    found = [in_book.maturity, read(text, date=today)[0].positions["maturity"][0]]
    if "Weeklys" not in name:
        quotes = jd.read_quotes(io.StringIO(text), date=today, **FLAT | {"spot": 6820})
        found.append(quotes.contract.maturity[0])
    close(365 * 24 * np.array(found), hours, 1e-9)


def test_a_book_knows_what_an_account_does():
    text = "Stock Ticker,Security Type,Shares\n1XYZ260619C00105000,Equity Option,2\nXYZ,ETF,5"
    book = jd.read_book(io.StringIO(text), date="2026-03-20", multiplier=100)
    assert list(book) == [(jd.American(105, 91 / 365), 200), (jd.Underlying(), 5)]
    # A plain header still wins over a broker's own word.
    text = "Contracts,Shares,strike,maturity,kind\n2,200,100,1,put"
    assert "'Shares' of the input is not used" in complaints(
        lambda: jd.read_book(io.StringIO(text))
    )
    assert list(jd.read_book(io.StringIO(text))) == [(jd.European(100, 1, "put"), 2)]


def test_an_old_symbols_saturday_is_the_day_before_in_an_account_too():
    account, _ = table("XYZ140118C00040000,,1,2,200,", date="2014-01-17 12:00")
    close(365 * 24 * account.positions["maturity"], 4, 1e-9)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Société Générale"),
        ("cp1254", "Türk Hava Yolları şirketi"),
        ("cp1251", "Газпром колл"),
        ("cp932", "トヨタ自動車"),
        ("cp949", "삼성전자 콜옵션"),
        ("utf-8", "é"),
        ("utf-16-le", "é"),
        ("utf-16-be", "é"),
        ("utf-32", "行权价"),
    ],
)
def test_names_come_through_in_any_encoding(encoding, name):
    data = f"name,quantity,strike,kind,maturity\n{name},10,300,call,0.5\n".encode(encoding)
    assert jd.read_book(io.BytesIO(data)).names == (name,)
    said = complaints(lambda: jd.read_book(io.BytesIO(data)))
    assert ("encoding=" in said) == encoding.startswith("cp")
    assert not complaints(lambda: jd.read_book(io.BytesIO(data), encoding=encoding))


@pytest.mark.parametrize("ending", [b"\x1a", b"\0\0\0\0"])
def test_an_old_programs_ending_is_not_part_of_the_table(ending):
    assert held(read(b"Symbol,Qty,Mark\r\nXYZ,4,100\r\n" + ending)[0])[0][-2:] == (4, 100)


@pytest.mark.parametrize(("sign", "currency"), [("£", "GBP"), ("€", "EUR"), ("¥", "JPY")])
def test_a_windows_file_whose_only_foreign_letter_is_a_currency(sign, currency):
    rows = "".join(f"{name},4,{sign}100.50,{sign}402.00\n" for name in ("BP", "XYZ"))
    account, said = read(f"Symbol,Qty,Price,Value\n{rows}".encode("cp1252"), currency=currency)
    assert (account.spots, said) == ({"BP": 100.5, "XYZ": 100.5}, [])


def test_a_formula_that_a_spreadsheet_worked_out_as_zero_is_zero():
    workbook = openpyxl.load_workbook(FOLDER / "formula_stored_as_zero.xlsx")
    assert workbook.calculation.fullCalcOnLoad
    data = io.BytesIO()
    with (
        zipfile.ZipFile(FOLDER / "formula_stored_as_zero.xlsx") as old,
        zipfile.ZipFile(data, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert [units for _, units in jd.read_book(io.BytesIO(data.getvalue()))] == [10, 0]


def test_a_frame_may_hold_lists_and_arrays():
    frame = pd.DataFrame(
        {
            "strike": [100, 110],
            "days": 200,
            "kind": "call",
            "price": [5, 2],
            "tags": [[1], np.ones(2)],
        }
    )
    assert len(jd.read_quotes(frame, **FLAT)) == 2


def test_a_high_volatility_in_decimals_stays_and_names_the_scale():
    run = "Tenor,ATM,25D RR,25D BF\n1M,0.70,-0.03,0.015"
    work = lambda: jd.read_quotes(io.StringIO(run), **FLAT, delta="spot", butterfly="smile")  # noqa: E731
    close(work().implied_vol.min(), 0.7, 1e-12)
    assert "read as 70%" in complaints(work) and "scale=" in complaints(work)
