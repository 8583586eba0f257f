"""The transforms of the payoffs that a contour integrates against M(s)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics import complex_math as cx


@dataclass(frozen=True)
class Payoff:
    """The value (1/2πi) ∫ M(s) exp((shift - s) k) / Π(s - pole) ds, up a line right of the poles.

    Between `lower` and `upper` the integrand is no larger than `scale(k)` for any model and any k,
    so a contour can always lean on that band.
    """

    poles: tuple[int, ...]
    shift: int
    lower: float
    upper: float

    def rational(self, s: Array) -> Array:
        """1 / Π(s - pole)."""
        product = jnp.ones_like(s)
        for pole in self.poles:
            product = product * (s - pole)
        return cx.reciprocal(product)

    def residue(self, pole: int, k: Array) -> Array:
        """The integrand's residue. M is 1 at both poles."""
        sign = -1 if pole < max(self.poles) else 1
        return sign * jnp.exp((self.shift - pole) * k)

    def scale(self, k: Array) -> Array:
        """What the error is measured against."""
        return jnp.maximum(1, jnp.exp(k)) if len(self.poles) == 2 else jnp.ones_like(k)


CALL = Payoff(poles=(0, 1), shift=1, lower=0.0, upper=1.0)  # E[(exp(X) - exp(k))+]
CASH = Payoff(poles=(0,), shift=0, lower=0.0, upper=0.05)  # P(X > k)
ASSET = Payoff(poles=(1,), shift=1, lower=0.95, upper=1.0)  # E[exp(X); X > k]
DENSITY = Payoff(poles=(), shift=0, lower=0.0, upper=0.05)
PAYOFFS = {"difference": CALL, "cash": CASH, "asset": ASSET}
