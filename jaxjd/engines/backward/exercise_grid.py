"""The grid in price and variance, as early exercise by small steps takes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import interpolation
from jaxjd.engines.backward.stepping import Problem
from jaxjd.engines.backward.variance_grid import Axis, Operator, squared_leverage
from jaxjd.market.market import log_growth
from jaxjd.models.base import Model


class ExerciseGrid(NamedTuple):
    """A `stepping.Grid`."""

    kind: Array
    axis: Axis
    operator: Operator
    model: Model
    problem: Problem

    @classmethod
    def of(
        cls,
        model: Model,
        problem: Problem,
        spread: Array,
        ends: tuple[Array, Array],
        sizes: tuple[int, int],
    ) -> "ExerciseGrid":
        kind = lax.stop_gradient(problem.terms.kind)
        foci = jnp.clip(jnp.stack([0 * kind, kind * spread]), *ends)
        axis = Axis(
            *lax.stop_gradient((jnp.stack(ends), foci, jnp.full(2, 0.8 * spread))), sizes[0]
        )
        operator = Operator.of(model.variance_pieces(), problem.maturity, axis.nodes(), sizes[1])
        return cls(kind, axis, operator, model, problem)

    def exercised(self, cash: Array, asset: Array, time: Array) -> Array:
        return (
            self.kind
            * (asset * self.operator.prices[:, None] - cash)
            * jnp.ones_like(self.operator.variances)
        )

    def start_values(self, payoff: Array) -> tuple[Array, ...]:
        return payoff, payoff

    def entered(
        self, values: tuple[Array, ...], start: Array, end: Array
    ) -> tuple["ExerciseGrid", tuple[Array, ...]]:
        return self, values

    def advance(
        self, values: tuple[Array, ...], flow: Array, time: Array, dt: Array, last_dt: Array
    ) -> tuple[tuple[Array, ...], Array]:
        terms, maturity, _, market, _ = self.problem
        growth = log_growth(market, maturity) - log_growth(market, time + dt / 2)
        # A row that has a leverage has one strike.
        prices = jnp.ravel(terms.strike)[0] * self.operator.prices * jnp.exp(-growth)
        squares = squared_leverage(self.model, market, maturity, prices, time, time + dt)
        both = self.operator.stepper(dt, squared_leverage=squares)(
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
