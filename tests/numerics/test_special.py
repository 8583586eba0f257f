import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, interpolate, special

import jaxjd as jd
from jaxjd._numerics import bessel, elementary, normal, riccati, spline
from jaxjd._numerics import complex_math as cx
from tests.support import close, slope

ULP = np.finfo(float).eps
RANDOM = np.random.default_rng(1)
Z = 10 ** RANDOM.uniform(-9, 2, 2000) * np.exp(1j * RANDOM.uniform(-np.pi, np.pi, 2000))


def test_real_series_are_within_a_few_ulp():
    x = np.append(Z.real, 1e4 * Z.imag)
    close(elementary.sincos(x), [np.sin(x), np.cos(x)], 2 * ULP)
    close(elementary.log(abs(x) ** 9), np.log(abs(x) ** 9), rtol=4 * ULP)
    close(elementary.arctan2(Z.imag, Z.real), np.angle(Z), rtol=4 * ULP)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sqrt"])
def test_complex_functions_and_their_derivatives(name):
    z, exact = Z[:300], getattr(mpmath, name)
    value, derivative = jax.jit(lambda z: jax.jvp(getattr(cx, name), (z,), (z * 0 + 1,)))(z)
    with mpmath.workdps(40):
        close(value, [complex(exact(x)) for x in z], ULP * (name == "log"), 8 * ULP)
        close(derivative, [complex(mpmath.diff(exact, x)) for x in z], 4 * ULP, 1e-14)


def test_quotients_pass_smoothly_through_zero():
    z = np.append(Z[abs(Z) < 0.5][:300], 1e-30)
    close(cx.exprel(z), [complex(mpmath.expm1(x) / x) for x in z], rtol=8 * ULP)
    close(cx.logrel(z), [complex(mpmath.log1p(x) / x) for x in z], rtol=8 * ULP)


def test_mills_ratio():
    x = np.append(0, np.geomspace(1e-3, 1e6, 500))
    close(normal.mills(x), special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5, rtol=8 * ULP)


@pytest.mark.parametrize("order", [0.0, -0.5, 1.3, 6.0, -bessel.MAX_ORDER])
def test_bessel_k_is_right_and_its_logarithm_continuous(order):
    z = np.geomspace(1e-4, 1e4, 30)[:, None] * np.exp(1j * np.linspace(0, 1.2, 40))
    expected = special.kve(order, z)
    close(
        bessel.log_scaled_k(order, z),
        np.log(abs(expected)) + 1j * np.unwrap(np.angle(expected)),
        2e-12,
    )


def test_bessel_k_is_differentiable_in_its_order():
    expected = slope(lambda h: np.log(special.kv(0.7 + h, 0.4 + 0.3j)), 1e-3)
    close(jax.jacfwd(bessel.log_k)(0.7, 0.4 + 0.3j), expected, 1e-10)


@pytest.mark.parametrize(("a", "b", "c"), [(0.5, 1.0, 3.0), (2.0, -1.5, 0.2), (1.0, 0.0, 1.0)])
def test_riccati_explodes_when_the_integral_says(a, b, c):
    time = integrate.quad(lambda x: 1 / (a * x * x - b * x + c), 0, np.inf)[0]
    assert riccati.is_finite(a, b, c, time * np.array([0.999, 1.001])).tolist() == [True, False]


def test_spline_is_scipys():
    values, positions = np.sin(np.arange(200) / 7), np.array([60.0, 77.3, 120.99])
    found, error = spline.interpolate(jax.numpy.asarray(values), positions)
    close(found, interpolate.CubicSpline(np.arange(200), values)(positions), 1e-9)
    close(found, np.sin(positions / 7), np.asarray(error))


@pytest.mark.parametrize(("method", "tolerance"), [("euler", 1e-11), ("zakian", 1e-6)])
def test_laplace_inversion(method, tolerance):
    t = np.array([0.1, 1.0, 2.5])
    close(jd.invert_laplace(lambda s: 1 / (s + 1) ** 2, t, method), t * np.exp(-t), tolerance)
    with pytest.raises(ValueError, match="t must be above 0"):
        jd.invert_laplace(lambda s: 1 / s, -1.0, method)
