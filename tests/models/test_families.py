"""What holds for every model, with the default method."""

import json
from functools import partial

import jax
import numpy as np
import optax
import pytest
from scipy import integrate

import jaxjd as jd
from jaxjd.calibration.coordinates import by_name, entries, flatten, unflatten
from tests.support import (
    CALLS,
    LEVY,
    MARKET,
    STRIKES,
    TYPICAL,
    bumped,
    by_parameter,
    check_greeks,
    close,
    families,
    family_rows,
    run_python,
    slope,
)

QUICK = ("Merton", "Kou", "CGMY", "Heston")


def random_models(family, count):
    """Valid models with each parameter within a factor of four of the typical one's."""
    typical, random = TYPICAL[family], np.random.default_rng(7)
    is_weight = np.array([entry.mixture is not None for entry in entries(typical)])
    while count:
        model = unflatten(
            typical,
            flatten(typical) * np.where(is_weight, 1, 4 ** random.uniform(-1, 1, len(is_weight))),
        )
        try:
            model.check()
        except ValueError:
            continue
        count -= 1
        yield model, 10 ** random.uniform(-2.5, 1.2)


@families()
def test_reference_prices(family):
    for arguments, expected, tolerance in family_rows(family):
        result = jd.evaluate(*arguments)
        close(result.price, expected, tolerance)
        assert result.ok.all()


@families(quick=["Kou"], slow=["VarianceGamma", "CGMY", "Heston", "SVSJ"])
def test_reference_prices_under_jit(family):
    jitted = jax.jit(jd.price)
    for arguments, expected, tolerance in family_rows(family):
        close(jitted(*arguments), expected, tolerance)


SHIPPED = """
import sys, jax, jaxjd as jd
jax.config.update("jax_enable_x64", True)
from tests.support import *
for family in sys.argv[1:]:
    for arguments, expected, tolerance in family_rows(family):
        result = jd.evaluate(*arguments)
        close(result.price, expected, tolerance)
        assert result.ok.all()
    print(family)
"""


@pytest.mark.parametrize(
    "names", [["Heston"], pytest.param(list(TYPICAL), marks=pytest.mark.exhaustive)]
)
def test_reference_prices_as_shipped(names):
    """The other tests turn XLA's optimisation off, to compile sooner."""
    assert run_python("-c", SHIPPED, *names, XLA_FLAGS="").split() == names


@families()
def test_prices_admit_no_arbitrage(family):
    for model, maturity in random_models(family, 12):
        strikes = 100 * (STRIKES / 100) ** (2 * maturity**0.5)
        calls, puts = (
            np.asarray(jd.price(model, jd.European(strikes, maturity, kind), MARKET))
            for kind in ("call", "put")
        )
        asset, cash = 100 * np.exp(-0.01 * maturity), strikes * np.exp(-0.03 * maturity)
        close(calls - puts, asset - cash, 1e-10 * np.maximum(100, strikes))
        assert (calls >= np.maximum(asset - cash, 0) - 1e-12).all() and (
            calls <= asset + 1e-12
        ).all()
        slopes = np.diff(calls) / np.diff(strikes)
        assert (slopes <= 1e-10).all() and (np.diff(slopes) >= -1e-9).all()


@families()
def test_the_forward_is_a_martingale(family):
    for model, maturity in random_models(family, 12):
        close(model.log_mgf(np.array([0.0, 1.0]), maturity), 0, 1e-12)


@families(quick=QUICK)
def test_greeks_match_differences(family):
    check_greeks(TYPICAL[family], CALLS, MARKET, price=unchecked_price)


def unchecked_price(model, contract, market):
    """The price's formula, even for a negative sigma or weights that no longer sum to 1."""
    if isinstance(model, jd.HyperExponential):
        total = model.p_up.sum() + model.p_down.sum()
        model = model.replace(
            intensity=model.intensity * total, p_up=model.p_up / total, p_down=model.p_down / total
        )
    signs = [
        np.sign(x) if e.name.endswith("sigma") else 1
        for e, x in zip(entries(model), flatten(model), strict=True)
    ]
    model = unflatten(model, flatten(model) * signs)
    return np.asarray(jd.price(model, contract, market))


@families(quick=QUICK, slow=["VarianceGamma", "Bates"])
def test_gradients_on_the_sweep_and_at_the_edges(family):
    def moved(model, n, contract, market, amount):
        return unchecked_price(bumped(model, n, amount), contract, market)

    for (model, contract, market), _, _ in family_rows(family, ("sweep", "hard")):
        found = by_parameter(jd.greeks(model, contract, market).model)
        assert np.isfinite(found).all()
        for n, (entry, value) in enumerate(zip(entries(model), flatten(model), strict=True)):
            near_the_end = value - entry.declaration.domain.lower < 1e-4
            step = (
                2e-5
                if near_the_end
                else 1e-4
                * min(max(abs(value), 0.05), 1 - abs(value) if "rho" in entry.name else np.inf)
            )
            expected = slope(partial(moved, model, n, contract, market), step, near_the_end)
            close(found[n], expected, 2e-12 * np.maximum(100, contract.strike) / step, 1e-5)


@families(LEVY[1:])
def test_levy_density_integrates_to_the_cumulants(family):
    model, x = TYPICAL[family], np.geomspace(1e-9, 12, 801)
    densities = np.asarray(model.levy_density(np.stack([x, -x])))
    moments = [
        integrate.simpson(([1, (-1) ** n] @ densities) * x ** (n + 1), x=np.log(x)) for n in (3, 4)
    ]
    close(model.cumulants(2.0)[2:], 2 * np.array(moments), rtol=1e-7)


@families()
def test_dictionary_round_trip(family):
    model = TYPICAL[family]
    assert jd.from_dict(json.loads(json.dumps(jd.to_dict(model)))) == model


def surface(model):
    maturity = np.array([[0.1], [0.4], [1.0], [2.0]])
    contract = jd.European(100 * (STRIKES / 100) ** maturity**0.5, maturity)
    return jd.Quotes(contract, MARKET, price=jd.price(model, contract, MARKET))


@families(quick=["Kou"], slow=["CGMY", "Heston"])
def test_lowers_for_cuda(family):
    model = TYPICAL[family]
    quotes = jd.Quotes(CALLS, MARKET, implied_vol=0.2)

    def work(model):
        step = jd.calibrate(model, quotes, max_steps=1)
        return jd.price(model, CALLS, MARKET), jd.greeks(model, CALLS, MARKET).gamma, step.rmse

    text = jax.export.export(jax.jit(work), platforms=["cuda"])(model).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


@families(quick=[], slow=[*QUICK, "HyperExponential"])
def test_calibrates_from_its_class_or_an_instance(family):
    model = TYPICAL[family]
    composed = isinstance(model, jd.Sum)
    start = jax.tree.map(lambda x: 0.9 * x, model) if composed else type(model)
    assert jd.calibrate(start, surface(model)).rmse < 2e-5


@pytest.mark.slow
def test_a_first_order_optimizer_descends():
    model = TYPICAL["Kou"]
    fit = jd.calibrate(
        model.replace(sigma=0.3), surface(model), optimizer=optax.adam(0.02), max_steps=400
    )
    close(by_name(fit.model)["sigma"], 0.16, 0.02)
