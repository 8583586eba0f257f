import csv
import json
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxjd as jd
from tests.support import ROOT, close

FOLDER = ROOT / "tests/data/accounts"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SAMPLE = "risk account.csv --rate 0.04 --spot QRS=63.1"


@pytest.fixture(autouse=True)
def _files(tmp_path):
    shutil.copy(FOLDER / "fidelity.csv", tmp_path / "account.csv")


def test_the_json_has_quantlibs_figures(run):
    record = run(f"{SAMPLE} --spot-shocks -0.15 -0.05 0 0.1 --vol-shocks -0.05 0 0.1 --json")
    for name, figures in EXPECTED["risk"].items():
        for field, wanted in figures.items():
            close(record["underlyings"][name][field], wanted, 0, 2e-4)
    assert (record["cash"], record["total"]["value"]) == (12345.67, 218423)
    assert [(x["line"], x["value"]) for x in record["left_out"]] == [(3, None)]
    assert record["positions"][1]["expiry"] == "2026-04-17" and record["date"] == "2026-03-02"
    text = run(SAMPLE)
    assert "taken to be American" in text and "apart from 1 holding of unknown value" in text
    vega, theta = record["total"]["vega"] / 100, record["total"]["theta"] / 365
    assert text.startswith("The account on 2026-03-02") and record["covered"] is None
    assert re.search(
        rf"Vega +{vega:,.0f}  For a point.*\nTheta +{theta:,.0f}  For a calendar day", text
    )


def test_a_history_may_be_wide_long_a_folder_or_named_files(run, tmp_path):
    dates = pd.bdate_range(end="2026-03-02", periods=120, name="Date")
    moves = np.random.default_rng(0).normal(0, 0.02, (120, 3))
    wide = pd.DataFrame(50 * np.exp(moves.cumsum(0)), dates, ["XYZ", "XY", "QRS"]).round(3)
    wide.to_csv("wide.csv")
    wide.melt(var_name="Symbol", value_name="Close", ignore_index=False).to_csv("long.csv")
    (tmp_path / "prices").mkdir()
    for name in wide:
        wide[name].rename("Close").to_csv(f"prices/{name.lower()}.csv")
    with pytest.warns(UserWarning, match="Left out"):
        account = jd.read_account("account.csv", spots={"QRS": 63.1})
    tail = jd.account_risk(account, 0.04, history=wide, level=0.95).tail
    named = "XYZ=prices/xyz.csv XY=prices/xy.csv --history prices/qrs.csv"
    for source in ("wide.csv", "long.csv", "prices", named):
        record = run(f"{SAMPLE} --history {source} --level 0.95 --json")
        close(record["pnl"], tail.pnl, 1e-8)
        close(sum(record["shortfall_shares"].values()), record["expected_shortfall"], 1e-8)
    text = run(f"{SAMPLE} --history prices --plot page.png --out risk.xlsx")
    assert record["worst_days"]["date"][0] in text
    assert re.search("Value at risk .* over 1 trading day.* Volatilities stay put", text[:900])
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")
    sheets = pd.read_excel("risk.xlsx", sheet_name=None)
    close(sheets["worst_days"]["pnl"], np.sort(tail.pnl)[:10], 1e-8)
    assert "no price history for XY, QRS" in run(f"{SAMPLE} --history prices/xyz.csv", 1)


def test_names_from_the_file_stay_text(run, tmp_path):
    names = ["=1+1", "@SUM(A1)", "\x1b[31m[RED]X$^$", "+CMD"]
    rows = [f"{name},1,2,{sort}" for name, sort in zip(names, ["Stock", "Bond"] * 2, strict=True)]
    (tmp_path / "odd.csv").write_text("\n".join(["Symbol,Quantity,Price,Type", *rows]))
    text = run("risk odd.csv --rate 0 --out odd.xlsx --plot odd.png")
    assert "\x1b" not in text and "[RED]X" in text
    cells = [x for sheet in openpyxl.load_workbook("odd.xlsx") for row in sheet for x in row]
    assert "=1+1" in {x.value for x in cells} and "f" not in {x.data_type for x in cells}
    run("risk odd.csv --rate 0 --out risk.csv")
    written = [row[0] for row in csv.reader((tmp_path / "risk.csv").read_text().splitlines())]
    assert {"'=1+1", "'@SUM(A1)", "'+CMD"} < set(written)


def test_a_fit_and_dividends_reach_their_underlying(run):
    record = run(f"{SAMPLE} --european --fit XY=SAVED --dividend xy=0.03 XYZ=0.1:1,0.35:1 --json")
    with pytest.warns(UserWarning, match="Left out"):
        book = jd.read_account("account.csv", exercise="european").books["XY"]
    model = jd.load_fit(ROOT / "tests/data/fit_format_1.json").model
    wanted = jd.greeks(model, book, jd.Market(41.25, 0.04, 0.03)).delta
    close(record["underlyings"]["XY"]["delta"], wanted, 0, 1e-6)
    market = jd.Market(187.4, 0.04, cash_dividends=jd.Dividends([0.1, 0.35], [1, 1]))
    vol = jd.implied_vol(2.99, jd.European(200, 46 / 365), market)
    close(record["positions"][1]["vol"], vol, 1e-9)


def test_spots_come_from_a_file_or_are_left_out(run, tmp_path):
    (tmp_path / "spots.csv").write_text("Symbol,Price\nQRS,63.1")
    command = "risk account.csv --rate 0.04"
    assert re.search("--spots FILE.*--leave-out-unpriced", run(command, 1))
    assert run(f"{command} --spots spots.csv --json")["underlyings"]["QRS"]["spot"] == 63.1
    assert list(run(f"{command} --leave-out-unpriced --json")["underlyings"]) == ["XYZ", "XY"]


def test_mistakes_name_the_flag(run):
    assert "Pass --spot QRS=PRICE" in run("risk account.csv --rate 0.04", 1)
    assert "--spot takes NAME=VALUE" in run("risk account.csv --rate 0.04 --spot 63", 1)
    assert "also an input" in run(f"{SAMPLE} --out account.csv", 1)
    assert "--rate" in run("risk account.csv", 2)


def test_scenarios_take_a_model_in_place_of_a_fit(run, tmp_path):
    (tmp_path / "book.csv").write_text("strike,maturity,kind,quantity\n100,1,call,10")
    command = "scenarios --book book.csv --spot-shocks 0.1 --vol-shocks 0 --no-causes --json"
    record = run(f"{command} --model bs --set sigma=0.2 --spot 100")
    close([record["value"], *record["pnl"]], [79.655675, 142.920109 - 79.655675], 1e-5)
    assert "either --fit FILE, or --model" in run(command, 1)
