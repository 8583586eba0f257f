"""Local and stochastic local volatility, and SABR: on the grid, and along paths."""

import json

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxjd as jd
from tests.engines.random_dynamics import own_europeans
from tests.support import HESTON, MARKET, STRIKES, close, problem, rows, slope

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive

LOCAL = jd.LocalVol(HESTON, MARKET)
OWN = jd.StochasticLocalVol(HESTON, MARKET, HESTON)
SABR = jd.SABR(2.0, 0.5, 0.8, -0.5)
JUMPY = jd.PiecewiseJumpDiffusion(
    [[0.004, 0.02, 0.01, 0.004], [0.02, 0.01, 0.02, 0.002], [0.01, 0.01, 0.03, 0.001]],
    [0, -0.04, -0.2, 0.05],
    [0.1, 0.4],
)
CURVED = jd.Market(
    100.0, jd.Curve([0.3, 1], [0.01, 0.05]), 0.01, jd.Dividends([0.2, 0.7], [1.5, 2])
)
OUT = jd.Barrier(100.0, 130.0, 1.0, "call", "up-and-out")
NOTE = jd.Autocallable(1.0, 4, 100.0, 0.02, 1.0, 0.8, 0.7)
PATHS = jd.MonteCarlo(jax.random.key(0), 20_000)


def tier(row):
    kinds = row["model"]["type"], row["contract"]["type"]
    marks = {"SABR": [], "LocalVol": [] if kinds[1] == "Barrier" else [slow]}
    return pytest.param(row, marks=marks.get(kinds[0], [slow]), id="-".join(kinds))


@pytest.mark.parametrize("row", [*map(tier, rows("dynamics"))])
def test_reference_rows(row):
    found = jd.evaluate(*problem(row))
    close(found.price, row["price"], row["tolerance"])
    assert found.ok.all()


@pytest.mark.parametrize(
    "file", [pytest.param("paths", marks=slow), pytest.param("exercise", marks=exhaustive)]
)
def test_dynamics_on_their_own_surface_are_hestons(file):
    chosen = [(row, *problem(row)) for row in rows(file) if row["model"]["type"] == "Heston"]
    chosen = [one for one in chosen if jd.Backward().can_price(*one[1:])]
    assert len(chosen) >= 3
    for row, heston, contract, market in chosen:
        for spot, price in np.broadcast(market.spot, row["price"]):
            own = market.replace(spot=spot)
            close(
                jd.price(jd.StochasticLocalVol(heston, own, heston), contract, own),
                price,
                row["tolerance"],
            )


@slow
@pytest.mark.filterwarnings("ignore::jaxjd.AccuracyWarning")
@pytest.mark.parametrize("spot", [85.0, 100.0, 110.0])
def test_the_error_covers_the_leverage_at_any_spot(spot):
    market = MARKET.replace(spot=spot)
    found, exact = jd.evaluate(OWN, OUT, market), jd.evaluate(HESTON, OUT, market)
    close(found.price, exact.price, found.error + exact.error)
    assert found.error < 1e-4 * spot


@slow
def test_with_no_mixing_it_is_local_volatility():
    local, mixed = jd.price(LOCAL, OUT, MARKET), jd.price(OWN.replace(mixing=0), OUT, MARKET)
    close(mixed, local, 2e-4)
    assert jd.price(OWN.replace(mixing=0.5), OUT, MARKET) - local > 0.1


def test_a_local_volatility_stays_put_as_the_spot_moves():
    """A steep skew then makes a call dearer at a lower spot than the surface's own model does."""
    low = MARKET.replace(spot=90.0)
    close(jd.local_vol(LOCAL, STRIKES, 0.5, low), jd.local_vol(HESTON, STRIKES, 0.5, MARKET), 1e-12)
    moved = jd.price(LOCAL, OUT, low) - jd.price(LOCAL.replace(market=low), OUT, low)
    assert abs(moved) > 0.1


@pytest.mark.parametrize(
    "dynamics", [pytest.param(None, marks=slow), pytest.param(HESTON, marks=exhaustive)]
)
def test_the_grid_gives_back_a_surface_of_jumps(dynamics):
    model = (
        jd.StochasticLocalVol(JUMPY, CURVED, dynamics) if dynamics else jd.LocalVol(JUMPY, CURVED)
    )
    options = jd.European(STRIKES, np.array([[0.1], [0.75]]))
    price, error = own_europeans(model, options)
    close(price, jd.price(JUMPY, options, CURVED), np.maximum(error, 2e-4))
    assert error.max() < 5e-3


def test_its_own_europeans_are_the_surfaces():
    calls = jd.European(STRIKES, 0.75)
    for model in (LOCAL, OWN):
        close(jd.price(model, calls, MARKET), jd.price(HESTON, calls, MARKET), 1e-12)


@exhaustive
@pytest.mark.parametrize(
    "contract",
    [
        jd.American([95.0, 105], 1.0, ["call", "put"]),
        jd.Bermudan([95.0, 105], 1.0, 4, ["call", "put"]),
        jd.Digital(95.0, [0.5, 1.0]),
        jd.Barrier(100.0, 85.0, 1.0, "put", "down-and-in", dates=6, rebate=1.0),
        NOTE,
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_a_flat_surface_is_black_and_scholes_in_any_market(contract):
    flat = jd.BlackScholes(0.25)
    found = jd.evaluate(jd.LocalVol(flat, MARKET.replace(spot=120.0)), contract, CURVED)
    close(found.price, jd.price(flat, contract, CURVED), np.maximum(2 * found.error, 1e-5))
    assert found.ok.all()


@slow
def test_a_horizon_and_a_ladder_move_along_the_surface():
    """The variance is 0.09 for half a year and then 0.01, and the horizon takes up a quarter."""
    terms = jd.PiecewiseJumpDiffusion([[0.09], [0.01]], [0], [0.5])
    ladder = MARKET.replace(spot=np.array([90.0, 100, 110]))
    found, exact = (
        jd.scenarios(model, NOTE, ladder, horizon=0.2)
        for model in (jd.LocalVol(terms, MARKET), terms)
    )
    close(found, exact, 5e-5)


@pytest.mark.parametrize(
    "model",
    [pytest.param(LOCAL, marks=slow), *(pytest.param(x, marks=exhaustive) for x in (OWN, SABR))],
    ids=lambda model: type(model).__name__,
)
def test_greeks_match_differences(model):
    found, fine = jd.greeks(model, OUT, MARKET, jd.Backward(tol=3e-5)), jd.Backward(tol=5e-6)

    def price(model=model, years=0.0, spot=0.0, rate=0.0):
        market = MARKET.replace(spot=100 + spot).shifted(rate)
        return jax.jit(jd.evaluate)(model, OUT.replace(maturity=1 - years), market, fine).price

    close(found.delta, slope(lambda h: price(spot=h), 0.5), 1e-3)
    close(found.gamma, (price(spot=1.0) - 2 * price() + price(spot=-1.0)), 5e-4)
    close(found.theta, slope(lambda h: price(years=h), 0.02), 0.01)
    close(found.rho, slope(lambda h: price(rate=h), 0.005), 0.02)
    if model is SABR:
        close(found.model.nu, slope(lambda h: price(model.replace(nu=0.8 + h)), 0.02), 5e-3)
        return
    moved = lambda h: price(model.replace(surface=HESTON.replace(xi=0.6 + h)))  # noqa: E731
    close(found.model.surface.xi, slope(moved, 0.01), 0.02)
    if model is OWN:
        close(found.model.mixing, slope(lambda h: price(model.replace(mixing=1 + h)), 0.02), 0.01)


@pytest.mark.parametrize(
    "model",
    [
        SABR,
        pytest.param(LOCAL, marks=slow),
        pytest.param(OWN.replace(mixing=0.5), marks=exhaustive),
    ],
    ids=lambda model: type(model).__name__,
)
def test_paths_agree_with_the_grid(model):
    market = MARKET.replace(spot=98.0)
    found = jd.evaluate(model, OUT, market, PATHS)
    close(found.price, jd.price(model, OUT, market, jd.Backward(tol=1e-4)), 4 * found.error)
    assert found.error < 0.05


@exhaustive
def test_sampled_greeks_reach_the_surface():
    sampled, exact = (jd.greeks(LOCAL, NOTE, MARKET, method) for method in (PATHS, None))
    assert not sampled.by_differences
    for read in (lambda x: x.delta, lambda x: x.rho, lambda x: x.model.surface.theta):
        close(read(sampled), read(exact), 5 * read(sampled.error))
        assert 0 < read(sampled.error) < 0.2 * abs(read(exact))


@exhaustive
def test_the_surface_gives_controls_and_simulate_its_law():
    asian, flat = jd.Asian(100.0, 1.0, 4), jd.BlackScholes(0.3)
    found, plain = (
        jd.evaluate(
            jd.LocalVol(flat, MARKET), asian, CURVED.without_cash, PATHS.replace(controls=x)
        )
        for x in (True, False)
    )
    close(found.price, jd.price(flat, asian, CURVED.without_cash), 4 * found.error)
    prices, variances = jd.simulate(OWN, MARKET, [0.5], 50_000, jax.random.key(1), states=True)
    paid = MARKET.discount(0.5) * np.maximum(90 - prices, 0)
    close(paid.mean(), jd.price(HESTON, jd.European(90, 0.5, "put"), MARKET), 4 * paid.std() / 223)
    close(variances.mean(), 0.05 - 0.01 * np.exp(-0.75), 1e-3)
    assert plain.error < 0.1


@exhaustive
def test_vega_and_shocks_scale_the_surface():
    flat, put = jd.BlackScholes(0.25), jd.European(95.0, 1.0, "put")
    model = jd.LocalVol(flat, MARKET)
    close(jd.shock_vol(model, [-0.05, 0.1], MARKET, 0.5).surface.sigma, [0.2, 0.35], 1e-6)
    found, exact = (jd.greeks(one, put, MARKET, extended=True) for one in (model, flat))
    for name in ("delta", "gamma", "theta", "vega", "vanna", "volga", "charm"):
        close(getattr(found, name), getattr(exact, name), 1e-4, 2e-3)


def test_hagans_formula_is_quantlibs():
    for beta, nu, rho in ((0.5, 0.8, -0.5), (1.0, 2.0, 0.9), (0.0, 0.3, 0.0), (0.7, 0.0, -0.9)):
        alpha, forward = 0.2 * 100 ** (1 - beta), float(MARKET.forward(2.0))
        strikes = [*STRIKES, forward, forward * (1 + 1e-6)]
        theirs = [ql.sabrVolatility(k, forward, 2.0, alpha, beta, nu, rho) for k in strikes]
        close(jd.SABR(alpha, beta, nu, rho).hagan_vol(strikes, 2.0, MARKET), theirs, 1e-9)


def test_with_no_noise_in_its_volatility_sabr_is_cev_on_the_forward():
    """Here a fifth of the paths are absorbed, and Hagan's formula is off by a point."""
    puts, market = jd.European(np.array([20.0, 100, 200]), 5.0, "put"), jd.Market(100.0, 0.04)
    forward = jd.Market(market.forward(5.0), 0.04, 0.04)
    close(
        jd.price(jd.SABR(15.0, 0.25, 0.0, 0.0), puts, market),
        jd.price(jd.CEV(15.0, 0.25), puts, forward),
        1e-3,
    )


def test_models_are_saved_with_their_market():
    for model in (OWN.replace(market=CURVED, mixing=0.5, elapsed=0.1), LOCAL, SABR):
        assert jd.from_dict(json.loads(json.dumps(jd.to_dict(model)))) == model


def test_bad_parts_are_named():
    with pytest.raises(TypeError, match="surface must be a model with a transform"):
        jd.LocalVol(SABR, MARKET)
    with pytest.raises(TypeError, match="dynamics must be a Heston model, not Kou"):
        jd.StochasticLocalVol(HESTON, MARKET, jd.Kou(0.2, 1, 0.4, 10, 5))
    with pytest.raises(ValueError, match="v0 above 0"):
        jd.StochasticLocalVol(HESTON, MARKET, HESTON.replace(v0=0))
    with pytest.raises(ValueError, match=r"mixing = -1"):
        OWN.replace(mixing=-1)
    with pytest.raises(ValueError, match=r"Market.spot has shape \(2,\)"):
        jd.price(jd.LocalVol(HESTON, jd.Market([90, 100])), OUT, MARKET)
    with pytest.raises(TypeError, match=r"Asian under LocalVol. Use MonteCarlo"):
        jd.price(LOCAL, jd.Asian(100, 1, 4), MARKET)
    with pytest.raises(TypeError, match="cannot be summed"):
        jd.Sum([LOCAL])


def test_empty_expired_and_invalid():
    assert jd.price(LOCAL, OUT.replace(strike=np.zeros(0)), MARKET).shape == (0,)
    close(jd.price(LOCAL, OUT.replace(strike=90.0, maturity=0.0), MARKET), 10)
    broken = jax.tree.map(np.negative, HESTON)
    with pytest.raises(ValueError, match="v0"):
        jd.price(LOCAL.unchecked_replace(surface=broken), OUT, MARKET)
