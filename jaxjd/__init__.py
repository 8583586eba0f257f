"""Option pricing under jumps and stochastic volatility, in JAX."""

from jaxjd.alerts import AccuracyWarning
from jaxjd.contracts import Digital, European
from jaxjd.domains import Above, Below, Between, NonNegative, Positive, Real
from jaxjd.market import Curve, Market
from jaxjd.methods.base import Valuation
from jaxjd.methods.contour import Contour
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
from jaxjd.pricing import evaluate, price
from jaxjd.records import parameter
from jaxjd.black import implied_vol
from jaxjd.distribution import cdf, density
from jaxjd.fitting.calibration import calibrate
from jaxjd.fitting.fit import Fit
from jaxjd.fitting.quotes import Quotes
from jaxjd.risk.greeks import Greeks, greeks
from jaxjd.io.quotes import read_quotes
from jaxjd.contracts import Barrier, Gap, Lookback
from jaxjd.methods.closed_form import ClosedForm
from jaxjd.methods.cos import COS
from jaxjd.methods.damped_fft import CarrMadan, GeneralizedFFT
from jaxjd.methods.laplace import Laplace
from jaxjd.methods.monte_carlo import MonteCarlo
from jaxjd.methods.quadrature import GilPelaez, Lewis
from jaxjd.methods.time_value_fft import CarrMadanTimeValue, RegularizedFFT
from jaxjd.methods.wiener_hopf import WienerHopf
from jaxjd.numerics.laplace import invert_laplace
from jaxjd.pricing import first_passage
from jaxjd.simulation.paths import simulate
from jaxjd.fitting.estimation import Estimate, estimate
from jaxjd.fitting.returns import StylizedFacts, stylized_facts
from jaxjd.io.prices import read_prices
from jaxjd.models.transforms import esscher
from jaxjd.risk.scenarios import scenarios
