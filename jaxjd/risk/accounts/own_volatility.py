"""Options under Black-Scholes, each at the volatility that gives back its mark."""

import functools

import numpy as np

from jaxjd.engines.backward import brownian
from jaxjd.engines.backward.brownian import Listed, OwnGreeks
from jaxjd.implied import secant
from jaxjd.market.market import Market
from jaxjd.risk.accounts.options import LEAST_VOL, Options, Slopes, Valuer


class OwnVolatility(Valuer):
    """An option whose mark has no volatility takes the least, so it moves as its exercise value does."""

    def __init__(self, options: Options, markets: list[Market]) -> None:
        self.options, self._markets = options, markets
        self._rates = functools.cache(lambda years: options.zero_rates(markets, years))
        self.vols = implied_vols(options, self._rates(0.0))

    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        vols = np.maximum(np.nan_to_num(self.vols, nan=LEAST_VOL) + vol_shock, LEAST_VOL / 2)
        later = self.options._replace(maturity=self.options.maturity - years)
        return black_scholes(later, vols, self._rates(years), moves)

    def slopes(self) -> Slopes:
        vols = np.nan_to_num(self.vols, nan=LEAST_VOL)
        return Slopes(*greeks(self.options, vols, self._markets)[:4])


def suits(options: Options, rates: np.ndarray) -> np.ndarray:
    """Whether each has at most one exercise boundary. Negative rates and yields can give it two."""
    return ~options.is_american | ~brownian.has_two_boundaries(options.kind, *rates)


def black_scholes(
    options: Options, vols: np.ndarray, rates: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Values after relative `moves` of the spot, with a row for each."""
    return brownian.at_own_volatilities(_listed(options, rates), vols, options.spot * (1 + moves))


def greeks(
    options: Options, vols: np.ndarray, markets: list[Market], twice_in_vol: bool = False
) -> OwnGreeks:
    """The derivatives of `black_scholes`, with curves that roll as time passes."""
    listed, drifts = _listed(options, options.zero_rates(markets)), options.rate_drifts(markets)
    return brownian.own_greeks(listed, vols, options.spot, drifts, twice_in_vol)


def _listed(options: Options, rates: np.ndarray) -> Listed:
    return Listed._make(
        (options.kind, options.strike, options.maturity, *rates, options.is_american)
    )


def implied_vols(options: Options, rates: np.ndarray) -> np.ndarray:
    """NaN where no volatility gives the mark."""

    def value(vols: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        found, today = np.zeros(len(vols)), np.zeros((1, 1))
        found[wanted] = black_scholes(options.take(wanted), vols[wanted], rates[:, wanted], today)[
            0
        ]
        return found

    count = len(options.row)
    least = value(np.full(count, LEAST_VOL), np.ones(count, bool))
    has_vol = (options.mark - least > 1e-8 * options.spot) & (options.maturity > 0)
    quoted = secant.Quoted(
        options.mark, least, options.spot, 1e-9 * (options.mark - least), has_vol
    )
    return np.asarray(secant.search(value, quoted, 0.4, LEAST_VOL))
