"""Shared contours under each transformation, on batches whose parameters range over a factor of three."""

import jax
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.engines.contour import batch
from tests.risk.test_scenarios import BOOK, QUANTITY, cloud, one_by_one
from tests.support import KOU, MARKET, TYPICAL, close, families, run_python

WIDE = families(
    ["Kou", "Heston", "Bates", "VarianceGamma", "CGMY"],
    quick=["Kou"],
    slow=["Heston"],
)


def member(tree, n):
    return jax.tree.map(lambda x: x[n] if x.ndim else x, tree)


def by_spot(function, markets):
    return jax.jit(
        jax.vmap(lambda m, spot, rate: function(m, markets.replace(spot=spot, rate=rate)))
    )


@WIDE
def test_each_row_keeps_its_error_and_a_bad_one_spoils_no_other(family):
    models, markets = cloud(TYPICAL[family], 3, 0.2)
    if family == "CGMY":
        models = models.replace(M=models.M + 1)
    expected = one_by_one(models, BOOK, markets)
    broken = jax.tree.map(lambda x: np.where(np.arange(64) == 0, np.nan, x), models)
    found = by_spot(lambda m, market: jd.evaluate(m, BOOK, market), markets)(
        broken, markets.spot, markets.rate
    )
    assert np.isnan(found.price[0]).all() and not found.ok[0].any() and found.ok[1:].all()
    close(found.price[1:], expected[1:], found.error[1:] + 2e-11)


@WIDE
def test_gradients_are_each_rows_own(family):
    models, markets = cloud(TYPICAL[family], 3, 0.2)
    book = jax.grad(
        lambda m, spot: jd.scenarios(m, BOOK, markets.replace(spot=spot), quantity=QUANTITY).sum(),
        (0, 1),
    )
    found = [jax.jit(book)(models, markets.spot)]
    if family != "Kou":
        value = lambda m, market: (jd.price(m, BOOK, market) * QUANTITY).sum()  # noqa: E731
        slopes, moves = by_spot(jax.grad(value, (0, 1)), markets)(
            models, markets.spot, markets.rate
        )
        found.append((slopes, moves.spot))
    for n in range(0, 64, 7):
        greeks = jd.greeks(member(models, n), BOOK, member(markets, n))
        expected = [(x * QUANTITY).sum() for x in jax.tree.leaves((greeks.model, greeks.delta))]
        for one in found:
            close([x[n] for x in jax.tree.leaves(one)], expected, 1e-6, 1e-7)


def test_vmap_shares_contours_and_other_strikes_are_priced_alone(monkeypatch):
    calls, real = [], batch.integrate
    monkeypatch.setattr(batch, "integrate", lambda *args: calls.append(1) or real(*args))
    strikes = np.random.default_rng(0).uniform(80, 120, (33, 3))
    found = jax.vmap(lambda k: jd.price(KOU, jd.European(k, 0.5), MARKET))(strikes)
    assert calls
    close(found, jd.price(KOU, jd.European(strikes, 0.5), MARKET), 1e-8)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    models, markets = cloud(KOU, 1.2, 0.05)
    book = jax.grad(lambda m: jd.scenarios(m, BOOK, markets, quantity=QUANTITY).sum())
    for function in (book, jax.vmap(lambda m: jd.price(m, BOOK, MARKET))):
        assert (
            "callback"
            not in jax.jit(function).trace(models).lower(lowering_platforms=("cuda",)).as_text()
        )


@pytest.mark.exhaustive
def test_a_gradient_through_many_scenarios_stays_under_2_gb():
    _, peak = map(
        float, run_python("-m", "benchmarks.workloads", "gradient", "100000", XLA_FLAGS="").split()
    )
    assert peak < 2000
