"""The README, the docs and the examples, run as a reader would."""

import re
import runpy
import shlex
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxjd as jd
from jaxjd import cli
from jaxjd.calibration.cleaning import EXAMPLE
from tests.support import ROOT, close, rows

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


def test_a_model_of_ones_own_is_priced_and_fitted():
    names = run_page("docs/own-model.md", jd=jd, jnp=jnp)
    # With equal activities it is variance gamma.
    twin = jd.VarianceGamma((10 / (25 * 15)) ** 0.5, 5 / 25 - 5 / 15, 1 / 5)
    expected = jd.price(twin, names["calls"], jd.Market(100))
    close(names["prices"], expected, 1e-8)
    up, down = (jd.price(twin, names["calls"], jd.Market(100 + h)) for h in (1e-3, -1e-3))
    close(names["greeks"].delta, (up - down) / 2e-3, 1e-6)
    assert names["fit"].rmse < 0.02


@slow
@pytest.mark.parametrize(
    "page",
    ["index", "models", "contracts", "methods", "quotes", "calibration", "estimation", "scenarios"],
)
def test_a_page_runs(page):
    assert blocks(f"docs/{page}.md", "python")
    run_page(f"docs/{page}.md", jd=jd, jax=jax, jnp=jnp)


@slow
def test_the_commands_run():
    for line in blocks("docs/command-line.md", "sh")[0].splitlines():
        with pytest.raises(SystemExit) as ending:
            cli.main(shlex.split(line)[1:])
        assert ending.value.code == 0, line


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text()))
    assert {*jd.__all__, *jd.plot.__all__} - listed == set()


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
def test_the_seb_study():
    table = runpy.run_path("examples/seb_study.py")["table"]
    close(table["thesis"], table["printed"], 2e-3)
    assert table["calibrated Kou"].mean() < table["thesis"].mean()
