"""Whether Monte Carlo's standard errors are as large as its errors, against the contour's Greeks.

`python -m tests.engines.standard_errors [MODEL ...]` prints the comparison, over 30 keys.
"""

import sys

import jax
import numpy as np

import jaxjd as jd
from tests.engines.sampled_greeks import as_vector
from tests.support import TYPICAL

DAY, MARKET = 1 / 365, jd.Market(100, 0.03)
MODELS = {
    "Merton": [jd.Merton(0.2, 0.5, -0.1, 0.12), jd.Merton(0.2, 0.01, -0.3, 0.1)],
    "Kou": [TYPICAL["Kou"], TYPICAL["Kou"].replace(intensity=0.02)],
    "VarianceGamma": [TYPICAL["VarianceGamma"], TYPICAL["VarianceGamma"].replace(nu=2.0)],
    "NIG": [TYPICAL["NIG"], TYPICAL["NIG"].replace(nu=2.0)],
    **{name: [TYPICAL[name]] for name in ("Bates", "SVSJ")},
}


def scores(model, maturity, paths=20_000, keys=30):
    """The root mean square of error over standard error, for each option's price and then its Greeks."""
    options = jd.European([100.0, 90, 102.5], maturity, ["call", "put", "call"])

    def table(greeks):
        rows = [jax.tree.map(lambda x, n=n: x[n], greeks) for n in range(3)]
        return np.array([[one.price, *as_vector(one)] for one in rows])

    right = table(jax.device_get(jd.greeks(model, options, MARKET)))
    each = (jd.MonteCarlo(jax.random.key(n), paths) for n in range(keys))
    found = [jax.device_get(jd.greeks(model, options, MARKET, method)) for method in each]
    return np.sqrt(np.mean([((table(x) - right) / table(x.error)) ** 2 for x in found], 0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for family in sys.argv[1:] or MODELS:
        found = np.array(
            [scores(model, years) for model in MODELS[family] for years in (DAY, 0.25)]
        )
        print(
            f"{family}: {found.size} figures, {np.mean(found**2) ** 0.5:.2f} in all, {np.sum(found > 1.5)}"
            f" over 1.5. The worst is {found.max():.2f}, and of a price {found[..., 0].max():.2f}.",
            flush=True,
        )
