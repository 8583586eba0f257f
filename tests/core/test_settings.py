"""Pricing under the settings that careful users turn on."""

import contextlib

import jax
import numpy as np
import pytest
from jax.experimental import checkify

import jaxjd as jd
from tests.support import CALLS, HESTON, KOU, MARKET, STRIKES, TYPICAL, close, families, run_python

BS = jd.BlackScholes(0.25)
CURVED = jd.Market(100, jd.Curve([0.5, 2], [0.1, 0.04]), 0.01)
SURFACE = jd.European(STRIKES, [[0.5], [1.0]])
SAMPLER = jd.MonteCarlo(jax.random.key(0), 1000)


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def quotes():
    return jd.Quotes(CALLS, MARKET, implied_vol=np.linspace(0.3, 0.2, 8))


def refit(vols):
    return jd.calibrate(BS, jd.Quotes(CALLS, MARKET, implied_vol=vols)).model.sigma


QUICK = {
    "price": lambda: jd.price(BS, SURFACE, CURVED),
    "gradient": lambda: jax.grad(lambda m: jd.price(m, SURFACE, CURVED).sum())(BS),
    "implied vol": lambda: jax.grad(jd.implied_vol)(9.0, jd.European(100, 1), CURVED),
    "market": lambda: (CURVED.forward([[1], [2]]), CURVED.shifted(0.01).discount(1)),
    "model": lambda: (KOU.levy_density([1, 2]), KOU.cumulants([1, 2]), KOU.exponent(1j)),
    "sampled": lambda: jd.price(BS, jd.Barrier(STRIKES, 120, 1), CURVED, SAMPLER),
}
SLOW = {
    "greeks": lambda: jd.greeks(HESTON, SURFACE, CURVED),
    "hessian": lambda: jax.hessian(lambda m: jd.price(m, CALLS, MARKET).sum())(BS),
    "batch": lambda: jax.vmap(jd.price, (0, None, None))(
        jd.BlackScholes([0.1, 0.2]), CALLS, MARKET
    ),
    "barrier": lambda: jax.grad(lambda m: jd.price(m, jd.Barrier(100, 120, 1), MARKET))(KOU),
    "lookback": lambda: jd.price(KOU, jd.Lookback(1.0), MARKET),
    "gap": lambda: jd.price(KOU, jd.Gap(90, 0.9, 1, 12), MARKET),
    "fft": lambda: jd.price(KOU, CALLS, MARKET, jd.CarrMadan()),
    "scenarios": lambda: jd.scenarios(jd.BlackScholes(np.linspace(0.2, 0.3, 40)), SURFACE, CURVED),
    "density": lambda: (jd.density(KOU, [0, 1], [[1], [2]]), jd.cdf(KOU, 0, 1)),
    "paths": lambda: jd.simulate(HESTON, CURVED, [0.1, 0.2], 10, jax.random.key(0)),
    "fit": lambda: jd.calibrate(BS, quotes()).rmse,
    "refit": lambda: jax.grad(refit)(quotes().implied_vol),
    "laplace": lambda: jd.invert_laplace(lambda z: 1 / (z + 1), [1, 2]),
    "asian": lambda: jd.price(BS, jd.Asian(STRIKES, 1, 4, average="geometric", past=[99]), CURVED),
    "bermudan": lambda: jd.price(BS, jd.Bermudan(STRIKES, 1, [0.3, 0.6], "put"), CURVED),
    "book": lambda: jd.scenarios(
        BS,
        jd.Book([(SURFACE, 2), (jd.Underlying(), 1)]),
        CURVED.replace(spot=[90, 110]),
        horizon=0.6,
    ),
    "esscher": lambda: jd.esscher(KOU, 0.1, MARKET),
}
LONGEST = ("refit", "barrier", "bermudan", "gap")
MARKS = {name: pytest.mark.exhaustive if name in LONGEST else pytest.mark.slow for name in SLOW}
CASES = pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(n, marks=m) for n, m in MARKS.items())]
)


def same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        close(a, b, 1e-9)


@CASES
def test_strict_promotion(name):
    work = (QUICK | SLOW)[name]
    with strict():
        found = work()
    same(found, work())


@families(quick=[], slow=["Merton", "VarianceGamma", "Heston"])
def test_every_model_under_strict_promotion(family):
    total = lambda model: jd.price(model, CALLS, MARKET).sum()  # noqa: E731
    with strict():
        value, _ = jax.value_and_grad(total)(TYPICAL[family])
    close(value, total(TYPICAL[family]), 1e-9)


@CASES
def test_checkify(name):
    work = (QUICK | SLOW)[name]
    error, found = checkify.checkify(work)()
    error.throw()
    same(found, work())


@pytest.mark.parametrize(
    "contract",
    [
        SURFACE,
        pytest.param(jd.Digital(STRIKES, 1), marks=pytest.mark.slow),
        pytest.param(jd.Barrier(STRIKES, 120, 1), marks=pytest.mark.exhaustive),
        pytest.param(jd.Gap(90, 0.9, 1, 12), marks=pytest.mark.slow),
    ],
)
def test_checks_of_floats_and_indices_report_nothing_on_good_input(contract):
    error, found = checkify.checkify(jd.price, checkify.all_checks)(KOU, contract, MARKET)
    error.throw()
    close(found, jd.price(KOU, contract, MARKET), 1e-9)


@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
def test_any_kind_of_key(default):
    with jax.default_prng_impl(default):
        for key in (jax.random.key(0), jax.random.key(0, impl="rbg"), jax.random.PRNGKey(0)):
            found = jd.evaluate(BS, CALLS, MARKET, jd.MonteCarlo(key, 20_000))
            close(found.price, jd.price(BS, CALLS, MARKET), 4 * found.error)
        paths = jd.simulate(BS, MARKET, [1.0], 20_000, jax.random.PRNGKey(0))
        close(paths.mean(), MARKET.forward(1.0), 4 * paths.std() / 20_000**0.5)


WITHOUT_EXPERIMENTAL = """
import sys, jax
jax.config.update("jax_enable_x64", True)
for name in ("experimental.xla_metadata", "experimental.serialize_executable", "extend.core"):
    sys.modules["jax." + name] = None
from jaxjd.cli import main
main("price --model bs --set sigma=0.2 --spot 100 --strike 100 --maturity 1".split())
"""


def test_a_jax_without_its_experimental_parts(tmp_path):
    assert "7.965567455" in run_python("-c", WITHOUT_EXPERIMENTAL, JAXJD_CACHE=str(tmp_path))


CHANGING_SETTINGS = """
import jax
del jax.core.eval_context
import jaxjd as jd
jax.config.update("jax_enable_x64", True)
model, call, market = jd.BlackScholes(0.2), jd.European(100, 1), jd.Market(100)
print(jax.jit(lambda sigma: jd.price(model.replace(sigma=sigma), call, market))(0.2))
jax.config.update("jax_enable_x64", False)
print(jd.price(model, call, market))
"""


def test_float32_after_a_jit_on_a_jax_without_eval_context():
    close(np.array(run_python("-c", CHANGING_SETTINGS).split(), float), 7.965567, 1e-4)


def test_jit_may_be_turned_off():
    with jax.disable_jit():
        close(
            jd.price(jd.BlackScholes(0.2), jd.European(100, 1), jd.Market(100)), 7.965567455, 1e-9
        )
