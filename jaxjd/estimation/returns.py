"""Descriptive statistics of log returns."""

import operator

import numpy as np

from jaxjd._core.pytree import Pytree
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric


class StylizedFacts(Pytree):
    """Moments per period, with divisor n as in SciPy, and autocorrelations at `lags`.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> jd.stylized_facts(returns, lags=3).lags.tolist()
        [1, 2, 3]
    """

    mean: float
    variance: float
    skewness: float
    excess_kurtosis: float
    lags: np.ndarray
    autocorrelation: np.ndarray
    absolute_autocorrelation: np.ndarray
    squared_autocorrelation: np.ndarray
    band: float
    """For independent returns, 95% of autocorrelations lie within this of 0."""


def as_returns(returns: Numeric) -> np.ndarray:
    """A checked vector of log returns."""
    values = np.asarray(as_real(returns, "returns"))
    if values.ndim != 1 or len(values) < 10:
        raise ValueError(f"returns has shape {values.shape}, but it must be a list of at least 10")
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"returns holds {values[~finite][0]} at index {np.argmin(finite)}, but they must be finite."
            " Use np.log(prices).diff().dropna()"
        )
    if values.min() > 0 and values.mean() > 0.5:
        raise ValueError(
            "returns are all positive and large, like prices. Use np.log(prices).diff().dropna()"
        )
    if np.ptp(values) == 0:
        raise ValueError(f"returns are all {values[0]:g}, but they must vary")
    return values


def stylized_facts(returns: Numeric, lags: int = 50) -> StylizedFacts:
    """Moments, and autocorrelations of plain, absolute and squared returns at lags from 1.

    Args:
        returns: Log returns, at least ten.
        lags: The longest lag, in periods.

    Returns:
        The `StylizedFacts`.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> round(float(jd.stylized_facts(returns).band), 3)
        0.062
    """
    values = as_returns(returns)
    if operator.index(lags) < 1:
        raise ValueError(f"lags = {lags}, but it must be at least 1")
    steps = np.arange(1, min(lags, len(values) - 1) + 1)

    def autocorrelation(series: np.ndarray) -> np.ndarray:
        centred = series - series.mean()
        return np.array([centred[lag:] @ centred[:-lag] for lag in steps]) / (centred @ centred)

    scores = (values - values.mean()) / values.std()
    moments = values.mean(), values.var(), np.mean(scores**3), np.mean(scores**4) - 3
    plain, absolute, squared = map(autocorrelation, (values, abs(values), values**2))
    return StylizedFacts(*moments, steps, plain, absolute, squared, 1.959964 / len(values) ** 0.5)
