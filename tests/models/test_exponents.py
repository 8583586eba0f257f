import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxjd as jd
from tests.support import (
    BATES,
    CALLS,
    CLOCK,
    HESTON,
    KOU,
    LEVY,
    MARKET,
    MERTON,
    NIG,
    STRIKES,
    TYPICAL,
    close,
)

S = np.array([0.3, 0.5 + 2j, -0.4 - 7j, 12 + 25j, -15 + 40j])
BS = jd.BlackScholes(0.2)


@pytest.mark.parametrize(
    ("model", "simpler"),
    [
        (jd.Merton(0.2, 0, -0.1, 0.1), BS),
        (jd.Kou(0.2, 0, 0.4, 10, 5), BS),
        (jd.HyperExponential(0.16, 1, [0.1, 0.3], [10, 10], [0.6], [5]), KOU),
        (jd.VarianceGamma(0.2, -0.1, 1e-14), BS),
        (jd.NIG(0.2, -0.1, 1e-14), BS),
        (jd.CGMY(5, 10, 25, 0), jd.VarianceGamma(0.2, -0.3, 0.2)),
        (jd.TemperedStable(4, 10, -1, 3, 5, -1), KOU.replace(sigma=0)),
        (jd.Meixner(1e-6, 0, 8e10), BS),
        (jd.GeneralizedHyperbolic(-0.5, 9, -3, 0.3), jd.NIG.from_alpha_beta_delta(9, -3, 0.3)),
        (jd.Heston(0.04, 1.5, 0.04, 0, -0.5), BS),
        (jd.Heston(0.04, 0, 0.3, 0, -0.5), BS),
        (BATES.replace(intensity=0), HESTON),
        (jd.SVSJ(0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15, 0, -1), BATES),
        (jd.Sum([HESTON, jd.Merton(0, 0.3, -0.1, 0.15)]), BATES),
        (jd.TimeChanged(NIG, jd.CIR(1, 2, 1, 0)), NIG),
        (jd.TimeChanged(jd.BlackScholes(1), jd.CIR(0.04, 1.5, 0.05, 0.6)), HESTON.replace(rho=0)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_equals_the_simpler_one_that_it_contains(model, simpler):
    close(model.log_mgf(S, 0.7), simpler.log_mgf(S, 0.7), 1e-9, 1e-8)


def integrated(slopes, v0, maturity):
    solution = integrate.solve_ivp(
        lambda _, y: slopes(y[0]), (0, maturity), [0j, 0j], "DOP853", rtol=1e-12, atol=1e-13
    )
    return solution.y[:, -1] @ [v0, 1]


@pytest.mark.parametrize("seed", range(12))
def test_affine_exponents_solve_their_riccati_equations(seed):
    random = np.random.default_rng(seed)
    v0, kappa, theta, xi, size, maturity = 10 ** random.uniform(
        [-2, -2, -2, -1.5, -2, -2], [0, 1, 0, 0.5, -0.8, 1.2]
    )
    rho, coupling = random.uniform([-0.99, -2], [0.9, 0.5])
    svsj = jd.SVSJ(v0, kappa, theta, xi, rho, 0.8, -0.1, 0.2, size, coupling)
    timed = jd.TimeChanged(NIG, jd.CIR(v0, kappa, theta, xi))
    jump = lambda s, b: np.exp(-0.1 * s + 0.02 * s**2) / (1 - size * (coupling * s + b)) - 1  # noqa: E731
    found = zip(
        S,
        np.asarray(svsj.log_mgf(S, maturity)),
        np.asarray(timed.log_mgf(S, maturity)),
        np.asarray(NIG.log_mgf(S, 1.0)),
        strict=True,
    )
    for s, with_jumps, on_clock, base in found:

        def variance(b, s=s):
            return [
                xi**2 * b**2 / 2 - (kappa - rho * xi * s) * b + (s * s - s) / 2,
                kappa * theta * b + 0.8 * (jump(s, b) - s * jump(1, 0)),
            ]

        close(with_jumps, integrated(variance, v0, maturity), 1e-9, 1e-9)
        clock = lambda b, base=base: [xi**2 * b**2 / 2 - kappa * b + base, kappa * theta * b]  # noqa: E731
        close(on_clock, integrated(clock, v0, maturity), 1e-9, 1e-9)


def test_hestons_strip_ends_where_its_moments_explode():
    for s in map(float, HESTON.strip(2.0)):
        time = integrate.quad(
            lambda b, s=s: 1 / (0.18 * b * b - (1.5 + 0.42 * s) * b + (s * s - s) / 2), 0, np.inf
        )[0]
        close(time, 2.0, 1e-7)


def test_cumulants():
    jump_moments = stats.norm(-0.1, 0.15).moment
    mean = -0.02 - 0.5 * (np.exp(-0.1 + 0.15**2 / 2) - 1 + 0.1)
    expected = [mean, 0.04 + 0.5 * jump_moments(2), 0.5 * jump_moments(3), 0.5 * jump_moments(4)]
    close(MERTON.cumulants(np.array([1.0, 3.0])), np.outer(expected, [1, 3]), 1e-13)
    close(HESTON.cumulants(2.0)[0], -(0.1 - 0.01 * (1 - np.exp(-3)) / 1.5) / 2, 1e-13)
    close(BS.characteristic_function(3.0, 1.0), np.exp(-0.06j - 0.18), 1e-15)


def test_density_cdf_and_digitals_against_scipy():
    model, x = jd.NIG.from_alpha_beta_delta(9, -3, 0.3), np.log(STRIKES / MARKET.forward(0.5))
    drift = 0.15 * ((81 - 4) ** 0.5 - 72**0.5)
    law, tilted = (stats.norminvgauss(9 * 0.15, beta * 0.15, drift, 0.15) for beta in (-3, -2))
    close(jd.density(model, x, 0.5), law.pdf(x), 1e-11)
    close(jd.cdf(model, x, 0.5), law.cdf(x), 1e-8)
    close(
        jd.price(model, jd.Digital(STRIKES, 0.5, "put"), MARKET),
        MARKET.discount(0.5) * law.cdf(x),
        1e-8,
    )
    close(
        jd.price(model, jd.Digital(STRIKES, 0.5, pays="asset"), MARKET),
        100 * np.exp(-0.005) * tilted.sf(x),
        1e-6,
    )


class Mixture(jd.LevyModel):
    """A user's model whose transform oscillates, though it does not say so."""

    sigma: float = jd.parameter(jd.Positive, typical=0.2)
    rate: float = jd.parameter(jd.NonNegative)
    size: float

    def exponent(self, s):
        return (self.sigma * s) ** 2 / 2 + self.rate * (
            jnp.exp(self.size * s + (0.02 * s) ** 2 / 2) - 1
        )

    def strip(self, maturity):
        return -jnp.inf, jnp.inf

    def levy_density(self, x):
        return self.rate * jax.scipy.stats.norm.pdf(x, self.size, 0.02)


@pytest.mark.parametrize(("rate", "maturity"), [(0.5, 0.02), (3.0, 1.0), (20.0, 2.0)])
def test_a_users_oscillating_model_is_priced_rightly(rate, maturity):
    contract = CALLS.replace(maturity=maturity)
    expected = jd.price(jd.Merton(0.1, rate, -0.2, 0.02), contract, MARKET, jd.ClosedForm())
    close(jd.price(Mixture(0.1, rate, -0.2), contract, MARKET), expected, 1e-8)
    assert jd.from_dict(jd.to_dict(Mixture(0.1, rate, -0.2))) == Mixture(0.1, rate, -0.2)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(TYPICAL[n], id=n, marks=[] if n in ("Kou", "NIG") else pytest.mark.slow)
        for n in LEVY[1:]
    ]
    + [Mixture(0.1, 2, -0.1), pytest.param(jd.Sum([KOU, NIG]), marks=pytest.mark.slow)],
)
def test_esscher_tilts_the_levy_density_to_the_riskless_growth(model):
    neutral, x = jd.esscher(model, 0.09, MARKET), np.array([-0.2, -0.12, -0.03, 0.02])
    tilts = np.log(neutral.levy_density(x) / model.levy_density(x)) / x
    close(tilts, tilts[0], 1e-7)
    close(0.09 + np.diff(model.log_mgf(tilts[0] + np.array([0, 1]), 1.0).real), 0.02, 1e-8)
    assert type(neutral) is type(model) or isinstance(model, Mixture)


def test_esscher_refusals():
    with pytest.raises(ValueError, match="No Esscher measure"):
        jd.esscher(NIG, 3.0, MARKET)
    with pytest.raises(TypeError, match="Lévy"):
        jd.esscher(jd.TimeChanged(NIG, CLOCK), 0.1, MARKET)
