"""The dates on which a contract looks at the price."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd.contracts.observations import Occasion

SAME_MOMENT = 1e-12


class Schedule(NamedTuple):
    """Dates in years from today. Their number is a value, so a new one compiles nothing."""

    dates: Array
    """A number of equal periods, or a list of times. Both start `elapsed` years ago."""
    maturity: Array
    elapsed: Array | float = 0.0
    unmoved: Array | None = None
    """For how long the price has stood at the spot. None if no date that has passed sees it."""

    @property
    def is_listed(self) -> bool:
        return self.dates.ndim > 0

    @property
    def total(self) -> Array:
        """How many dates there are, with those that have passed."""
        return jnp.asarray(
            len(self.dates) if self.is_listed else lax.stop_gradient(self.dates), int
        )

    def up_to(self, time: Array | float) -> Array:
        """How many dates fall at or before a time, in years from today."""
        dates, period, since = lax.stop_gradient(
            (self.dates, self._period, jnp.asarray(self.elapsed + time))
        )
        if self.is_listed:
            return jnp.sum(dates <= since[..., None], -1)
        return jnp.clip(jnp.floor(since / jnp.maximum(period, 1e-30)), 0, dates).astype(int)

    @property
    def passed(self) -> Array:
        return self.up_to(SAME_MOMENT)

    @property
    def first_due(self) -> Array:
        """The number of the first date that is still to be dealt with."""
        if self.unmoved is None:
            return self.passed
        # A date at the very moment when the price last moved saw that price too.
        return self.up_to(-self.unmoved - SAME_MOMENT)

    @property
    def due(self) -> Array:
        """How many dates see the spot: one today, and those since the price last moved."""
        return self.passed - self.first_due

    @property
    def recorded(self) -> Array:
        """How many dates had fixed when the price last moved, so that a record can hold them."""
        unmoved = 0.0 if self.unmoved is None else self.unmoved
        return (self.elapsed - unmoved > SAME_MOMENT) * self.up_to(SAME_MOMENT - unmoved)

    @property
    def count(self) -> Array:  # type: ignore[override]
        """How many dates are still to come."""
        return self.total - self.passed

    def time(self, n: Array | np.ndarray | int) -> Array:
        """Date n of those to come, from 0. It is today before the first, and maturity after the last."""
        place = n + self.passed
        if self.is_listed:
            listed = jnp.append(self.dates, 0.0)  # So that an empty list can be indexed too.
            time = listed[jnp.clip(place, 0, len(self.dates))] - self.elapsed
        else:
            time = self.maturity - (self.total - 1 - place) * self._period
        return jnp.where(n < 0, 0.0, jnp.where(place < self.total, time, self.maturity))

    def occasion(self, n: Array | int) -> Occasion:
        """Date n of those to come. Those that are due come before 0, and are dealt with today."""
        return Occasion(self.time(n), self.passed + n, False, jnp.asarray(True))

    @property
    def last_occasion(self) -> Occasion:
        """The maturity."""
        return Occasion(self.maturity, self.total - self._ends_on_date, True, self._ends_on_date)

    @property
    def before_maturity(self) -> Array:
        """How many of the dates to come are before the maturity."""
        return self.count - self._ends_on_date

    @property
    def _ends_on_date(self) -> Array:
        if not (self.is_listed and self.dates.size):
            return jnp.asarray(not self.is_listed)
        return jnp.asarray(self.dates[-1] - self.elapsed >= self.maturity - SAME_MOMENT)

    @property
    def ends_early(self) -> Array:
        """Whether the last date is before maturity."""
        return self.time(self.count - 1) < self.maturity - SAME_MOMENT

    @property
    def shortest(self) -> Array:
        """The length of the shortest period to come, leaving out any after the last date."""
        if not self.is_listed:
            return jnp.minimum(self.time(0), self._period)
        times = jnp.maximum(self.dates - self.elapsed, 0)
        periods = jnp.where(times > SAME_MOMENT, jnp.diff(times, prepend=0), jnp.inf)
        return jnp.append(periods, self.maturity).min()

    @property
    def _period(self) -> Array:
        return (self.maturity + self.elapsed) / jnp.maximum(self.total, 1)
