"""Large batches, by short rules learnt from a sample."""

import numpy as np
import pytest

import jaxjd as jd
from benchmarks import truth
from jaxjd.engines.contour import few_nodes
from tests.risk.test_scenarios import BOOK, QUANTITY

COUNT = 8200
KOU = np.array([0.16, 1.0, 0.4, 10.0, 5.0])


@pytest.fixture
def rules(monkeypatch):
    found, learn = [], few_nodes.learn
    monkeypatch.setattr(few_nodes, "learn", lambda *args: found.append(learn(*args)) or found[-1])
    return found


def expected(parameters, spot):
    strikes = np.broadcast_to(BOOK.strike, (3, 8))
    calls = truth.calls("Kou", parameters, spot, strikes, BOOK.maturity)
    return calls - (BOOK.kind < 0) * (spot - strikes)


@pytest.mark.parametrize(
    "quantity", [None, pytest.param(QUANTITY, marks=pytest.mark.slow)], ids=["prices", "book"]
)
def test_each_error_holds_for_the_crowd_and_for_strays(rules, quantity):
    rng = np.random.default_rng(0)
    parameters, spots = KOU * rng.uniform(0.9, 1.1, (COUNT, 5)), rng.uniform(97, 103, COUNT)
    parameters[:6] *= np.geomspace(1.1, 2, 6)[:, None] ** np.array([-1, 1, 1, -1, -1])
    spots[6:8], parameters[8, 0] = [80, 110], -1
    models = jd.Kou(*abs(parameters).T).unchecked_replace(sigma=parameters[:, 0])
    with pytest.warns(UserWarning, match="1 of 8200 scenarios give NaN, from index 8"):
        found = jd.scenarios(models, BOOK, jd.Market(spots), quantity=quantity, valuation=True)
    price, error, ok = (np.asarray(x) for x in (found.price, found.error, found.ok))
    assert sum(rule is not None for rule in rules) >= 2
    assert np.delete(ok, 8, 0).all() and not ok[8].any()
    for n in [*range(8), *range(9, COUNT, 700)]:
        right = expected(parameters[n], spots[n])
        right = right if quantity is None else (right * quantity).sum()
        assert (abs(price[n] - right) <= error[n] + 1e-11).all()


def test_a_batch_of_one_scenario_many_times(rules):
    models = jd.Kou(*np.tile(KOU, (COUNT, 1)).T)
    found = jd.scenarios(models, BOOK, jd.Market(np.full(COUNT, 100.0)))
    assert abs(found - expected(KOU, 100.0)).max() < 1e-9 and all(rules)
