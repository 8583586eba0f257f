"""What the fit minimises, over the variances x of each piece and size.

    Σ ρ(miss / half spread)  +  Σ pull (u - 1 - log u)  +  Σ stiffness (x[j] - x[j-1])² / 2.

ρ(r) = √(1 + r²) - 1 is a square inside the spread and linear outside, so a stale quote does little
harm. The second term has u = x / centre. It settles what the quotes leave open, and keeps x above 0.
The third keeps neighbouring pieces alike.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.alerts import epsilon
from jaxjd._core.pytree import Pytree, namespace
from jaxjd._core.types import Floats
from jaxjd._numerics import loops, running_totals
from jaxjd._numerics.running_totals import Curvature
from jaxjd.calibration.spreads.rows import Priced, price_rows
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.tiles import Options


class Aims(NamedTuple):
    """The quotes, for a forward of 1. In a `Cost` each has shape (rows, width)."""

    value: Array
    half_spread: Array
    weight: Array
    knee: Array
    """The miss, in half spreads, at which the loss turns linear."""


class Loss(NamedTuple):
    """Of each quote, with its derivatives in the model's value."""

    value: Array
    slope: Array
    curvature: Array
    safe_curvature: Array
    """That of the parabola which lies above the loss. Far from the optimum it gives better steps."""


class Cost(Pytree):
    rows: Options
    aims: Aims
    in_expiry: Array
    """Of shape (expiries, rows): 1 where the row is of that expiry."""
    spans: Array
    sizes: Array
    centre: Array
    pull: Array
    stiffness: Array
    method: Contour

    def totals(self, x: Array) -> Array:
        """The variance that each size has added by each row's expiry."""
        return self.in_expiry.T @ namespace((self, x)).cumsum(self.spans[:, None] * x, 0)

    def priced(self, x: Array) -> Priced:
        return price_rows(self.totals(x), self.sizes, self.rows, self.method)

    def loss(self, at: Priced) -> Loss:
        value, half_spread, weight, knee = self.aims
        miss = (at.value - value) / half_spread
        root = (1 + (miss / knee) ** 2) ** 0.5
        safe = weight / (root * half_spread**2)
        return Loss(weight * miss**2 / (1 + root), safe * half_spread * miss, safe / root**2, safe)

    def value(self, x: Array, at: Priced, boost: Floats = 1.0) -> Array:
        """With the pull multiplied by `boost`."""
        xp, u = namespace((self, x, at)), x / self.centre
        pulled = boost * self.pull * (u - 1 - xp.log(u))
        tied = self.stiffness * xp.diff(x, axis=0) ** 2 / 2
        return self.loss(at).value.sum() + pulled.sum() + tied.sum()

    def gradient(self, x: Array, at: Priced, boost: Floats = 1.0) -> Array:
        xp = namespace((self, x, at))
        in_totals = self._in_totals(at, self.loss(at).slope)
        tension = xp.pad(self.stiffness * xp.diff(x, axis=0), ((1, 1), (0, 0)))
        return (
            running_totals.in_rates(xp, self.spans, in_totals)
            + boost * self.pull * (1 / self.centre - 1 / x)
            - xp.diff(tension, axis=0)
        )

    def gauss_newton(self, at: Priced, in_values: Array, in_rates: Array) -> Curvature:
        """The curvature without that of the prices, given the loss's and the pull's."""
        of_rows = at.slopes * in_values[:, None] @ at.slopes.swapaxes(1, 2)
        of_totals = namespace((self, at)).tensordot(self.in_expiry, of_rows, 1)
        return Curvature(self.spans, of_totals, in_rates, self.stiffness)

    def hessian(self, x: Array, at: Priced) -> Curvature:
        """With the prices' own curvature, from differences of their exact slopes.

        An expiry's prices see its totals alone, so one shift serves all expiries. A total may be
        near 0, so the differences are one-sided.
        """
        xp, loss, totals = namespace((self, x, at)), self.loss(at), self.totals(x)
        step = 10 * epsilon() ** (1 / 3) * totals.sum(1, keepdims=True)

        def slopes(shift: Array) -> Array:
            moved = price_rows(totals + step * shift, self.sizes, self.rows, self.method)
            return self._in_totals(moved, loss.slope / step)

        shifts = np.kron([[1.0], [2.0]], np.eye(len(self.sizes)))
        near, far = xp.split(loops.each(xp, slopes, shifts), 2)
        bend = (2 * near - far / 2 - 1.5 * self._in_totals(at, loss.slope / step)).swapaxes(0, 1)
        plain = self.gauss_newton(at, loss.curvature, self.pull / x**2)
        return plain._replace(of_totals=plain.of_totals + (bend + bend.swapaxes(1, 2)) / 2)

    def _in_totals(self, at: Priced, in_values: Array) -> Array:
        return self.in_expiry @ (at.slopes @ in_values[..., None])[..., 0]
