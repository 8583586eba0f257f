"""Local and stochastic local volatility: on real chains, and against QuantLib."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks.first_derivatives import note_on
from benchmarks.fits import SPX, SPX_2026
from benchmarks.peers import TODAY, YEAR, quantlib_model
from benchmarks.processes import alone
from benchmarks.timing import Work, duration, nudge, race, ratio, table, timed
from benchmarks.workloads import note_risk
from jaxjd.engines.backward import europeans, leverage

MARKET = jd.Market(100.0, 0.03, 0.01)
DYNAMICS = (0.09, 1.0, 0.06, 0.4, -0.75)
SURFACE = (0.06, 2.9, 0.08, 0.45, -0.5)
STRIKES = np.array([60.0, 70, 80, 90, 100, 110, 125, 150])
# With one barrier alone, a grid's errors can cancel by chance.
_BARRIERS, _ALLOWED, _SCHEMES = (120.0, 135.0, 150.0), 1e-3, ("Douglas", "TrBDF2", "CraigSneyd")
_DAYS = (91, 182, 365)
# QuantLib's nodes in price and in variance, and its most and least steps a year.
_LEVERAGE_GRIDS = ((51, 51, 200, 30), (101, 101, 500, 50), (201, 101, 1000, 100))
_BARRIER_GRIDS = sorted(
    (
        (t, x)
        for t in (25, 50, 100, 200, 400, 800, 1600, 3200, 6400)
        for x in (100, 200, 400, 800, 1600, 3200)
    ),
    key=np.prod,
)

# `price` takes a model's own Europeans from its surface, so these come from the engine.
_on_grid = jax.jit(
    lambda table, options, market: europeans.on_grid(table, options, market, 1e-5)[0]
)


class Peer(NamedTuple):
    label: str
    work: Work
    error: float


def _points_off(model: Any, options: jd.European, prices: Any) -> float:
    """The root mean square of the gap from the surface, in points of volatility."""
    exact = jd.price(model.surface, options, model.market)
    ours, theirs = (jd.implied_vol(x, options, model.market) for x in (prices, exact))
    return 100 * float(np.mean((ours - theirs) ** 2) ** 0.5)


def _own_error(model: Any, options: jd.European) -> float:
    solved = leverage.solved(model, options.maturity)
    return _points_off(model, options, _on_grid(solved, options, model.market))


def _on_chains(options: Namespace) -> None:
    rows = []
    for name, file in {"SPX, March 2026": SPX_2026, "SPX, March 2020": SPX}.items():
        quotes = jd.read_quotes(options.data / file)
        fit = jd.calibrate(jd.StochasticLocalVol, quotes)
        local, years = jd.LocalVol(fit.model.surface, fit.model.market), quotes.contract.maturity
        seconds = race({"": lambda _, fit=fit, years=years: leverage.solved(fit.model, years)}, 3)[
            ""
        ]
        errors = (f"{_own_error(model, quotes.contract):.4f}" for model in (local, fit.model))
        rows.append([name, f"{len(quotes):,}", f"{years.max():.1f}", *errors, duration(seconds)])
    header = ["Chain", "Quotes", "Years", "LocalVol", "StochasticLocalVol", "The leverage, warm"]
    table("The grid's own Europeans against the surface, in points of volatility", header, rows)


def _handles() -> tuple[Any, Any, Any]:
    ql.Settings.instance().evaluationDate = TODAY
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(x), YEAR))
        for x in MARKET.flat_rates
    )
    return rate, dividend, ql.QuoteHandle(ql.SimpleQuote(100.0))


def _first_within(peers: Iterable[Peer], error: float) -> Peer:
    """Of settings that grow ever slower. If none is within the error, the last and best."""
    for peer in peers:
        if peer.error <= error:
            break
    return peer


def _row(name: str, ours: Work, error: float, peer: Peer, form: str, allowed: float) -> list[str]:
    times = race({"ours": ours, "peer": peer.work}, 3)
    gain = ratio(times["peer"], times["ours"]) + " or more" * bool(peer.error > allowed)
    own = duration(times["ours"]), format(error, form)
    return [name, *own, peer.label, duration(times["peer"]), format(peer.error, form), gain]


def _flat_leverage() -> list[str]:
    model = jd.StochasticLocalVol(jd.BlackScholes(0.3), MARKET, jd.Heston(*DYNAMICS))
    years = np.array(_DAYS)[:, None] / 365
    strikes = 100 * (STRIKES / 100) ** np.sqrt(years)
    options, heston = jd.European(strikes, years), quantlib_model("Heston", DYNAMICS, *_handles())

    def peer(grid: tuple[int, ...]) -> Peer:
        settings = ql.HestonSLVFokkerPlanckFdmParams(
            *(*grid, 3.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
            *(ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log),
            ql.FdmSchemeDesc.ModifiedCraigSneyd(),
        )

        def solve(repeat: int) -> Any:
            flat = ql.LocalConstantVol(TODAY, 0.3 * nudge(repeat), YEAR)
            return ql.HestonSLVFDMModel(flat, heston, TODAY + 366, settings).leverageFunction()

        scheme = ql.FdmSchemeDesc.ModifiedCraigSneyd()
        engine, prices = ql.FdHestonVanillaEngine(heston, 100, 400, 50, 0, scheme, solve(0)), []
        for days, strike in np.broadcast(np.array(_DAYS)[:, None], strikes):
            payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))
            option.setPricingEngine(engine)
            prices.append(option.NPV())
        error = _points_off(model, options, np.reshape(prices, strikes.shape))
        return Peer(f"HestonSLVFDMModel {grid[0]} x {grid[1]}", lambda n: bool(solve(n)), error)

    def ours(repeat: int) -> Any:
        return leverage.solved(model.replace(surface=jd.BlackScholes(0.3 * nudge(repeat))), years)

    error = _own_error(model, options)
    best = _first_within(map(peer, _LEVERAGE_GRIDS), error)
    return _row(
        "The leverage for a flat 30% and a year, in points", ours, error, best, ".4f", error
    )


def _barriers() -> list[str]:
    """QuantLib is given Dupire's volatility as a table, and that is left out of its time."""
    model = jd.LocalVol(jd.Heston(*SURFACE), MARKET)
    options = [jd.Barrier(100.0, level, 1.0, "call", "up-and-out") for level in _BARRIERS]
    exact = np.array([jd.price(model, one, MARKET, jd.Backward(tol=1e-7)) for one in options])
    times, strikes = np.linspace(0, 1, 201)[1:] ** 2, np.geomspace(10, 155, 600)
    solved, (rate, dividend, spot) = leverage.solved(model, np.ones(())), _handles()
    read: Callable[..., Any] = jax.vmap(
        lambda t: solved.mesh.at(solved.integrals, jax.numpy.log(strikes / MARKET.forward(t)), t, t)
    )
    vols = ql.Matrix(np.sqrt(np.asarray(read(times))).T.tolist())
    local = ql.FixedLocalVolSurface(TODAY, times.tolist(), strikes.tolist(), vols, YEAR)
    black = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.27, YEAR)
    )
    local.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        spot, dividend, rate, black, ql.LocalVolTermStructureHandle(local)
    )

    def peer(scheme: str, grid: tuple[int, int]) -> Peer:
        def price(level: float) -> float:
            terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 365)
            theirs = ql.BarrierOption(ql.Barrier.UpOut, level, 0.0, *terms)
            settings = *grid, 0, getattr(ql.FdmSchemeDesc, scheme)(), True
            theirs.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, *settings))
            return theirs.NPV()

        def work(_: int) -> np.ndarray:
            return np.array([*map(price, _BARRIERS)])

        return Peer(f"{scheme}, {grid[0]} x {grid[1]}", work, abs(work(0) - exact).max())

    def ours(repeat: int) -> np.ndarray:
        moved = model.replace(surface=model.surface.replace(v0=SURFACE[0] * nudge(repeat)))
        return np.array([jd.price(moved, one, MARKET) for one in options])

    each = (_first_within((peer(x, grid) for grid in _BARRIER_GRIDS), _ALLOWED) for x in _SCHEMES)
    best = min(each, key=lambda one: (one.error > _ALLOWED, timed(one.work)[0]))
    name = "Three barriers under local volatility, within 1e-5 of the spot"
    return _row(name, ours, abs(ours(0) - exact).max(), best, ".0e", _ALLOWED)


def _note(options: Namespace) -> None:
    quotes, whole = jd.read_quotes(options.data / SPX_2026), note_risk(options.data / SPX_2026)
    model, note = jd.calibrate(jd.StochasticLocalVol, quotes).model, note_on(quotes.market, years=2)
    entries = {"price": lambda _: jd.price(model, note, quotes.market), "whole": whole}
    firsts = [timed(work)[0] for work in entries.values()]
    one, everything = race(entries, options.runs).values()
    peak = alone("note_risk", options.data / SPX_2026)[1]
    table(
        f"A note under stochastic local volatility: its Greeks, and its risk in {len(quotes)} quotes",
        ["One price", "First call", "All of it", "First call", "In prices", "Peak memory"],
        [
            [
                *(duration(one), duration(firsts[0]), duration(everything), duration(firsts[1])),
                *(f"{everything / one:.1f}", f"{peak:,.0f} MB"),
            ]
        ],
    )


def run(options: Namespace) -> None:
    with warnings.catch_warnings(action="ignore", category=jd.AccuracyWarning):
        rows = [_flat_leverage(), _barriers()]
    header = ["Work", "jaxjd", "Error", "QuantLib", "Time", "Error", "Ratio"]
    table("Local volatility, warm", header, rows)
    _on_chains(options)
    _note(options)
