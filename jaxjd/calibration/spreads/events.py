"""Known events in a fit inside the spreads.

Quotes see only the variance between two expiries, so an event is more diffusion in its piece. The fit
lets that diffusion go free. The variance that the piece has beyond its neighbours is then the event's.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import as_real
from jaxjd.models.composed import Sum
from jaxjd.models.events import SAME_TIME, EventJumps
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion


def is_with_events(model: object) -> bool:
    """Whether it is a model of the kind that such a fit gives."""
    return isinstance(model, Sum) and [*map(type, model.parts)] == [
        PiecewiseJumpDiffusion,
        EventJumps,
    ]


class Events(NamedTuple):
    times: np.ndarray
    shares: np.ndarray
    """Of shape (events, pieces): the years of each event's piece, split evenly among those in it."""
    usual: np.ndarray
    """Of shape (pieces, pieces): interpolates between those that have no event."""
    diffuses: Array
    """Which size is the diffusion."""

    @classmethod
    def of(cls, given: Any, expiries: np.ndarray, sizes: Array) -> "Events":
        if is_traced(given):
            raise TypeError("The events' times cannot be traced. Close over them")
        times = np.atleast_1d(as_real(given, "events"))
        EventJumps(times, np.zeros(times.shape))
        piece = np.searchsorted(expiries + SAME_TIME, times)
        if (piece == len(expiries)).any():
            raise ValueError(
                f"events holds {times[-1]:g} years, but the last expiry is at {expiries[-1]:.4g}, so no"
                " quote sees it. Leave it out"
            )
        inside, spans = piece[:, None] == np.arange(len(expiries)), np.diff(expiries, prepend=0)
        if not len(quiet := np.flatnonzero(~inside.any(0))):
            raise ValueError(
                "There is an event before each expiry, so the quotes cannot tell the events from the"
                " usual variance. Add an expiry with none since the one before it"
            )
        middles = expiries - spans / 2
        usual = np.stack(
            [np.interp(middles, middles[quiet], x) for x in np.eye(len(spans))[:, quiet]], 1
        )
        return cls(times, inside * spans / np.maximum(inside.sum(0), 1), usual, sizes == 0)

    @property
    def is_free(self) -> Array:
        """For each piece and size."""
        return self.diffuses & (self.shares.sum(0)[:, None] > 0)

    def _excess(self, variance: Array) -> tuple[Array, Array]:
        """Of each piece's whole variance, and the most that its diffusion can give up."""
        whole = variance.sum(1)
        return whole - self.usual @ whole, variance @ self.diffuses

    def _taken(self, variance: Array) -> Array:
        excess, most = self._excess(variance)
        return namespace(variance).clip(excess, 0, most)

    def split(self, whole: PiecewiseJumpDiffusion) -> Sum:
        xp, excess = namespace(whole), self._taken(whole.variance)
        rest = whole.unchecked_replace(variance=whole.variance - excess[:, None] * self.diffuses)
        return Sum((rest, EventJumps(self.times, xp.sqrt(self.shares @ excess + 1e-30))))

    def slopes(self, variance: Array, in_parts: Any) -> Array:
        """In the whole's variances, from those in the parts that `split` gives."""
        (in_rest, in_events), (excess, most) = in_parts.parts, self._excess(variance)
        std = (self.shares @ self._taken(variance) + 1e-30) ** 0.5
        in_taken = in_events.std / (2 * std) @ self.shares - in_rest.variance @ self.diffuses
        in_excess, in_most = in_taken * (excess > 0) * (excess < most), in_taken * (excess >= most)
        return (
            in_rest.variance
            + (in_excess - in_excess @ self.usual)[:, None]
            + in_most[:, None] * self.diffuses
        )

    def beside(self, tree: Any, own: Array) -> Sum:
        """A pytree like the split model, with a value for each event."""
        events = EventJumps([], []).unchecked_replace(times=np.zeros(len(own), own.dtype), std=own)
        return Sum((EventJumps([], []),)).unchecked_replace(parts=(tree, events))
