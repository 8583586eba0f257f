"""Reference rows, typical models, and shapes that tests share so that they compile once."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.calibration.coordinates import flatten, unflatten

ROOT = Path(__file__).parent.parent
MARKET = jd.Market(100.0, 0.03, 0.01)
STRIKES = np.array([70.0, 80, 90, 100, 105, 110, 120, 140])
CALLS = jd.European(STRIKES, 0.75)

KOU = jd.Kou(0.16, 1.0, 0.4, 10.0, 5.0)
MERTON = jd.Merton(0.2, 0.5, -0.1, 0.15)
NIG = jd.NIG(0.2, -0.15, 0.3)
HESTON = jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
BATES = jd.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15)
CLOCK = jd.CIR(1.2, 2.0, 0.9, 0.8)
TYPICAL = {
    "BlackScholes": jd.BlackScholes(0.25),
    "Merton": MERTON,
    "Kou": KOU,
    "HyperExponential": jd.HyperExponential(
        0.15, 2, [0.1, 0.3], [8, 30], [0.1, 0.2, 0.3], [4, 9, 25]
    ),
    "VarianceGamma": jd.VarianceGamma(0.2, -0.15, 0.2),
    "NIG": NIG,
    "CGMY": jd.CGMY(0.5, 5.0, 10.0, 0.7),
    "TemperedStable": jd.TemperedStable(0.4, 12.0, 0.4, 0.1, 4.0, 1.2),
    "Meixner": jd.Meixner(0.3, -1.0, 0.7),
    "GeneralizedHyperbolic": jd.GeneralizedHyperbolic(0.8, 12.0, -4.0, 0.3),
    "Heston": HESTON,
    "Bates": BATES,
    "SVSJ": jd.SVSJ(0.04, 2.0, 0.04, 0.4, -0.7, 0.8, -0.05, 0.1, 0.05, -0.6),
    "HestonKou": jd.Sum([HESTON, KOU.replace(sigma=0.0)]),
    "DoubleHeston": jd.Sum([HESTON, jd.Heston(0.02, 6.0, 0.01, 0.9, -0.3)]),
    "StochasticIntensity": jd.Sum([HESTON, jd.TimeChanged(jd.Merton(0, 1, -0.1, 0.1), CLOCK)]),
    "TimeChangedNIG": jd.TimeChanged(NIG, CLOCK),
}
LEVY = [name for name, model in TYPICAL.items() if model.is_levy]


def families(names=TYPICAL, quick=None, slow=None):
    """Parametrises by family. Those outside `quick` are slow, and outside `slow` too, exhaustive."""
    later = {n: "slow" if slow is None or n in slow else "exhaustive" for n in names}
    marks = {
        n: [] if quick is None or n in quick else [getattr(pytest.mark, later[n])] for n in names
    }
    return pytest.mark.parametrize("family", [pytest.param(n, marks=m) for n, m in marks.items()])


@functools.cache
def rows(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def family_rows(family, files=("papers", "published", "sweep", "hard", "explosion")):
    """Rows with their tolerances, each at eight strikes. There is always at least one."""
    found = list(_family_rows(family, files))
    if family == "BlackScholes":  # Merton's model without jumps.
        found += [
            ((jd.BlackScholes(arguments[0].sigma), *arguments[1:]), *rest)
            for arguments, *rest in _family_rows("Merton", files)
            if arguments[0].intensity == 0
        ]
    assert found
    return found


def _family_rows(family, files):
    for file in files:
        for row in rows(file):
            if family != (row["name"] if file == "sweep" else row["model"]["type"]):
                continue
            strikes, prices = np.atleast_1d(row["contract"]["strike"], row["price"])
            for start in range(0, len(strikes), 8):
                strike, price = (np.resize(x[start : start + 8], 8) for x in (strikes, prices))
                scale = np.maximum(strike, row["market"]["spot"])
                tolerance = row.get("tolerance") or scale * (1e-9 if file == "hard" else 1e-10)
                model, contract, market = problem(row)
                yield (model, contract.replace(strike=strike), market), price, tolerance


def problem(row):
    terms = dict(row["contract"])
    contract = getattr(jd, terms.pop("type"))(**terms)
    cash = row["market"].get("cash_dividends")
    market = jd.Market(**row["market"] | {"cash_dividends": cash and jd.Dividends(**cash)})
    return jd.from_dict(row["model"]), contract, market


def close(actual, expected, atol=0.0, rtol=0.0):
    """Fails on NaN too, and takes an array of tolerances."""
    miss = abs(np.asarray(actual) - np.asarray(expected))
    assert (miss <= atol + rtol * abs(np.asarray(expected))).all(), (actual, expected, miss.max())


def slope(function, step, one_sided=False):
    """The derivative at 0, from differences of fourth order, or of third from one side."""
    if one_sided:
        return sum(w * function(n * step) for n, w in enumerate([-11, 18, -9, 2])) / (6 * step)
    return sum(w * function(n * step) for n, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))) / (
        12 * step
    )


def bumped(model, index, amount):
    values = flatten(model).copy()
    values[index] += amount
    return unflatten(model, values)


def by_parameter(tree):
    """A row for each parameter, from a model's pytree of eight-strike derivatives."""
    return np.hstack([np.reshape(leaf, (8, -1)) for leaf in jax.tree.leaves(tree)]).T


def check_greeks(model, contract, market, price, atol=2e-6):
    """Compares every Greek with differences of `price(model, contract, market)`."""
    found = jd.greeks(model, contract, market)
    at_spot = lambda h: price(model, contract, market.replace(spot=market.spot + h))  # noqa: E731
    later = lambda h: price(model, contract.replace(maturity=contract.maturity + h), market)  # noqa: E731
    close(found.delta, slope(at_spot, 0.05), atol)
    close(found.gamma, slope(lambda h: slope(lambda g: at_spot(g + h), 0.1), 0.1), atol)
    close(found.theta, -slope(later, 1e-3), 10 * atol)
    close(found.rho, slope(lambda h: price(model, contract, market.shifted(h, 0)), 1e-3), 10 * atol)
    close(
        found.dividend_rho,
        slope(lambda h: price(model, contract, market.shifted(0, h)), 1e-3),
        10 * atol,
    )
    for n, derivative in enumerate(by_parameter(found.model)):
        expected = slope(lambda h, n=n: price(bumped(model, n, h), contract, market), 2e-4)
        close(derivative, expected, 20 * atol, 1e-6)


def market_file(name):
    path = ROOT.parent / "shared" / "market" / name
    if not path.exists():
        pytest.skip(f"{name} is vendor data, which is not distributed with jaxjd")
    return path


def start_python(*arguments, **environment):
    """A new interpreter, for what depends on a process's own settings."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=pipe, stderr=pipe, text=True
    )


def run_python(*arguments, **environment):
    process = start_python(*arguments, **environment)
    out, errors = process.communicate(timeout=900)
    assert process.returncode == 0, errors
    return out
