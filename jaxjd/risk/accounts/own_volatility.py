"""Options under Black-Scholes, each at the volatility that gives back its mark."""

import functools

import numpy as np

from jaxjd.engines.backward import brownian
from jaxjd.engines.backward.brownian import Listed
from jaxjd.implied import secant
from jaxjd.market.market import Market
from jaxjd.risk.accounts.options import LEAST_VOL, Options, Valuer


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
    return ~options.is_american | ~brownian.has_two_boundaries(options.kind, *rates)


def black_scholes(
    options: Options, vols: np.ndarray, rates: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Values after relative `moves` of the spot, with a row for each."""
    terms = options.kind, options.strike, options.maturity, *rates, options.is_american
    return brownian.at_own_volatilities(Listed._make(terms), vols, options.spot * (1 + moves))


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
