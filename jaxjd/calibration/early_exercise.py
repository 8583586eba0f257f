"""Takes the premium for early exercise out of American quotes, each at its own volatility."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.programs.threads import on_every_core
from jaxjd.calibration import forwards, parity
from jaxjd.calibration.chain import Chain
from jaxjd.calibration.conversion import as_arrays, complete
from jaxjd.contracts.exercise import American
from jaxjd.contracts.vanilla import European
from jaxjd.engines.backward import brownian
from jaxjd.engines.backward.brownian import Listed
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.valuation import valuation
from jaxjd.implied import secant
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market
from jaxjd.models.jump_diffusion import BlackScholes

_LEAST_VOL = 2e-4
_LATTICE = Backward(tol=2e-5)  # Its errors are then mostly under a tenth of that.
_PAIRS = 9  # The most of one expiry that are used to find the rates.
_USUAL_RATE, _USUAL_RANGE = 0.03, 0.03

AT_EXERCISE_VALUE = "at its exercise value"
PREMIUM = "premium for early exercise"


class _Americans(NamedTuple):
    """Options that each have their own volatility and yield, in the market's rate and cash dividends."""

    contract: American
    yields: np.ndarray
    market: Market

    @property
    def flat(self) -> Market:
        """With the same forward and discount for each, and no curve or cash dividend."""
        return as_arrays(
            self.market.unchecked_replace(dividend=self.yields), self.contract.maturity
        )

    def flat_prices(self, vols: np.ndarray, wanted: np.ndarray | slice = slice(None)) -> np.ndarray:
        """In that flat market, from the equation of each one's boundary."""
        contract, flat, found = self.contract, self.flat, np.zeros(len(vols))
        terms = contract.kind, contract.strike, contract.maturity, *flat.flat_rates
        listed = Listed._make(x[wanted] for x in (*terms, np.ones(len(vols), bool)))
        spots = np.asarray(flat.spot)[None, wanted]
        found[wanted] = brownian.at_own_volatilities(listed, vols[wanted], spots)[0]
        return found

    def prices(self, vols: np.ndarray, wanted: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Those that the flat market does not serve take the lattice that `price` has."""
        found, flat, chosen = (
            self.flat_prices(vols, wanted),
            self.flat,
            np.arange(len(vols))[wanted],
        )
        is_apart = brownian.has_two_boundaries(self.contract.kind, *flat.flat_rates)
        is_apart |= (flat.spot != self.market.spot) | self.market.is_curve("rate")

        def on_lattice(n: int) -> Array:
            market = self.market.unchecked_replace(dividend=np.asarray(self.yields[n]))
            option = jax.tree.map(lambda x: np.asarray(x[n]), self.contract)
            return valuation(BlackScholes(float(vols[n])), option, market, _LATTICE).price

        apart = chosen[is_apart[chosen] & np.isfinite(vols[chosen])]
        found[apart] = [*on_every_core(functools.partial(on_lattice, n) for n in apart)]
        return found

    def as_europeans(self, prices: np.ndarray) -> np.ndarray:
        """At the volatilities that give these prices, or NaN where none does."""
        contract, flat, spot = self.contract, self.flat, self.market.spot
        european = European(contract.strike, contract.maturity, contract.kind)
        start = complete(prices, None, european, flat)[1]  # It is never lower than the American's.
        start = np.where(start > _LEAST_VOL, start, 1.0)
        calls, puts = (x - contract.strike for x in (spot, spot - self.market.escrow(0.0, 0.0)))
        floor = np.maximum(np.where(contract.kind > 0, calls, -puts), 0)
        has_vol = prices > floor + np.where(floor > 0, 1e-8, 1e-10) * spot
        # A lattice costs a hundred times as much as the equation, so it starts from that one's answer.
        for value, tol in ((self.flat_prices, 1e-10), (self.prices, 1e-7)):
            vega = (self.flat_prices(1.01 * start) - self.flat_prices(start)) / (0.01 * start)
            quoted = secant.Quoted(prices, floor, spot, tol * spot, has_vol)
            vols = np.asarray(secant.search(value, quoted, start, _LEAST_VOL, vega))
            start = np.where(np.isnan(vols), start, vols)
        return complete(None, start, european, flat)[0] + 0 * vols


def take_premiums_out(chain: Chain, market: Market) -> None:
    """Turns the chain's prices into those of European options with the same volatilities."""
    contract = American(chain["strike"], chain["maturity"], chain["kind"])
    yields = np.broadcast_to(market.zero_rates(chain["maturity"])[1], len(chain))
    premium = chain["price"] - _Americans(contract, yields, market).as_europeans(chain["price"])
    for meaning in {"price", "bid", "ask"} & set(chain.columns):
        chain[meaning] = np.maximum(chain[meaning] - premium, 0)
    chain[PREMIUM] = premium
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

    def shifted(rate: float = 0.0, dividend: float = 0.0) -> _Americans:
        return _Americans(contract, np.tile(yields[group] + dividend, 2), market.shifted(rate, 0.0))

    def flat(vol: np.ndarray, rate: float = 0.0, dividend: float = 0.0) -> np.ndarray:
        return shifted(rate, dividend).flat_prices(np.tile(vol, 2)).reshape(2, -1)

    for turn in range(14):
        # Slopes only steer the steps, so the flat market's will do.
        now, miss = flat(vol), quoted - shifted().prices(np.tile(vol, 2)).reshape(2, -1)
        vega = (flat(1.02 * vol) - now) / (0.02 * vol)
        by_rate = (flat(vol, rate=2e-3) - now) / 2e-3 if find_rate else 0 * now
        by_yield = (flat(vol, dividend=2e-3) - now) / 2e-3 if find_yields else 0 * now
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
