"""The dates on which a contract looks at the price."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SAME_MOMENT = 1e-12


class Schedule(NamedTuple):
    """Dates in years from today. Their number is a value, so a new one compiles nothing."""

    dates: Array
    """A number of equal periods, or a list of times. Both start `elapsed` years ago."""
    maturity: Array
    elapsed: Array | float = 0.0

    @property
    def is_listed(self) -> bool:
        return self.dates.ndim > 0

    @property
    def total(self) -> Array:
        """How many dates there are, with those that have passed."""
        return jnp.asarray(
            len(self.dates) if self.is_listed else lax.stop_gradient(self.dates), int
        )

    @property
    def passed(self) -> Array:
        now = lax.stop_gradient(jnp.asarray(self.elapsed)) + _SAME_MOMENT
        if self.is_listed:
            return jnp.sum(self.dates <= now[..., None], -1)
        return jnp.floor(lax.stop_gradient(now / self._period)).astype(int)

    @property
    def count(self) -> Array:  # type: ignore[override]
        """How many dates are still to come."""
        return self.total - self.passed

    def time(self, n: Array | np.ndarray | int) -> Array:
        """Date n of those to come, from 0. It is today before the first, and maturity after the last."""
        place = n + self.passed
        if self.is_listed:
            time = jnp.asarray(self.dates)[jnp.clip(place, 0, len(self.dates) - 1)] - self.elapsed
        else:
            time = self.maturity - (self.total - 1 - place) * self._period
        return jnp.where(n < 0, 0.0, jnp.where(place < self.total, time, self.maturity))

    @property
    def ends_early(self) -> Array:
        """Whether the last date is before maturity."""
        return self.time(self.count - 1) < self.maturity - _SAME_MOMENT

    @property
    def shortest(self) -> Array:
        """The length of the shortest period to come, leaving out any after the last date."""
        if not self.is_listed:
            return jnp.minimum(self.time(0), self._period)
        times = jnp.maximum(self.dates - self.elapsed, 0)
        return jnp.where(times > _SAME_MOMENT, jnp.diff(times, prepend=0), self.maturity).min()

    @property
    def _period(self) -> Array:
        return (self.maturity + self.elapsed) / self.total
