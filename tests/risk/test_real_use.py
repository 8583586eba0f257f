"""An account on an option's last day, with a faulty history, or with spots that its file lacks."""

import io
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import jaxjd as jd
from tests.risk.test_accounts import account_of
from tests.support import ROOT, close

SHARE = ("XY", "stock", "", "", 10, 100)
DAYS = pd.bdate_range(end="2026-03-02", periods=600)
PRICES = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.015, 600).cumsum()), DAYS)
FAULTY = {
    "history of XY goes from.*split": PRICES.where(DAYS[300] > DAYS, PRICES / 10),
    "gap of 200 days": PRICES.set_axis(
        DAYS.where(DAYS[300] <= DAYS, DAYS - pd.Timedelta(days=200) + (DAYS[300] - DAYS[299]))
    ),
    "rows are monthly.*about 31 days": PRICES.set_axis(
        pd.date_range(end="2026-02-28", periods=600, freq="ME")
    ),
    "rows are not daily.*1 hours": PRICES.set_axis(
        pd.date_range(end="2026-02-28", periods=600, freq="h")
    ),
    "2 rows give 1 return.*too few": PRICES[:2],
}


@pytest.mark.parametrize("words", FAULTY)
def test_a_faulty_history_is_named_where_it_is_used(words):
    with pytest.warns(UserWarning, match=words) as caught:
        risk = jd.account_risk(account_of(SHARE), 0.04, history={"XY": FAULTY[words]})
    assert len(caught) == 1 and str(caught[0].message) in risk.notes


def test_a_sound_history_draws_no_warning():
    monthly = FAULTY["rows are monthly.*about 31 days"]
    with warnings.catch_warnings(action="error"):
        assert (
            jd.account_risk(account_of(SHARE), 0.04, history={"XY": PRICES}).span == "1 trading day"
        )
        jd.account_risk(account_of(SHARE), 0.04, history={"XY": monthly}, horizon=1 / 12, window=1)
    for words in ("gap of 200 days", "history of XY goes from.*split"):
        with pytest.warns(UserWarning, match=words[-5:]):
            jd.overlapping_returns(FAULTY[words])


@pytest.mark.parametrize("models", [None, {"XY": jd.BlackScholes(0.2)}], ids=["own", "model"])
def test_an_option_on_its_last_day_moves_from_its_mark(models):
    text = io.StringIO("symbol,quantity,mark\nXY260302C100,1,0.60\nXY260302C90,1,10")
    account = jd.read_account(text, date="2026-03-02", spots={"XY": 100})
    with pytest.warns(UserWarning, match="last day") as caught:
        risk = jd.account_risk(
            account, 0.04, models=models, spot_shocks=[-0.1, 0, 0.1], vol_shocks=[0]
        )
    assert not any("stale" in str(one.message) for one in caught)
    close(
        risk.with_units([100, 0]).total.grid[:, 0], [-60, 0, 940], 0.3
    )  # Interest for some hours.
    close(risk.with_units([0, 100]).total.grid[:, 0], [-1000, 0, 1000], 1e-9)


def test_a_weekly_that_is_named_only_spx_has_its_delta():
    account = jd.read_account(ROOT / "tests/data/shapes/weekly_index_option.csv")
    years = 5 / 24 / 365

    def d1(total):
        return (np.log(6820 / 6800) + 0.04 * years) / total + total / 2

    def put(total):
        return 6800 * np.exp(-0.04 * years) * norm.cdf(total - d1(total)) - 6820 * norm.cdf(
            -d1(total)
        )

    right = 1000 * norm.cdf(-d1(brentq(lambda x: put(x) - 8, 1e-4, 0.1)))
    close([right, jd.account_risk(account, 0.04).underlyings["SPX"].delta], 308, 0.6)


@pytest.mark.parametrize("style", ["european", pytest.param("american", marks=pytest.mark.slow)])
def test_a_spot_under_its_dividends_does_not_end_the_report(style):
    account = account_of(
        ("XY", "put", 100, 365, 1, 30), ("XY", "call", 100, 365, 2, 5), SHARE, exercise=style
    )
    paid = {"XY": jd.Dividends([0.25, 0.75], [15, 10])}
    with pytest.warns(
        UserWarning, match=r"shock of -0.9 .*XY is worth less than its cash dividends"
    ):
        risk = jd.account_risk(account, 0.04, dividends=paid, spot_shocks=[-0.9, 0], vol_shocks=[0])
    # The first dividend takes all that is left of the share.
    put = 100 * np.exp(-0.04 * (0.25 if style == "american" else 1))
    close(risk.total.grid[:, 0], [put - 30 - 2 * 5 - 900, 0], 1e-4)
    with pytest.raises(ValueError, match="XY: the cash dividends"):
        jd.account_risk(account, 0.04, dividends={"XY": jd.Dividends([0.5], [200])})
    with pytest.raises(ValueError, match=r"shock of -1 leaves a price of 0.*-0.999"):
        jd.account_risk(account, 0.04, spot_shocks=[-1, 0])


NAMES = [f"Q{letter}" for letter in "ABCDEFGHIJKL"]
UNPRICED = [(name, "put", 100, 365, 10, 10) for name in NAMES]


def test_every_missing_spot_is_named_and_may_be_left_out():
    account = account_of(SHARE, *UNPRICED)
    with pytest.raises(ValueError, match=f"{', '.join(NAMES)}.*history.*leave_out_unpriced=True"):
        jd.account_risk(account, 0.04)
    with pytest.warns(UserWarning) as caught:
        history = {"XY": PRICES, "QA": PRICES[::-1]}
        risk = jd.account_risk(account, 0.04, history=history, leave_out_unpriced=True)
    assert f"QA at {PRICES.iloc[-1]:g} on 2026-03-02" in str(caught[0].message)
    assert (
        risk.account.spots == {"XY": 100, "QA": PRICES.iloc[-1]}
        and len(risk.account.left_out) == 11
    )
    close(risk.account.covered, 1100 / 2200, 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Last,Change\nQA,101.5,2\nqb,99,1\nQC,,1",
        "QA;101,5\nQB;99",
        "Prices\nTicker\tSpot\nQA\t$101.50\nQB\t99",
    ],
)
def test_spots_may_come_from_a_file(text):
    assert account_of(*UNPRICED, spots=io.StringIO(text)).spots == {"QA": 101.5, "QB": 99}


def test_a_holding_of_unknown_value_leaves_the_share_covered_unknown():
    with pytest.warns(UserWarning, match="Left out"):
        account = jd.read_account(io.StringIO("Symbol,Qty,Mark,Type\nXY,1,9,\nT,5,99,Bond"))
    assert math.isnan(account.covered)
