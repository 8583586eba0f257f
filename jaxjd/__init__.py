"""Option pricing under jumps and stochastic volatility, in JAX."""

import importlib
from typing import Any

from jaxjd.alerts import AccuracyWarning
from jaxjd.black import implied_vol
from jaxjd.contracts import Barrier, Digital, European, Gap, Lookback
from jaxjd.distribution import cdf, density
from jaxjd.domains import Above, Below, Between, NonNegative, Positive, Real
from jaxjd.fitting.calibration import calibrate
from jaxjd.fitting.estimation import Estimate, estimate
from jaxjd.fitting.fit import Fit
from jaxjd.fitting.quotes import Quotes
from jaxjd.fitting.returns import StylizedFacts, stylized_facts
from jaxjd.io.fits import SavedFit, load_fit, save_fit
from jaxjd.io.prices import read_prices
from jaxjd.io.quotes import example_quotes, read_quotes
from jaxjd.market import Curve, Market
from jaxjd.methods.base import Valuation
from jaxjd.methods.closed_form import ClosedForm
from jaxjd.methods.contour import Contour
from jaxjd.methods.cos import COS
from jaxjd.methods.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.methods.laplace import Laplace
from jaxjd.methods.monte_carlo import MonteCarlo
from jaxjd.methods.quadrature import GilPelaez, Lewis
from jaxjd.methods.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.methods.wiener_hopf import WienerHopf
from jaxjd.models.base import LevyModel, Model
from jaxjd.models.composed import CIR, Sum, TimeChanged
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.pure_jump import (
    CGMY,
    NIG,
    GeneralizedHyperbolic,
    Meixner,
    TemperedStable,
    VarianceGamma,
)
from jaxjd.models.serialise import from_dict, to_dict
from jaxjd.models.stochastic_volatility import SVSJ, Bates, Heston
from jaxjd.models.transforms import esscher
from jaxjd.numerics.laplace import invert_laplace
from jaxjd.pricing import evaluate, first_passage, price
from jaxjd.records import parameter
from jaxjd.risk.greeks import Greeks, greeks
from jaxjd.risk.scenarios import scenarios
from jaxjd.simulation.paths import simulate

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
