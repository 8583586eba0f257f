"""Jumps at known times, and early exercise and barriers under a law that changes with time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxjd as jd
from tests.support import MARKET, STRIKES, close

slow = pytest.mark.slow
SIGMA, RATE, CARRY = 0.3, 0.03, 0.02


def with_events(times, std):
    return jd.Sum([jd.BlackScholes(SIGMA), jd.EventJumps(times, std)])


def on_a_tree(strike, events, variance_at=lambda time: SIGMA**2, steps=4000, years=0.5):
    """An American put by explicit differences. A jump is a convolution, with no exercise inside it."""
    dt = years / steps
    x = 0.45 * np.sqrt(2 * dt) * np.arange(-400, 401)
    payoff, h = np.maximum(strike - 100 * np.exp(x), 0), x[1] - x[0]
    values = payoff
    for n in range(steps, 0, -1):
        if std := events.get(round(n * dt, 9)):
            kernel = norm.pdf(x[200:-200], std**2 / 2, std)
            values = np.convolve(np.pad(values, 200, "edge"), kernel / kernel.sum(), "valid")
        variance, padded = variance_at((n - 0.5) * dt), np.pad(values, 1, "edge")
        moved = variance / 2 * np.diff(padded, 2) / h**2
        moved += (CARRY - variance / 2) * (padded[2:] - padded[:-2]) / (2 * h)
        values = np.maximum(np.exp(-RATE * dt) * (values + dt * moved), payoff)
    return values[400]


def test_an_event_adds_its_variance_from_its_own_time_on():
    years = np.array([[0.0999], [0.1], [0.5]])
    calls, added = jd.European(STRIKES, years), np.array([[0], [0.08**2], [0.08**2 + 0.06**2]])
    exact = [
        jd.price(jd.BlackScholes(x), calls, MARKET)[n]
        for n, (x,) in enumerate((SIGMA**2 + added / years) ** 0.5)
    ]
    close(jd.price(with_events([0.1, 0.35], [0.08, 0.06]), calls, MARKET), exact, 1e-8)


def test_a_horizon_passes_an_event():
    later = jd.EventJumps([0.1, 0.35], [0.08, 0.06]).aged(0.1)
    close(later.std, [0, 0.06])
    close(later.times[1], 0.25, 1e-15)


@pytest.mark.parametrize("times", [(0.1, 0.35), (0.001, 0.5)])
def test_an_american_is_the_trees(times):
    found = jd.price(with_events(times, [0.08, 0.06]), jd.American(105.0, 0.5, "put"), MARKET)
    close(found, on_a_tree(105, dict(zip(times, (0.08, 0.06), strict=True))), 1.5e-3)


@slow
def test_a_users_variance_may_change_all_the_time():
    class Rising(jd.Model):
        independent_increments = True
        growth: float = jd.parameter(jd.Positive)

        def log_mgf(self, s, maturity):
            return (0.01 * maturity + self.growth * maturity**2 / 2) * s * (s - 1) / 2

        def strip(self, maturity):
            return -jnp.inf, jnp.inf

    found = jd.price(Rising(0.3), jd.American(105.0, 0.5, "put"), MARKET)
    close(found, on_a_tree(105, {}, lambda time: 0.01 + 0.3 * time), 1.5e-3)


@slow
def test_a_barrier_is_watched_on_both_sides_of_a_jump():
    """The density of the paths that survive to the event, then the jump, and then the closed form."""
    time, std, level, drift = 0.2, 0.08, np.log(0.9), CARRY - SIGMA**2 / 2
    nodes, weights = np.polynomial.legendre.leggauss(128)
    x, weights = level + 0.6 * (nodes + 1), 0.6 * weights
    free, image = (norm.pdf(x, start + drift * time, SIGMA * time**0.5) for start in (0, 2 * level))
    before = free - np.exp(2 * drift * level / SIGMA**2) * image
    after = norm.pdf(x[:, None], x - std**2 / 2, std) @ (weights * before)
    option = jd.Barrier(100.0, 90.0, 0.5, "call", "down-and-out")
    later = jd.price(
        jd.BlackScholes(SIGMA), option.replace(maturity=0.3), MARKET.replace(spot=100 * np.exp(x))
    )
    exact, model = np.exp(-RATE * time) * weights * after @ later, with_events([time], [std])
    found = jd.evaluate(model, option, MARKET)
    close(found.price, exact, max(found.error, 1e-5))
    assert found.ok
    sampled = jd.evaluate(model, option, MARKET, jd.MonteCarlo(jax.random.key(0), 50_000))
    close(sampled.price, exact, 4 * sampled.error)


@slow
def test_a_jumps_square_counts_in_a_volatility_swap():
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    exact = weights / weights.sum() @ np.sqrt(SIGMA**2 + (0.2 * z - 0.02) ** 2)
    close(
        jd.price(with_events([0.5], [0.2]), jd.VolatilitySwap(0.0, 1.0), jd.Market(100)),
        exact,
        1e-6,
    )


@slow
def test_a_local_volatility_keeps_an_events_variance():
    surface, calls = with_events([0.2], [0.1]), jd.European(STRIKES, 0.5)
    market = MARKET.replace(spot=104.0)
    close(
        jd.price(jd.LocalVol(surface, MARKET), calls, market),
        jd.price(surface, calls, market),
        1e-3,
    )


def test_bad_events_are_named():
    with pytest.raises(ValueError, match="lists of one length"):
        jd.EventJumps([0.1, 0.2], [0.05])
    with pytest.raises(ValueError, match="in increasing order"):
        jd.EventJumps([0.2, 0.1], [0.05, 0.05])
