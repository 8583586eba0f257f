"""One process may use float32 and float64, in either order."""

import re

import jax
import numpy as np
import pytest

import jaxjd as jd
from jaxjd.models.summary import SmileSummary
from tests.support import CALLS, MARKET, STRIKES, TYPICAL, close, families, family_rows

MODELS = TYPICAL | {
    "SchobelZhu": jd.SchobelZhu(0.2, 2.0, 0.2, 0.25, -0.6),
    "RoughHeston": jd.RoughHeston(0.04, 0.5, 0.06, 0.3, -0.65, 0.1),
    "PiecewiseHeston": jd.PiecewiseHeston(0.04, [2, 1], [0.04, 0.06], [0.8, 0.4], [-0.7, 0], [0.3]),
    "PiecewiseJumpDiffusion": jd.PiecewiseJumpDiffusion(
        [[0.03, 0.01], [0.02, 0.04]], [0, -0.1], [0.5]
    ),
}
CURVED = jd.Market(100, jd.Curve([0.5, 2], [0.1, 0.04]), cash_dividends=jd.Dividends([0.3], [1.0]))
pytestmark = pytest.mark.filterwarnings("ignore:JAX is in float32")


def what_float32_allows(model, variance):
    found = [
        jd.price(model, CALLS, MARKET),
        jd.price(model, jd.Digital(STRIKES, 0.75), CURVED),
        jd.density(model, np.zeros(2), 0.5),
    ]
    if model.has_sampler:
        found.append(jd.simulate(model, CURVED, [0.0, 0.5], 100, jax.random.key(0)))
    if not isinstance(model, jd.Sum | jd.TimeChanged):  # A fit of these starts from an instance.
        found.append(type(model).starts(SmileSummary(variance, variance, -1.0)))
    return found


@families(MODELS, quick=["Heston", "RoughHeston", "PiecewiseJumpDiffusion"])
def test_no_table_keeps_the_precision_of_its_first_use(family):
    """JAX remembers how it converted a NumPy array for as long as a traced program holds it."""
    programs = []
    for is_double, other_bits in ((False, "f64|c128"), (True, "f32|c64")):
        with jax.enable_x64(is_double):
            programs.append(jax.make_jaxpr(what_float32_allows)(MODELS[family], 0.04))
        assert not set(re.findall(rf"\b(?:{other_bits})\[[\d,]*\]", str(programs[-1])))


@pytest.mark.slow
@families(["RoughHeston"])
def test_float64_is_whole_after_float32(family):
    (model, contract, market), expected, tolerance = next(iter(family_rows(family, ["models"])))
    with jax.enable_x64(False):
        close(jd.price(model, contract, market), expected, 2e-5 * market.spot)
    close(jd.price(model, contract, market), expected, tolerance)
