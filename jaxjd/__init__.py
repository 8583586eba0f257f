"""Option pricing under jumps and stochastic volatility, in JAX."""

import importlib
from typing import Any

from jaxjd._core.alerts import AccuracyWarning
from jaxjd._core.domains import Above, Below, Between, NonNegative, Positive, Real
from jaxjd._core.programs.cache import enable_cache
from jaxjd._core.records import parameter
from jaxjd._numerics.laplace import invert_laplace
from jaxjd.calibration.calibrate import calibrate
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.stack import stack_quotes
from jaxjd.contracts.asian import Asian, ForwardStart
from jaxjd.contracts.autocallable import Autocallable
from jaxjd.contracts.barrier import Barrier, DoubleBarrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, Underlying
from jaxjd.contracts.cliquet import Cliquet
from jaxjd.contracts.exercise import American, Bermudan
from jaxjd.contracts.gap import Gap
from jaxjd.contracts.lookback import Lookback
from jaxjd.contracts.observations import Date, Step
from jaxjd.contracts.touch import OneTouch
from jaxjd.contracts.vanilla import Digital, European
from jaxjd.contracts.variance import VarianceSwap, VixFuture, VixOption, VolatilitySwap
from jaxjd.engines.affine.method import Affine
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import Method
from jaxjd.engines.closed_form import ClosedForm
from jaxjd.engines.contour.learning import prepare
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.fourier.cos import COS
from jaxjd.engines.fourier.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.engines.fourier.laplace import Laplace
from jaxjd.engines.fourier.quadrature import GilPelaez, Lewis
from jaxjd.engines.fourier.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.monte_carlo.simulate import simulate
from jaxjd.engines.results import Greeks, Valuation
from jaxjd.engines.wiener_hopf.method import WienerHopf
from jaxjd.estimation.esscher import esscher
from jaxjd.estimation.estimate import Estimate, estimate
from jaxjd.estimation.returns import StylizedFacts, stylized_facts
from jaxjd.implied.boundary import exercise_boundary
from jaxjd.implied.distribution import cdf, density
from jaxjd.implied.local_vol import local_vol
from jaxjd.implied.tree import ImpliedTree, implied_tree
from jaxjd.implied.volatility import implied_vol
from jaxjd.io.accounts.read import read_account
from jaxjd.io.books.read import read_book
from jaxjd.io.chains.quotes import example_quotes, read_quotes
from jaxjd.io.fits import SavedFit, load_fit, save_fit
from jaxjd.io.prices import read_prices
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.cev import CEV
from jaxjd.models.composed import CIR, Sum, TimeChanged
from jaxjd.models.events import EventJumps
from jaxjd.models.hyperbolic import GeneralizedHyperbolic
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.levy import LevyModel
from jaxjd.models.local_vol import LocalVol, StochasticLocalVol
from jaxjd.models.meixner import Meixner
from jaxjd.models.piecewise_heston import PiecewiseHeston
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion
from jaxjd.models.rough_heston import RoughHeston
from jaxjd.models.sabr import SABR
from jaxjd.models.schobel_zhu import SchobelZhu
from jaxjd.models.serialise import from_dict, to_dict
from jaxjd.models.steps import Move, Tick
from jaxjd.models.stochastic_volatility import SVSJ, Bates, Heston
from jaxjd.models.subordinated import NIG, VarianceGamma
from jaxjd.models.tempered_stable import CGMY, TemperedStable
from jaxjd.pricing import evaluate, first_passage, price
from jaxjd.risk.accounts.account import Account
from jaxjd.risk.accounts.measure import account_risk
from jaxjd.risk.accounts.report import AccountRisk
from jaxjd.risk.buckets import vega_buckets
from jaxjd.risk.causes import Causes, ExtendedCauses, explain
from jaxjd.risk.greeks import greeks
from jaxjd.risk.quote_risk import quote_risk
from jaxjd.risk.scenarios import scenarios
from jaxjd.risk.shocks import overlapping_returns, shock_vol
from jaxjd.risk.tail import expected_shortfall, shortfall_shares, value_at_risk

__version__ = "0.1.0"
__all__ = [
    "CEV",
    "CGMY",
    "CIR",
    "COS",
    "NIG",
    "SABR",
    "SVSJ",
    "Above",
    "Account",
    "AccountRisk",
    "AccuracyWarning",
    "Affine",
    "American",
    "Asian",
    "Autocallable",
    "Backward",
    "Barrier",
    "Bates",
    "Below",
    "Bermudan",
    "Between",
    "BlackScholes",
    "Book",
    "CarrMadan",
    "CarrMadanTimeValue",
    "Causes",
    "Cliquet",
    "ClosedForm",
    "Contour",
    "Contract",
    "Curve",
    "Date",
    "Digital",
    "Dividends",
    "DoubleBarrier",
    "Estimate",
    "European",
    "EventJumps",
    "ExtendedCauses",
    "Fit",
    "ForwardStart",
    "Gap",
    "GeneralizedFFT",
    "GeneralizedHyperbolic",
    "GilPelaez",
    "Greeks",
    "Heston",
    "HyperExponential",
    "ImpliedTree",
    "Kou",
    "Laplace",
    "LevyModel",
    "Lewis",
    "LocalVol",
    "Lookback",
    "Market",
    "Meixner",
    "Merton",
    "Method",
    "Model",
    "MonteCarlo",
    "Move",
    "NonNegative",
    "OneTouch",
    "PiecewiseHeston",
    "PiecewiseJumpDiffusion",
    "Positive",
    "Quotes",
    "Real",
    "RegularizedFFT",
    "RoughHeston",
    "SavedFit",
    "SchobelZhu",
    "Step",
    "StochasticLocalVol",
    "StylizedFacts",
    "Sum",
    "TemperedStable",
    "Tick",
    "TimeChanged",
    "Underlying",
    "Valuation",
    "VarianceGamma",
    "VarianceSwap",
    "VixFuture",
    "VixOption",
    "VolatilitySwap",
    "WienerHopf",
    "account_risk",
    "calibrate",
    "cdf",
    "density",
    "enable_cache",
    "esscher",
    "estimate",
    "evaluate",
    "example_quotes",
    "exercise_boundary",
    "expected_shortfall",
    "explain",
    "first_passage",
    "from_dict",
    "greeks",
    "implied_tree",
    "implied_vol",
    "invert_laplace",
    "load_fit",
    "local_vol",
    "overlapping_returns",
    "parameter",
    "prepare",
    "price",
    "quote_risk",
    "read_account",
    "read_book",
    "read_prices",
    "read_quotes",
    "save_fit",
    "scenarios",
    "shock_vol",
    "shortfall_shares",
    "simulate",
    "stack_quotes",
    "stylized_facts",
    "to_dict",
    "value_at_risk",
    "vega_buckets",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # It loads matplotlib, so only when asked for.
        return importlib.import_module("jaxjd.plot")
    raise AttributeError(f"module 'jaxjd' has no attribute {name!r}")
