"""Option pricing under jumps and stochastic volatility, in JAX."""

import importlib
from typing import Any

from jaxjd._core.alerts import AccuracyWarning
from jaxjd._core.domains import Above, Below, Between, NonNegative, Positive, Real
from jaxjd._core.records import parameter
from jaxjd._numerics.laplace import invert_laplace
from jaxjd.calibration.calibrate import calibrate
from jaxjd.calibration.cleaning import example_quotes, read_quotes
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.contracts.vanilla import Barrier, Digital, European, Gap, Lookback
from jaxjd.engines.base import Valuation
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.fourier.cos import COS
from jaxjd.engines.fourier.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.engines.fourier.laplace import Laplace
from jaxjd.engines.fourier.quadrature import GilPelaez, Lewis
from jaxjd.engines.fourier.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.monte_carlo.simulate import simulate
from jaxjd.engines.wiener_hopf.method import WienerHopf
from jaxjd.estimation.esscher import esscher
from jaxjd.estimation.estimate import Estimate, estimate
from jaxjd.estimation.returns import StylizedFacts, stylized_facts
from jaxjd.implied.distribution import cdf, density
from jaxjd.io.fits import SavedFit, load_fit, save_fit
from jaxjd.io.prices import read_prices
from jaxjd.market.black import implied_vol
from jaxjd.market.curve import Curve, Market
from jaxjd.models.base import LevyModel, Model
from jaxjd.models.composed import CIR, Sum, TimeChanged
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.serialise import from_dict, to_dict
from jaxjd.models.stochastic_volatility import SVSJ, Bates, Heston
from jaxjd.models.subordinated import (
    CGMY,
    NIG,
    GeneralizedHyperbolic,
    Meixner,
    TemperedStable,
    VarianceGamma,
)
from jaxjd.pricing import evaluate, first_passage, price
from jaxjd.risk.greeks import Greeks, greeks
from jaxjd.risk.scenarios import scenarios

__version__ = "0.1.0"
__all__ = [
    "CGMY",
    "CIR",
    "COS",
    "NIG",
    "SVSJ",
    "Above",
    "AccuracyWarning",
    "Barrier",
    "Bates",
    "Below",
    "Between",
    "BlackScholes",
    "CarrMadan",
    "CarrMadanTimeValue",
    "ClosedForm",
    "Contour",
    "Curve",
    "Digital",
    "Estimate",
    "European",
    "Fit",
    "Gap",
    "GeneralizedFFT",
    "GeneralizedHyperbolic",
    "GilPelaez",
    "Greeks",
    "Heston",
    "HyperExponential",
    "Kou",
    "Laplace",
    "LevyModel",
    "Lewis",
    "Lookback",
    "Market",
    "Meixner",
    "Merton",
    "Model",
    "MonteCarlo",
    "NonNegative",
    "Positive",
    "Quotes",
    "Real",
    "RegularizedFFT",
    "SavedFit",
    "StylizedFacts",
    "Sum",
    "TemperedStable",
    "TimeChanged",
    "Valuation",
    "VarianceGamma",
    "WienerHopf",
    "calibrate",
    "cdf",
    "density",
    "esscher",
    "estimate",
    "evaluate",
    "example_quotes",
    "first_passage",
    "from_dict",
    "greeks",
    "implied_vol",
    "invert_laplace",
    "load_fit",
    "parameter",
    "price",
    "read_prices",
    "read_quotes",
    "save_fit",
    "scenarios",
    "simulate",
    "stylized_facts",
    "to_dict",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # It loads matplotlib, so only when asked for.
        return importlib.import_module("jaxjd.plot")
    raise AttributeError(f"module 'jaxjd' has no attribute {name!r}")
