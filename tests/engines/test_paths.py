"""Contracts with dates: reference prices, their relations, Greeks and Monte Carlo."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.engines import by_convolution
from tests.support import (
    BATES,
    HESTON,
    KOU,
    MARKET,
    NIG,
    STRIKES,
    TYPICAL,
    bumped,
    by_parameter,
    close,
    problem,
    rows,
    slope,
)

slow = pytest.mark.slow
BS = jd.BlackScholes(0.25)
CURVED = jd.Market(100, jd.Curve([0.3, 1.0], [0.06, 0.02]), 0.01)
OUT = jd.Barrier(STRIKES, 85, 0.75, "call", "down-and-out", dates=12)
DOUBLE = jd.DoubleBarrier(STRIKES, 80, 130, 0.75, "put", rebate=2.0)
DATES = [0.1, 0.25, 0.6]


def case(row):
    kinds = row["model"]["type"], row["contract"]["type"]
    quick = kinds[0] == "Kou" or kinds in (
        ("Heston", "VixOption"),
        ("BlackScholes", "DoubleBarrier"),
    )
    return pytest.param(row, id="-".join(kinds), marks=[] if quick else [slow])


@pytest.mark.parametrize("row", [case(row) for row in rows("paths")])
def test_reference_prices(row):
    found = jd.evaluate(*problem(row))
    assert found.ok.all()
    close(found.price, row["price"], row["tolerance"])


@slow
def test_a_knock_in_matches_a_convolution_and_more_dates_near_the_limit():
    rng = np.random.default_rng(0)
    for _ in range(3):
        out = OUT.replace(barrier=rng.uniform(75, 92), maturity=rng.uniform(0.2, 2))
        knock_in = out.replace(knock="down-and-in")
        expected, doubt = by_convolution.barrier(KOU, knock_in.replace(strike=STRIKES[2]), MARKET)
        close(jd.price(KOU, knock_in, MARKET)[2], expected, 1e-6 + doubt)
        limit = jd.price(KOU, out.replace(dates=None), MARKET)
        coarse, fine = (jd.price(KOU, out.replace(dates=n), MARKET) - limit for n in (100, 400))
        close(coarse / fine, 2, 0.15)  # The gap goes as the root of the period.


@slow
@pytest.mark.parametrize(
    "contract", [OUT.replace(dates=None, rebate=3.0), DOUBLE], ids=["single", "double"]
)
def test_the_limit_of_dates_meets_the_closed_form(contract):
    found = jd.evaluate(KOU, contract, MARKET, jd.Backward())
    assert found.ok.all()
    close(found.price, jd.price(KOU, contract, MARKET), found.error)


@pytest.mark.exhaustive
@pytest.mark.parametrize("contract", [OUT.replace(rebate=3.0), DOUBLE], ids=["dates", "always"])
def test_the_variance_grid_meets_merton_when_the_variance_stands_still(contract):
    still, twin = BATES.replace(theta=0.04, xi=0.0), jd.Merton(0.2, 0.3, -0.1, 0.15)
    close(jd.price(still, contract, CURVED), jd.price(twin, contract, CURVED), 1.2e-3)


@slow
def test_the_geometric_call_is_at_most_the_arithmetic():
    rng = np.random.default_rng(1)
    for _ in range(4):
        call = jd.Asian(
            STRIKES, rng.uniform(0.1, 3), int(rng.integers(1, 60)), past=rng.uniform(90, 110, 2)
        )
        assert (
            jd.price(KOU, call.replace(average="geometric"), MARKET)
            <= jd.price(KOU, call, MARKET) + 1e-7
        ).all()


SAMPLED = {
    "barrier": OUT.replace(dates=DATES, rebate=2.0),
    "knock-in": jd.Barrier(STRIKES, 115, 0.75, "put", "up-and-in", rebate=1.0),
    "double": DOUBLE.replace(dates=6),
    "lookback": jd.Lookback(0.75, ["put", "call"], dates=DATES),
    "arithmetic": jd.Asian(STRIKES, 0.75, DATES, "put", past=[104]),
    "geometric": jd.Asian(STRIKES, 0.75, 6, average="geometric", past=[104]),
    "forward start": jd.ForwardStart(STRIKES / 100, 0.25, 0.75),
    "variance": jd.VarianceSwap(0.03, 0.75, 6),
    "quadratic variation": jd.VarianceSwap(0.03, 0.75),
    "vix future": jd.VixFuture(0.4),
    "vix option": jd.VixOption([15, 22, 30], 0.4, ["put", "call", "call"]),
}


@slow
@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.parametrize(
    "model", [KOU, pytest.param(BATES, marks=pytest.mark.exhaustive)], ids=["Kou", "Bates"]
)
def test_monte_carlo_agrees(model, name):
    contract = SAMPLED[name]
    if model is BATES and name in (
        "lookback",
        "arithmetic",
    ):  # These have no other method, but a twin has.
        exact = jd.price(jd.Merton(0.2, 0.3, -0.1, 0.15), contract, CURVED)
        model = BATES.replace(theta=0.04, xi=0.0)
    else:
        model = TYPICAL["SVSJ"] if model is BATES and name.startswith("vix") else model
        exact = jd.price(model, contract, CURVED)
    found = jd.evaluate(model, contract, CURVED, jd.MonteCarlo(jax.random.key(0), 60_000))
    close(found.price, exact, 4 * found.error + 1e-9)


@slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (KOU, OUT),
        (KOU, jd.Asian(STRIKES, 0.75, 6)),
        (HESTON, SAMPLED["forward start"]),
        (HESTON, jd.VixOption(STRIKES / 5, 0.4)),
    ],
    ids=["barrier", "asian", "forward start", "vix"],
)
def test_greeks_match_differences(model, contract):
    found = jd.greeks(model, contract, MARKET)
    at_spot = lambda h: jd.price(model, contract, MARKET.replace(spot=100 + h))  # noqa: E731
    close(found.delta, slope(at_spot, 0.05), 1e-6)
    close(found.gamma, slope(lambda h: slope(lambda g: at_spot(g + h), 0.1), 0.1), 1e-6)
    close(
        found.theta,
        slope(lambda h: jd.price(model, contract.aged(h), MARKET), 2e-4, one_sided=True),
        1e-3,
    )
    close(found.rho, slope(lambda h: jd.price(model, contract, MARKET.shifted(h, 0)), 1e-3), 1e-4)
    for n, derivative in enumerate(by_parameter(found.model)):
        close(
            derivative,
            slope(lambda h, n=n: jd.price(bumped(model, n, h), contract, MARKET), 5e-4),
            1e-3,
            1e-5,
        )


@pytest.mark.exhaustive
def test_daily_variance_gamma_is_right_or_flagged():
    model, out = TYPICAL["VarianceGamma"], OUT.replace(dates=189)
    found = jax.jit(jd.evaluate)(model, out, MARKET)
    sampled = jd.evaluate(model, out, MARKET, jd.MonteCarlo(jax.random.key(0), 40_000))
    close(found.price, sampled.price, 4 * sampled.error)
    assert found.error.max() < 1e-2


def test_a_tolerance_that_the_grids_cannot_meet_is_flagged_and_the_error_still_holds():
    with pytest.warns(jd.AccuracyWarning):
        found = jd.evaluate(KOU, OUT, MARKET, jd.Backward(1e-17))
    expected, doubt = by_convolution.barrier(KOU, OUT.replace(strike=STRIKES[2]), MARKET)
    assert not found.ok.any() and doubt < 1e-7
    close(found.price[2], expected, found.error[2] + doubt)


@slow
def test_limits():
    beyond = MARKET.replace(spot=80)
    on_a_date = OUT.replace(elapsed=0.25)
    close(jd.price(KOU, on_a_date.replace(rebate=2.0), beyond), 2.0)
    close(
        jd.price(KOU, on_a_date.replace(knock="down-and-in"), beyond),
        jd.price(KOU, OUT.european, beyond),
        1e-9,
    )
    close(
        jd.price(KOU, jd.ForwardStart(STRIKES / 100, 0.0, 0.75), MARKET),
        jd.price(KOU, OUT.european, MARKET),
        1e-7,
    )
    settled = jd.Asian(STRIKES / 4, 0.75, 2, past=[100, 100])
    mean = (200 + MARKET.forward([0.375, 0.75]).sum()) / 4
    close(jd.price(KOU, settled, MARKET), MARKET.discount(0.75) * (mean - settled.strike), 1e-10)
    close(
        jd.price(HESTON, jd.VixFuture(0.0), MARKET),
        100 * (0.05 - 0.01 * -np.expm1(-1.5 * 30 / 365) / (1.5 * 30 / 365)) ** 0.5,
        1e-10,
    )
    assert jd.price(NIG, jd.Asian([], 1.0, 4), MARKET).shape == (0,)


def test_bad_terms_are_named():
    with pytest.raises(ValueError, match="lower barrier must be below"):
        jd.DoubleBarrier(100, 120, 80, 1.0)
    with pytest.raises(ValueError, match="increasing"):
        jd.Asian(100, 1.0, [0.5, 0.2])
    with pytest.raises(ValueError, match="start must not be past"):
        jd.ForwardStart(1.0, 2.0, 1.0)


@slow
def test_the_new_engines_batch_differentiate_and_lower_for_cuda():
    contracts = (
        OUT,
        jd.American(STRIKES, 0.75, "put"),
        jd.Asian(STRIKES, 0.75, 6),
        SAMPLED["variance"],
    )
    for model in (KOU, HESTON):
        for contract in contracts if model is KOU else contracts[1::2]:
            traced = jax.jit(lambda m, c=contract: jd.price(m, c, MARKET)).trace(model)
            assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()

    def total(sigma):
        return jd.price(BS.replace(sigma=sigma), jd.Bermudan(STRIKES, 0.75, 6, "put"), MARKET).sum()

    found = jax.jit(jax.vmap(jax.grad(total)))(np.array([0.2, -1.0]))
    close(found[0], slope(lambda h: total(0.2 + h), 1e-3), 1e-5)
    assert np.isnan(found[1])


@slow
@pytest.mark.parametrize(
    "contract", [OUT, OUT.replace(dates=None), DOUBLE], ids=["dates", "always", "double"]
)
def test_a_barrier_that_was_hit_is_gone_or_is_the_european(contract):
    out, sampler = contract.replace(rebate=2.0, hit=True), jd.MonteCarlo(jax.random.key(0), 20_000)
    comes_in, european = (
        out.replace(knock=out.knock.replace("out", "in")),
        jd.price(KOU, out.european, MARKET),
    )
    close(jd.price(KOU, out, MARKET), 0)
    close(out.payoff(100.0), 0)
    close(comes_in.payoff(100.0), out.european.payoff(100.0))
    if contract.dates is None:
        close(jd.price(KOU, comes_in, MARKET), european, 1e-9)
    else:
        found = jd.evaluate(KOU, comes_in, MARKET, sampler)
        close(found.price, european, 4 * found.error)
        found = jd.evaluate(KOU, contract, MARKET.replace(spot=84), sampler)
        close(found.price, jd.price(KOU, contract, MARKET.replace(spot=84)), 4 * found.error)


@pytest.mark.parametrize("model", [BS, HESTON], ids=["BlackScholes", "Heston"])
def test_an_asian_with_every_fixing_past_only_waits_to_be_paid(model):
    past, market = [96, 100, 110], MARKET.replace(cash_dividends=jd.Dividends([0.05], [1]))
    for dates, elapsed in ((0, 0), ([], 0), ([0.1, 0.2, 0.3], 0.4)):
        call = jd.Asian(90, 0.1, dates, past=past, elapsed=elapsed)
        close(jd.price(model, call, market), 12 * np.exp(-0.003), 1e-12)
    with pytest.raises(ValueError, match="no dates and no past"):
        jd.Asian(90, 0.1, 0)


@slow
@pytest.mark.parametrize(
    "contract",
    [jd.Asian(STRIKES, 0.75, 12), OUT.replace(dates=None), jd.Gap(90, 0.9, 0.75, 12)],
    ids=["average", "always", "gap"],
)
def test_a_dividend_after_maturity_changes_nothing(contract):
    paying = MARKET.replace(cash_dividends=jd.Dividends([0.8], [3]))
    close(jd.price(KOU, contract, paying), jd.price(KOU, contract, MARKET), 1e-9)
    with pytest.raises(TypeError, match="with cash dividends"):
        jd.price(KOU, contract.replace(maturity=0.9), paying)


def test_a_subclass_that_changes_nothing_keeps_its_formulas():
    class MyKou(jd.Kou):
        pass

    mine = MyKou(*jax.tree.leaves(KOU))
    close(jd.price(mine, jd.Lookback(1.0), MARKET), jd.price(KOU, jd.Lookback(1.0), MARKET), 1e-12)
    assert jd.ClosedForm().supports(mine, jd.European(100, 1), MARKET)


def test_the_index_under_a_model_with_no_transition_says_so():
    with pytest.raises(TypeError, match="needs a model whose variance has a transition"):
        jd.price(jd.RoughHeston(0.04, 1.5, 0.05, 0.3, -0.7, 0.1), jd.VixFuture(0.5), MARKET)
