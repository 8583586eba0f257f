"""Finite differences in price and variance, for Heston's model with or without Merton's jumps.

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
from jaxjd._numerics import interpolation, linear
from jaxjd._numerics.fusion import materialize
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation
from jaxjd.models.steps import VariancePieces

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


@functools.cache
def _differences(size: int) -> tuple[np.ndarray, np.ndarray]:
    """First and second derivatives on unit steps, from five points, or three at the far end."""
    first, second = np.zeros((2, size, size))
    for row in range(size):
        width = 5 if row < size - 2 else 3
        columns = np.arange(width) + min(max(row - width // 2, 0), size - width)
        powers = np.linalg.inv(np.vander(columns - row, increasing=True))
        first[row, columns], second[row, columns] = powers[1], 2 * powers[2]
    return first, second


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
        model: VariancePieces,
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

        detached, years = lax.stop_gradient((model, maturity))
        span = years / (1 + detached.kappa * years / 1.5)  # About (1 - exp(-kappa T)) / kappa.
        v0, theta, is_met = detached.v0, detached.theta, detached.opens < years
        means = v0 + (theta - v0) * jnp.minimum(detached.kappa * span, 1)
        level = jnp.maximum(v0, (is_met * means).max()) + 1e-5
        highest = 1.3 * (jnp.sqrt(level) + 2.2 * (is_met * detached.xi * jnp.sqrt(span)).max()) ** 2
        scale = level / 3
        step = jnp.arcsinh(highest / scale) / (size - 1)
        angle = step * jnp.arange(size)
        v, speed = scale * jnp.sinh(angle)[:, None], scale * step * jnp.cosh(angle)[:, None]
        first, second = _differences(size)
        second, first = (second - step * jnp.tanh(angle)[:, None] * first) / speed**2, first / speed
        # At the top the drift points inward, and nothing diffuses.
        noisy = v * (np.arange(size) < size - 1)[:, None]
        kappa, theta, xi, rho = (
            x[:, None, None] for x in (model.kappa, model.theta, model.xi, model.rho)
        )
        along = xi**2 / 2 * noisy * second + kappa * (theta - v) * first
        index, weights = interpolation.stencil(jnp.arcsinh(model.v0 / scale) / step, size)
        today = weights @ (index[:, None] == jnp.arange(size))
        jumps, compensator = _jumps(model, prices, open_ends)
        return materialize(
            cls(
                prices,
                v[:, 0],
                today,
                slope,
                curvature,
                along,
                rho * xi * noisy * first,
                jumps,
                compensator,
            )
        )

    def stepper(
        self, dt: Array, carry: Floats = 0.0, piece: Array | int = 0
    ) -> Callable[..., Array]:
        """One step back, with any added flow, in which the price drifts at the rate `carry`."""
        along_variance, mixed = self.along_variance[piece], self.mixed[piece]
        bands = self.variances * self.curvature + (carry - self.compensator) * self.slope
        lower, middle, upper = -_IMPLICIT * dt * bands
        along_prices, identity = (
            linear.tridiagonal(lower, 1 + middle, upper),
            jnp.eye(len(self.variances)),
        )
        inverse = linear.inverse(identity - _IMPLICIT * dt * along_variance)

        def across(matrix: Array, u: Array) -> Array:
            return (u.reshape(-1, len(matrix)) @ matrix.T).reshape(u.shape)

        def parts(u: Array) -> tuple[Array, Array]:
            """The explicit part of the generator, and all of it."""
            explicit = across(mixed, linear.banded(self.slope, u))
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


def _jumps(
    model: VariancePieces, prices: Array, open_ends: Sequence[bool] | Array
) -> tuple[Array | None, Floats]:
    """The jumps' part of the generator, exact for straight lines between nodes, and their mean."""
    jumps = model.jumps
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


class ExerciseGrid(NamedTuple):
    """A `stepping.Grid`."""

    kind: Array
    axis: Axis
    operator: Operator

    @classmethod
    def of(
        cls,
        model: Model,
        kind: Array,
        maturity: Array,
        ends: tuple[Array, Array],
        sizes: tuple[int, int],
    ) -> "ExerciseGrid":
        spread = deviation(model, maturity)
        foci = jnp.clip(jnp.stack([0 * kind, kind * spread]), *ends)
        axis = Axis(
            *lax.stop_gradient((jnp.stack(ends), foci, jnp.full(2, 0.8 * spread))), sizes[0]
        )
        return cls(
            kind, axis, Operator.of(model.variance_pieces(), maturity, axis.nodes(), sizes[1])
        )

    def exercised(self, cash: Array, asset: Array, time: Array) -> Array:
        return (
            self.kind
            * (asset * self.operator.prices[:, None] - cash)
            * jnp.ones_like(self.operator.variances)
        )

    def start_values(self, payoff: Array) -> tuple[Array, ...]:
        return payoff, payoff

    def advance(
        self, values: tuple[Array, ...], flow: Array, dt: Array, last_dt: Array
    ) -> tuple[tuple[Array, ...], Array]:
        both = self.operator.stepper(dt)(
            jnp.stack(values, 1), jnp.stack([flow, jnp.zeros_like(flow)], 1)
        )
        return (both[:, 0], both[:, 1]), dt

    def read(self, values: tuple[Array, ...], stopped: Array, log_z: Array) -> tuple[Array, Array]:
        place, line = self.axis.place(log_z), self._today(stopped)
        premium = interpolation.interpolate((values[0] - values[1]) @ self.operator.today, place)
        return premium, (line & jnp.roll(line, -1))[jnp.floor(place).astype(int)]

    def frontier(self, stopped: Array, time: Array) -> Array:
        y = -self.kind * jnp.log(self.operator.prices)
        nearest = jnp.where(
            self._today(stopped).at[jnp.array([0, -1])].set(False), y, -jnp.inf
        ).max()
        return jnp.where(jnp.isfinite(nearest), -self.kind * nearest, jnp.nan)

    def _today(self, stopped: Array) -> Array:
        """Where it is exercised on both sides of today's variance."""
        return (stopped | (self.operator.today < 0.15)).all(1)
