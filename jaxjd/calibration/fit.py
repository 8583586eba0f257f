"""The result of a calibration."""

from typing import Any

import numpy as np
from jax import Array

from jaxjd._core.pytree import Pytree
from jaxjd.calibration.coordinates import by_name, entries
from jaxjd.models.base import Model

NOTHING_RESOLVED = (
    "The fit failed: for no quote is the model's price large and accurate enough to give a volatility."
    " Check the spot and the units of strikes, maturities and volatilities, or give another start."
)
_UNUSUAL = 20


def unusual_parameters(model: Model) -> list[str]:
    """A sentence for each parameter that is many times its typical size."""
    return [
        f"{name} = {value:.4g} is far outside the usual, which is about {typical:g}."
        " Check the units of the quotes, or bound it."
        for entry, (name, value) in zip(entries(model), by_name(model).items(), strict=True)
        if (typical := entry.declaration.typical) and abs(value) > _UNUSUAL * abs(typical)
    ]


class Fit(Pytree):
    """A fitted model, how well it fits, and how far to trust each parameter.

    Example:
        >>> fit = jd.calibrate(jd.Heston, jd.example_quotes())
        >>> print(round(float(fit.model.v0), 2), fit.residuals.shape)
        0.44 (42,)
    """

    model: Any
    rmse: Array
    """Of implied volatility, as a decimal, over all quotes and without weights. NaN if none is resolved."""
    residuals: Array
    """The model's implied volatility less the quote's, whatever the loss."""
    converged: Array
    """Whether the search ended at a stationary point, or at a bound that holds it."""
    steps: Array
    stderr: Any
    """A pytree like the model. It is 0 for a parameter that is fixed or on a bound."""
    on_bound: Any
    """A pytree of flags like the model."""
    unidentified: Any
    """Flags for parameters that the quotes do not determine even to a factor of about three."""
    resolved: Array
    """For each quote, whether the model's price was accurate enough to give its residual."""

    def report(self) -> list[str]:
        """A plain sentence for each reason to doubt the fit. Empty when there is none."""
        if not np.any(self.resolved):
            return [NOTHING_RESOLVED]
        lines = []
        if not self.converged:
            lines.append(
                f"The search stopped short of an optimum after {int(self.steps)} steps."
                " Try more steps, more starts or another model."
            )
        values = by_name(self.model)
        for name, flag in by_name(self.on_bound).items():
            if flag:
                lines.append(f"{name} is on a bound, at {values[name]:.4g}.")
        lines += unusual_parameters(self.model)
        if loose := [name for name, flag in by_name(self.unidentified).items() if flag]:
            lines.append(f"Not identified by these quotes: {', '.join(loose)}. Fix some of them.")
        if count := int((~np.asarray(self.resolved)).sum()):
            lines.append(
                f"The model's price is too small or too rough to give a volatility for {count}"
                " of the quotes, so the error there may be larger than shown."
            )
        return lines
