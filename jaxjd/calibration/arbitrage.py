"""Quotes that no model can meet, because together they admit arbitrage.

In units of the discounted forward, a call's price is convex and falling in strike / forward, and
rises with the maturity. So it lies on or under the lower convex hull of the asks of its own and later
expiries (Davis and Hobson 2007). A bid above that hull can be sold, against the asks that span it.
"""

from typing import NamedTuple

import numpy as np

from jaxjd.calibration.quotes import Quotes
from jaxjd.market.market import discount_of, forward_of

_SHARE = -1  # Stands for the underlying itself, which is a call struck at 0.
_ROUNDING = 1e-9


class Arbitrage(NamedTuple):
    """One quote to sell, and those to buy against it, by their positions."""

    sell: int
    buy: tuple[int, ...]
    profit: float
    """For each option sold, in the spot's currency."""

    def describe(self, quotes: Quotes) -> str:
        def name(n: int) -> str:
            when = "" if n == _SHARE else f" at {quotes.contract.maturity[n]:.4g} years"
            return f"the {leg(quotes, n)}{when}"

        bought = " and ".join(map(name, self.buy))
        return f"{name(self.sell)} is dear by {self.profit:.3g} against {bought}"

    def bought(self, quotes: Quotes) -> str:
        """In few words, with a maturity only where it is not that of the quote to sell."""
        years = quotes.contract.maturity
        later = {
            n: f" at {years[n]:.4f}"
            for n in self.buy
            if n != _SHARE and years[n] != years[self.sell]
        }
        return ", ".join(leg(quotes, n) + later.get(n, "") for n in self.buy)


def leg(quotes: Quotes, n: int) -> str:
    if n == _SHARE:
        return "underlying"
    return f"{quotes.contract.strike[n]:g} {'call' if quotes.contract.kind[n] > 0 else 'put'}"


def arbitrages(quotes: Quotes) -> list[Arbitrage]:
    """Among Europeans, the most profitable first. With no bid and ask, the price is both."""
    contract, market = quotes.contract, quotes.market
    maturity, forward = np.asarray(contract.maturity), forward_of(market, contract.maturity)
    unit, x = forward * discount_of(market, maturity), np.asarray(contract.strike / forward)
    parity = np.where(contract.kind < 0, 1 - x, 0)
    bid, ask = (
        np.asarray((quotes.price if side is None else side) / unit + parity)
        for side in (quotes.bid, quotes.ask)
    )
    x, ask = np.append(x, 0), np.append(ask, 1)  # At the position _SHARE.

    found, hull = [], np.array([_SHARE])
    for expiry in np.unique(maturity)[::-1]:
        own = np.flatnonzero(maturity == expiry)
        hull = _falling_hull(np.append(hull, own), x, ask)
        excess = bid[own] - np.interp(x[own], x[hull], ask[hull])
        for n, gain in zip(own[excess > _ROUNDING], excess[excess > _ROUNDING], strict=True):
            left = np.searchsorted(x[hull], x[n], "right") - 1
            span = hull[left : left + 1 + (x[hull[left]] < x[n])]
            found.append(Arbitrage(int(n), tuple(map(int, span)), float(gain * unit[n])))
    return sorted(found, key=lambda one: -one.profit)


def distinct(found: list[Arbitrage]) -> list[Arbitrage]:
    """Those that share no quote with an earlier one. One stale quote can make hundreds."""
    kept, used = [], set[int]()
    for one in found:
        if not used & (legs := {one.sell, *one.buy} - {_SHARE}):
            kept.append(one)
            used |= legs
    return kept


def _falling_hull(points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The corners of the lower convex hull, from the left and while it falls, by Andrew's chain."""
    hull: list[int] = []
    for n in points[np.lexsort((y[points], x[points]))]:
        if hull and y[n] >= y[hull[-1]]:
            continue
        while len(hull) > 1:
            a, b = hull[-2:]
            if (y[b] - y[a]) * (x[n] - x[a]) < (y[n] - y[a]) * (x[b] - x[a]):
                break
            hull.pop()
        hull.append(n)
    return np.array(hull)
