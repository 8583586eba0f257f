"""Forwards and discounts from put-call parity: call - put = discount (forward - strike)."""

from typing import NamedTuple

import numpy as np

_FEWEST_PAIRS = 4  # From which an expiry shows its own noise.
_TICKS = np.array([5, 1, 0.5, 0.25, 0.1, 0.05, 0.01])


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


class Slope(NamedTuple):
    """What one expiry's slope in strike shows."""

    rate: float = 0.0
    noise: float = np.inf
    """In a call less its put."""
    leverage: float = 1.0
    """The rate's standard error for a noise of 1."""


def implied_rates(pairs: dict[int, Pairs], maturities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zero rate to each maturity, and its standard error, from the pairs by their expiry's index."""
    rates, errors = np.zeros(len(maturities)), np.full(len(maturities), np.inf)
    slopes = {n: _slope(some, maturities[n]) for n, some in pairs.items()}
    is_full = {n: len(some.strike) >= _FEWEST_PAIRS for n, some in pairs.items()}
    noises = [x.noise for n, x in slopes.items() if is_full[n] and np.isfinite(x.noise)]
    for n, slope in slopes.items():
        # A line through a few pairs fits them whatever their noise, so it is that of the others.
        least = 0.0 if is_full[n] else max(np.median(noises or [0.0]), _tick(pairs[n]) / 2)
        rates[n], errors[n] = slope.rate, max(slope.noise, least) * slope.leverage
    return rates, errors


def _tick(pairs: Pairs) -> float:
    """The step to which plain prices are rounded. A spread allows for that already."""
    steps = np.append(pairs.call, pairs.put) / _TICKS[:, None]
    is_whole = (abs(steps - steps.round()) < 1e-6).all(1) & ~pairs.spread.any()
    return float(_TICKS[is_whole].max(initial=0))


def _slope(pairs: Pairs, maturity: float) -> Slope:
    if len(np.unique(pairs.strike)) < 2:
        return Slope()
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
        return Slope()
    # Errors of neighbouring strikes move together, so many strikes are no better than a few.
    noise = np.sqrt(used @ misses**2) + used @ pairs.spread / 8
    return Slope(-np.log(discount) / maturity, noise, 1 / (np.sqrt(width) * discount * maturity))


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
