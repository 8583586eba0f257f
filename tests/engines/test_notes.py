"""Structured notes, touches and the hook for dates: prices, relations, Greeks and horizons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jaxjd as jd
from tests.engines import by_convolution, notes_by_convolution
from tests.support import (
    BATES,
    HESTON,
    KOU,
    MARKET,
    MERTON,
    NIG,
    bumped,
    close,
    problem,
    rows,
    slope,
)

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
BS = jd.BlackScholes(0.25)
NOTE = jd.Autocallable(2.0, 8, 105.0, 0.02, 1.0, 0.8, 0.7, memory=True)
CLIQUET = jd.Cliquet(0.9, 4, -0.05, 0.06, 0.0, 0.15, past=[97.0], elapsed=0.1)


def case(row):
    kinds = row["model"]["type"], row["contract"]["type"]
    quick = kinds[0] in ("Kou", "Heston") or kinds[1] == "OneTouch"
    marks = [] if quick else [exhaustive if kinds[0] in ("CGMY", "NIG") else slow]
    return pytest.param(row, id="-".join(kinds), marks=marks)


@pytest.mark.parametrize("row", [case(row) for row in rows("notes")])
def test_reference_prices(row):
    found = jd.evaluate(*problem(row))
    assert found.ok.all()
    close(found.price, row["price"], row["tolerance"])


@slow
def test_an_autocallable_under_bates_matches_a_convolution():
    note = NOTE.replace(maturity=1.0, dates=4)
    found = jd.evaluate(BATES, note, MARKET)
    assert found.ok
    close(found.price, notes_by_convolution.autocallable(BATES, note, MARKET)[0], 2e-5)


@slow
def test_piecewise_heston_switches_between_dates():
    """With no volatility of variance it is Black and Scholes's model, on a clock."""
    model = jd.PiecewiseHeston(0.04, [0, 4], [0.04, 0.16], [0, 0], [0, 0], times=[0.3])

    class OnClock(jd.Model):
        independent_increments = True

        def log_mgf(self, s, maturity):
            late = jnp.maximum(maturity - 0.3, 0)
            return s * (s - 1) / 2 * (0.04 * maturity + 0.12 * (late + jnp.expm1(-4 * late) / 4))

        def strip(self, maturity):
            return -jnp.inf, jnp.inf

    note = NOTE.replace(maturity=1.0, dates=4)
    close(jd.price(model, note, MARKET), jd.price(OnClock(), note, MARKET), 2e-5)
    # With no limits a cliquet is the sum of its forward returns, and with a floor, of forward starts.
    floored = jd.Cliquet(1.0, 2, 0.0, np.inf, -np.inf, np.inf)
    variances = np.diff([0, *(-8 * OnClock().log_mgf(0.5, np.array([0.5, 1.0])))])
    calls = [
        jd.price(jd.BlackScholes((2 * v) ** 0.5), jd.European(100, 0.5), MARKET) for v in variances
    ]
    close(jd.price(OnClock(), floored, MARKET), sum(calls) / 100 * np.exp(-0.015), 1e-8)


@pytest.mark.parametrize(
    "contract",
    [
        NOTE,
        pytest.param(CLIQUET, marks=slow),
        pytest.param(jd.Asian(None, 0.9, 4, past=[97.0], elapsed=0.3), marks=slow),
        pytest.param(jd.OneTouch(85.0, 1.0), marks=slow),
        pytest.param(jd.DoubleBarrier(100.0, 80, 130, 1.0, pays="cash"), marks=slow),
        pytest.param(jd.VolatilitySwap(0.2, 0.5, elapsed=0.2, realised=0.01), marks=slow),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_greeks_match_differences(contract):
    def at(model=KOU, contract=contract, market=MARKET):
        return jd.price(model, contract, market)

    def at_spot(h):
        return at(market=MARKET.replace(spot=100 + h))

    found = jd.greeks(KOU, contract, MARKET)
    close(found.delta, slope(at_spot, 0.1), 1e-7, 1e-5)
    close(found.gamma, (at_spot(0.1) + at_spot(-0.1) - 2 * at()) / 0.01, 1e-7, 1e-3)
    close(found.theta, slope(lambda h: at(contract=contract.aged(h)), 1e-3, True), 1e-5, 1e-4)
    close(found.rho, slope(lambda h: at(market=MARKET.shifted(h, 0)), 1e-3), 1e-5, 1e-5)
    for n, derivative in enumerate(jax.tree.leaves(found.model)):
        close(derivative, slope(lambda h, n=n: at(bumped(KOU, n, h)), 1e-3), 1e-5, 1e-5)


def test_a_horizon_pays_what_falls_due():
    spots, market = np.array([60.0, 90, 110]), jd.Market(np.array([60.0, 90, 110]), 0.03, 0.01)
    owing = NOTE.replace(owed=2)
    later = jd.scenarios(KOU, owing, market, horizon=0.3)
    fresh = NOTE.replace(maturity=1.7, elapsed=0.3)

    def worth(spot, owed):
        return notes_by_convolution.autocallable(
            KOU, fresh.replace(owed=owed), MARKET.replace(spot=spot)
        )[0]

    # The one date has passed: below the coupon level, above it, and above the call level.
    close(later, [worth(spots[0], 3), 0.06 + worth(spots[1], 0), 1.06], 1e-7)
    close(jd.scenarios(KOU, owing, market, horizon=5.0), [60 / 105, 1 + 10 * 0.02, 1.06], 1e-12)
    close(owing.payoff(spots), [60 / 105, 1.2, 1.06], 1e-12)


@slow
def test_a_cliquet_ages_and_remembers():
    later = CLIQUET.later(0.5)  # Two dates fix at the spot.
    recorded = jd.Cliquet(0.4, 4, -0.05, 0.06, 0.0, 0.15, past=[97, 100, 100], elapsed=0.6)
    right = notes_by_convolution.cliquet(KOU, recorded, MARKET)[0]
    close([jd.price(KOU, x, MARKET) for x in (later, recorded)], right, 1e-7)
    close(CLIQUET.payoff(np.array([50.0, 100, 200])), [0, 3 / 97, 0.06], 1e-15)
    with pytest.warns(UserWarning, match="pass past="):
        jd.scenarios(BS, jd.Cliquet(1.0, 4, 0, 0, 0, 1), jd.Market([90, 100]), chunk=2)


@slow
def test_touches_and_barriers_that_pay_cash_or_the_asset():
    strikes = np.array([80.0, 85, 100, 120])
    for dates in (None, 6):
        call = jd.Barrier(strikes, 85, 0.75, "call", "down-and-out", dates)
        cash, asset = (jd.price(KOU, call.replace(pays=x), MARKET) for x in ("cash", "asset"))
        close(asset - strikes * cash, jd.price(KOU, call, MARKET), 1e-6)
        # One less the chance of a touch, which a call struck below its barrier also gives.
        late = jd.price(KOU, jd.OneTouch(85, 0.75, "maturity", dates), MARKET)
        close(late + cash[0], MARKET.discount(0.75), 1e-8)
        rebate = jd.price(KOU, call.replace(rebate=1), MARKET) - jd.price(KOU, call, MARKET)
        close(jd.price(KOU, jd.OneTouch(85, 0.75, dates=dates), MARKET), rebate, 1e-7)
    put = jd.Barrier(105, 115, 0.75, "put", "up-and-in", 6, pays="asset")
    close(jd.price(KOU, put, MARKET), by_convolution.barrier(KOU, put, MARKET)[0], 2e-6)


def test_a_touch_keeps_its_side():
    touch, spots = jd.OneTouch(110, 1.0, side="up"), jd.Market(np.array([100.0, 110, 120]), 0.03)
    close(jd.price(BS, touch, spots)[1:], 1.0)
    close(jd.price(BS, touch.replace(hit=True), spots), 0.0)
    close(jd.price(BS, touch.replace(hit=True, pays_at="maturity"), spots), np.exp(-0.03), 1e-15)
    with pytest.warns(UserWarning, match="pass side="):
        assert jd.scenarios(BS, touch.replace(side=None), spots)[2] < 1


@slow
def test_a_dated_barrier_takes_cash_dividends():
    """One date, just after a dividend, and so two digitals on the part of the price that moves."""
    market = jd.Market(100, 0.0, cash_dividends=jd.Dividends([0.5, 0.8], [2.0, 3.0]))
    call = jd.Barrier(95, 90, 1.0, "call", "down-and-out", [0.5], pays="cash")
    scores = [(np.log(95 / x) - 0.25**2 * t / 2) / (0.25 * t**0.5) for x, t in ((87, 0.5), (95, 1))]
    both = multivariate_normal(cov=[[1, 0.5**0.5], [0.5**0.5, 1]]).cdf(scores)
    close(jd.price(BS, call, market), both, 1e-7)


@slow
def test_an_average_strike():
    call, puts = (
        jd.Asian(None, 1.0, [0.4], past=()),
        jd.Asian(None, 1.0, 4, ["call", "put"], past=[95]),
    )
    start = jd.price(MERTON, jd.ForwardStart(1.0, 0.4, 1.0), MARKET)
    close(jd.price(MERTON, call, MARKET), start, 1e-6)
    close(jd.price(MERTON, call.replace(average="geometric"), MARKET), start, 1e-7)
    right = [
        notes_by_convolution.average_strike(MERTON, puts.replace(kind=k), MARKET)[0]
        for k in (1, -1)
    ]
    close(jd.price(MERTON, puts, MARKET), right, 1e-5)


def test_a_volatility_swap_under_jumps():
    """Jumps of one size leave a Poisson sum, and a user's copy of a model has only its exponent."""

    class Jumps(jd.LevyModel):
        def exponent(self, s):
            return MERTON.exponent(s)

        def strip(self, maturity):
            return -jnp.inf, jnp.inf

    swap, counts = jd.VolatilitySwap(0.2, 0.5, elapsed=0.3, realised=0.02), np.arange(30)
    chances = np.exp(-1.0) / np.cumprod(np.maximum(counts, 1), dtype=float)
    roots = np.sqrt((0.02 + 0.01 * 0.5 + 0.09 * counts) / 0.8)
    close(jd.price(jd.Merton(0.1, 2, -0.3, 0), swap, jd.Market(100)), chances @ roots - 0.2, 1e-9)
    close(jd.price(Jumps(), swap, MARKET), jd.price(MERTON, swap, MARKET), 1e-9)
    fresh = jd.VolatilitySwap(0.0, 1.0)
    assert jd.price(NIG, fresh, jd.Market(100)) ** 2 < NIG.cumulants(1.0)[1]
    with pytest.raises(TypeError, match="Use MonteCarlo"):
        jd.price(jd.SVSJ(*jax.tree.leaves(BATES), 0.05, 0.0), fresh, MARKET)


class Chooser(jd.Contract):
    """It becomes a call or a put on its date. Its payoffs hide their kinks from the engine."""

    strike: float = jd.parameter(jd.Positive)
    maturity: float = jd.parameter(jd.NonNegative)
    dates: float = jd.parameter(jd.Positive)

    def on_date(self, date, held):
        if date.is_last:
            return jnp.maximum(date.price - self.strike, 0), jnp.maximum(
                self.strike - date.price, 0
            )
        return jnp.maximum(*held), held[1]


@slow
def test_a_hook_with_hidden_kinks_is_right_within_its_error():
    chooser = Chooser(103.0, 1.0, [0.4])
    found = jd.evaluate(BS, chooser, jd.Market(100), jd.Backward(tol=1e-6))
    right = jd.price(BS, jd.European(103, [1.0, 0.4], ["call", "put"]), jd.Market(100)).sum()
    assert found.ok
    close(found.price, right, found.error)
    with pytest.warns(UserWarning, match="biased low"):
        sampled = jd.evaluate(BS, chooser, jd.Market(100), jd.MonteCarlo(jax.random.key(0), 30_000))
    close(sampled.price, right, 4 * sampled.error + 0.02)


def test_a_field_of_dates_is_read_or_refused():
    class Coupons(jd.Contract):
        maturity: float = jd.parameter(jd.NonNegative)
        dates: float = jd.parameter(jd.Positive)

        def payoff(self, spot):
            return 0 * spot

    class Timed(Coupons):
        def first_memory(self, spot):
            return (jnp.zeros(()),)

        def remember(self, memory, step):
            return (memory[0] + step.on_date * step.time * (step.price > 100),)

        def settle(self, memory, final, discount):
            return memory[0]

    sampler, times = jd.MonteCarlo(jax.random.key(0), 8000), np.array([0.2, 0.5])
    for method in (None, sampler):
        with pytest.raises(TypeError, match="has dates, but nothing reads them"):
            jd.price(BS, Coupons(1.0, 4), MARKET, method)
    found = jd.evaluate(BS, Timed(1.0, times), jd.Market(100), sampler)
    close(found.price, times @ norm.cdf(-0.125 * times**0.5), 4 * found.error)
    assert Timed(1.0, times).aged(0.3).schedule().count == 1
    with pytest.raises(ValueError, match="increasing"):
        Timed(1.0, [0.5, 0.2])


@slow
def test_no_volatility_and_no_options():
    still, rising = jd.BlackScholes(0.0), jd.Market(100, 0.1)
    # The forward passes the coupon level at once, and the call level on the second date.
    close(jd.price(still, NOTE, rising), 0.02 * np.exp(-0.025) + 1.02 * np.exp(-0.05), 1e-12)
    close(jd.price(still, jd.Cliquet(1.0, 4, 0, 0.02, 0, 1), rising), 0.08 * np.exp(-0.1), 1e-12)
    assert jd.price(HESTON, NOTE.replace(coupon=[]), MARKET).shape == (0,)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: NOTE.replace(memory=False, owed=1), "only memory=True"),
        (lambda: NOTE.replace(owed=0.5), "whole number"),
        (lambda: CLIQUET.replace(local_floor=0.1), "at most its cap"),
        (lambda: CLIQUET.replace(global_cap=np.nan), "must be a number"),
        (lambda: jd.OneTouch(100, 1, "once"), "'hit', 'maturity'"),
        (lambda: jd.OneTouch(100, 1, side="left"), "'up', 'down'"),
        (lambda: jd.Barrier(100, 120, 1, pays="gold"), "'cash', 'asset'"),
    ],
)
def test_bad_terms_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@slow
def test_a_subclass_of_a_bermudan_keeps_its_own_hook():
    class Capped(jd.Bermudan):
        def on_date(self, date, held):
            paid = jnp.where(date.below(self.strike - 10), 10.0, self.strike - date.price)
            return date.best(paid, held)

    capped = Capped(100, 1.0, 3, "put")
    with pytest.warns(UserWarning, match="biased low"):
        sampled = jd.evaluate(BS, capped, MARKET, jd.MonteCarlo(jax.random.key(0), 30_000))
    found = jd.price(BS, capped, MARKET)
    assert found < 0.7 * jd.price(BS, jd.European(100, 1.0, "put"), MARKET)
    close(sampled.price, found, 4 * sampled.error, 0.03)
