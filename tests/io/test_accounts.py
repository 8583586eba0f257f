"""Brokers' exports. The right readings in `expected.json` were written with the made-up files."""

import csv
import datetime as dt
import io
import json
import math
import re
import warnings

import pandas as pd
import pytest

import jaxjd as jd
from tests.support import ROOT

FOLDER = ROOT / "tests/data/accounts"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SPOT = {"spots": {"QRS": 63.1}}
FILES = {one["file"]: (one["arguments"], one["right"]) for one in EXPECTED["files"]} | {
    "sections_by_first_column.csv": (SPOT, {"cash": 12345.67, "left_out": 2}),
    "two_accounts.csv": (SPOT, {"cash": 12345.67, "left_out": 1}),
    "holdings_then_transactions.csv": (
        SPOT | {"date": "2026-03-02"},
        {"cash": 12345.67, "left_out": 0},
    ),
    "sides_and_dated_lots.csv": (SPOT, {"cash": 0, "left_out": 0}),
}
FIELDS = ("underlying", "kind", "strike", "expiry", "units", "mark")
HEADER = "Symbol,Description,Quantity,Price,Market Value,Security Type\n"


def read(source, **arguments):
    """The account, and the warnings that came with it."""
    if isinstance(source, str | bytes):
        source = io.BytesIO(source if isinstance(source, bytes) else source.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return jd.read_account(source, **arguments), [str(one.message) for one in caught]


def table(*rows, header=HEADER, **arguments):
    return read(header + "\n".join(rows), **{"date": "2026-03-02"} | arguments)


def held(account):
    positions = account.positions.assign(expiry=account.positions["expiry"].dt.strftime("%F"))
    rows = positions[list(FIELDS)].astype(object).where(positions.notna(), None)
    return sorted(rows.itertuples(index=False, name=None), key=lambda row: str(row[:4]))


def reading(account):
    return held(account), account.spots, account.cash, account.date, len(account.left_out)


def rows_of(name):
    text = (FOLDER / name).read_text("utf-8-sig")
    return list(csv.reader(io.StringIO(text), delimiter=";" if ";;" in text else ","))


def as_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_same_account(name):
    arguments, right = FILES[name]
    account, said = read(FOLDER / name, **arguments)
    wanted = [tuple(one[field] for field in FIELDS) for one in EXPECTED["positions"]]
    assert {row for row in held(account) if row[1] != "future"} == set(wanted)
    futures = account.positions.query("kind == 'future'")
    assert len(account.positions) == len(wanted) + len(futures)
    assert futures["units"].sum() == right.get("future_units", 0)
    assert account.cash == pytest.approx(right["cash"], abs=1e-9)
    assert len(account.left_out) == right["left_out"]
    assert account.date == dt.date(2026, 3, 2)
    assert EXPECTED["spots"].items() <= account.spots.items()
    assert not [text for text in said if "add up" in text or "not quite" in text]


@pytest.mark.parametrize("name", FILES)
def test_tickers_that_look_like_other_words_are_read(name):
    text, arguments = (FOLDER / name).read_text("utf-8-sig"), FILES[name][0]
    account = read(text, **arguments)[0]
    for ticker in ("C", "MAR", "DECK", "NAT", "LOT", "BILL", "CASH", "USD", "BRK/B"):
        found = read(re.sub(r"\bXY(?=\d|\b)", ticker, text), **arguments)[0]
        assert {*held(found)} == {(ticker, *x[1:]) if x[0] == "XY" else x for x in held(account)}
        assert (found.cash, len(found.left_out)) == (account.cash, len(account.left_out)), ticker


def test_a_ticker_heads_a_company_of_one_word_and_its_legs():
    rows = "XYZ,,", "Acme,10,200", "100 17 APR 26 210 CALL,-1,2", "XY,5,40"
    account, said = table(*rows, header="Instrument,Qty,Mark\n")
    assert (account.positions["underlying"].tolist(), said) == (["XYZ", "XYZ", "XY"], [])


def test_a_class_of_share_is_not_the_kind_of_its_option():
    account, _ = table("XYZ,XYZ INC CL C $200 PUT EXP 04/17/26,1,3,300,")
    assert held(account) == [("XYZ", "put", 200, "2026-04-17", 100, 3)]


def _dates(form):
    def rewrite(found):
        return format(dt.date(int(found[3]), int(found[1]), int(found[2])), form)

    return lambda rows: re.sub(r"\b(\d\d)/(\d\d)/(\d{4})", rewrite, as_text(rows))


def _workbook(rows):
    def cell(text):
        is_number = re.fullmatch(r"-?(0|[1-9]\d*)(,\d{3})*(\.\d\d?)?", text)
        return float(text.replace(",", "")) if is_number else text or None

    data = io.BytesIO()
    pd.DataFrame([dict(enumerate(map(cell, row))) for row in rows]).to_excel(
        data, header=False, index=False
    )
    return data.getvalue()


SAVED = {
    "semicolons": lambda rows: as_text(rows, delimiter=";"),
    "tabs": lambda rows: as_text(rows, delimiter="\t"),
    "bars": lambda rows: as_text(rows, delimiter="|"),
    "all quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL, lineterminator="\n"),
    "padded": lambda rows: as_text(row + [""] * (20 - len(row)) for row in rows),
    "UTF-16": lambda rows: as_text(rows, delimiter="\t").encode("utf-16"),
    "a code page": lambda rows: as_text(rows).encode("cp1252", "replace"),
    "upper case": lambda rows: as_text(rows).upper(),
    "lower case": lambda rows: as_text(rows).lower(),
    "empty rows": lambda rows: as_text(x for row in rows for x in (row, [], ["", ""])),
    "no empty rows": lambda rows: as_text(filter(any, rows)),
    "ISO dates": _dates("%Y-%m-%d"),
    "dotted dates": _dates("%d.%m.%Y"),
    "named months": _dates("%d-%b-%y"),
    "a column of notes": lambda rows: as_text(
        [*row, *[""] * (20 - len(row)), "seen"] if n % 2 and len(row) == 1 else row
        for n, row in enumerate(rows)
    ),
    "a workbook": _workbook,
}


@pytest.mark.parametrize("name", FILES)
def test_other_ways_to_save_a_file_read_the_same(name):
    arguments = FILES[name][0]
    original = reading(read(FOLDER / name, **arguments)[0])
    for way, save in SAVED.items():
        assert reading(read(save(rows_of(name)), **arguments)[0]) == original, way


def _next_digits(cell):
    return re.sub(r"\d", lambda digit: str((int(digit[0]) + 1) % 10), cell)


DAMAGE = {
    "removed": lambda row: [],
    "doubled": lambda row: [row, row],
    "garbled": lambda row: [["?x" if cell else "" for cell in row]],
    "other digits": lambda row: [[*map(_next_digits, row)]],
    "no digits": lambda row: [[re.sub(r"\d", "", cell) for cell in row]],
    "cut short": lambda row: [row[:2]],
    "shifted": lambda row: [["", *row]],
    "signs changed": lambda row: [
        [x.lstrip("-") if "-" in x[:1] else re.sub(r"^\+?(?=\$?\d[\d,.]*$)", "-", x) for x in row]
    ],
}


@pytest.mark.parametrize("name", FILES)
def test_damage_to_a_position_never_passes_unseen(name):
    arguments, rows = FILES[name][0], rows_of(name)
    account, said = read(as_text(rows), **arguments)
    lines = set(account.positions["line"])
    assert len(lines) >= 7
    for line in range(1, len(rows) + 1):
        for damage, change in DAMAGE.items():
            text = as_text([*rows[: line - 1], *change(rows[line - 1]), *rows[line:]])
            try:
                found, now_said = read(text, **arguments)
            except ValueError:
                continue
            is_changed = reading(found) != reading(account) or len(now_said) > len(said)
            # Lots that lose the row above them are the position, and a note says so.
            is_changed |= any("added together" in x for x in {*found.notes} - {*account.notes})
            assert is_changed or line not in lines, (line, damage)
            # Whatever the row was, no position moves to another underlying without a word.
            strays = {row[:4] for row in held(found)} - {row[:4] for row in held(account)}
            is_other = line in lines or damage == "other digits"
            assert not strays or is_other or len(now_said) > len(said), (line, damage)


def test_a_gap_is_a_warning_and_a_factor_an_error():
    account, said = table("XYZ260417C200,,-3,2.99,-915,")
    assert account.positions["mark"].tolist() == [2.99]
    assert "line 2 gives -897.00 for -915.00" in said[0] and said[0] in account.notes
    assert "not quite" in table("XYZ260417C300,,10,0.01,30,")[1][0]
    for value in ("-89.7", "-8.97", "-1794"):
        with pytest.raises(ValueError, match=r"line 2, has a value .* or pass multiplier="):
            table(f"XYZ260417C200,,-3,2.99,{value},")
    with pytest.raises(ValueError, match=r"line 2, has a value of -1,874\.00"):
        table("XYZ,,10,187.4,-1874,")
    assert table("XYZ260417C200,,-3,2.99,-89.7,", multiplier=10)[0].positions["units"][0] == -30

    rows = "XYZ,,10,187.4,1874,", "Cash,,,,126,"
    assert not table(*rows, "Total,,,,2000,")[1]
    assert (
        "total of 2,030.00, but the rows add up to 2,000.00" in table(*rows, "Total,,,,2030,")[1][0]
    )
    with pytest.raises(ValueError, match=r"line 4, has a total of 4,000\.00"):
        table(*rows, "Total,,,,4000,")
    assert "add up to 2,000.00" in table("Total,,,,990,", *rows, "XY,,1,,,")[1][0]
    assert not table(*rows, "Total,,10,187.4,2000,")[1]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("XYZ1260417C200,,1,2,200,", "adjusted series"),
        (",CALL (XYZ) XYZ CORP APR 17 26 $200 (150 SHS),1,2,200,", "adjusted series"),
        ("./ESZ6 EW4Z6 261218C6000,,1,4,200,", "option on a future"),
        ("ESZ6 18DEC26 6000 C,,1,4,200,", "option on a future"),
        ("ES 18DEC26 6000 C,,1,4,200,FOP", "option on a future"),
        ("VIXW260415C20,,1,2,200,", "VIX"),
        ("JKL,,10,€20,€200,", "in EUR"),
        ("EUR,,,,200,", "in EUR"),
        ("EUR.USD,,180,1.11,200,", "currency"),
        ("T,Treasury note,200,100,200,Fixed Income", "a bond"),
        ("XYZ260227C200,,1,2,200,", "expired"),
        ("XYZ APR 200 CALL,,1,2,200,", "cannot be read"),
        ("XYZ,,1,2,200,Option", "cannot be read"),
        ("XYZ260417C200,,1,2,200,Barrier", "not a plain"),
        ("XYZ,,,187.4,200,", "no quantity"),
        ("Pending Activity,,,,200,", "no quantity"),
        ("Some Private Fund LP,,10,20,200,", "no ticker"),
        ("/ESZ6,,1,6050,200,", "no multiplier"),
    ],
)
def test_what_cannot_be_priced_is_left_out_by_name(row, reason):
    account, said = table("XY,,10,80,800,", row)
    ((line, _, value, why, _),) = account.left_out
    assert (line, value, len(account.positions), account.cash) == (3, 200, 1, 0)
    assert reason in why and why in said[-1]
    assert account.covered == pytest.approx(math.nan if reason == "in EUR" else 0.8, nan_ok=True)


def test_an_exchange_rate_names_the_currency_and_values_what_is_left_out():
    header = "Symbol,Quantity,Price,Value,Currency,FX Rate\n"
    rows = "XY,10,80,800,EUR,1", "XYZ,1,100,100,USD,0.8", "QRS,1,150,150,USD,0.8", "Total,,,1000,,"
    account, said = table(*rows, header=header)
    assert (list(account.spots), account.covered, len(said)) == (["XY"], 0.8, 1)
    assert list(table(*rows[:3], header=header, currency="usd")[0].spots) == ["XYZ", "QRS"]


def test_styles_and_multipliers_are_assumed_aloud_unless_given():
    rows = "SPXW260417P6000,,1,50,5000,", "OEX260417P3000,,1,20,2000,", "XYZ260417C200,,1,3,300,"
    account, _ = table(*rows)
    assert account.positions["underlying"].tolist() == ["SPX", "OEX", "XYZ"]
    assert account.positions["exercise"].tolist() == ["european", "american", "american"]
    assert repr(account.books["SPX"]) == "Book(1 European)"
    notes = " ".join(account.notes)
    assert "on SPX are taken to be European" in notes and "on OEX, XYZ are taken to be Am" in notes
    assert "lines 2, 3, 4 give no multiplier" in notes
    assert set(table(*rows, exercise="european")[0].positions["exercise"]) == {"european"}

    header = "Symbol,Quantity,Price,Multiplier,Exercise\n"
    account, _ = table("XYZ260417C200,2,3,10,European", header=header, multiplier=100)
    assert (account.positions.loc[0, ["units", "exercise"]].tolist(), account.notes) == (
        [20, "european"],
        (),
    )


def test_a_share_is_not_mistaken_for_cash_a_total_or_a_title():
    rows = (
        "CASH,Cash Corp,10,70,700,",
        "USD,Semiconductors 2x,10,50,500,",
        "TTE,Total SE,10,60,600,",
        "PENY,Penny Inc,100,1.00,100,",
        "BOND,Active Bond ETF,10,90,900,ETF",
        "BRK.B,,2,400,800,",
        "BRKB260417C420,,-1,5,-500,",
    )
    account, said = table(*rows)
    assert (account.cash, account.left_out, said) == (0, (), [])
    assert list(account.spots) == ["CASH", "USD", "TTE", "PENY", "BOND", "BRK.B"]
    assert repr(account.books["BRK.B"]) == "Book(1 Underlying, 1 American)"


def test_a_second_view_of_the_same_holdings_counts_once():
    rows = "XYZ,,10,100,1000,", "Lots", "Symbol,Quantity,Price,Cost", "XYZ,4,100,1", "XYZ,6,100,2"
    assert table(*rows)[0].positions["units"].tolist() == [10]
    assert table(rows[0], HEADER, rows[0])[0].positions["units"].tolist() == [20]


def test_dates_are_never_guessed_in_silence():
    body = HEADER + "XYZ260417C200,,1,3,300,\n"
    with pytest.raises(ValueError, match=r"no date of its own. Pass date="):
        read(body)
    account, said = read(f"Positions as of 03/02/2026\n{body}")
    assert account.date == dt.date(2026, 3, 2) and "read month first" in said[0]
    account, said = read(f"Positions as of 03/02/2026\n{body}", dayfirst=True)
    assert (account.date, said) == (dt.date(2026, 2, 3), [])
    with pytest.raises(ValueError, match="whether the day or the month"):
        read(f"Positions as of 03/02/2026\n{body}".replace("300", "€300"))
    account, said = read(f"Exported 2021-03-01\n{body}Downloaded 2026-03-02")
    assert account.date == dt.date(2026, 3, 2) and "several dates" in said[0]
    with pytest.raises(ValueError, match="positions of one date"):
        read("Symbol,Qty,Mark,Report Date\nXY,1,2,20260302\nXY,1,2,20260303")
    assert read(HEADER + "XY,,1,2,2,")[0].date is None
    small_print = "These terms hold as of 2020-01-01" + " and until further notice" * 4
    assert read(f"{body}{small_print}\nDownloaded 2026-03-02")[0].date == dt.date(2026, 3, 2)


def test_time_counts_from_the_close_except_on_the_last_day():
    rows = "XYZ260302C200,,1,3,300,", "XYZ260303C200,,1,3,300,"
    account, _ = table(*rows, date="2026-03-02 10:00")
    assert (365 * account.positions["maturity"]).tolist() == pytest.approx([0.25, 1])


def test_a_book_reads_as_an_account_too():
    text = "ticker,strike,maturity,kind,quantity,mark\nXY,40,0.5,put,-10,2\nXY,,,stock,5,41"
    account, _ = read(text, multiplier=1, exercise="european")
    book, model, market = jd.read_book(io.StringIO(text)), jd.BlackScholes(0.2), jd.Market(41)
    assert jd.price(model, account.books["XY"], market) == jd.price(model, book, market)
    with pytest.raises(ValueError, match=r"second underlying.* read_account"):
        jd.read_book(io.StringIO(text + "\nQRS,,,stock,5,60"))


def test_headers_and_words_can_be_named():
    text = "Papper,Antal,Kurs,Lösen,Slutdag,Sort\nXY,2,3,40,2026-04-17,K"
    columns = dict(
        zip(
            ("symbol", "quantity", "mark", "strike", "expiry", "kind"),
            text.split("\n")[0].split(","),
            strict=True,
        )
    )
    account, _ = read(text, date="2026-03-02", columns=columns, kinds={"call": "K"})
    assert held(account) == [("XY", "call", 40, "2026-04-17", 200, 3)]


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no holdings under it"),
        ("a,b\n1,2", {}, "has no header"),
        ("Symbol,Quantity\nXY,1", {}, "has no mark column"),
        ("Symbol,Held,Price\nXY,1,2", {}, "has no quantity column"),
        ("Trade Date,Symbol,Quantity,Price\n2026-01-05,XY,1,2", {}, "lists trades or orders"),
        (HEADER + "XY,,ten,2,20,", {}, "line 2: it has 'ten' under 'Quantity'"),
        (HEADER + "XY,,10,2,#REF!,", {}, "line 2: it has '#REF!'"),
        (HEADER + "XY,A, Inc,10,2,20,Equity", {}, "line 2: "),
        (HEADER + "XY,,10,2,20,\n01/25/2024,,7,2,14,", {}, "its lots from line 3 add up to 7"),
        ("Symbol,Qty,Mark,Strike\nXY260417C40,1,2,45", {}, "symbol and its strike column disagree"),
        (HEADER + "XY,,1,2,2,", {"spots": {"XY": -1}}, "spot of XY is -1"),
        (HEADER + "XY,,1,2,2,", {"columns": {"mark": "Quote"}}, "no column 'quote'"),
    ],
)
def test_bad_input_names_its_cause(text, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(text, date="2026-03-02", **arguments)


def test_no_code_names_a_broker():
    names = "fidelity|schwab|thinkorswim|tasty|e.?trade\\b|interactive.?brokers|ibkr|vanguard"
    for path in (ROOT / "jaxjd").rglob("*.py"):
        assert not re.search(rf"\b(?:{names})", path.read_text().lower()), path
