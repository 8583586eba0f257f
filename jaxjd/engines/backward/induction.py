"""The induction over a contract's dates. The contract acts on each date, and a carrier between them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.grouping import in_blocks
from jaxjd.contracts.observations import Occasion, Values
from jaxjd.contracts.one_path import OnDate, back_through, like
from jaxjd.contracts.schedule import Schedule
from jaxjd.engines.backward.switches import Nodes, across, switches_of
from jaxjd.market.market import Market

_OPTIONS_AT_ONCE = 32
_SLOTS = 24  # Dates that a reverse pass keeps. It clears them all, however few it needs.


class Carrier(Nodes, Protocol):
    """Moves values between two times, for the part of the price that the model moves."""

    def back(self, values: Values, start: Array, end: Array) -> Values:
        """What values at `end` are worth at `start`."""

    def forth(self, weights: Values, start: Array, end: Array) -> Values:
        """The transpose of `back`: from today's value of 1 at each node at `start`, that at `end`."""

    def read(self, values: Array, prices: Array) -> Array:
        """The values at a vector of prices, in today's state of the model."""

    def weights(self, price: Array) -> Array:
        """The transpose of `read`, for one price."""


class Strip(NamedTuple):
    """Options at one spot that differ only in what they pay at maturity, and have no choice to make."""

    at_maturity: Callable[..., OnDate]
    """Gives an option's hook, from its own entry of each of the `columns`."""
    columns: tuple[Array, ...]


class Induction(NamedTuple):
    """One contract at a vector of spots, or else a `strip` of them at one spot."""

    on_date: OnDate
    schedule: Schedule
    market: Market
    strip: Strip | None = None
    checks_neighbours: bool = True
    """Whether grids must agree at nearby spots too. Nearer a barrier they would be far harder to please."""

    @property
    def moving_spot(self) -> Array:
        return jnp.atleast_1d(self.market.spot - self.market.escrow(0.0, self.schedule.maturity))

    def run(self, carrier: Carrier, factors: Floats = 1.0) -> Array:
        """Today's values. A column of `factors` on the spots adds a leading axis, except for a strip."""
        if self.strip is None:
            return self._backward(carrier, factors)
        return self._forward(carrier, self.strip).reshape(*[1] * (jnp.ndim(factors) - 1), -1)

    def sizes(self, prices: Array) -> Array:
        """About how large its values are at these prices."""

        def largest(on_date: OnDate) -> Array:
            final = like(on_date(self.schedule.last_occasion.at(prices), 0.0), prices)
            earlier = like(on_date(self.schedule.occasion(0).at(prices), final), prices)
            return abs(jnp.stack(jax.tree.leaves((final, earlier)))).max(0)

        if (strip := self.strip) is None:
            return lax.stop_gradient(largest(self.on_date))
        each = jax.vmap(lambda *own: largest(strip.at_maturity(*own)))(*strip.columns)
        return lax.stop_gradient(each.max(0))

    def levels(self) -> tuple[list[Array], list[Array]]:
        """Prices at which the values jump or kink: on the next date, and at maturity unless it varies."""
        price, schedule = self.moving_spot[0], self.schedule
        last = schedule.last_occasion.at(price)
        final = like(self.on_date(last, 0.0), price)
        on_dates = switches_of(self.on_date, schedule.occasion(0).at(price), final)[0]
        return lax.stop_gradient(
            (on_dates, [] if self.strip else switches_of(self.on_date, last, 0.0)[0])
        )

    def _across(
        self, on_date: OnDate, occasion: Occasion, held: Values, carrier: Carrier
    ) -> Values:
        escrow = self.market.escrow(occasion.time, self.schedule.maturity, ex=True)
        return across(on_date, occasion, held, carrier, escrow)

    def _backward(self, carrier: Carrier, factors: Floats) -> Array:
        schedule, dates = self.schedule, self.schedule.before_maturity

        def earlier(turn: Array, values: Values) -> Values:
            n = dates - turn
            held = materialize(carrier.back(values, schedule.time(n - 1), schedule.time(n)))
            before = self._across(self.on_date, schedule.occasion(n - 1), held, carrier)
            return jax.tree.map(lambda x, y: jnp.where(n > 0, x, y), before, held)

        final = self._across(self.on_date, schedule.last_occasion, 0.0, carrier)
        values = adjoint.loop(0, dates + 1, earlier, final, slots=_SLOTS)
        moving = self.moving_spot * factors
        today = jax.tree.map(
            lambda x: carrier.read(x, moving.ravel()).reshape(moving.shape), values
        )
        if schedule.unmoved is None:
            return jax.tree.leaves(today)[0]
        spot = moving + (self.market.spot - self.moving_spot)
        return back_through(self.on_date, schedule, 0, today, lambda _: spot, lambda _: 1.0)

    def _forward(self, carrier: Carrier, strip: Strip) -> Array:
        """With no choice to make, a date is affine in the values. So its transpose can run first."""
        schedule, dates = self.schedule, self.schedule.before_maturity

        def later(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            weights = materialize(carrier.forth(state[0], schedule.time(n - 1), schedule.time(n)))
            paid, transposed = jax.vjp(
                lambda held: self._across(self.on_date, schedule.occasion(n), held, carrier),
                jnp.zeros_like(weights),
            )
            return (
                jnp.where(n < dates, transposed(weights)[0], weights),
                state[1] + jnp.where(n < dates, jnp.vdot(weights, paid), 0),
            )

        start = carrier.weights(self.moving_spot[0]), jnp.zeros(())
        weights, paid = adjoint.loop(0, dates + 1, later, start, slots=_SLOTS)

        def at_maturity(*own: Array) -> Array:
            final = self._across(strip.at_maturity(*own), schedule.last_occasion, 0.0, carrier)
            return jnp.vdot(weights, final)

        return paid + in_blocks(jax.vmap(at_maturity), _OPTIONS_AT_ONCE, *strip.columns)
