"""Forwards and discounts from put-call parity: call - put = discount (forward - strike)."""

from typing import NamedTuple

import numpy as np


class Pairs(NamedTuple):
    """Calls and puts of one expiry and the same strikes."""

    strike: np.ndarray
    call: np.ndarray
    put: np.ndarray
    spread: np.ndarray
    """The two spreads together, or 0 for plain prices."""

    def weights(self) -> np.ndarray:
        """Tight quotes near the money count most: early exercise and staleness bend the others."""
        time_value = np.minimum(self.call, self.put)
        noise = self.spread + np.median(self.spread) + 1e-9 * self.strike
        return (time_value / time_value.max()) / noise**2


def implied_rate(pairs: Pairs, maturity: float) -> tuple[float, float]:
    """The zero rate from one expiry's slope in strike, and its standard error."""
    if len(np.unique(pairs.strike)) < 2:
        return 0.0, np.inf
    base, difference = pairs.weights(), pairs.call - pairs.put
    weights = base
    for _ in range(6):  # Reweighting takes the say from a stale quote.
        weights = weights / weights.sum()
        strike = pairs.strike - weights @ pairs.strike
        width = weights @ strike**2
        discount = -(weights @ (strike * difference)) / width
        misses = difference - weights @ difference + discount * strike
        scale = np.median(abs(misses)) + 1e-12 * pairs.strike.mean()
        used, weights = weights, base / (1 + (misses / (3 * scale)) ** 2)
    if not discount > 0:
        return 0.0, np.inf
    # Errors of neighbouring strikes move together, so many strikes are no better than a few.
    noise = np.sqrt(used @ misses**2) + used @ pairs.spread / 8
    return -np.log(discount) / maturity, noise / np.sqrt(width) / (discount * maturity)


def smooth_rates(maturities: np.ndarray, rates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The most likely smooth curve through noisy zero rates, by Gaussian process regression.

    The prior has an unknown level, about which it bends by half a percent over two years. So a
    short expiry, whose slope says little, borrows its rate from the long ones.
    """
    apart = abs(maturities[:, None] - maturities) / 2
    prior = 0.1**2 + 0.005**2 * (1 + apart) * np.exp(-apart)
    known = np.isfinite(errors)
    noisy = prior[known][:, known] + np.diag(errors[known] ** 2 + 1e-16)
    return prior[:, known] @ np.linalg.solve(noisy, rates[known])


def implied_forward(pairs: Pairs, discount: float) -> float:
    """The weighted mean of the middle half of the pairs' forwards."""
    forwards = pairs.strike + (pairs.call - pairs.put) / discount
    order = np.argsort(forwards)
    reached = np.cumsum(np.append(0, pairs.weights()[order]))
    return float(np.diff(np.clip(reached / reached[-1], 0.25, 0.75)) @ forwards[order] * 2)
