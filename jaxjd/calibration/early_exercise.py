"""Takes the premium for early exercise out of American quotes, each at its own volatility."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd.calibration import forwards, parity
from jaxjd.calibration.chain import Chain
from jaxjd.contracts.base import Contract
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.implied import american
from jaxjd.implied.european import black_price
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market

_BLOCK = 64
_PAIRS = 9  # The most of one expiry that are used to find the rates.
_USUAL_RATE, _USUAL_RANGE = 0.03, 0.03

AT_EXERCISE_VALUE = "at its exercise value"


def _per_option(function: Callable[[Array, Contract, Market], Array]) -> Callable[..., np.ndarray]:
    """For flat lists of any length, in a market with a yield for each option."""

    def one(x: Array, contract: Contract, dividend: Array, market: Market) -> Array:
        return function(x, contract, market.unchecked_replace(dividend=dividend))

    def block(x: Array, contract: Contract, dividend: Array, market: Market) -> Array:
        return jax.vmap(one, (0, 0, 0, None))(x, contract, dividend, market)

    block.__qualname__ += function.__name__  # The cache on disk tells programs apart by name.
    compiled: Callable[..., Array] = cached_jit(block)

    def call(x: np.ndarray, contract: Contract, dividend: np.ndarray, market: Market) -> np.ndarray:
        rows = np.minimum(np.arange(-(-len(x) // _BLOCK) * _BLOCK), len(x) - 1).reshape(-1, _BLOCK)
        rest = market.unchecked_replace(dividend=None)
        parts = [
            compiled(*jax.tree.map(operator.itemgetter(row), (x, contract, dividend)), rest)
            for row in rows
        ]
        return np.concatenate(parts)[: len(x)]

    return call


def _european_price(price: Array, contract: Contract, market: Market) -> Array:
    terms = contract.exercise()
    assert terms is not None
    vol = american.search(
        lambda vol: american.rough_price(vol, contract, market), price, contract, market, 1e-8
    )
    return black_price(vol, European(terms.strike, contract.maturity, terms.kind), market) + 0 * vol


_prices, _equivalents = _per_option(american.rough_price), _per_option(_european_price)


def take_premiums_out(chain: Chain, market: Market) -> None:
    """Turns the chain's prices into those of European options with the same volatilities."""
    contract = American(chain["strike"], chain["maturity"], chain["kind"])
    dividend = np.broadcast_to(market.zero_rates(chain["maturity"])[1], len(chain))
    premium = chain["price"] - _equivalents(chain["price"], contract, dividend, market)
    for meaning in {"price", "bid", "ask"} & set(chain.columns):
        chain[meaning] = np.maximum(chain[meaning] - premium, 0)
    chain.drop(np.isnan(premium), AT_EXERCISE_VALUE)
    chain.notes.append(
        f"Prices are European equivalents: premiums of up to {np.nanmax(premium):.3g} are taken out."
    )


def refine_market(chain: Chain, market: Market, find_rate: bool, find_yields: bool) -> Market:
    """The flat rate, and each expiry's yield, at which a call and its put have one volatility.

    It takes Gauss-Newton steps, in which each pair's volatility drops out by a projection.
    """
    times = np.unique(chain["maturity"])
    chosen = {
        n: _near_the_money(pairs) for n, pairs in forwards.pairs_by_expiry(chain, times).items()
    }
    if not chosen or not (find_rate or find_yields):
        return market
    strike, call, put, spread = (
        np.concatenate(column) for column in zip(*chosen.values(), strict=True)
    )
    group = np.repeat(np.arange(len(chosen)), [len(pairs.strike) for pairs in chosen.values()])
    listed = times[list(chosen)]
    maturity, quoted = listed[group], np.stack([call, put])
    contract = American(np.tile(strike, 2), np.tile(maturity, 2), np.repeat([1, -1], len(strike)))
    yields = np.broadcast_to(market.zero_rates(listed)[1], len(listed))
    if find_rate:
        yields = yields + find_yields * (_USUAL_RATE - np.asarray(market.zero_rates(listed)[0]))
        market = market.replace(rate=_USUAL_RATE)
    vol = 2.5 * np.sqrt(call * put / maturity) / strike
    noise, doubt = spread / 4 + 2e-6 * strike, 0.0

    def prices(vol: np.ndarray, rate: float = 0.0, dividend: float = 0.0) -> np.ndarray:
        found = _prices(
            np.tile(vol, 2),
            contract,
            np.tile(yields[group] + dividend, 2),
            market.shifted(rate, 0.0),
        )
        return found.reshape(2, -1)

    for turn in range(14):
        now = prices(vol)
        vega, miss = (prices(1.02 * vol) - now) / (0.02 * vol), quoted - now
        by_rate = (prices(vol, rate=2e-3) - now) / 2e-3 if find_rate else 0 * now
        by_yield = (prices(vol, dividend=2e-3) - now) / 2e-3 if find_yields else 0 * now
        size = np.hypot(*vega) + 1e-9 * strike
        apart, of_rate, of_yield = (
            (vega[1] * x[0] - vega[0] * x[1]) / size / noise for x in (miss, by_rate, by_yield)
        )
        # Reweighting takes the say from a stale quote.
        weight = 1 / np.sqrt(1 + (apart / (5 * np.median(abs(apart)) + 1)) ** 2)
        slopes = (
            np.column_stack([of_rate, of_yield[:, None] * np.eye(len(listed))[group]])
            * weight[:, None]
        )
        # Errors of neighbouring quotes move together, so many are no better than a few.
        variance = max(np.mean((apart * weight) ** 2), 1.0) * len(strike) / 4
        normal, right = slopes.T @ slopes / variance, slopes.T @ (apart * weight) / variance
        normal += np.diag([_USUAL_RANGE**-2] + [1e-3] * len(listed))
        right[0] += (
            find_rate
            * (_USUAL_RATE - np.asarray(market.zero_rates(listed)[0]).mean())
            / _USUAL_RANGE**2
        )
        step, doubt = (
            np.linalg.solve(normal, right) * (turn > 0),
            np.linalg.inv(normal)[0, 0] ** 0.5,
        )
        step /= max(1, abs(step[0]) / 0.02)
        change = (vega * (miss - by_rate * step[0] - by_yield * step[1:][group])).sum(0) / size**2
        vol = vol + np.clip(change, -vol / 2, vol)
        market, yields = market.shifted(step[0], 0.0), yields + step[1:]
        if turn > 1 and abs(step[0]) < 2e-5 and abs(step[1:] * listed).max() < 5e-6:
            break
    if find_rate:
        _report_rate(chain, float(np.mean(market.zero_rates(listed)[0])), doubt)
    if not find_yields:
        return market
    chain.notes.append(
        "Forwards are from put-call parity, once the premiums for early exercise are out."
    )
    paid = np.interp(times, np.append(0, listed), np.append(0, yields * listed))
    return market.replace(dividend=Curve(times, paid / times))


def _near_the_money(pairs: parity.Pairs) -> parity.Pairs:
    time_value = np.minimum(pairs.call, pairs.put)
    near = np.flatnonzero(time_value >= 0.3 * time_value.max())
    near = near[np.argsort(pairs.strike[near])]
    index = near[np.unique(np.linspace(0, len(near) - 1, _PAIRS).round().astype(int))]
    return parity.Pairs(*(column[index] for column in pairs))


def _report_rate(chain: Chain, rate: float, doubt: float) -> None:
    if doubt < 0.003:
        chain.notes.append(f"The rate of {rate:.2%} is the one at which calls and puts agree best.")
    else:
        chain.assume(
            f"These American quotes do not identify the interest rate. It is taken as {rate:.2%}, give"
            f" or take {doubt:.1%}. Pass rate=."
        )


def looks_american(chain: Chain, spot: float) -> bool:
    """Whether call - put + strike - spot falls back toward 0 at high strikes.

    For Europeans it is the cost of carry, which rises with the strike. An American put is never worth
    less than its exercise value.
    """
    times, votes = np.unique(chain["maturity"]), []
    for pairs in forwards.pairs_by_expiry(chain, times).values():
        carry, order = pairs.call - pairs.put + pairs.strike - spot, np.argsort(pairs.strike)
        near, high = np.argsort(abs(pairs.strike - spot))[:3], order[-max(len(order) // 6, 2) :]
        level = np.median(carry[near])
        if level > 0.004 * spot and pairs.strike[high].min() > 1.03 * spot:
            off = np.median(
                abs(pairs.put[high] + spot - pairs.strike[high]) - pairs.spread[high] / 2
            )
            votes.append(np.median(carry[high]) < 0.85 * level and off < 2e-4 * spot)
    return sum(votes) >= max(len(votes) / 3, 1)
