import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxjd as jd
from tests.support import CALLS, MARKET, STRIKES, check_greeks, close

VARIANCE = np.array(
    [[0.02, 0.01, 0.004, 0.002], [0.01, 0.03, 0.0, 0.006], [0.03, 0.005, 0.02, 0.001]]
)
SIZES, TIMES = np.array([0, -0.2, -0.03, 0.08]), np.array([0.2, 0.5])
MODEL = jd.PiecewiseJumpDiffusion(VARIANCE, SIZES, TIMES)
slow = pytest.mark.slow


def spans(maturity):
    return np.diff(np.minimum([0, *TIMES, np.inf], maturity))


def by_definition(s, maturity):
    """log M from counts of gamma jumps, as the docstring gives them."""
    total = spans(maturity) @ VARIANCE
    counts = total[1:] / (1.125 * SIZES[1:] ** 2)
    exponent = lambda s: total[0] * s**2 / 2 + counts @ ((1 - s * SIZES[1:] / 8) ** -8 - 1)  # noqa: E731
    return exponent(s) - s * exponent(1)


def lewis_call(strike, maturity):
    forward = 100 * np.exp(0.02 * maturity)

    def integrand(u):
        wave = by_definition(0.5 + 1j * u, maturity) + 1j * u * np.log(forward / strike)
        return np.exp(wave).real / (u**2 + 0.25)

    area = integrate.quad(integrand, 0, np.inf, epsabs=1e-13, epsrel=1e-13, limit=2000)[0]
    return np.exp(-0.03 * maturity) * (forward - (forward * strike) ** 0.5 / np.pi * area)


@pytest.mark.parametrize("maturity", [0.02, 0.2, 0.35, 0.5, 3.0])
def test_prices_match_a_plain_integral(maturity):
    expected = [lewis_call(strike, maturity) for strike in STRIKES]
    close(jd.price(MODEL, jd.European(STRIKES, maturity), MARKET), expected, 1e-8)


def on_a_fine_line(model, maturity, strikes):
    """Calls for a forward of 1, by Gauss-Legendre panels up Lewis's line."""
    total = np.diff(np.minimum([0, *model.times, np.inf], maturity)) @ model.variance
    sizes, (x, w) = model.jump_size[1:].astype(np.longdouble), np.polynomial.legendre.leggauss(24)
    edges = np.append(np.arange(0, 4, 0.25), np.arange(4, (80 / total[0]) ** 0.5 + 6, 2))
    half = np.diff(edges)[:, None] / 2
    u, weights = (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()

    def exponent(s):
        jumps = (1 - s[:, None] * sizes / 8) ** -8 - 1
        return total[0] * s**2 / 2 + jumps @ (total[1:] / (1.125 * sizes**2))

    s = 0.5 + 1j * u
    terms = np.exp(exponent(s) - s * exponent(np.ones(1))).astype(complex) * weights / (u**2 + 0.25)
    return 1 - strikes**0.5 / np.pi * (np.exp(-1j * np.log(strikes)[:, None] * u) @ terms).real


def test_random_models_meet_the_tolerance():
    """Many jumps of one size make the transform die away and then revive."""
    random = np.random.default_rng(0)
    draw = lambda low, high, size=None: np.exp(random.uniform(np.log(low), np.log(high), size))  # noqa: E731
    for n in range(150):
        variance = draw(1e-4, 0.2, (3, 4)) * (random.random((3, 4)) > 0.3)
        variance[:, 0] = draw(1e-4, 0.1, 3)
        sizes = np.append(0, random.choice([-1, 1], 3) * draw(0.003, 1.2, 3))
        model = jd.PiecewiseJumpDiffusion(variance, sizes, np.sort(draw(0.02, 2, 2)))
        maturity = draw(0.02, 8) if n % 5 else model.times[0]
        strikes = np.exp(np.linspace(-1, 0.8, 8) * maturity**0.5)
        found = jd.price(model, jd.European(strikes, maturity), jd.Market(1.0))
        close(found, on_a_fine_line(model, maturity, strikes), 1e-10 * strikes.clip(1))


def test_a_jump_has_a_gamma_law_and_the_variances_add_up():
    size, s = -0.2, 1.7
    one = jd.PiecewiseJumpDiffusion([[0.03]], [size], [])
    jumps = stats.gamma(8, scale=-size / 8)
    rate = 0.03 / jumps.moment(2)
    gain = jumps.expect(lambda x: np.expm1(-s * x) - s * np.expm1(-x))
    close(one.log_mgf(s, 2.0).real, 2 * rate * gain, 1e-9)
    close(MODEL.cumulants(0.75)[1], (spans(0.75) @ VARIANCE).sum(), 1e-10)
    close(np.array(MODEL.strip(1.0)), [-40, 100], 1e-12)


def test_greeks_match_differences():
    model = MODEL.replace(variance=VARIANCE + 0.001)
    check_greeks(model, CALLS.replace(maturity=0.35), MARKET, jd.price, atol=2e-5)


@slow
def test_greeks_are_the_same_under_jit_and_at_a_switch():
    calls = jd.European(100.0, np.array([0.0, 0.1, 0.2, 0.35, 0.5, 2.0]))
    found, traced = (f(MODEL, calls, MARKET) for f in (jd.greeks, jax.jit(jd.greeks)))
    jax.tree.map(lambda a, b: close(a[1:], b[1:], 1e-6), found, traced)
    assert not found.model.variance[0].any()


def test_other_numbers_of_pieces_and_empty_options():
    flat = jd.PiecewiseJumpDiffusion(np.tile(VARIANCE[:1], (9, 1)), SIZES, np.arange(1, 9) / 10)
    one = jd.PiecewiseJumpDiffusion(VARIANCE[:1], SIZES, [])
    close(jd.price(flat, CALLS, MARKET), jd.price(one, CALLS, MARKET), 1e-10)
    assert jd.price(MODEL, jd.European([], 1.0), MARKET).shape == (0,)


@slow
def test_scenarios_shocks_and_a_horizon():
    shocked = jd.shock_vol(MODEL, [-0.03, 0.05], MARKET, 0.75)
    at_the_money = jd.European(MARKET.forward(0.75), 0.75)
    vols = jd.implied_vol(jd.scenarios(shocked, at_the_money, MARKET), at_the_money, MARKET)
    today = jd.implied_vol(jd.price(MODEL, at_the_money, MARKET), at_the_money, MARKET)
    close(vols - today, [-0.03, 0.05], 1e-7)
    later = jd.PiecewiseJumpDiffusion(VARIANCE[1:], SIZES, [0.2])
    close(jd.price(MODEL.aged(0.3), CALLS, MARKET), jd.price(later, CALLS, MARKET), 1e-8)


@slow
def test_the_sampler_the_induction_and_the_transform_agree():
    method = jd.MonteCarlo(jax.random.key(0))
    sampled = jd.evaluate(MODEL, CALLS, MARKET, method)
    close(sampled.price, [lewis_call(strike, 0.75) for strike in STRIKES], 4 * sampled.error)
    barrier = jd.Barrier(STRIKES, 85, 0.75, "call", "down-and-out", dates=4)
    sampled = jd.evaluate(MODEL, barrier, MARKET, method)
    close(jd.price(MODEL, barrier, MARKET), sampled.price, 4 * sampled.error)


@slow
def test_swaps_match_the_sum_of_squared_jumps():
    random, total, paths = np.random.default_rng(0), spans(0.75) @ VARIANCE, 200_000
    squares = np.full(paths, total[0])
    for variance, size in zip(total[1:], SIZES[1:], strict=True):
        owner = np.arange(paths).repeat(random.poisson(variance / (1.125 * size**2), paths))
        squares += np.bincount(owner, (size / 8 * random.gamma(8, size=len(owner))) ** 2, paths)
    vols = np.sqrt(squares / 0.75)
    swap = jd.price(MODEL, jd.VolatilitySwap(0.0, 0.75), jd.Market(100))
    close(swap, vols.mean(), 4 * vols.std() / paths**0.5)
    swap = jd.price(MODEL, jd.VarianceSwap(0.0, 0.75), jd.Market(100))
    close(swap, (spans(0.75) @ VARIANCE).sum() / 0.75, 1e-9)


@slow
def test_an_exotic_s_greeks_have_every_parameter():
    many = jd.PiecewiseJumpDiffusion(
        np.repeat(VARIANCE + 0.001, 6, 0), SIZES, np.arange(1, 18) / 20
    )
    option = jd.ForwardStart(1.0, 0.3, 0.75)
    assert jd.greeks(many, CALLS, MARKET).model.variance.shape == (8, 18, 4)
    slopes = jd.greeks(many, option, MARKET).model.variance
    up, down = (jd.price(many.scaled(1 + h), option, MARKET) for h in (1e-4, -1e-4))
    close((slopes * many.variance).sum(), (up - down) / 2e-4, 1e-6)
    close(slopes[:5], 0, 1e-8)  # What happens before the strike is set does not count.


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": [0.5]}, "one row more than there are times"),
        ({"jump_size": [0, 0.1]}, "a column for each jump_size"),
        ({"variance": VARIANCE[0]}, "a column for each jump_size"),
        ({"times": [0.5, 0.2]}, "increasing order"),
        ({"variance": -VARIANCE}, "at least 0"),
        ({"jump_size": [0, 0, 0, 8]}, "below 8"),
    ],
)
def test_bad_fields_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        MODEL.replace(**changes)
