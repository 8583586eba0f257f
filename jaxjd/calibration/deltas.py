"""From volatilities by delta, as currency options are quoted, to volatilities by strike.

The formulas are those of Reiswich and Wystup (2010), and the smile for a broker's butterfly is their
parabola in delta (2012), with a higher degree for more points.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxjd._core.records import one_of
from jaxjd.calibration.chain import Chain
from jaxjd.calibration.quotes import Quotes
from jaxjd.market.market import Market, discount_of, forward_of

DELTAS = ("spot", "forward", "adjusted spot", "adjusted forward")
ATM, CALL, PUT, REVERSAL, BUTTERFLY, EITHER = "atm", "call", "put", "RR", "BF", "call or put"
"""What the column `structure` of a chain by delta holds."""

_NORMAL = NormalDist()
_SURELY_PERCENT = 2.5  # A typical volatility from 1 to this may be either.
_HIGH, _DEEP = 0.3, 0.08  # As decimals, few currencies have such a volatility, or such a margin.


class Conventions(NamedTuple):
    """As in the arguments of `read_quotes`."""

    delta: str | None
    butterfly: str | None
    atm: str

    def check(self) -> None:
        one_of("atm", self.atm, ("delta neutral", "forward"))
        if self.delta is not None:
            one_of("delta", self.delta, DELTAS)
        if self.butterfly is not None:
            one_of("butterfly", self.butterfly, ("smile", "broker"))

    def require_for(self, chain: Chain) -> None:
        if self.delta is None:
            raise ValueError(
                f"{chain.name} gives its volatilities by delta, and does not say which delta. Pass"
                " delta='spot', 'forward', 'adjusted spot' or 'adjusted forward', where adjusted is"
                " for the premium"
            )
        if self.butterfly is None and (chain["structure"] == BUTTERFLY).any():
            raise ValueError(
                f"{chain.name} has butterflies, and does not say of which kind. Pass butterfly='smile'"
                " if a call's volatility is ATM + BF + RR / 2, or butterfly='broker' if ATM + BF is"
                " that of a whole strangle"
            )


class Pillar(NamedTuple):
    """One option of a smile."""

    kind: float
    """1 for a call, -1 for a put, and 0 at the money."""
    delta: float
    vol: float
    spread: float


class Expiry(NamedTuple):
    """Strikes here are logs, over the forward."""

    maturity: float
    foreign_discount: float
    conventions: Conventions

    @property
    def is_adjusted(self) -> bool:
        return "adjusted" in str(self.conventions.delta)

    def strike(self, kind: float, delta: float, vol: float) -> float:
        """NaN if no strike has that delta."""
        total = vol * math.sqrt(self.maturity)
        if not kind:
            is_neutral = self.conventions.atm == "delta neutral"
            return is_neutral * (-1 if self.is_adjusted else 1) * total**2 / 2
        wanted = delta / (self.foreign_discount if "spot" in str(self.conventions.delta) else 1)
        if not total > 0 or (wanted >= 1 and (kind > 0 or not self.is_adjusted)):
            return math.nan
        if not self.is_adjusted:
            return total * (total / 2 - kind * _NORMAL.inv_cdf(wanted))

        def excess(k: float) -> float:
            return math.exp(k) * _cdf(-kind * (k / total + total / 2)) - wanted

        low, high = -8 * total - total**2, 8 * total + math.log1p(wanted)
        if kind > 0:  # A call's adjusted delta rises and then falls. The market means the far side.
            peak = _root(lambda d2: total * _cdf(d2) - _NORMAL.pdf(d2), -total, 9)
            low = -total * (peak + total / 2)
        return _root(excess, low, high)

    def value(self, kind: float, k: float, vol: float) -> float:
        """Black's, for a forward of 1."""
        total = vol * math.sqrt(self.maturity)
        d1 = total / 2 - k / total
        return kind * (_cdf(kind * d1) - math.exp(k) * _cdf(kind * (d1 - total)))

    def smile(self, pillars: list[Pillar]) -> Callable[[float], float]:
        """The volatility at a strike, on the polynomial through the pillars in a call's forward delta."""

        def delta(k: float, vol: float) -> float:
            total = vol * math.sqrt(self.maturity)
            return _cdf(total / 2 - k / total) if total > 0 else math.nan

        vols = [pillar.vol for pillar in pillars]
        places = [delta(self.strike(*pillar[:3]), pillar.vol) for pillar in pillars]
        powers = np.linalg.solve(np.vander(places), vols)
        return lambda k: _root(
            lambda vol: float(np.polyval(powers, delta(k, vol))) - vol, min(vols) / 4, 4 * max(vols)
        )

    def from_strangles(self, centre: Pillar, runs: list[tuple[Pillar, Pillar]]) -> list[Pillar]:
        """The calls and puts, from a risk reversal and a butterfly at each delta."""

        def wings(butterflies: np.ndarray) -> list[Pillar]:
            return [
                Pillar(
                    kind,
                    reversal.delta,
                    centre.vol + size + kind * reversal.vol / 2,
                    centre.spread + butterfly.spread + reversal.spread / 2,
                )
                for (reversal, butterfly), size in zip(runs, butterflies, strict=True)
                for kind in (1.0, -1.0)
            ]

        def misses(butterflies: np.ndarray) -> np.ndarray:
            """The smile's price of each broker's strangle, less that at its one volatility."""
            smile, found = self.smile([centre, *wings(butterflies)]), np.zeros(len(runs))
            for n, (_, butterfly) in enumerate(runs):
                vol = centre.vol + butterfly.vol
                for kind in (1, -1):
                    k = self.strike(kind, butterfly.delta, vol)
                    found[n] += self.value(kind, k, smile(k)) - self.value(kind, k, vol)
            return found

        quoted = np.array([butterfly.vol for _, butterfly in runs])
        return wings(_newton(misses, quoted) if self.conventions.butterfly == "broker" else quoted)


def labels(quotes: Quotes) -> list[str]:
    """Such as 25P, ATM and 10C, for quotes that came from a table by delta."""
    maturity, kind, convention = quotes.contract.maturity, quotes.contract.kind, str(quotes.delta)
    k, total = np.asarray(quotes.log_moneyness()), np.asarray(quotes.implied_vol * maturity**0.5)
    d1, cdf = total / 2 - k / total, np.vectorize(_cdf)
    delta = np.exp(k) * cdf(kind * (d1 - total)) if "adjusted" in convention else cdf(kind * d1)
    if "spot" in convention:
        market = quotes.market
        delta *= forward_of(market, maturity) * discount_of(market, maturity) / market.spot
    is_centre = np.minimum(abs(k), abs(abs(k) - total**2 / 2)) < 1e-9
    each = zip(delta, kind, is_centre, strict=True)
    return [
        "ATM" if centre else f"{100 * x:.0f}{'C' if side > 0 else 'P'}" for x, side, centre in each
    ]


def _cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """By bisection. NaN if the ends have one sign."""
    rises = function(high) > 0
    if (function(low) > 0) == rises:
        return math.nan
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if (function(middle) > 0) == rises else (middle, high)
    return low


def _newton(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A root of a few equations. NaN if none is found."""
    for _ in range(30):
        misses = function(x)
        if abs(misses).max() < 1e-14:
            return x
        slopes = np.array([function(x + step) - misses for step in 1e-7 * np.eye(len(x))]) / 1e-7
        if not np.isfinite(slopes).all():
            break
        x = x - np.linalg.lstsq(slopes.T, misses)[0]
    return np.nan * x


def to_decimals(chain: Chain) -> None:
    """Reads as percentages the volatilities whose cells and headers name no unit, if they are large."""
    outright = np.isin(chain["structure"], [ATM, CALL, PUT, EITHER]) & ~chain["has_unit"]
    typical = np.median(chain["implied_vol"][outright]) if outright.any() else 0.0
    if 1 <= typical <= _SURELY_PERCENT:
        raise ValueError(
            f"The typical volatility in {chain.name} is {typical:g}, which may be {typical:g}% or"
            f" {typical:.0%}. Pass scale={{'implied_vol': 0.01}}, or 1 in place of 0.01"
        )
    # A pegged currency's 0.7 is 0.7%. As a decimal, its smile would be tens of points deep.
    margins = np.isin(chain["structure"], [REVERSAL, BUTTERFLY]) & ~chain["has_unit"]
    is_pegged = (
        bool(0 < typical < 1 and margins.any())
        and np.median(abs(chain["implied_vol"][margins])) > _DEEP
    )
    is_pegged = is_pegged and not _has_whole_strangles(chain)
    if is_pegged or _HIGH < typical < 1:
        read, other = (f"{typical:g}%", 1) if is_pegged else (f"{typical:.0%}", 0.01)
        chain.assume(
            f"The typical volatility in {chain.name} is {typical:g}, which is read as {read}. If that is"
            f" the wrong scale, pass scale={{'implied_vol': {other}}}."
        )
    if typical > _SURELY_PERCENT or is_pegged:
        chain.notes.append("The volatilities are read as percentages.")
        for name in ("implied_vol", "vol_spread"):
            chain[name] = chain[name] / np.where(chain["has_unit"], 1, 100)
    elif not outright.any() and not chain["has_unit"].all():
        raise ValueError(
            f"Only some volatilities in {chain.name} are marked as percentages. Mark all or none"
        )


def to_margins(chain: Chain) -> None:
    """A strangle may be quoted as its whole volatility, and not as the margin over that at the money."""
    if _has_whole_strangles(chain):
        chain.assume(
            f"The strangles of {chain.name} are as large as the volatility at the money, so they are read"
            " as whole volatilities. If they are margins over it, head their columns BF."
        )
        chain["implied_vol"] = chain["implied_vol"] - np.where(
            chain["is_strangle"], _at_the_money(chain), 0
        )


def _has_whole_strangles(chain: Chain) -> bool:
    ratios = (chain["implied_vol"] / _at_the_money(chain))[chain["is_strangle"]]
    return bool((ratios > 0.8).any() and not (ratios <= 0.8).any())


def _at_the_money(chain: Chain) -> np.ndarray:
    """The volatility at each row's tenor, or NaN."""
    is_centre = chain["structure"] == ATM
    known = dict(zip(chain["maturity"][is_centre], chain["implied_vol"][is_centre], strict=True))
    return np.array([known.get(maturity) or np.nan for maturity in chain["maturity"]])


def set_sides(chain: Chain, kind: str | None) -> None:
    """Gives the deltas that name no side the user's."""
    if kind is None:
        raise ValueError(
            f"{chain.name} does not say whether its deltas are those of calls or of puts. Pass"
            " kind='call' or kind='put'"
        )
    one_of("kind", kind, (CALL, PUT))
    chain["structure"] = np.where(chain["structure"] == EITHER, kind, chain["structure"])


def set_strikes(chain: Chain, market: Market, conventions: Conventions) -> None:
    """Makes each row an option with a strike, a kind and a volatility."""
    rows, options = [], []
    for maturity in np.unique(chain["maturity"]):
        own, forward = np.flatnonzero(chain["maturity"] == maturity), forward_of(market, maturity)
        prepaid = forward * discount_of(market, maturity)
        expiry = Expiry(maturity, float(prepaid / market.spot), conventions)
        for pillar in _pillars(chain, own, expiry):
            if math.isnan(k := expiry.strike(*pillar[:3])):
                raise ValueError(
                    f"{chain.name}, line {chain['line'][own[0]]}: no strike fits the quotes at a delta of"
                    f" {pillar.delta:g} and {maturity:.4g} years. Check them, and delta= and butterfly="
                )
            rows.append(own[0])
            options.append(
                (forward * math.exp(k), pillar.kind or (1 if k >= 0 else -1), *pillar[2:])
            )
    if not rows:
        raise ValueError(f"{chain.name} has no usable quotes. Dropped: {chain.dropped}")
    own_columns = ("structure", "delta", "vol_spread", "has_unit", "is_strangle")
    chain.columns = {n: x[rows] for n, x in chain.columns.items() if n not in own_columns}
    chain["strike"], chain["kind"], chain["implied_vol"], spread = np.array(options).T
    if spread.any() and not spread.all():
        chain.assume(
            f"{np.sum(spread == 0)} quotes have no spread, so their bid and ask are the mid."
        )
    if spread.any():
        chain["bid_vol"], chain["ask_vol"] = (
            chain["implied_vol"] + x * spread for x in (-0.5, 0.5)
        )


def _pillars(chain: Chain, rows: np.ndarray, expiry: Expiry) -> list[Pillar]:
    kinds = {CALL: 1.0, PUT: -1.0}
    quoted: dict[tuple[str, float], Pillar] = {}
    for n in rows:
        structure, delta = chain["structure"][n], chain["delta"][n]
        vol, spread = chain["implied_vol"][n], chain["vol_spread"][n]
        pillar = Pillar(kinds.get(structure, 0.0), delta, vol, spread)
        if quoted.setdefault((structure, delta), pillar) != pillar:
            raise ValueError(
                f"{chain.name}, line {chain['line'][n]}, quotes {f'{100 * delta:g}D ' * bool(delta)}"
                f"{structure} again for one tenor. Keep one pair and date, and name each column's side"
            )
    found = [pillar for (structure, _), pillar in quoted.items() if structure in (ATM, *kinds)]
    whole = [delta for name, delta in quoted if name == REVERSAL and (BUTTERFLY, delta) in quoted]
    runs = [(quoted[REVERSAL, x], quoted[BUTTERFLY, x]) for x in whole if (ATM, 0) in quoted]
    if lone := len(quoted) - len(found) - 2 * len(runs):
        chain.dropped = chain.dropped.plus({"lacks its ATM, RR or BF": lone})
        chain.assume(
            f"At {expiry.maturity:.4g} years a risk reversal or a butterfly lacks its partner or the"
            " ATM volatility, and is left out."
        )
    return found + (expiry.from_strangles(quoted[ATM, 0], runs) if runs else [])
