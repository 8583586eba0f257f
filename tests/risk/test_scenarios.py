import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, ROOT, STRIKES, close, run_python

BOOK = jd.European(STRIKES, np.array([[0.03], [0.5], [2.0]]), ["put"] * 4 + ["call"] * 4)
QUANTITY = np.random.default_rng(0).normal(size=(3, 8))


def cloud(model, factor, move, count=64):
    random = np.random.default_rng(1)
    models = jax.tree.map(lambda x: x * factor ** random.uniform(-0.5, 0.5, count), model)
    if hasattr(model, "rho"):
        models = models.replace(rho=models.rho.clip(-0.98))
    return models, jd.Market(
        100 * (1 + random.uniform(-move, move, count)), random.uniform(0, 0.05, count), 0.01
    )


def one_by_one(models, contract, markets):
    pick = lambda tree, n: jax.tree.map(lambda x: x[n] if x.ndim else x, tree)  # noqa: E731
    return np.array(
        [jd.price(pick(models, n), contract, pick(markets, n)) for n in range(len(markets.spot))]
    )


@pytest.mark.parametrize(("factor", "move"), [(1.2, 0.05), (3, 0.4)])
@pytest.mark.parametrize(
    "model", [KOU, pytest.param(HESTON, marks=pytest.mark.slow)], ids=["Kou", "Heston"]
)
def test_scenarios_are_prices(model, factor, move):
    models, markets = cloud(model, factor, move)
    close(jd.scenarios(models, BOOK, markets), one_by_one(models, BOOK, markets), 1e-8)


def test_a_book_collapses_and_an_invalid_scenario_stays_in_its_row(capsys):
    models, markets = cloud(KOU, 1.2, 0.05, 100)
    expected = (one_by_one(models, BOOK, markets) * QUANTITY).sum((1, 2))
    broken = models.unchecked_replace(eta_up=np.where(np.arange(100) == 7, 0.5, models.eta_up))
    found = np.asarray(
        jd.scenarios(broken, BOOK, markets, quantity=QUANTITY, chunk=32, progress=True)
    )
    assert np.flatnonzero(np.isnan(found)).tolist() == [7] and "100%" in capsys.readouterr().err
    close(np.delete(found, 7), np.delete(expected, 7), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jd.Digital(BOOK.strike, BOOK.maturity, BOOK.kind),
        jd.Digital(STRIKES, 0.5, BOOK.kind, "asset"),
        jd.European(STRIKES, [1, 0.2, 1, 1, 0.5, 0.2, 1, 1]),
        jd.Barrier(STRIKES, 120, 0.5),
        jd.Gap(STRIKES, 0.9, 1.0, 12),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_other_contracts(contract):
    models, markets = cloud(KOU, 1.2, 0.05)
    close(jd.scenarios(models, contract, markets), one_by_one(models, contract, markets), 1e-8)


def test_scenarios_are_differentiable():
    model, spots = jd.BlackScholes(0.25), np.array([90.0, 100, 110])
    slopes = jax.grad(
        lambda spot: jd.scenarios(
            model, CALLS, MARKET.replace(spot=spot), quantity=2.0, chunk=2
        ).sum()
    )(spots)
    total = lambda spot: 2 * jd.price(model, CALLS, MARKET.replace(spot=spot)).sum()  # noqa: E731
    close(slopes, [(total(spot + 1e-3) - total(spot - 1e-3)) / 2e-3 for spot in spots], 1e-7)


def test_axes_must_agree():
    with pytest.raises(ValueError, match=r"sigma has 2.*spot has 3"):
        jd.scenarios(jd.BlackScholes([0.1, 0.2]), CALLS, jd.Market([90, 100, 110]))
    with pytest.raises(ValueError, match="none has one"):
        jd.scenarios(KOU, CALLS, MARKET)


SPREAD = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
if len(sys.argv) > 1:
    address = sys.argv[1]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
import jaxjd as jd
from scipy.stats import norm
assert jax.device_count() == 2
sigma = np.linspace(0.2, 0.3, 101)
problem = jd.BlackScholes(sigma), jd.European([100], 1), jd.Market(100)
found = jd.scenarios(*problem, devices=jax.devices(), chunk=32)
print(abs(np.asarray(found)[:, 0] - 100 * (2 * norm.cdf(sigma / 2) - 1)).max() < 1e-10)
"""


def test_two_devices():
    assert run_python("-c", SPREAD, JAX_NUM_CPU_DEVICES="2") == "True\n"


# Runs inside new network and host name namespaces, where loopback is the only interface.
TWO_PROCESSES = """
import fcntl, socket, struct, sys
from tests.support import start_python
with socket.socket() as control:
    fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: bring it up.
socket.sethostname("localhost")
workers = [start_python("-c", sys.argv[1], "127.0.0.1:7741", str(n)) for n in range(2)]
try:
    for worker in workers:
        out, errors = worker.communicate(timeout=200)
        assert worker.returncode == 0, errors
        print(out.split()[-1])
finally:
    for worker in workers:
        worker.kill()
"""


def test_two_processes():
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if (
        not hasattr(socket, "AF_NETLINK")
        or subprocess.run(" ".join([*isolate, "true"]), shell=True).returncode
    ):
        pytest.skip("It needs a network namespace, so that every socket stays on loopback")
    done = subprocess.run(
        [*isolate, sys.executable, "-c", TWO_PROCESSES, SPREAD],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "True\nTrue\n", done.stderr


@pytest.mark.parametrize("count", [3, 64])
@pytest.mark.parametrize("quantity", [None, QUANTITY], ids=["prices", "book"])
def test_a_valuation_has_each_prices_error_and_verdict(count, quantity):
    models, markets = cloud(KOU, 1.2, 0.05, count)
    expected = one_by_one(models, BOOK, markets)
    expected = expected if quantity is None else (expected * quantity).sum((1, 2))
    found = jd.scenarios(models, BOOK, markets, quantity=quantity, valuation=True)
    assert found.ok.shape == expected.shape and found.ok.all() and (found.error < 3e-7).all()
    close(found.price, expected, found.error + 1e-11)
    with pytest.warns(jd.AccuracyWarning, match=f"{count} of {count} scenarios"):
        strict = jd.scenarios(
            models, BOOK, markets, quantity=quantity, valuation=True, method=jd.Contour(1e-19)
        )
    assert not strict.ok.any()


def test_a_books_valuation_is_read_under_jit():
    book = jd.Book([(CALLS, 1.0), (jd.Underlying(), 2)])

    def work(sigma, by_position):
        models = jd.BlackScholes(sigma)
        return jd.scenarios(models, book, MARKET, valuation=True, by_position=by_position)

    found = jax.jit(work, static_argnums=1)(np.array([0.25, -1]), False)
    assert found.ok.tolist() == [True, False] and np.isnan(found.price[1])
    each = work(np.array([0.25, 0.3]), True)
    assert each.ok.shape == (2, 2) and each.ok.all()
    close(found.price[0], each.price[0].sum(), found.error[0] + 1e-12)
