import csv
import json
import os
import threading

import numpy as np
import pytest

import jaxjd as jd
from jaxjd.calibration.coordinates import by_name, with_values
from jaxjd.cli import main
from jaxjd.io.shocks import read_shocks
from tests.support import ROOT, TYPICAL, close, market_file

SAVED = ROOT / "tests" / "data" / "fit_format_1.json"
KOU = (
    "--model kou --set sigma=0.16 intensity=1 p_up=0.4 eta_up=10 eta_down=5 --spot 100 --rate 0.05"
)
PNG = b"\x89PNG"


def test_a_fit_is_saved_drawn_and_prices_again(run, tmp_path):
    record = run("calibrate --example --model bs --json --out fit.json --plot fit.png")
    quotes = jd.example_quotes()
    assert record["format"] == 1 and record["quotes"] + sum(record["dropped"].values()) == 84
    close(
        [record["model"]["sigma"], record["rmse"]],
        [quotes.implied_vol.mean(), quotes.implied_vol.std()],
        1e-8,
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(PNG)
    prices = run("price --fit fit.json --strike 30 35 --maturity 0.2 --json")["price"]
    close(
        jd.implied_vol(prices, jd.European([30, 35], 0.2), quotes.market),
        record["model"]["sigma"],
        1e-9,
    )
    assert "Greeks of calls" in run("calibrate --example --model bs")


@pytest.mark.slow
def test_models_are_compared(run):
    lines = run("calibrate --example --model bs heston").splitlines()
    assert "average relative error" in lines[3] and [line.split()[0] for line in lines[5:7]] == [
        "Heston",
        "BlackScholes",
    ]


def test_kous_printed_price(run):
    close(
        run(f"price {KOU} --strike 98 90 --maturity 0.5 --json")["price"],
        [9.1473173, 14.8118905],
        1e-7,
    )


@pytest.mark.slow
def test_greeks_and_other_contracts(run, tmp_path):
    found = run(f"greeks {KOU} --strike 98 90 --maturity 0.5 --json --plot greeks.png")
    assert 0.5 < found["delta"][0] < found["delta"][1] < 1 and min(found["d_intensity"]) > 0
    barrier = "--contract barrier --barrier 120 --strike 100 --maturity 1 --json --plot density.png"
    price = run(
        f"price {KOU} --set sigma=0.2 intensity=3 p_up=0.3 eta_up=50 eta_down=25 {barrier}"
    )["price"]
    close(price, 10.053066027401712, 1e-8)
    for name in ("greeks.png", "density.png"):
        assert (tmp_path / name).read_bytes().startswith(PNG)


def test_a_table_by_delta_is_fitted_inside_its_spreads(run, tmp_path):
    table = ROOT / "tests" / "data" / "inputs" / "fx_by_delta.xlsx"
    command = f"calibrate {table} --spot 1.25 --rate 0.03 --dividend 0.05 --model pjd"
    assert "Pass --delta 'spot'" in run(command, 1)
    out = run(f"{command} --delta spot --robust 0.01 --out fit.json --plot fit.png")
    assert "100.0% of the quotes are inside" in out and "variance.0" not in out
    found = run("greeks --fit fit.json --strike 1.1144682 --maturity 0.5 --kind put --json")
    put = jd.European(1.1144682, 0.5, "put")
    close(jd.implied_vol(found["price"], put, jd.Market(1.25, 0.03, 0.05)), 0.121, 0.00125)
    assert found["d_variance.0.0"][0] > 0


@pytest.mark.slow
def test_an_exotic_under_a_fitted_surface_gets_a_warning(capsys):
    model = "--model pjd --set variance=0.04/0.09 jump_size=0 times=0.5 --spot 100"
    terms = "--contract forward-start --moneyness 1 --start 0.5 --maturity 1.5 --json"
    with pytest.raises(SystemExit):
        main(f"price {model} {terms}".split())
    out, errors = capsys.readouterr()
    close(json.loads(out)["price"], 11.923538474, 1e-8)  # Black's, at a volatility of 30%.
    assert "not how they will move" in errors


@pytest.mark.exhaustive
def test_the_index_and_its_vix_are_fitted_together(run, tmp_path):
    file = market_file("spx_vix_snapshot_2026-04-09.csv")
    command = f"calibrate {file} --vix {file} --kind call --model heston"
    record = run(f"{command} --json --plot fit.png --out fit.json")
    (index, vix), (index_alone, vix_alone) = record["sets"], record["index_alone"]["sets"]
    assert (index["quotes"], vix["quotes"]) == (1734, 274)
    assert index_alone["rmse"] < index["rmse"] and vix["price_rmse"] < vix_alone["price_rmse"]
    assert jd.load_fit(tmp_path / "fit.json").market.spot > 6000
    assert "fit to the index alone" in run(command)
    assert run(f"{command} --vix-weight 9 --json")["sets"][1]["price_rmse"] < vix["price_rmse"]
    assert "no variance state" in run(command.replace("heston", "kou"), 1)


def test_format_1_opens_whole():
    saved, record = jd.load_fit(SAVED), json.loads(SAVED.read_text())
    assert saved.record == record and jd.to_dict(saved.model) == record["model"]
    assert saved.market.dividend == jd.Curve(**record["market"]["dividend"])


def test_scenarios_keep_names_as_text(run, tmp_path):
    (tmp_path / "book.csv").write_text(
        "strike,maturity,kind,quantity\n30,0.2,call,10\n30,0.2,put,-10\n"
    )
    (tmp_path / "shocks.csv").write_text(
        "name,spot,v0\n=1+1,-10%,0.1\n[bold]\x1b[2J,5%,0\nTotal loss,0,-9\n"
    )
    out = run("scenarios --fit SAVED --book book.csv --shocks shocks.csv --out pnl.csv")
    rows = list(csv.DictReader((tmp_path / "pnl.csv").read_text().splitlines()))
    market = jd.load_fit(SAVED).market  # The book is ten forwards.
    close(
        [float(row["pnl"]) for row in rows[:2]],
        market.forward(0.2) * market.discount(0.2) * np.array([-1, 0.5]),
        1e-8,
    )
    assert (
        rows[0]["scenario"] == "'=1+1"
        and rows[2]["pnl"] == "nan"
        and "[bold]" in out
        and "\x1b" not in out
    )


def test_names_in_a_code_page_are_not_guessed_in_silence(tmp_path):
    def names(name, encoding):
        (tmp_path / "shocks.csv").write_bytes(f"name,spot\n{name},-0.2\n".encode(encoding))
        return read_shocks(tmp_path / "shocks.csv", *jd.load_fit(SAVED)[:2])[0]

    with pytest.warns(UserWarning, match="Windows-1252"):
        assert names("Crise financière", "cp1252") == ["Crise financière"]
    # Alone, the byte of à is a word in Russian too. The remedy that is offered must then work.
    with pytest.warns(UserWarning, match=r"save it as UTF-8\).*'Krach . Paris'"):
        names("Krach à Paris", "cp1252")
    assert names("Krach à Paris", "utf-8") == ["Krach à Paris"]


@pytest.mark.slow
def test_scenarios_without_a_table(run, tmp_path):
    for name in ("book.csv", "history.csv"):
        (tmp_path / name).write_text((ROOT / "examples" / name).read_text())
    command = "scenarios --fit SAVED --book book.csv --horizon 0.02 --plot pnl.png --json"
    found = run(f"{command} --history history.csv")
    assert len(found["pnl"]) == 495 and (tmp_path / "pnl.png").read_bytes()[:4] == b"\x89PNG"
    assert sum(found["positions"]["shortfall"]) == pytest.approx(found["expected_shortfall"])
    parts = [found["causes"][name][0] for name in jd.Causes._fields]
    assert sum(parts) == pytest.approx(min(found["pnl"]))
    grid = run(f"{command} --spot-shocks -0.1 0 --vol-shocks 0 0.05 --no-causes")
    assert grid["scenarios"][1] == "spot -10%, vol +5" and grid["pnl"][1] < grid["pnl"][0]


def test_estimate(run, tmp_path):
    returns = np.random.default_rng(0).normal(0, 0.01, 299)
    days = np.busday_offset("2020-01-06", np.arange(300))
    prices = np.exp(np.append(0, returns.cumsum()))
    (tmp_path / "prices.csv").write_text(
        "Date,Close\n" + "\n".join(map("{},{}".format, days, prices))
    )
    found = run("estimate prices.csv --model bs --json --plot returns.png")
    close(found["model"]["sigma"], returns.std() * 252**0.5, rtol=1e-3)
    assert (tmp_path / "returns.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("calibrate nowhere.csv", 1, "nowhere.csv: No such file"),
        ("calibrate --example --model hestn", 1, "heston"),
        ("calibrate --example --out no/fit.json", 1, "folder that exists"),
        ("calibrate SAVED", 1, "--column strike=K"),
        ("price --fit SAVED --maturity 1", 1, "needs --strike"),
        ("price --fit SAVED --maturity 1 --strike 30 --set rho=2", 1, "rho = 2"),
        ("price --fit SAVED --maturity 1 --strike 30 --out SAVED", 1, "also an input"),
        ("price --fit SAVED --maturity soon", 2, "--maturity"),
    ],
)
def test_a_mistake_gets_one_line(run, command, status, words):
    errors = run(command, status)
    assert words in errors and errors.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not JSON"),
        ("[]", "not a saved fit"),
        pytest.param('{"format": 1, "model": ' + "[" * 900 + "]" * 900 + "}", "nests", id="deep"),
        pytest.param(
            SAVED.read_text().replace('"spot": 33.6', '"spot": ' + "9" * 400),
            "spot = inf",
            id="huge",
        ),
        ('{"format": 3}', "Upgrade"),
        ('{"format": 1}', "lacks 'market'"),
    ],
)
def test_a_bad_saved_fit_is_named(tmp_path, text, words):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        jd.load_fit(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(run, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    assert "No space" in run("calibrate --example --model bs --out fit.json", 1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_explains_each_parameter(run):
    assert "Rate of up jumps" in run("price --help")


@pytest.mark.parametrize(
    "family", ["HyperExponential", pytest.param("HestonKou", marks=pytest.mark.slow)]
)
def test_scenarios_shock_vectors_and_parts(run, tmp_path, family):
    model, record = TYPICAL[family], json.loads(SAVED.read_text())
    name = "eta_up.1" if family == "HyperExponential" else "parts.1.eta_up"
    (tmp_path / "fit.json").write_text(json.dumps(record | {"model": jd.to_dict(model)}))
    (tmp_path / "book.csv").write_text("strike,maturity,kind,quantity\n30,0.2,call,1\n")
    (tmp_path / "shocks.csv").write_text(f"name,{name}\n[/x],-5\n")
    command = "scenarios --fit fit.json --book book.csv --shocks shocks.csv"
    moved = with_values(model, {name: by_name(model)[name] - 5})
    before, after = (
        jd.price(m, jd.European(30, 0.2), jd.load_fit(SAVED).market) for m in (model, moved)
    )
    close(run(command + " --json")["pnl"], after - before, 1e-9)
    assert "[/x]" in run(command)


def test_a_fit_that_resolves_nothing_fails(run, tmp_path):
    (tmp_path / "chain.csv").write_text(
        "spot,rate,maturity,strike,iv\n100,0,0.01,130,0.1\n100,0,0.01,140,0.1\n100,0,0.01,145,0.1"
    )
    assert "The fit failed" in run("calibrate chain.csv --model bs --out fit.json", 1)
    assert not (tmp_path / "fit.json").exists()


def test_a_fit_is_traced_on_one_thread(run, monkeypatch):
    started = []
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread))
    assert "Greeks of calls" in run("calibrate --example --model bs") and not started


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        "price --contract double-barrier --strike 100 --lower 80 --upper 120 --dates 12 --rebate 1",
        "price --contract asian --strike 95 100 --dates 0.5 1.0 --past 99 101 --average geometric",
        "price --contract forward-start --moneyness 0.9 1 --start 0.5",
        "price --contract lookback --dates 4",
        "price --contract bermudan --strike 100 --dates 4 --kind put",
        "price --contract vix-future",
        "price --contract autocallable --dates 4 --reference 100 --coupon 0.02 --memory --owed 1",
        "price --contract cliquet --dates 4 --local-floor -0.03 --local-cap inf --global-floor 0"
        " --global-cap inf --past 98 --elapsed 0.1",
        "greeks --contract one-touch --barrier 120 --pays-at maturity --side up",
        "price --contract volatility-swap --strike 0.1 --elapsed 0.5 --realised 0.02",
        "greeks --contract variance-swap --strike 0.03",
    ],
)
def test_each_contract_with_dates(terms, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(f"{terms} --model bs --set sigma=0.2 --spot 100 --maturity 1 --json".split())
    assert min(json.loads(capsys.readouterr().out)["price"]) > 0


def test_extended_greeks_are_added_only_when_asked_for(run):
    command = "greeks --model bs --set sigma=0.2 --spot 100 --strike 100 --maturity 1 --json"
    plain, extended = run(command), run(f"{command} --extended")
    assert extended.keys() - plain.keys() == {"vega", "vanna", "volga", "charm"}
    close([extended["vega"], extended["volga"]], [[39.69525475], [-1.98476274]], 1e-7)
    assert "jaxjd greeks" in run(f"{command} --extended".replace("greeks", "price"), 1)


@pytest.mark.slow
def test_sampled_greeks_come_with_their_errors(run):
    command = "greeks --model bs --set sigma=0.2 --spot 100 --strike 100 --maturity 1 --json"
    exact, found = run(command), run(f"{command} --method montecarlo --paths 8192")
    assert found.keys() - exact.keys() == {
        f"{x}_error" for x in exact.keys() - {"model", "maturity", "strike"}
    }
    for name in ("gamma", "d_sigma"):
        close(found[name], exact[name], 4 * np.array(found[f"{name}_error"]), 0.005)


def test_the_demo_is_in_short_lines_and_shows_vega(run):
    lines = run("calibrate --example --model bs").splitlines()
    assert max(map(len, lines)) < 100 and any(
        line.split()[:3] == ["maturity", "sell", "buy"] for line in lines
    )
    header = next(n for n, line in enumerate(lines) if "vega" in line.split())
    first = dict(zip(lines[header].split(), map(float, lines[header + 2].split()), strict=True))
    # At the money a price is nearly in proportion to the volatility, which is about 70 points.
    sigma = run("calibrate --example --model bs --json")["model"]["sigma"]
    close(first["vega"], first["price"] / sigma / 100, rtol=0.01)
