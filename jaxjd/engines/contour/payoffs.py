"""The transforms of the payoffs that a contour integrates against M(s)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd.contracts.levels import side_of


class Payoff(Pytree):
    """The value (1/2πi) ∫ M(s) exp((shift - s) k) / Π(s - pole) ds, up a line right of the poles.

    Between `lower` and `upper` the integrand is no larger than `scale(k)` for any model and any k,
    so a contour can always lean on that band.
    """

    poles: tuple[int, ...] = static()
    shift: int = static()
    lower: float = static()
    upper: float = static()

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
        xp = namespace(k)
        return xp.maximum(1, xp.exp(k)) if len(self.poles) == 2 else xp.ones_like(k)

    def strike_level(self, x: Array, k: Array) -> Array:
        """A bound on log |exp((shift - s) k) / scale(k)| at Re s = x, for k and strikes beyond it."""
        return (jnp.clip(x, self.lower, self.upper) - x) * k

    def orientation(self, kind: Array) -> Array | int:
        """The sign that makes an integral a value. Left of a lone pole, it is minus a digital put."""
        return kind if len(self.poles) == 1 else 1


CALL = Payoff(poles=(0, 1), shift=1, lower=0.0, upper=1.0)  # E[(exp(X) - exp(k))+]
CASH = Payoff(poles=(0,), shift=0, lower=0.0, upper=0.05)  # P(X > k)
ASSET = Payoff(poles=(1,), shift=1, lower=0.95, upper=1.0)  # E[exp(X); X > k]
DENSITY = Payoff(poles=(), shift=0, lower=0.0, upper=0.05)
PAYOFFS = {"difference": CALL, "cash": CASH, "asset": ASSET, "density": DENSITY}


class Paid(NamedTuple):
    value: Array
    in_forward: Array
    """Its slope in the log of the forward."""


def paid_at_expiry(pays: str, forward: Any, strike: Floats, kind: Floats) -> Paid:
    """At maturity 0 there is nothing to integrate. At the strike, an option is half exercised."""
    exercised = (1 + kind * side_of(forward, strike)) / 2
    if pays == "difference":
        return Paid(
            (exercised * kind * (forward - strike)).clip(0) + 0.0, exercised * kind * forward
        )
    if pays == "asset":
        return Paid(exercised * forward, exercised * forward)
    return Paid(exercised, 0 * exercised)
