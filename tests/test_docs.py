"""The README, the docs and the examples, run as a reader would."""

import calendar
import io
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, linprog
from scipy.stats import norm

import jaxjd as jd
from jaxjd import cli
from jaxjd.engines.table import DEFAULTS
from jaxjd.io.chains.quotes import EXAMPLE
from tests.support import MARKET, ROOT, STRIKES, TYPICAL, close, families, rows, slope

slow = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_page(page, **names):
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    """The files that the pages speak of."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copy(EXAMPLE, "chain.csv")
    shutil.copytree(ROOT / "examples", "examples")
    levels = 100 * np.exp(np.cumsum(0.01 * np.random.default_rng(0).standard_t(4, 500)))
    days = pd.bdate_range("2024-01-01", periods=500)
    pd.DataFrame({"Date": days, "Close": levels}).to_csv("prices.csv", index=False)


def test_the_readme_example():
    names = run_page("README.md")
    assert len([line for line in blocks("README.md", "python")[0].splitlines() if line]) <= 10
    assert names["fit"].converged and names["fit"].rmse < 0.012
    close(names["greeks"].price, names["prices"], 1e-10)
    assert np.isfinite(names["pnl"]).all()


def test_the_first_page_prints_what_it_shows(capsys):
    run_page("docs/index.md")
    assert capsys.readouterr().out == "".join(blocks("docs/index.md", "text"))


@pytest.mark.filterwarnings("ignore:Left out of")
def test_the_page_on_accounts_prints_what_it_shows(capsys):
    run_page("docs/accounts.md", jd=jd, jax=jax)
    assert capsys.readouterr().out.split() == "".join(blocks("docs/accounts.md", "text")).split()
    (command,) = blocks("docs/accounts.md", "sh")
    assert command in blocks("README.md", "sh")
    with pytest.raises(SystemExit, match="0"):
        cli.main(shlex.split(command)[1:])
    assert re.search("Expected shortfall +6,819", capsys.readouterr().out)


@slow
@pytest.mark.filterwarnings("ignore:Left out of")
def test_the_hedge_example_finds_the_optimum_of_the_linear_program():
    """That of Rockafellar and Uryasev, in the units bought, the value at risk and each excess over it."""
    names = runpy.run_path("examples/hedge.py")
    risk, held, prices = names["risk"], names["held"], names["prices"]
    pnl, each = risk.tail.pnl, np.eye(len(risk.units))[len(held) :]
    puts, days = np.transpose([risk.with_units(one).tail.pnl for one in each]), len(pnl)
    best = linprog(
        np.r_[0 * prices, 1, np.full(days, 100 / days)],
        -np.c_[puts, np.ones(days), np.eye(days)],
        pnl,
        [np.r_[prices, np.zeros(days + 1)]],
        [names["BUDGET"]],
    )
    close(names["shortfall"](names["scores"]), best.fun, 0, 1e-3)


def test_a_model_of_ones_own_is_priced_and_fitted():
    names = run_page("docs/own-model.md", jd=jd, jax=jax, jnp=jnp)
    # With equal activities it is variance gamma.
    twin = jd.VarianceGamma((10 / (25 * 15)) ** 0.5, 5 / 25 - 5 / 15, 1 / 5)
    expected = jd.price(twin, names["calls"], jd.Market(100))
    close(names["prices"], expected, 1e-8)
    up, down = (jd.price(twin, names["calls"], jd.Market(100 + h)) for h in (1e-3, -1e-3))
    close(names["greeks"].delta, (up - down) / 2e-3, 1e-6)
    assert names["fit"].rmse < 0.02
    close(names["sampled"].price, expected, 4 * names["sampled"].error)
    close(names["sampled_greeks"].delta, names["greeks"].delta, 0.01)
    close(names["sampled_greeks"].model.eta_up, names["greeks"].model.eta_up, 0.01)
    close(names["shocked"][1], names["sampled"].price, 1e-10)
    # The crashes are Kou's jumps, with none upward.
    kou = jd.price(jd.Kou(0.2, 0.1, 0.0, 10.0, 4.0), names["calls"], jd.Market(100))
    close(names["crashed"].price, kou, 4 * names["crashed"].error)
    assert (names["crashed"].error < 0.05).all()


@pytest.fixture(scope="module")
def own_contracts():
    with pytest.warns(UserWarning, match="biased low"):
        return run_page("docs/own-contract.md", jd=jd, jax=jax, jnp=jnp)


def test_a_compound_option_is_geskes(own_contracts):
    def call(spot, years):
        total = 0.2 * years**0.5
        d1 = (np.log(spot / 100) + 0.03 * years) / total + total / 2
        return spot * norm.cdf(d1) - 100 * np.exp(-0.03 * years) * norm.cdf(d1 - total)

    def compound(spot):
        """The call's value on the date, integrated from the price at which it is worth the premium."""
        mean, total = np.log(spot) + 0.005, 0.2 * 0.5**0.5
        least = brentq(lambda x: call(np.exp(x), 0.5) - 6, 4, 5, xtol=1e-14)
        paid = quad(lambda x: (call(np.exp(x), 0.5) - 6) * norm.pdf(x, mean, total), least, 7)[0]
        return np.exp(-0.015) * paid

    found, sampled = own_contracts["compound_greeks"], own_contracts["compound_sampled"]
    close([own_contracts["compound_price"], found.price], compound(100), 1e-6)
    close(found.delta, slope(lambda h: compound(100 + h), 0.1), 1e-6)
    close(
        own_contracts["compound_later"],
        np.maximum(call(np.array([90, 100, 110]), 0.5) - 6, 0),
        1e-6,
    )
    close(sampled.price, compound(100), 4 * sampled.error + 0.005)


def test_a_contract_of_ones_own_is_priced(own_contracts):
    names = own_contracts
    strike = names["calls"].strike

    def black(spot):
        """The squared price is lognormal, with twice the volatility."""
        forward, total = spot**2 * np.exp(0.5 * (2 * 0.03 + 0.04)), 0.4 * 0.5**0.5
        d1 = np.log(forward / strike) / total + total / 2
        return np.exp(-0.015) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - total))

    close(names["prices"], black(100), 1e-8)
    close(names["greeks"].delta, slope(lambda h: black(100 + h), 0.01), 1e-7)
    close(names["shocked"], [black(90), black(100)], 1e-8)
    # The maximum less the end, and the end less the minimum.
    halves = jd.price(names["model"], jd.Lookback(0.5, ["put", "call"]), jd.Market(100))
    close(names["sampled"].price, halves.sum(), 4 * names["sampled"].error)


@families(["VarianceGamma", "Merton", "Heston"], quick=[], slow=["VarianceGamma"])
def test_a_power_of_one_is_a_call(family):
    exec(
        blocks("docs/own-contract.md", "python")[0].split("\n\n\n")[0],
        names := {"jd": jd, "jnp": jnp},
    )
    power_call = names["PowerCall"]
    maturity = np.array([[0.01], [0.5], [5.0]])
    found = jd.price(TYPICAL[family], power_call(STRIKES, maturity, 1.0), MARKET)
    close(found, jd.price(TYPICAL[family], jd.European(STRIKES, maturity), MARKET), 1e-8)


@slow
@pytest.mark.parametrize(
    "page",
    [
        "conventions",
        pytest.param("models", marks=pytest.mark.exhaustive),
        "contracts",
        "early-exercise",
        pytest.param("dynamics", marks=pytest.mark.exhaustive),
        pytest.param("notes", marks=pytest.mark.exhaustive),
        pytest.param("monte-carlo", marks=pytest.mark.exhaustive),
        "methods",
        "quotes",
        pytest.param("calibration", marks=pytest.mark.exhaustive),
        "estimation",
        "scenarios",
        "books",
    ],
)
def test_a_page_runs(page):
    assert blocks(f"docs/{page}.md", "python")
    run_page(f"docs/{page}.md", jd=jd, jax=jax, jnp=jnp)


@pytest.mark.exhaustive
def test_the_commands_run():
    for line in blocks("docs/command-line.md", "sh")[0].splitlines():
        with pytest.raises(SystemExit) as ending:
            cli.main(shlex.split(line)[1:])
        assert ending.value.code == 0, line


@slow
def test_the_examples_of_the_papers():
    names = runpy.run_path("examples/multiple_jumps.py")
    close(names["vols"], names["PRINTED_VOLS"]["L2"], 1e-3)
    table = pd.concat(runpy.run_path("examples/kou_by_fft.py")["tables"])
    for method in ("CarrMadan", "CarrMadanTimeValue", "ClosedForm"):
        close(table[method], table["printed closed form"], 1e-4)
    table = runpy.run_path("examples/stochastic_volatility.py")["table"]
    close(table["Lewis"], table["GilPelaez"], 1e-5)


@slow
def test_the_gap_example():
    found = runpy.run_path("examples/gap_options.py")["rows"]
    for row in rows("gap")[:8]:
        column = "daily" if row["contract"]["periods"] == 252 else "hourly"
        close(found[row["model"]["type"]][column], row["price"], 1e-7)


@slow
def test_the_learned_density_example():
    names = runpy.run_path("examples/learned_density.py")
    model, x = names["learned"].model, np.linspace(-25, 25, 200_001)
    assert names["learned"].rmse < 1.05 * names["kou"].rmse
    jumps = np.trapezoid(np.expm1(0.5 * x) * model.levy_density(x), x)
    close(model.exponent(np.array(0.5)), model.sigma**2 / 8 + jumps, 1e-6)


@slow
def test_the_learned_hedge_example():
    names = runpy.run_path("examples/learned_hedge.py")
    by_delta, learned = map(names["shortfall"], names["profits"].values())
    assert learned < 0.85 * by_delta
    # A hedge's gains have a mean of 0, so with no costs the mean profit is 0 too.
    shares, prices = names["by_delta"](names["prices"], names["variances"]), names["prices"]
    costs = names["COST"] * (abs(np.diff(shares, prepend=0, append=0)) * prices).sum(1)
    close(names["profits"]["The model's delta"].mean(), -costs.mean(), 0.05)
    assert names["slopes"].v0 > 0 and Path("learned_hedge.png").exists()


@slow
def test_the_seb_study():
    table = runpy.run_path("examples/seb_study.py")["table"]
    close(table["thesis"], table["printed"], 2e-3)
    assert table["calibrated Kou"].mean() < table["thesis"].mean()


@slow
def test_the_posterior_example():
    names = runpy.run_path("examples/posterior.py")
    low, _, high = names["band"]
    assert names["served"] > 0.99
    assert low < names["best"] < high < 1.5 * low
    close(names["models"].v0.mean(), names["fit"].model.v0, 3 * names["fit"].stderr.v0)


def test_the_table_of_contracts_is_the_table_of_engines():
    out = jd.Barrier(100, 90, 1, knock="down-and-out")
    contracts = {
        "European, digital": [jd.European(100, 1), jd.Digital(100, 1)],
        "American, Bermudan": [jd.American(100, 1), jd.Bermudan(100, 1, 4)],
        "Autocallable; barriers and touches on dates": [
            *(jd.Autocallable(1, 4, 100, 0.02), jd.OneTouch(90, 1, dates=4)),
            *(out.replace(dates=4), jd.DoubleBarrier(100, 90, 110, 1, dates=4)),
        ],
        "Continuous barriers and touches": [
            *(out, out.replace(pays="cash"), jd.DoubleBarrier(100, 90, 110, 1), jd.OneTouch(90, 1)),
        ],
        "Lookback on dates, arithmetic Asian, cliquet": [
            *(jd.Lookback(1, dates=4), jd.Asian(100, 1, 4), jd.Asian(None, 1, 4)),
            jd.Cliquet(1, 4, 0, 0.1, 0, 1),
        ],
        "Continuous lookback": [jd.Lookback(1)],
        "Geometric Asian, forward start, variance swap, VIX": [
            *(jd.Asian(100, 1, 4, average="geometric"), jd.ForwardStart(1, 0.5, 1)),
            *(jd.VarianceSwap(0.04, 1), jd.VixFuture(1), jd.VixOption(20, 1)),
        ],
        "Volatility swap": [jd.VolatilitySwap(0.2, 1)],
        "Gap": [jd.Gap(90, 0.9, 1, 12)],
    }
    text = (ROOT / "docs" / "contracts.md").read_text().split("## Which model")[1].split("\n\n")[2]
    header, _, *lines = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines()
    )
    assert [line[0] for line in lines] == list(contracts)
    for label, *cells in lines:
        for contract in contracts[label]:
            for name, cell in zip(header[1:], cells, strict=True):
                able = [
                    type(m).__name__
                    for m in DEFAULTS
                    if m.can_price(TYPICAL[name], contract, MARKET)
                ]
                assert [*able, "-"][0] == cell, (label, name)


@slow
def test_the_book_example():
    names = runpy.run_path("examples/book_risk.py")
    close(names["shares"].sum(), names["shortfall"], 1e-6)
    assert names["shortfall"] > 0 and open("profits.png", "rb").read(4) == b"\x89PNG"  # noqa: SIM115


@slow
@pytest.mark.parametrize("model", [jd.Kou, pytest.param(jd.Heston, marks=pytest.mark.exhaustive)])
def test_the_autocallable_example(model, monkeypatch):
    """Its own model's Greeks take five minutes with the tests' compiler settings."""
    monkeypatch.setattr(jd, "Heston", model)
    names = runpy.run_path("examples/autocallable.py")
    greeks, spots = names["greeks"], names["market"].spot * names["levels"]
    close(np.trapezoid(greeks.delta, spots), greeks.price[-1] - greeks.price[0], 2e-3)
    assert names["risk"].sum() < 0  # The holder has sold a put.
    assert Path("autocallable.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.exhaustive
def test_the_dynamics_example():
    names = runpy.run_path("examples/dynamics.py")
    prices = names["prices"]
    close(
        np.array(names["line"])[[0, -1]] / 100,
        [prices[x][1] for x in ("LocalVol", "StochasticLocalVol")],
        5e-4,
    )
    assert names["buckets"].to_numpy().sum() < 0  # The holder has sold a put.
    assert Path("dynamics.png").read_bytes().startswith(b"\x89PNG")


def test_the_bibliography_has_each_work_that_the_code_cites():
    source = " ".join(path.read_text() for path in (ROOT / "jaxjd").rglob("*.py"))
    cited = set(re.findall(r"([A-ZÀ-Þ][a-zß-ž]+)(?:'s)?\s+\(?((?:19|20)\d\d)[),;]", source))
    listed = (ROOT / "docs" / "bibliography.md").read_text()
    assert len(cited) > 50
    works = [f"{name} ({year})" for name, year in cited if name not in calendar.month_name]
    assert not [work for work in works if work not in listed]


def test_the_notes_file_is_read():
    note, cliquet = jd.read_book(io.StringIO(blocks("docs/notes.md", "text")[0]))
    assert note == (jd.Autocallable(3, 12, 100, 0.02, protection=0.6, memory=True), 50_000)
    assert cliquet == (jd.Cliquet(1, 12, -0.03, 0.03, 0, np.inf, past=[100]), 20_000)
