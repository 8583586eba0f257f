"""Prices by brute force, in NumPy and SciPy, which share no code with the backward engines.

Values lie on a fine, even grid of log prices. A period is a convolution, and a date acts node by node.
Each function returns a price and the change from a rougher run, which stands for its error.
"""

import functools
import itertools

import numpy as np
import scipy.linalg
from scipy import fft

import jaxjd as jd


def accrued(rate, time):
    if not isinstance(rate, jd.Curve):
        return float(rate) * time
    times = np.array([0, *rate.times, 1000])
    return np.interp(time, times, times * np.array([0, *rate.rates, rate.rates[-1]]))


def discount(market, time):
    return np.exp(-accrued(market.rate, time))


def growth(market, time):
    return accrued(market.rate, time) - accrued(market.dividend, time)


def jump_exponent(model, s):
    def plain(s):
        if isinstance(model, jd.Kou):
            up, down = model.eta_up / (model.eta_up - s), model.eta_down / (model.eta_down + s)
            return model.intensity * (model.p_up * up + (1 - model.p_up) * down - 1)
        return model.intensity * np.expm1(model.jump_mean * s + model.jump_std**2 * s**2 / 2)

    return plain(s) - s * plain(1.0) if hasattr(model, "intensity") else 0 * s


class Levy:
    """Values have one row. Models other than Black-Scholes, Merton and Kou give their own exponent."""

    def __init__(self, model, market, maturity, nodes, margin=0.4):
        is_known = isinstance(model, jd.BlackScholes | jd.Merton | jd.Kou)
        sigma = model.sigma if is_known else float(model.cumulants(1.0)[1]) ** 0.5
        half = margin + 9 * sigma * maturity**0.5 + abs(growth(market, maturity)) + 0.2 * maturity
        self.lay_out(market, half + 4 * (not isinstance(model, jd.BlackScholes)), nodes)
        if is_known:
            self.exponent = sigma**2 / 2 * self.s * (self.s - 1) + jump_exponent(model, self.s)
        else:
            self.exponent = np.asarray(model.log_mgf(self.s, 1.0))
        self.today = np.ones(1)
        self.law = functools.cache(lambda years: np.exp(years * self.exponent))

    def lay_out(self, market, half, nodes):
        self.market, self.step = market, 2 * half / nodes
        self.x = self.step * (np.arange(nodes) - nodes // 2)
        self.s = 0.5 + 2j * np.pi * fft.rfftfreq(nodes, self.step)
        self.tilt = np.exp(self.x / 2)  # Calls and puts then grow alike.

    def carried(self, series, years):
        return series * self.law(years)

    def diffused(self, values, years, drift=1):
        series = self.carried(fft.rfft(values / self.tilt) * drift, round(years, 14))
        return fft.irfft(series, len(self.x)) * self.tilt

    def expected(self, values, start, end):
        """The mean at `end`, given each node at `start`."""
        drift = np.exp(self.s * (growth(self.market, end) - growth(self.market, start)))
        return self.diffused(values, end - start, drift)

    def held(self, values, start, end):
        carry = discount(self.market, end) / discount(self.market, start)
        return carry * self.expected(values, start, end)

    def at_spot(self, values):
        return self.today @ values[:, len(self.x) // 2]


class Variance(Levy):
    """Heston or Bates. A row is a Chebyshev node in the variance, and a period a matrix's exponential."""

    def __init__(self, model, market, maturity, nodes):
        level, count = max(model.v0, model.theta), 28 if nodes < 2**12 else 36
        orders = np.linspace(0.5, 0.95 * np.clip(model.strip(maturity), -60, 60), 30)[1:]
        logs = np.asarray(model.log_mgf(orders, maturity)).real
        reach = ((logs + 14) / abs(orders - 0.5)).min(0).max()  # Chernoff's bound, at 1e-6.
        self.lay_out(market, np.clip(1.15 * reach, 0.8, 8), nodes * (1 + (reach > 5)))
        top = (
            2
            * (level**0.5 + 2.5 * model.xi * (maturity / (1 + model.kappa * maturity)) ** 0.5) ** 2
        )
        scale = level / 60  # On a barrier, the value is far from smooth at a variance of 0.
        stretch, y = np.arcsinh(top / scale) / 2, -np.cos(np.linspace(0, np.pi, count))
        v = scale * np.sinh(stretch * (y + 1))
        chebyshev = np.polynomial.chebyshev
        to_series = np.linalg.inv(chebyshev.chebvander(y, count - 1))
        first = chebyshev.chebvander(y, count - 2) @ chebyshev.chebder(to_series)
        first /= (scale * stretch * np.cosh(stretch * (y + 1)))[:, None]
        place = np.arcsinh(model.v0 / scale) / stretch - 1
        self.today = chebyshev.chebvander(place, count - 1)[0] @ to_series
        s, noisy = self.s[:, None, None], np.append(v[:-1], 0)[:, None]
        generator = (
            model.xi**2 / 2 * noisy * (first @ first)
            + (model.kappa * (model.theta - v[:, None]) + model.rho * model.xi * s * noisy) * first
            + (v * s * (s - 1) / 2 + jump_exponent(model, s)) * np.eye(count)
        )
        self.generator, self.laws = generator, {}

    def law(self, years):
        """Twice a known period is a square, which is far quicker."""
        if years not in self.laws:
            half = next(
                (law for known, law in self.laws.items() if abs(2 * known - years) < 1e-12), None
            )
            self.laws[years] = (
                scipy.linalg.expm(years * self.generator) if half is None else half @ half
            )
        return self.laws[years]

    def carried(self, series, years):
        series = np.broadcast_to(series, (len(self.today), len(self.s)))
        return (self.law(years) @ series.T[..., None])[..., 0].T


def twice(value, model, contract, market, nodes, **settings):
    """`value` of a grid, and its change from one of half the nodes. Under Heston it may refine twice."""
    grid, maturity = (Levy if model.is_levy else Variance), float(contract.maturity)
    fine = value(grid(model, market, maturity, nodes // 2, **settings))
    for factor in (1,) if model.is_levy else (1, 2, 4):
        rough, fine = fine, value(grid(model, market, maturity, factor * nodes, **settings))
        if abs(fine - rough) < 3e-4:
            break
    return fine, abs(fine - rough)


def dates_of(contract):
    dates, start = np.asarray(contract.dates), float(contract.elapsed)
    if not dates.ndim:
        dates = np.arange(1, dates + 1) / dates * (float(contract.maturity) + start)
    return [date - start for date in dates if date - start > 1e-12]


def periods_backwards(times):
    return list(itertools.pairwise([0.0, *times]))[::-1]


def _exercised_on(grid, contract, market, dates, any_time):
    maturity, kind, cash = float(contract.maturity), float(contract.kind), market.cash_dividends
    paid = [] if cash is None else [*zip(cash.times, cash.amounts, strict=True)]

    def escrow(time, after):
        due = (x * discount(market, t) for t, x in paid if after < t < maturity + 1e-12)
        return sum(due) / discount(market, time)

    # The nodes move with the forward, and the payoff fades at both ends, so that nothing rings.
    moving = (market.spot - escrow(0, -1)) * np.exp(grid.x)[None]
    fade = np.sin(np.pi / 2 * np.minimum(8 * (1 + abs(grid.x) / grid.x[0]), 1)) ** 2

    def payoff(time):
        sides = (1e-12, -1e-12) if any_time else (1e-12,)
        gain = max(kind * escrow(time, time + side) for side in sides)
        gain += kind * (moving * np.exp(growth(market, time)) - contract.strike)
        return fade * discount(market, time) * np.maximum(gain, 0)

    values = later = payoff(maturity)
    for start, end in periods_backwards(np.unique(np.round([*dates, maturity], 13))):
        values, now = grid.diffused(values, end - start), payoff(start)
        # Where waiting for the next date pays as much, only ringing could choose exercise.
        values = np.where((now > later + 1e-13) & (now > values) & (start > 0), now, values)
        later = now
    return grid.at_spot(values), payoff(0.0)[0, len(grid.x) // 2]


def bermudan(model, contract, market):
    value = lambda grid: _exercised_on(grid, contract, market, dates_of(contract), False)[0]  # noqa: E731
    return twice(value, model, contract, market, 2**18 if model.is_levy else 2**12)


def american(model, contract, market):
    """The limit of Bermudans, whose shortfall goes as their period."""
    maturity, cash = float(contract.maturity), market.cash_dividends
    paid = [] if cash is None else [time for time in cash.times if 0 < time < maturity]
    counts, nodes = ((1536, 768, 384), 2**14) if model.is_levy else ((256, 128, 64), 2**11)
    grid = (Levy if model.is_levy else Variance)(model, market, maturity, nodes)
    found = [
        _exercised_on(grid, contract, market, [*np.arange(1, n) / n * maturity, *paid], True)
        for n in counts
    ]
    (fine, middle, rough), now = [value for value, _ in found], found[0][1]
    limits = max(2 * fine - middle, now), max(2 * middle - rough, now)
    return limits[0], abs(limits[0] - limits[1]) + 2e-7 * market.spot


def barrier(model, contract, market):
    """On dates."""
    lower = getattr(contract, "lower", None) or contract.barrier * (contract.direction < 0)
    upper = getattr(contract, "upper", None) or (np.inf if lower else contract.barrier)
    dates, maturity = dates_of(contract), float(contract.maturity)

    def value(grid):
        prices = market.spot * np.exp(grid.x)[None]
        with np.errstate(divide="ignore"):
            inside = np.log(prices / lower) / grid.step, np.log(upper / prices) / grid.step
        alive = np.prod([np.clip(distance + 0.5, 0, 1) for distance in inside], 0)
        european = np.maximum(contract.kind * (prices - contract.strike), 0)
        if contract.pays != "difference":
            in_the_money = contract.kind * np.log(prices / contract.strike) / grid.step
            european = np.clip(in_the_money + 0.5, 0, 1) * (
                prices if contract.pays == "asset" else 1
            )
        values = contract.rebate + 0 * prices if contract.knocks_in else european
        for start, end in periods_backwards(np.unique(np.round([*dates, maturity], 13))):
            if end < dates[-1] + 1e-12:
                knocked = european if contract.knocks_in else contract.rebate
                values = alive * values + (1 - alive) * knocked
            values, european = grid.held(values, start, end), grid.held(european, start, end)
        return grid.at_spot(values)

    return twice(value, model, contract, market, 2**19 if model.is_levy else 2**12)


def lookback(model, contract, market):
    """On dates. The state is log(price / extreme so far), and the value is the last extreme over that one."""
    side, maturity = float(contract.direction), float(contract.maturity)
    level = contract.extreme
    if contract.strike is not None:
        level = side * max(side * level, side * contract.strike)

    def value(grid):
        ratio, is_record = np.ones((1, len(grid.x))), side * grid.x > 0
        for start, end in periods_backwards(dates_of(contract)):
            seen = np.where(is_record, np.exp(grid.x) * grid.at_spot(ratio), ratio)
            ratio = grid.expected(seen, start, end)
        extreme = level * np.interp(np.log(market.spot / level), grid.x, ratio[0])
        forward = market.spot * np.exp(growth(market, maturity))
        against = forward if contract.strike is None else contract.strike
        return discount(market, maturity) * side * (extreme - against)

    return twice(value, model, contract, market, 2**19)


def asian(model, contract, market):
    """The state is log(price / what the sum still lacks), and the value is a put over the latter."""
    dates = dates_of(contract)
    fixings = len(contract.past) + len(dates)
    lacking = fixings * contract.strike - contract.past.sum()
    total = sum(market.spot * np.exp(growth(market, time)) for time in dates)

    def value(grid):
        put, left = np.ones((1, len(grid.x))), np.maximum(-np.expm1(grid.x), 1e-300)
        for start, end in periods_backwards(dates):
            later = np.interp(grid.x - np.log(left), grid.x, put[0])
            # The grid is a circle, so its top holds what came round from its bottom.
            put = grid.expected(left * later[None], start, end) * (grid.x < grid.x[-1] / 2)
        put = lacking * np.interp(np.log(market.spot / lacking), grid.x, put[0])
        gain = put + (contract.kind > 0) * (total - lacking)
        return discount(market, contract.maturity) * gain / fixings

    margin = np.log(3 * fixings) + 5 * model.sigma * contract.maturity**0.5
    return twice(value, model, contract, market, 2**19, margin=margin)
