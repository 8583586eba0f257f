"""Pictures of fits, prices, returns and risk. Each function returns a matplotlib figure."""

from jaxjd.plot.accounts import account_risk
from jaxjd.plot.dynamics import leverage, local_vol
from jaxjd.plot.fits import residuals, smiles
from jaxjd.plot.history import autocorrelations, estimates, return_density, returns
from jaxjd.plot.options import density, exercise_boundary, greeks
from jaxjd.plot.risk import profits, scenario_grid, vega_buckets

__all__ = [
    "account_risk",
    "autocorrelations",
    "density",
    "estimates",
    "exercise_boundary",
    "greeks",
    "leverage",
    "local_vol",
    "profits",
    "residuals",
    "return_density",
    "returns",
    "scenario_grid",
    "smiles",
    "vega_buckets",
]
