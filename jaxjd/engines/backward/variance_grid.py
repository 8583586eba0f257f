"""Finite differences in price and variance, with Merton's jumps or a leverage on the price's terms.

Steps are by the modified Craig-Sneyd scheme, as in in 't Hout and Foulon (2010) and in Haentjens and
in 't Hout (2015). Differences are of second order in the price, and of fourth in the variance.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxjd._core.types import Floats
from jaxjd._numerics import linear
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.backward.variance_axis import VarianceAxis
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.levered import Levered, Moment
from jaxjd.models.steps import NormalJumps, Variance, VariancePieces

LEVELS = ((64, 12), (128, 18), (256, 28), (512, 44))
"""Nodes in price and in variance."""
_IMPLICIT = 1 / 3


class Axis(NamedTuple):
    """Log prices between two ends, closest together within a width of each focus."""

    ends: Array
    foci: Array
    widths: Array
    size: int

    def _stretched(self, x: Array) -> Array:
        return jnp.arcsinh((x[..., None] - self.foci) / self.widths).sum(-1)

    def place(self, x: Array) -> Array:
        first, last = self._stretched(self.ends)
        return (self._stretched(x) - first) / (last - first) * (self.size - 1)

    def nodes(self) -> Array:
        table = jnp.linspace(self.ends[0], self.ends[1], 1024)
        places = jnp.arange(self.size, dtype=float)
        first, last = self._stretched(self.ends)

        def newton(_: Array, x: Array) -> Array:
            slope = lax.rsqrt((x[:, None] - self.foci) ** 2 + self.widths**2).sum(-1)
            return x - (self.place(x) - places) * (last - first) / (self.size - 1) / slope

        return lax.fori_loop(
            0, 4, newton, lax.stop_gradient(jnp.interp(places, self.place(table), table))
        )


class Operator(NamedTuple):
    """The generator, on arrays of shape (prices, columns, variances). Values at both ends stay put."""

    prices: Array
    variances: Array
    today: Array
    """The weights that interpolate to today's variance."""
    slope: Array
    curvature: Array
    """S ∂/∂S and S² ∂²/∂S² / 2, as three diagonals."""
    along_variance: Array
    mixed: Array
    """These two have a first axis for the model's pieces."""
    jumps: Array | None
    compensator: Floats

    @classmethod
    def of(
        cls,
        model: Variance,
        maturity: Array,
        log_prices: Array,
        size: int,
        open_ends: Sequence[bool] | Array = (True, True),
    ) -> "Operator":
        """A jump past an open end meets a straight line, and past a closed one stops there."""
        prices = jnp.exp(log_prices)
        below, above = (
            jnp.diff(prices)[part] / prices[1:-1] for part in (slice(-1), slice(1, None))
        )
        both = below + above
        slope = jnp.stack(
            [-above / (below * both), (above - below) / (above * below), below / (above * both)]
        )
        curvature = jnp.stack([1 / (below * both), -1 / (above * below), 1 / (above * both)])
        slope, curvature = (
            jnp.pad(x, ((0, 0), (1, 1)))[..., None, None] for x in (slope, curvature)
        )

        axis = VarianceAxis.of(model, maturity, size)
        jumps = model.jumps if isinstance(model, VariancePieces) else None
        terms = slope, curvature, axis.along, axis.mixed, *_jumps(jumps, prices, open_ends)
        return materialize(cls(prices, axis.variances, axis.today, *terms))

    def stepper(
        self,
        dt: Array,
        carry: Floats = 0.0,
        piece: Array | int = 0,
        squared_leverage: Array | None = None,
    ) -> Callable[..., Array]:
        """One step back, with any added flow, in which the price drifts at the rate `carry`."""
        along_variance, mixed = self.along_variance[piece], self.mixed[piece]
        curvature, slope = self.curvature, self.slope
        if squared_leverage is not None:
            squares = squared_leverage[:, None, None]
            curvature, slope = materialize((squares * curvature, jnp.sqrt(squares) * slope))
        bands = self.variances * curvature + (carry - self.compensator) * self.slope
        lower, middle, upper = -_IMPLICIT * dt * bands
        along_prices, size = linear.tridiagonal(lower, 1 + middle, upper), len(self.variances)
        if size == 1:
            return functools.partial(_in_price_alone, dt, bands, along_prices)
        inverse = linear.inverse(jnp.eye(size) - _IMPLICIT * dt * along_variance)

        def across(matrix: Array, u: Array) -> Array:
            return (u.reshape(-1, len(matrix)) @ matrix.T).reshape(u.shape)

        def parts(u: Array) -> tuple[Array, Array]:
            """The explicit part of the generator, and all of it."""
            explicit = across(mixed, linear.banded(slope, u))
            if self.jumps is not None:
                explicit += jnp.tensordot(self.jumps, u, 1)
            return explicit, explicit + linear.banded(bands, u) + across(along_variance, u)

        def implicit(change: Array) -> Array:
            return across(inverse, along_prices(change))

        def step(values: Array, flow: Array | None = None) -> Array:
            first = dt * (parts(values)[1] if flow is None else parts(values)[1] + flow)
            explicit, whole = parts(implicit(first))
            return values + implicit(
                first + dt * (_IMPLICIT * explicit + (1 / 2 - _IMPLICIT) * whole)
            )

        return step


def _in_price_alone(
    dt: Array, bands: Array, solve: Callable[[Array], Array], values: Array, flow: Floats = 0.0
) -> Array:
    """The same scheme, with no terms in the variance."""
    first = dt * (linear.banded(bands, values) + flow)
    return values + solve(first + dt * (1 / 2 - _IMPLICIT) * linear.banded(bands, solve(first)))


def squared_leverage(
    model: Model, market: Market, maturity: Array, prices: Array, start: Array, end: Array
) -> Array | None:
    """Of a step, if the model has one."""
    if not isinstance(model, Levered):
        return None
    growth = log_growth(market, maturity) - log_growth(market, (start + end) / 2)
    return model.squared_leverage(prices, Moment(start, end, maturity, growth))


def _jumps(
    jumps: NormalJumps | None, prices: Array, open_ends: Sequence[bool] | Array
) -> tuple[Array | None, Floats]:
    """The jumps' part of the generator, exact for straight lines between nodes, and their mean."""
    if jumps is None:
        return None, 0.0
    growth = jnp.exp(jumps.mean + jumps.std**2 / 2)
    forward = prices[:, None] * growth
    spread = jnp.sqrt(jumps.std**2 + 1e-12)
    d = jnp.log(forward / prices) / spread + spread / 2
    calls = forward * ndtr(d) - prices * ndtr(d - spread)
    chances = -jnp.diff(calls) / jnp.diff(prices)  # Of passing a point of each cell, on average.
    weights = -jnp.diff(chances, prepend=1, append=0)
    for end, near, beyond in (
        (0, 1, calls[:, 0] - forward[:, 0] + prices[0]),
        (-1, -2, calls[:, -1]),
    ):
        share = open_ends[end] * beyond / abs(prices[end] - prices[near])
        weights = weights.at[:, end].add(share).at[:, near].add(-share)
    inner = (np.arange(len(prices)) % (len(prices) - 1) > 0)[:, None]
    return jumps.intensity * inner * (weights - jnp.eye(len(prices))), jumps.intensity * (
        growth - 1
    )
