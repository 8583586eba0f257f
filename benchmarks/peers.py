"""Each peer's pricers of calls, with a ladder of settings from the cheapest to the finest."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import foureng as fe
import numpy as np
import pyfeng
import QuantLib as ql
from foureng.utils.grids import ContourGrid, SincGrid

TODAY = ql.Date(5, 1, 2026)
YEAR = ql.Actual365Fixed()
_POWERS = [round(2 ** (n / 2)) for n in range(12, 33)]


class Scene(NamedTuple):
    """Parameters in jaxjd's order, and a market."""

    parameters: Sequence[float]
    spot: float = 100.0
    rate: float = 0.0
    dividend: float = 0.0
    elapsed_days: int = 0


Pricer = Callable[[Scene], np.ndarray]
Ladder = list[tuple[str, Callable[[np.ndarray, np.ndarray], Pricer]]]
"""Labelled settings. Each builds a pricer from days to expiry and a row of strikes for each."""


def ladders(name: str) -> Iterator[Ladder]:
    """Every peer method that supports the model."""
    for label, engine, settings in _quantlib_engines(name):
        yield [(f"QuantLib {label} {n}", partial(quantlib, name, engine, n)) for n in settings]
    if name in PYFENG:
        for formula in ("fang-oosterlee", "lefloch"):
            for width in (8, 12, 20, 40):
                yield [
                    (
                        f"PyFENG COS {formula}, L={width}, {n}",
                        partial(feng, name, n, width, formula),
                    )
                    for n in _POWERS[:13]
                ]
    if name in FOURENG:
        for method, grid in (("cos", _cos_grid), ("sinc", _sinc_grid)):
            for width in (8, 12, 20, 40):
                yield [
                    (
                        f"fourier-option-pricer {method}, L={width}, {n}",
                        partial(foureng, name, method, partial(grid, name, n, width)),
                    )
                    for n in _POWERS[::2]
                ]
        for method in ("cos_improved", "sinc", "proj", "swift", "hilbert"):
            yield [(f"fourier-option-pricer {method}", partial(foureng, name, method, None))]
        yield [
            (
                f"fourier-option-pricer contour {tol:g}",
                partial(foureng, name, "contour", lambda *_, tol=tol: ContourGrid(rel_tol=tol)),
            )
            for tol in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
        ]


def _quantlib_engines(name: str) -> Iterator[tuple[str, Callable[[Any, Any], Any], Sequence[Any]]]:
    orders, tolerances = (24, 32, 48, 64, 96, 128, 160, 192), (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
    analytic, rule = ql.AnalyticHestonEngine, ql.FourierIntegration
    if name == "Heston":
        fitting = ql.ExponentialFittingHestonEngine
        for variate in ("AndersenPiterbarg", "AngledContour", "OptimalCV"):
            choice = getattr(analytic, variate)
            yield f"exponential fitting, {variate}", lambda m, _, c=choice: fitting(m, c), [""]
            yield (
                f"Laguerre, {variate}",
                lambda m, n, c=choice: analytic(m, c, rule.gaussLaguerre(n)),
                orders,
            )
        yield "COS", lambda m, n: ql.COSHestonEngine(m, 25, n), _POWERS[:13:2]
    if name == "Bates":
        yield "Laguerre", ql.BatesEngine, orders
        yield "Lobatto", lambda m, tol: ql.BatesEngine(m, tol, 100_000), tolerances
    if name == "VarianceGamma":
        yield "integral", lambda process, _: ql.VarianceGammaEngine(process), [""]


def quantlib_model(name: str, parameters: Sequence[float], *market: Any) -> Any:
    """A Heston or Bates model on handles of the rate, the yield and the spot."""
    process = getattr(ql, f"{name}Process")(*market, *parameters)
    return getattr(ql, f"{name}Model")(process)


def quantlib_order(parameters: Sequence[float]) -> list[float]:
    """The parameters as `setParams` takes them."""
    order = (2, 1, 3, 4, 0, 6, 7, 5)[: len(parameters)]
    return [float(parameters[n]) for n in order]


def quantlib(
    name: str, engine: Callable[..., Any], setting: Any, days: np.ndarray, strikes: np.ndarray
) -> Pricer:
    """Builds the options once, as a user would who reprices them."""
    ql.Settings.instance().evaluationDate = TODAY
    quotes = [ql.SimpleQuote(x) for x in (0.0, 0.0, 100.0)]
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), ql.QuoteHandle(q), YEAR))
        for q in quotes[:2]
    )
    spot = ql.QuoteHandle(quotes[2])
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, float(k)), ql.EuropeanExercise(TODAY + int(d))
        )
        for d, row in zip(days, strikes, strict=True)
        for k in row
    ]

    def attach(model: Any) -> None:
        shared = engine(model, setting)
        for option in options:
            option.setPricingEngine(shared)

    if name != "VarianceGamma":
        start = (0.04, 1, 0.04, 0.5, 0, 0.1, 0, 0.1)[: 5 if name == "Heston" else 8]
        attach(model := quantlib_model(name, start, rate, dividend, spot))

    def price(scene: Scene) -> np.ndarray:
        if ql.Settings.instance().evaluationDate != (date := TODAY + scene.elapsed_days):
            ql.Settings.instance().evaluationDate = date
        for quote, value in zip(quotes, (scene.rate, scene.dividend, scene.spot), strict=True):
            quote.setValue(float(value))
        if name == "VarianceGamma":
            sigma, theta, nu = map(float, scene.parameters)
            attach(ql.VarianceGammaProcess(spot, dividend, rate, sigma, nu, theta))
        else:
            model.setParams(ql.Array(quantlib_order(scene.parameters)))
        return np.reshape([option.NPV() for option in options], strikes.shape)

    return price


PYFENG = {
    "Heston": (pyfeng.HestonCos, ("sigma", "mr", "theta", "vov", "rho")),
    "VarianceGamma": (pyfeng.VarGammaCos, ("sigma", "theta", "nu")),
    "NIG": (pyfeng.NigCos, ("sigma", "theta", "nu")),
    "CGMY": (pyfeng.CgmyCos, ("C", "G", "M", "Y")),
}


def feng(
    name: str, terms: int | None, width: float, formula: str, days: np.ndarray, strikes: np.ndarray
) -> Pricer:
    """With no `terms`, PyFENG's own settings."""
    cls, fields = PYFENG[name]

    def price(scene: Scene) -> np.ndarray:
        values = dict(zip(fields, scene.parameters, strict=True))
        model = cls(**values, intr=scene.rate, divr=scene.dividend)
        if terms:
            model.n_cos, model.L, model.pricing_formula = terms, width, formula
        times = (days - scene.elapsed_days) / 365
        return np.array(
            [model.price(k, scene.spot, t) for k, t in zip(strikes, times, strict=True)]
        )

    return price


_HESTON = ("v0", "kappa", "theta", "nu", "rho")
FOURENG = {
    "Heston": ("heston", fe.HestonParams, _HESTON),
    "Bates": ("bates", fe.BatesParams, (*_HESTON, "lam_j", "mu_j", "sigma_j")),
    "Kou": ("kou", fe.KouParams, ("sigma", "lam", "p", "eta1", "eta2")),
    "VarianceGamma": ("vg", fe.VGParams, ("sigma", "theta", "nu")),
    "CGMY": ("cgmy", fe.CgmyParams, ("C", "G", "M", "Y")),
}


def _cos_grid(name: str, terms: int, width: float, forward: Any, parameters: Any) -> Any:
    cumulants = getattr(fe, f"{FOURENG[name][0]}_cumulants")(forward, parameters)
    return fe.cos_auto_grid(cumulants, N=terms, L=width)


def _sinc_grid(name: str, terms: int, width: float, forward: Any, parameters: Any) -> Any:
    return SincGrid(N=terms, L=width)


def foureng(name: str, method: str, grid: Any, days: np.ndarray, strikes: np.ndarray) -> Pricer:
    """With no `grid`, the method's own."""
    key, cls, fields = FOURENG[name]

    def price(scene: Scene) -> np.ndarray:
        parameters, rows = cls(**dict(zip(fields, scene.parameters, strict=True))), []
        for k, t in zip(strikes, (days - scene.elapsed_days) / 365, strict=True):
            forward = fe.ForwardSpec(scene.spot, scene.rate, scene.dividend, t)
            chosen = grid and grid(forward, parameters)
            rows.append(fe.price_strip(key, method, k, forward, parameters, grid=chosen))
        return np.array(rows)

    return price
