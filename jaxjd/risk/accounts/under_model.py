"""Options on one underlying that move under a model."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market, discount_of
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes
from jaxjd.pricing import price
from jaxjd.risk.accounts.options import LEAST_VOL, Options, Valuer
from jaxjd.risk.accounts.own_volatility import black_scholes
from jaxjd.risk.horizon import later_market
from jaxjd.risk.shocks import shock_vol

_SPOTS = 16
Shocked = Callable[[float], Model]
"""The model after a change in its volatility."""


def shocked_at(model: Model, market: Market, maturity: float) -> Shocked:
    """The change is exact at the money, at that maturity."""
    return functools.cache(
        lambda change: shock_vol(model, change, market, maturity) if change else model
    )


class UnderModel(Valuer):
    """By the model's own prices, for options of one style."""

    def __init__(self, options: Options, market: Market, shocked: Shocked) -> None:
        self.options, self._market, self._shocked = options, market, shocked
        self._contract = options.contract(options.is_american[0])
        self.vols = np.full(len(options.row), np.nan)
        # An engine's error is not smooth, so the steps are long, but short of an expiry or a dividend.
        cash = market.cash_dividends
        due = np.append(options.maturity, [] if cash is None else cash.times)
        self.steps = 2e-3, due[due > 0].min(initial=0.04) / 20

    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        model, passed = self._shocked(vol_shock), np.array(years)
        # One induction serves every spot, so more cost little, and one shape saves compiling.
        rows = np.pad(moves, ((0, -len(moves) % _SPOTS), (0, 0)))
        market = _moved(self._market, rows + np.zeros(len(self.vols)), years)
        contract, spot = self._contract.later(passed), np.asarray(market.spot)
        owed = np.asarray(market.escrow(0.0, contract.maturity))
        is_spent = spot <= owed
        market = market.replace(spot=np.where(is_spent, self.options.spot + owed, spot))
        found = np.asarray(price(model.aged(passed), contract, market))
        if is_spent.any():
            later = self.options._replace(spot=spot, maturity=np.asarray(contract.maturity))
            found = np.where(is_spent, _when_dividends_take_all(later, market), found)
        return found[: len(moves)]


def _when_dividends_take_all(options: Options, market: Market) -> np.ndarray:
    """Values for a share that is worth less than its cash dividends. They are paid until it is worth 0."""
    assert market.cash_dividends is not None
    times = np.asarray(market.cash_dividends.times)
    paid = np.asarray(market.dividend_values(0.0, times[-1])).cumsum()
    ruin = times[np.searchsorted(paid, options.spot).clip(max=len(times) - 1)]
    discount = discount_of(market, np.where(options.is_american, ruin, options.maturity))
    later = (options.kind < 0) * options.strike * np.asarray(discount)
    return np.maximum(later, options.is_american * options.exercise_value)


class AtModelVolatility(Valuer):
    """For Americans that the model cannot price: Black-Scholes at its volatility for the European."""

    def __init__(self, options: Options, markets: list[Market], shocked: Shocked) -> None:
        self.options, self._markets, self._shocked = options, markets, shocked
        self.vols = np.full(len(options.row), np.nan)

    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        later = self.options._replace(maturity=np.maximum(self.options.maturity - years, 0))
        market = _moved(self._markets[later.underlying[0]], moves, years)
        # Out of the money a price keeps the digits that its volatility needs.
        kind = np.where(later.strike > np.asarray(market.forward(later.maturity)), 1.0, -1.0)
        european = later._replace(kind=kind).contract(is_american=False)
        model = self._shocked(vol_shock).aged(np.array(years))
        vols = _vols(np.asarray(price(model, european, market)), later._replace(kind=kind), market)
        each = np.tile(np.arange(len(later.row)), len(moves))
        found = black_scholes(
            later.take(each),
            np.fmax(vols, LEAST_VOL).ravel(),
            self.options.zero_rates(self._markets, years)[:, each],
            np.broadcast_to(moves, vols.shape).reshape(1, -1),
        )
        return found.reshape(vols.shape)


def at_own_volatility(option: Options, market: Market, rates: np.ndarray) -> UnderModel:
    """One option under Black-Scholes, by the engines that take cash dividends and two boundaries."""
    flat = market.replace(rate=rates[0], dividend=rates[1])
    vols = _vols(option.mark, option, flat, option.is_american[0])
    vol = np.nan_to_num(vols[0], nan=LEAST_VOL)
    valuer = UnderModel(option, flat, lambda change: BlackScholes(max(vol + change, LEAST_VOL)))
    valuer.vols = vols
    return valuer


def _moved(market: Market, moves: np.ndarray, years: float) -> Market:
    later = later_market(market, years) if years else market
    return later.replace(spot=market.spot * (1 + moves))


def _vols(
    prices: np.ndarray, options: Options, market: Market, is_american: bool = False
) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* have no implied volatility")  # The report names them.
        return np.asarray(implied_vol(prices, options.contract(is_american), market))
