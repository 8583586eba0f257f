"""Options under Black-Scholes, each at the volatility that gives back its mark."""

import functools

import numpy as np

from jaxjd._core.packing import blocks_of
from jaxjd._core.programs.threads import on_every_core
from jaxjd.engines.backward import own_boundaries
from jaxjd.engines.backward.own_boundaries import PUTS, SPOTS, Puts
from jaxjd.market.market import Market
from jaxjd.risk.accounts.options import LEAST_VOL, Options, Valuer

_MOST_VOL, _MOST_STEPS = 20.0, 60


class OwnVolatility(Valuer):
    """An option whose mark has no volatility takes the least, so it moves as its exercise value does."""

    def __init__(self, options: Options, markets: list[Market]) -> None:
        self.options = options
        self._rates = functools.cache(lambda years: options.zero_rates(markets, years))
        self.vols = implied_vols(options, self._rates(0.0))

    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        # Half the least, so that the difference which gives vega is not cut off.
        vols = np.maximum(np.nan_to_num(self.vols, nan=LEAST_VOL) + vol_shock, LEAST_VOL / 2)
        later = self.options._replace(maturity=self.options.maturity - years)
        return black_scholes(later, vols, self._rates(years), moves)


def suits(options: Options, rates: np.ndarray) -> np.ndarray:
    """Whether each has at most one exercise boundary. Negative rates and yields can give it two."""
    earned, lost = _as_put(options, rates)
    return ~options.is_american | ~((lost < earned) & (earned < 0))


def _as_put(options: Options, rates: np.ndarray) -> np.ndarray:
    """A call is a put with the spot and strike, and the rate and yield, exchanged."""
    return np.where(options.kind > 0, rates[::-1], rates)


def black_scholes(
    options: Options, vols: np.ndarray, rates: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Values after relative `moves` of the spot, with a row for each. What has expired is its payoff."""
    spots, is_live = options.spot * (1 + moves), options.maturity > 0
    (count, size), maturity = spots.shape, np.where(is_live, options.maturity, 1.0)
    x = options.kind * np.log(options.strike / spots)
    padded = np.pad(x, ((0, -count % SPOTS), (0, -size % PUTS)))
    rate, dividend = _as_put(options, rates)
    puts = Puts(vols, rate, dividend, maturity, options.is_american)
    blocks = zip(blocks_of(puts, (size,), PUTS), np.hsplit(padded, -(-size // PUTS)), strict=True)
    found = np.hstack([*on_every_core(functools.partial(_block, *one) for one in blocks)])
    per_unit = np.where(is_live, found[:count, :size], -np.expm1(np.minimum(x, 0)))
    return np.where(options.kind > 0, spots, options.strike) * per_unit


def _block(puts: Puts, x: np.ndarray) -> np.ndarray:
    """One boundary for each put serves all its spots."""
    depth = np.asarray(own_boundaries.solve(puts))
    parts = np.vsplit(x, len(x) // SPOTS)
    return np.vstack([own_boundaries.values(puts, depth, part) for part in parts])


def implied_vols(options: Options, rates: np.ndarray) -> np.ndarray:
    """Secant steps within a bracket, on the logs of the volatility and of the time value."""

    def value(index: np.ndarray, log_vols: np.ndarray) -> np.ndarray:
        some = options.take(index)
        return black_scholes(some, np.exp(log_vols), rates[:, index], np.zeros((1, 1)))[0]

    every = np.arange(len(options.row))
    low, high = (np.full(len(every), np.log(vol)) for vol in (LEAST_VOL, _MOST_VOL))
    least, vols = value(every, low), np.full(len(every), np.nan)
    wanted = options.mark - least
    index = every[(wanted > 1e-8 * options.spot) & (options.maturity > 0)]
    guess, last, last_miss = np.full((3, len(every)), [[np.log(0.4)], [np.nan], [np.nan]])
    for _ in range(_MOST_STEPS):
        if not index.size:
            break
        now, time_value = guess[index], value(index, guess[index]) - least[index]
        with np.errstate(all="ignore"):  # With no time value there is no step, and it bisects.
            miss = np.log(time_value / wanted[index])
            slope = (miss - last_miss[index]) / (now - last[index])
            trial = now - miss / np.where(np.isfinite(slope), slope, 1 + abs(miss))
        low[index], high[index] = np.where(miss > 0, (low[index], now), (now, high[index]))
        is_inside = (low[index] < trial) & (trial < high[index])
        guess[index] = np.where(is_inside, trial, (low[index] + high[index]) / 2)
        last[index], last_miss[index] = now, miss
        is_done = (abs(miss) < 1e-9) | (high[index] - low[index] < 1e-9)
        is_met = abs(time_value - wanted[index]) < 2e-6 * options.spot[index]
        vols[index[is_done & is_met]] = np.exp(now[is_done & is_met])
        index = index[~is_done]
    return vols
