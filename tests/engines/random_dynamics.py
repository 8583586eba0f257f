"""The grid against Monte Carlo, and its own Europeans against the surface, on random models.

Run it as `python -m tests.engines.random_dynamics CASES SEED`. It prints the cases that disagree.
"""

import sys
import warnings

import jax
import numpy as np

import jaxjd as jd
from jaxjd.engines.backward import europeans, leverage

SPOT = 100.0


def heston(rng):
    v0, theta = rng.uniform(0.1, 0.4, 2) ** 2
    return jd.Heston(v0, rng.uniform(0.5, 6), theta, rng.uniform(0.1, 1.3), rng.uniform(-0.85, 0.3))


def surface(rng, has_pieces):
    if has_pieces:
        variance = rng.uniform(0.001, 0.02, (3, 4)) * [2, 1, 1, 0.3]
        sizes = [0, -rng.uniform(0.02, 0.06), -rng.uniform(0.1, 0.3), rng.uniform(0.02, 0.1)]
        return jd.PiecewiseJumpDiffusion(variance, sizes, np.sort(rng.uniform(0.02, 1.5, 2)))
    jumps = rng.choice([0, rng.uniform(0, 1)]), rng.uniform(-0.15, 0.03), rng.uniform(0.05, 0.15)
    return jd.Bates(*vars(heston(rng)).values(), *jumps)


def market(rng):
    rates = jd.Curve([0.3, 1.0], rng.choice([0, 1, 1]) * rng.uniform(0, 0.06, 2))
    return jd.Market(SPOT, rates, rng.uniform(0, 0.03))


def model(rng, own, kind):
    if kind == 4:
        beta = rng.choice([0, 1, rng.uniform(), rng.uniform()])
        alpha = rng.uniform(0.1, 0.4) * SPOT ** (1 - beta)
        return jd.SABR(alpha, beta, rng.uniform(0, 1), rng.uniform(-0.8, 0.3))
    if kind < 2:
        return jd.LocalVol(surface(rng, kind % 2), own)
    return jd.StochasticLocalVol(surface(rng, kind % 2), own, heston(rng), rng.uniform(0.3, 1))


def contract(rng, kind):
    years = np.exp(rng.uniform(np.log(0.1), np.log(3)))
    away, strike = np.exp(
        0.25 * years**0.5 * np.array([rng.uniform(0.4, 1.5), rng.uniform(-0.5, 0.5)])
    )
    if kind == 0:
        return jd.Autocallable(years, rng.integers(2, 9), SPOT, 0.02, strike, 0.8, 1 / away)
    if kind == 1:
        return jd.DoubleBarrier(SPOT * strike, SPOT / away**2, SPOT * away**2, years, "put")
    if kind == 2:
        return jd.OneTouch(SPOT * away ** rng.choice([-1, 1]), years)
    return jd.Barrier(SPOT * strike, SPOT / away, years, "put", "down-and-in", dates=6)


@jax.jit
def own_europeans(model, options):
    """From the grid, where `price` would take them from the surface."""
    return europeans.on_grid(leverage.solved(model, options.maturity), options, model.market, 1e-6)


def main(cases, seed):
    counts = dict.fromkeys(
        ("agree", "flagged", "disagree", "Europeans within", "Europeans beyond"), 0
    )
    scores = []
    for n in sorted(range(cases), key=lambda n: (n % 5, n % 4)):
        rng = np.random.default_rng([seed, n])
        own = market(rng)
        problem = model(rng, own, n % 5), contract(rng, n % 4)
        moved = own.replace(spot=SPOT * rng.choice([1, rng.uniform(0.97, 1.03)]))
        grid = jd.evaluate(*problem, moved)
        paths = jd.evaluate(*problem, moved, jd.MonteCarlo(jax.random.key(n), 50_000))
        gap = abs(grid.price - paths.price)
        is_close = gap <= grid.error + 4 * paths.error
        verdict = "flagged" if not (grid.ok and paths.ok) else "agree" if is_close else "disagree"
        counts[verdict] += 1
        scores.append(gap / (grid.error + paths.error))
        if verdict != "agree":
            print(n, verdict, *problem, moved.spot, grid, paths, flush=True)
        if n % 5 < 4:
            years = float(problem[1].maturity)
            options = jd.European(SPOT * np.exp(0.25 * years**0.5 * np.linspace(-2, 1.5, 8)), years)
            price, error = own_europeans(problem[0], options)
            miss = abs(price - jd.price(problem[0].surface, options, own))
            is_within = (miss <= np.maximum(error, 1e-5 * SPOT)).all()
            counts["Europeans within" if is_within else "Europeans beyond"] += 1
            if not is_within:
                print(n, "Europeans", problem[0], years, miss, error, flush=True)
    print(counts, f"Gaps in errors: root mean square {np.sqrt(np.mean(np.square(scores))):.2f},")
    print(f"and at most {np.max(scores):.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
