"""Call prices that share no code with jaxjd or its peers: Gauss-Legendre panels along a ray."""

import numpy as np
from scipy.special import gamma


def _heston(s: np.ndarray, t: float, *parameters: float) -> np.ndarray:
    v0, kappa, theta, xi, rho = parameters
    b = kappa - rho * xi * s
    d = np.sqrt(b * b - xi**2 * s * (s - 1))
    g, decay = (b - d) / (b + d), np.exp(-d * t)
    mean_part = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
    return (mean_part + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2


_EXPONENTS = {
    "Merton": lambda s, rate, mean, std: rate * np.expm1(mean * s + (std * s) ** 2 / 2),
    "Kou": lambda s, sigma, rate, p, up, down: (
        (sigma * s) ** 2 / 2 + rate * (p * up / (up - s) + (1 - p) * down / (down + s) - 1)
    ),
    "VarianceGamma": lambda s, sigma, theta, nu: (
        -np.log(1 - nu * s * (theta + sigma**2 * s / 2)) / nu
    ),
    "CGMY": lambda s, c, g, m, y: c * gamma(-y) * ((m - s) ** y - m**y + (g + s) ** y - g**y),
}


def _log_mgf(name: str, s: np.ndarray, t: float, parameters: np.ndarray) -> np.ndarray:
    if name == "Bates":
        return _heston(s, t, *parameters[:5]) + _log_mgf("Merton", s, t, parameters[5:])
    if name == "Heston":
        return _heston(s, t, *parameters)
    return t * (_EXPONENTS[name](s, *parameters) - s * _EXPONENTS[name](1.0, *parameters))


def calls(
    name: str, parameters: np.ndarray, spot: float, strikes: np.ndarray, maturities: np.ndarray
) -> np.ndarray:
    """With no rates, and a row of strikes for each maturity."""
    edges = np.append(0, np.geomspace(0.05, 1e9, 400))
    x, w = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    radius, weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    rows = []
    for t, k in zip(maturities.ravel(), np.log(strikes / spot)[..., None], strict=True):
        drift = _log_mgf(name, np.array(0.5 + 1e12j), t, parameters).imag / 1e12
        direction = 1j * np.exp(np.where(k > drift, -0.3j, 0.3j))
        s = 0.5 + radius * direction
        terms = np.exp(_log_mgf(name, s, t, parameters) + (1 - s) * k) / (s * (s - 1))
        rows.append(spot * (1 + (terms * direction).imag @ weights / np.pi))
    return np.array(rows)
