"""Carries values between dates by a Fourier series, under a model with independent increments."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.observations import Values
from jaxjd.engines.backward.induction import Induction
from jaxjd.engines.backward.reach import drift_range
from jaxjd.engines.backward.series import FourierGrid, each, period, refined
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.moments import reach

# A window is the integral of a sinc under a Gaussian. With these it is exact to 1e-9 up to 0.7 of the
# grid's highest frequency, which is past the last term.
_HALF_WIDTH, _GAUSSIAN_RATE, _DEGREE = 48, 0.11, 13
_OVERSAMPLING = 3
_PROBES = np.array([-40.0, -20, -0.7, 0, 0.7, 20, 40])  # Log prices that show how the values grow.


class FourierCarrier(NamedTuple):
    """An `induction.Carrier`, in y = log(price / unit). The series is of the values over exp(tilt y)."""

    grid: FourierGrid
    unit: Array
    tilt: Array
    prices: Array
    damping: Array
    growth: Array
    """exp(-tilt y) and exp(tilt y)."""
    transform: Callable[[Array, Array], Array]
    market: Market

    @classmethod
    def of(
        cls, model: Model, market: Market, grid: FourierGrid, unit: Array, tilt: Array
    ) -> "FourierCarrier":
        grid = grid._replace(oversampling=_OVERSAMPLING)
        y = jnp.clip(grid.at_place(jnp.arange(grid.points)), -300, 300)
        prices, damping, growth = materialize(
            (unit * jnp.exp(y), jnp.exp(-tilt * y), jnp.exp(tilt * y))
        )
        transform = period(model, market, tilt + 1j * grid.u)
        return cls(grid, unit, tilt, prices, damping, growth, transform, market)

    def place(self, price: Array) -> Array:
        grid = self.grid
        return (jnp.log(price / self.unit) - grid.start) / grid.length * grid.points

    def windows(self, places: Array) -> list[Array]:
        """Each is a step, with a correction on the nodes beside it."""
        points, margin = self.grid.points, 2 * _HALF_WIDTH
        places = jnp.clip(places, -_HALF_WIDTH - 1, points + _HALF_WIDTH - 1)[:, None]
        left = jnp.floor(lax.stop_gradient(places))
        near = (places - left - 0.5) ** np.arange(_DEGREE + 1) @ _window_polynomials()
        index, first = (
            jnp.arange(-margin, points + margin, dtype=float),
            left.astype(int) + margin + 1 - _HALF_WIDTH,
        )
        return [
            lax.dynamic_update_slice(1.0 * (index > left[n]), near[n], first[n])[margin:-margin]
            for n in range(len(places))
        ]

    def back(self, values: Values, start: Array, end: Array) -> Values:
        factors, grid = self._factors(start, end), self.grid
        return jax.tree.map(
            lambda x: grid.values(grid.coefficients(x * self.damping) * factors) * self.growth,
            values,
        )

    def forth(self, weights: Values, start: Array, end: Array) -> Values:
        factors, grid = self._factors(start, end).conj(), self.grid
        return jax.tree.map(
            lambda x: grid.values(grid.coefficients(x * self.growth) * factors) * self.damping,
            weights,
        )

    def read(self, values: Array, prices: Array) -> Array:
        series, y = self.grid.coefficients(values * self.damping), jnp.log(prices / self.unit)
        return jnp.exp(self.tilt * y) * each(
            lambda y: self.grid.inner(series, self.grid.spike(y)), y
        )

    def weights(self, price: Array) -> Array:
        grid, y = self.grid, jnp.log(price / self.unit)
        spike = grid.values(grid.spike(y)) * grid.length / grid.points
        return jnp.exp(self.tilt * y) * spike * self.damping

    def _factors(self, start: Array, end: Array) -> Array:
        discount = self.market.discount(end) / self.market.discount(start)
        return materialize(self.transform(start, end) * (self.grid.kept * discount))


@functools.cache
def _window_polynomials() -> np.ndarray:
    """Each nearby node's weight, in powers of the place's distance from the middle of its cell."""
    t = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    ends = np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1) - 0.5 - t[:, None]
    x, weights = np.polynomial.legendre.leggauss(128)
    distance = ends[..., None] * (x + 1) / 2
    kernel = np.sinc(distance) * np.exp(-((_GAUSSIAN_RATE * distance) ** 2))
    return np.linalg.solve(np.vander(t, increasing=True), 0.5 + ends / 2 * (kernel @ weights))


def value(
    model: Model, induction: Induction, allowed: Array, is_trusted: bool
) -> tuple[Array, Array]:
    """Values and errors. `is_trusted` says that the hook declares all its jumps and kinks."""
    schedule, market = induction.schedule, induction.market
    spots = lax.stop_gradient(induction.moving_spot)
    unit, half_range = jnp.sqrt(spots.min() * spots.max()), jnp.log(spots.max() / spots.min()) / 2
    sizes = induction.sizes(unit * np.exp(_PROBES)) + 1e-100
    size = jnp.maximum(sizes[2:5].max(), 1e4 * allowed)
    # The powers of the price at which the values grow, downward and upward.
    powers = (
        jnp.log(
            jnp.maximum(sizes[np.array([0, -1])] / jnp.maximum(sizes[np.array([1, -2])], size), 1)
        )
        / 20
    )
    tol = lax.stop_gradient(allowed / size)
    chance = tol / 1000
    fall, rise = reach(model, schedule.maturity, powers * np.array([-1, 1]), chance)
    least, most = drift_range(market, schedule.maturity)
    down, up = half_range + fall - least, half_range + rise + most
    # This tilt makes the series equally large at both ends, so that what wraps round does no harm.
    tilt = (powers[1] * up - powers[0] * down) / (up + down)
    peak = jnp.exp((powers[1] - tilt) * up)

    def on_grid(grid: FourierGrid) -> Array:
        return induction.run(FourierCarrier.of(model, market, grid, unit, tilt)) / size

    found, error = refined(on_grid, (-down, up), model, schedule, tilt, 0.9 * tol, is_trusted, peak)
    wrapped = 20 * chance * jnp.exp(powers.max() * half_range)
    return size * found, size * (error + wrapped)
