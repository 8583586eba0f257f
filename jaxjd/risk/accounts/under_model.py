"""Options on one underlying that move under a model."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd.engines import padding
from jaxjd.engines.backward.brownian import OwnGreeks
from jaxjd.engines.table import choose_method
from jaxjd.implied.volatility import implied_vol
from jaxjd.market.market import Market, discount_of
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes
from jaxjd.models.local_vol import OnSurface
from jaxjd.pricing import price
from jaxjd.risk.accounts import own_volatility
from jaxjd.risk.accounts.options import LEAST_VOL, Options, Slopes, Valuer
from jaxjd.risk.greeks import greeks
from jaxjd.risk.horizon import later_market, rolling_theta
from jaxjd.risk.shocks import shock_vol
from jaxjd.risk.volatility import vol_in_variance

_SPOTS = 16


class Shocked(NamedTuple):
    """A model whose volatility can be changed."""

    after: Callable[[float], Model]
    """The model after that change."""
    maturity: float | None = None
    """At which the change is exact at the money. None stands for all."""


def shocked_at(model: Model, market: Market, maturity: float) -> Shocked:
    def after(change: float) -> Model:
        return shock_vol(model, change, market, maturity) if change else model

    return Shocked(functools.cache(after), maturity)


class UnderModel(Valuer):
    """By the model's own prices, for options of one style."""

    def __init__(self, options: Options, market: Market, shocked: Shocked) -> None:
        self.options, self._market, self._shocked = options, market, shocked
        self._contract = options.contract(options.is_american[0])
        self.vols = np.full(len(options.row), np.nan)

    def values(self, moves: np.ndarray, vol_shock: float = 0.0, years: float = 0.0) -> np.ndarray:
        model, passed = self._shocked.after(vol_shock), np.array(years)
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

    def slopes(self) -> Slopes:
        model, contract, market = self._shocked.after(0.0), self._contract, self._market
        found: Any = greeks(model, contract, market, extended=True, parameters=False)
        found = jax.tree.map(np.asarray, found)
        theta, vega = found.theta, found.vega
        if market.has_curve or model.switch_times.size or isinstance(model, OnSurface):
            method = choose_method(model, contract, market, None)
            theta = np.asarray(padding.run(rolling_theta, model, contract, market, method))
        if self._shocked.maturity is not None:
            # Each vega is in the volatility at its own maturity, and the shock is at one for all.
            maturities: Any = np.append(self.options.maturity, self._shocked.maturity)
            in_variance = np.asarray(vol_in_variance(model, maturities, market)[0])
            vega = vega * in_variance[:-1] / in_variance[-1]
        return Slopes(found.delta, found.gamma, theta, vega)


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
        twins, model = _out_of_the_money(later, market), self._shocked.after(vol_shock)
        prices = price(model.aged(np.array(years)), twins.contract(False), market)
        vols = _vols(np.asarray(prices), twins, market)
        each = np.tile(np.arange(len(later.row)), len(moves))
        found = own_volatility.black_scholes(
            later.take(each),
            np.fmax(vols, LEAST_VOL).ravel(),
            self.options.zero_rates(self._markets, years)[:, each],
            np.broadcast_to(moves, vols.shape).reshape(1, -1),
        )
        return found.reshape(vols.shape)

    def slopes(self) -> Slopes:
        """The volatility moves so as to keep Black's European equal to the model's."""
        options, model = self.options, self._shocked.after(0.0)
        market = self._markets[options.underlying[0]]
        twins = _out_of_the_money(options, market)
        vols = _vols(np.asarray(price(model, twins.contract(False), market)), twins, market)
        own = UnderModel(twins, market, self._shocked).slopes()
        black, found = (
            own_volatility.greeks(x, np.fmax(vols, LEAST_VOL), self._markets, twice_in_vol=True)
            for x in (twins, options)
        )
        vega = np.where((vols > LEAST_VOL) & (black.vega > 0), black.vega, np.inf)
        in_spot = (own.delta - black.delta) / vega

        def along_smile(one: OwnGreeks) -> np.ndarray:
            return one.gamma + 2 * one.vanna * in_spot + one.volga * in_spot**2

        return Slopes(
            found.delta + found.vega * in_spot,
            along_smile(found) + found.vega * (own.gamma - along_smile(black)) / vega,
            found.theta + found.vega * (own.theta - black.theta) / vega,
            found.vega * own.vega / vega,
        )


def _out_of_the_money(options: Options, market: Market) -> Options:
    """Europeans whose prices keep the digits that their volatilities need."""
    kind = np.where(options.strike > np.asarray(market.forward(options.maturity)), 1.0, -1.0)
    return options._replace(kind=kind, is_american=np.zeros_like(options.is_american))


def at_own_volatility(option: Options, market: Market, rates: np.ndarray) -> UnderModel:
    """One option under Black-Scholes, by the engines that take cash dividends and two boundaries."""
    flat = market.replace(rate=rates[0], dividend=rates[1])
    vols = _vols(option.mark, option, flat, option.is_american[0])
    vol = np.nan_to_num(vols[0], nan=LEAST_VOL)
    shocked = Shocked(lambda change: BlackScholes(max(vol + change, LEAST_VOL)))
    valuer = UnderModel(option, flat, shocked)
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
