"""Tries prepared rules on models near and far: `python -m tests.risk.random_prepared COUNT SEED`.

Each family's rule is learnt from parameters within 10%, at one spot. It then prices COUNT models
under `jit`, up to a factor of 3 from the sample's centre, and each is priced again on its own contours.
"""

import functools
import sys
import warnings

import jax
import numpy as np

import jaxjd as jd
from benchmarks.standard import CALLS, MARKET, MODELS
from jaxjd.calibration.coordinates import flatten, unflatten

EXACT = jd.Contour(1e-13)


def strays(rng, centre, count):
    """Valid models and their spots. A third move in one parameter alone, and half move the spot."""
    size = 4 * count, len(flatten(centre))
    reach = np.log(3) * 10 ** rng.uniform(-1.5, 0.2, (size[0], 1)).clip(max=0)
    alone = np.eye(size[1])[rng.integers(size[1], size=size[0])]
    moves = reach * rng.uniform(-1, 1, size) * np.where(rng.random((size[0], 1)) < 1 / 3, alone, 1)
    values = flatten(centre) * np.exp(moves)
    values = values[np.asarray(jax.vmap(lambda x: unflatten(centre, x).valid())(values))][:count]
    spots = rng.normal(0, 10 ** rng.uniform(-4, -1, count)) * (rng.random(count) < 0.5)
    return unflatten(centre, values), jd.Market(100 * np.exp(spots))


def near(rng, centre, count):
    values = flatten(centre)
    return unflatten(centre, values * rng.uniform(0.9, 1.1, (count, len(values))))


def prices(rng, centre, options, method, count):
    """Whether each price is ok, and its miss as a share of its tolerance and of its estimate."""
    models, markets = strays(rng, centre, count)
    spots = np.reshape(markets.spot, (-1, *[1] * options.strike.ndim))
    priced = jax.vmap(lambda model, spot: jd.evaluate(model, options, jd.Market(spot), method))
    found = jax.device_get(jax.jit(priced)(models, markets.spot))
    exact = jd.scenarios(models, options, markets, method=EXACT, chunk=1, valuation=True)
    miss = np.maximum(abs(found.price - np.asarray(exact.price)) - np.asarray(exact.error), 0)
    scale = 1.0 if isinstance(options, jd.Digital) else np.maximum(spots, options.strike)
    return found.ok, miss / (1e-10 * scale), miss / found.error


def greeks(rng, centre, method, count):
    """Where the price is ok, the worst miss of each kind of derivative, over the largest one."""
    both = [functools.partial(f, contract=CALLS, market=MARKET) for f in (jd.evaluate, jd.greeks)]
    prepared, misses = jax.jit(lambda model: [f(model, method=method) for f in both]), []
    for values in flatten(centre) * rng.uniform(0.9, 1.1, (count, len(flatten(centre)))):
        model = unflatten(centre, values)
        checked, found = jax.device_get(prepared(model))
        each = jax.tree.map(
            lambda one, exact, ok=checked.ok: float(abs(one - exact)[ok].max() / abs(exact).max()),
            found,
            jax.device_get(jd.greeks(model, CALLS, MARKET, EXACT)),
        )
        held = max(each.delta, each.theta, each.rho)
        misses.append([max(jax.tree.leaves(each.model)), held, each.gamma])
    return np.max(misses, 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    count, rng = int(sys.argv[1]), np.random.default_rng(int(sys.argv[2]))
    for family, values in MODELS.items():
        centre = getattr(jd, family)(*values)
        for options in (jd.Digital(CALLS.strike, CALLS.maturity), CALLS):
            method = jd.prepare(near(rng, centre, 256), options, MARKET)
            ok, of_tolerance, of_estimate = prices(rng, centre, options, method, count)
            print(
                f"{family} {type(options).__name__}: {method}. {ok.mean():.0%} are ok, and"
                f" {np.sum(ok & ~(of_tolerance <= 1))} of those miss the tolerance. Their worst miss is"
                f" {of_tolerance[ok].max(initial=0):.2g} of it. Of all the misses, the worst is"
                f" {np.nanmax(of_estimate):.2g} of its estimate",
                flush=True,
            )
        print(
            "Slopes in parameters, in what was held, and gamma:", greeks(rng, centre, method, 100)
        )
