"""Random cases for each backward engine, rich in coincidences, each with an independent price.

`python -m tests.engines.random_cases ENGINE COUNT SEED` runs a study of prices, and prints what it
finds. With `greeks` at the end, it compares the Greeks with differences.
"""

import itertools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import QuantLib as ql

import jaxjd as jd
from tests.engines import by_convolution, notes_by_convolution
from tests.support import bumped


class Engine(NamedTuple):
    draw: Callable
    """From a generator to a model, a contract and a market."""
    independent: Callable
    """From those to a price and its error."""
    tolerance: float
    """As documented, for a spot of 100."""


def log_uniform(rng, low, high):
    return low * (high / low) ** rng.uniform()


def some_rate(rng):
    return rng.choice([0.0, rng.uniform(-0.04, 0), rng.uniform(0, 0.1)], p=[0.25, 0.25, 0.5])


def levy_model(rng):
    sigma = log_uniform(rng, 0.06, 0.6)
    jumps = rng.uniform(0.1, 3), rng.uniform(0.1, 0.7), rng.uniform(9, 30), rng.uniform(7, 20)
    return jd.BlackScholes(sigma) if rng.uniform() < 0.5 else jd.Kou(sigma, *jumps)


def heston(rng, rho=None):
    v0, theta = log_uniform(rng, 0.01, 0.2), log_uniform(rng, 0.015, 0.15)
    rho = rng.uniform(-0.9, 0.3) if rho is None else rho
    return jd.Heston(v0, rng.uniform(0.5, 5), theta, rng.uniform(0.1, 1.3), rho)


def terms(rng):
    """A strike, a maturity and a kind."""
    maturity = log_uniform(rng, 0.03, 2.5)
    return 100 * np.exp(0.22 * maturity**0.3 * rng.normal()), maturity, rng.choice([-1, 1])


def market(rng, maturity, has_cash=False):
    """Dates, a curve's times and dividends are all drawn from eighths of the maturity."""
    rates = [some_rate(rng)] * 3 if rng.uniform() < 0.6 else rng.uniform(-0.02, 0.08, 3)
    curve = jd.Curve(np.sort(rng.choice(np.arange(1, 11), 3, False)) * maturity / 8, rates)
    times = np.sort(rng.choice(np.arange(10), 2)) * maturity / 8
    cash = jd.Dividends(times, rng.uniform(0, 4, 2) * (rng.uniform() < 0.75))
    return jd.Market(100, curve, some_rate(rng), cash if has_cash else None)


def dates(rng, maturity, are_listed):
    if not are_listed:
        return rng.choice([1, 2, 4, 8, 24])
    return np.sort(rng.choice(np.arange(1, 9), 3, False)) * maturity / 8


def barrier(rng, watched):
    """With the spot beside the barrier in half of them, and for dates on it or past it too."""
    (strike, maturity, kind), side = terms(rng), rng.choice([-1, 1])
    distance = log_uniform(rng, 1e-5, 0.03) if rng.uniform() < 0.5 else rng.uniform(0.03, 0.35)
    if watched is not None and rng.uniform() < 0.25:
        distance = rng.choice([0, -rng.uniform(0, 0.05)])
    knock, rebate = rng.choice(["in", "out"]), rng.choice([0, rng.uniform(0, 5)])
    when = None if watched is None else dates(rng, maturity, watched == "listed")
    near, far = 100 * np.exp(side * distance), 100 * np.exp(-side * rng.uniform(0.1, 0.4))
    if watched == "equal":  # Each shape of dates takes one class, to compile less.
        return jd.DoubleBarrier(strike, *sorted([near, far]), maturity, kind, "out", when, rebate)
    knock = f"up-and-{knock}" if side > 0 else "down-and-out"
    return jd.Barrier(strike, near, maturity, kind, knock, when, rebate)


def flat_american(rng):
    strike, maturity, kind = terms(rng)
    contract = jd.American(strike, np.ceil(365 * maturity) / 365, kind)
    earned = rng.choice([0.0, rng.uniform(0, 0.1)], p=[0.2, 0.8])
    rates = (earned, some_rate(rng))[::-kind]
    return jd.BlackScholes(log_uniform(rng, 0.02, 0.8)), contract, jd.Market(100, *rates)


def quantlib_american(model, contract, market):
    today = ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2026)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(x), ql.Actual365Fixed()))
        for x in (market.dividend, market.rate)
    ]
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), float(model.sigma), ql.Actual365Fixed())
    spot = ql.QuoteHandle(ql.SimpleQuote(float(market.spot)))
    process = ql.BlackScholesMertonProcess(spot, *curves, ql.BlackVolTermStructureHandle(vol))
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(int(contract.kind), float(contract.strike)),
        ql.AmericanExercise(today, today + round(365 * float(contract.maturity))),
    )
    option.setPricingEngine(
        ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    return option.NPV(), 0.0


def with_exercise(draw_model, has_dates):
    def draw(rng):
        strike, maturity, kind = terms(rng)
        contract = jd.American(strike, maturity, kind)
        if has_dates:
            contract = jd.Bermudan(strike, maturity, dates(rng, maturity, False), kind)
        return draw_model(rng), contract, market(rng, maturity, has_cash=True)

    return draw


def dated_barrier(draw_model):
    def draw(rng):
        contract = barrier(rng, rng.choice(["listed", "equal"]))
        return draw_model(rng), contract, market(rng, contract.maturity)

    return draw


def lookback(rng):
    strike, maturity, kind = terms(rng)
    extreme = 100 * np.exp(rng.choice([0, 0.1 * rng.normal()]))
    strike = strike if (is_fixed := rng.uniform() < 0.5) else None
    contract = jd.Lookback(maturity, kind, extreme, strike, dates(rng, maturity, is_fixed))
    return levy_model(rng), contract, market(rng, maturity)


def asian(rng):
    strike, maturity, kind = terms(rng)
    when = dates(rng, maturity, rng.uniform() < 0.5)
    contract = jd.Asian(strike, maturity, when, kind, past=[rng.uniform(85, 115)])
    return levy_model(rng), contract, market(rng, maturity)


def any_levy(rng):
    sigma, skew = log_uniform(rng, 0.1, 0.45), rng.uniform(-0.25, 0.05)
    models = [
        levy_model(rng),
        jd.Merton(sigma, rng.uniform(0.1, 2), rng.uniform(-0.2, 0.05), rng.uniform(0.02, 0.2)),
        jd.NIG(sigma, skew, log_uniform(rng, 0.02, 0.4)),
        jd.VarianceGamma(sigma, skew, log_uniform(rng, 0.01, 0.2)),
    ]
    return models[rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]


def heston_or_bates(rng):
    jumps = rng.choice([0, rng.uniform(0.1, 1)]), rng.uniform(-0.2, 0.05), rng.uniform(0.05, 0.2)
    return jd.Bates(*jax.tree.leaves(heston(rng)), *jumps)


def note_dates(rng):
    """A maturity, its dates, and the years elapsed, which in a quarter of cases end on a date."""
    years, count = rng.uniform(0.5, 4), rng.choice([1, 2, 4, 8, 12])
    if rng.uniform() < 0.3:
        return years, dates(rng, years, True), 0.0
    elapsed = (
        years
        / count
        * rng.choice([0, rng.uniform(0, count), rng.integers(count)], p=[0.4, 0.35, 0.25])
    )
    return years - elapsed, count, elapsed


def autocallable(draw_model):
    def draw(rng):
        """The levels often coincide, with each other and with the spot."""
        (maturity, when, elapsed), memory = note_dates(rng), rng.uniform() < 0.6
        call = rng.choice([1, rng.uniform(0.9, 1.1)])
        coupon = rng.choice([call, rng.uniform(0.6, 1.15), 0], p=[0.3, 0.6, 0.1])
        protection = rng.choice([coupon, rng.uniform(0.5, 1)])
        reference, owed = rng.choice([100, rng.uniform(80, 130)]), memory * rng.integers(3)
        terms = rng.uniform(0, 0.06), call, coupon, protection, memory, owed
        note = jd.Autocallable(maturity, when, reference, *terms, elapsed=elapsed)
        return draw_model(rng), note, market(rng, maturity)

    return draw


def cliquet(rng):
    """A global limit often lies on an atom of the sum, or is infinite."""
    maturity, when, _ = note_dates(rng)
    floor = rng.choice([0, -rng.uniform(0, 0.1), -np.inf], p=[0.25, 0.55, 0.2])
    cap = rng.choice([rng.uniform(0.01, 0.12), np.inf], p=[0.8, 0.2])
    least = rng.choice([0, rng.uniform(-0.1, 0.05), -np.inf])
    most = rng.choice([max(2 * cap, 0.05), rng.uniform(0.05, 0.5), np.inf])
    past = [100 * np.exp(0.05 * rng.normal()), rng.choice([100, rng.uniform(85, 115)])]
    note = jd.Cliquet(maturity, when, floor, cap, least, most, past)
    return any_levy(rng), note, market(rng, maturity)


def average_strike(rng):
    _, maturity, kind = terms(rng)
    is_listed = rng.uniform() < 0.5
    past = [rng.uniform(85, 115)] * is_listed
    contract = jd.Asian(None, maturity, dates(rng, maturity, is_listed), kind, past=past)
    return levy_model(rng), contract, market(rng, maturity)


def cash_barrier(rng):
    contract = barrier(rng, "equal")
    return levy_model(rng), contract.replace(pays="cash"), market(rng, contract.maturity)


def continuous_barrier(rng):
    """A flat curve sends it to `Backward`, and leaves a closed form to compare with."""
    curve = jd.Curve([1.0], [some_rate(rng)])
    return levy_model(rng), barrier(rng, None), jd.Market(100, curve, some_rate(rng))


def closed_form(model, contract, market):
    found = jd.evaluate(model, contract, market.replace(rate=market.rate.rates[0]))
    return float(found.price), float(found.error)


def mirrored_barrier(rng):
    rate = some_rate(rng)
    return heston(rng, rho=0.0), barrier(rng, None).replace(rebate=0), jd.Market(100, rate, rate)


def by_reflection(model, contract, market):
    """With no correlation and no drift, a barrier is a sum of digitals and their mirror images."""
    side, level, kind, strike = contract.direction, contract.barrier, contract.kind, contract.strike

    def before_barrier(spot):
        """The payoff, where it ends on the living side."""
        edges = np.array([level, side * min(side * strike, side * level)])
        asset, cash = (
            np.asarray(
                jd.price(
                    model, jd.Digital(edges, contract.maturity, -side, x), market.replace(spot=spot)
                )
            )
            for x in ("asset", "cash")
        )
        whole, far = kind * (asset - strike * cash)
        return far if kind == -side else whole - far

    spot = float(market.spot)
    out = before_barrier(spot) - spot / level * before_barrier(level**2 / spot)
    european = float(jd.price(model, contract.european, market))
    return european - out if contract.knocks_in else out, 1e-7


ENGINES = {
    "boundary": Engine(flat_american, quantlib_american, 1e-5),
    "lattice": Engine(with_exercise(levy_model, False), by_convolution.american, 5e-4),
    "bermudan": Engine(with_exercise(levy_model, True), by_convolution.bermudan, 1e-6),
    "dated-barrier": Engine(dated_barrier(levy_model), by_convolution.barrier, 1e-6),
    "lookback": Engine(lookback, by_convolution.lookback, 1e-6),
    "asian": Engine(asian, by_convolution.asian, 1e-5),
    "average-strike": Engine(average_strike, notes_by_convolution.average_strike, 1e-5),
    "cash-barrier": Engine(cash_barrier, by_convolution.barrier, 1e-6),
    "autocallable": Engine(autocallable(any_levy), notes_by_convolution.autocallable, 1e-6),
    "cliquet": Engine(cliquet, notes_by_convolution.cliquet, 1e-6),
    "heston-autocallable": Engine(
        autocallable(heston_or_bates), notes_by_convolution.autocallable, 1e-4
    ),
    "limit-of-dates": Engine(continuous_barrier, closed_form, 1e-3),
    "heston-american": Engine(with_exercise(heston, False), by_convolution.american, 1e-3),
    "heston-bermudan": Engine(with_exercise(heston, True), by_convolution.bermudan, 1e-3),
    "heston-dated-barrier": Engine(dated_barrier(heston), by_convolution.barrier, 1e-3),
    "heston-barrier": Engine(mirrored_barrier, by_reflection, 1e-3),
}


class Outcome(NamedTuple):
    found: jd.Valuation
    miss: float
    doubt: float
    """The independent price's own error."""


def cases(name, count, seed, wanted=lambda *case: True):
    """The first `count` that are `wanted`."""
    drawn = (ENGINES[name].draw(np.random.default_rng([seed, n])) for n in itertools.count(1))
    return itertools.islice((case for case in drawn if wanted(*case)), count)


def outcome(name, case):
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        found, (right, doubt) = jd.evaluate(*case), ENGINES[name].independent(*case)
    return Outcome(found, abs(float(found.price) - right), doubt)


def wrong_greeks(name, model, contract, market):
    """Each Greek that is further from a difference of prices than that difference is uncertain."""
    noise, maturity = ENGINES[name].tolerance / 20, float(contract.maturity)
    found, size = jd.greeks(model, contract, market), 0.02 if noise > 1e-5 else 0.004
    width = 100 * size * np.sqrt(-8 * float(model.log_mgf(0.5, maturity).real))
    if name in ("limit-of-dates", "heston-barrier"):
        width = min(width, abs(float(contract.barrier) - 100) / 5)

    def at_spot(h):
        return jd.price(model, contract, market.replace(spot=100 + h))

    def later(h):
        return jd.price(model, contract.aged(h), market.aged(h))

    def central(price):
        return lambda h: (price(h) - price(-h)) / (2 * h)

    def in_market(rate, dividend):
        return central(lambda h: jd.price(model, contract, market.shifted(h * rate, h * dividend)))

    today, first = at_spot(0.0), jax.tree.leaves(model)[0]
    checks = {
        "delta": (found.delta, central(at_spot), width),
        "gamma": (found.gamma, lambda h: (at_spot(h) + at_spot(-h) - 2 * today) / h**2, 4 * width),
        "theta": (
            found.theta,
            lambda h: (4 * later(h) - later(2 * h) - 3 * today) / (2 * h),
            size * maturity / 10,
        ),
        "rho": (found.rho, in_market(1, 0), size / 20),
        "dividend_rho": (found.dividend_rho, in_market(0, 1), size / 20),
        "model": (
            jax.tree.leaves(found.model)[0],
            central(lambda h: jd.price(bumped(model, 0, h), contract, market)),
            size * first,
        ),
    }
    if market.cash_dividends is not None and market.cash_dividends.times[0] == 0:
        del checks["theta"]  # The price jumps as that dividend passes.
    wrong = {}
    for greek, (value, difference, step) in checks.items():
        rough, fine = float(difference(step)), float(difference(step / 2))
        allowed = (
            2 * abs(rough - fine) + 1e-3 * abs(fine) + noise / step ** (1 + (greek == "gamma")) / 5
        )
        if greek.endswith("rho"):  # Deep in the money, exercise puts a kink at a rate of 0.
            shift = (step, 0) if greek == "rho" else (0, step)
            up, down = (
                jd.price(model, contract, market.shifted(*(n * x for x in shift))) for n in (1, -1)
            )
            allowed += abs(up + down - 2 * today) / (2 * step)
        if not abs(value - fine) <= allowed + 1e-5:
            wrong[greek] = f"{value:.6g} for {fine:.6g} ± {allowed:.1e}"
    return wrong


def study_prices(name, count, seed):
    tolerance, found = ENGINES[name].tolerance, []
    for n, case in enumerate(cases(name, count, seed), 1):
        one = outcome(name, case)
        found.append((one.found.ok, one.miss, one.doubt))
        if one.found.ok and not one.miss <= tolerance:
            print(f"{n}: off by {one.miss:.1e} ± {one.doubt:.1e}", one.found, *case, flush=True)
    ok, miss, doubt = np.array(found).T
    ok = ok > 0
    print(
        f"{name}: {count} cases, {np.sum(~ok)} flagged, {np.sum(ok & ~(miss <= tolerance + doubt))}"
        f" ok and wrong. The worst miss of those ok is {miss[ok].max():.1e}, for {tolerance:g}."
        f" {np.sum(doubt > tolerance)} independent prices are rougher than that."
    )


def study_greeks(name, count, seed):
    failures = flagged = 0
    warnings.simplefilter("error", jd.AccuracyWarning)
    for n, case in enumerate(cases(name, count, seed), 1):
        try:
            if wrong := wrong_greeks(name, *case):
                failures += 1
                print(f"{n}: {wrong}", *case, flush=True)
        except jd.AccuracyWarning:
            flagged += 1
    print(f"{name}: {count} cases, {flagged} flagged, {failures} with a Greek off its difference.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study = study_greeks if sys.argv[-1] == "greeks" else study_prices
    study(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
