"""A leverage that has been solved, and the model that grids and paths then see."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxjd._core.records import parameter
from jaxjd._core.types import Floats
from jaxjd._numerics import interpolation
from jaxjd._numerics.elementary import log, polynomial, root
from jaxjd._numerics.fusion import materialize
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.levered import Extent, Levered, Moment
from jaxjd.models.local_vol import OnSurface
from jaxjd.models.moments import deviation, reach
from jaxjd.models.square_root import heston_step
from jaxjd.models.steps import Move, State, SteadyVariance, Tick, Variance

POINTS = np.linspace(0, 1, 5)
"""The places within a piece of time at which a table has values. A polynomial joins them."""

_SHORTEST = 1e-7  # Years. A shorter step has the mean of one this long.
_LEAST = 1e-8
_FINER = 4


def points_of(pieces: int) -> np.ndarray:
    """Where each piece's `POINTS` are, in a list of times in which neighbours share their end."""
    return np.arange(pieces)[:, None] * (len(POINTS) - 1) + np.arange(len(POINTS))


class Mesh(NamedTuple):
    """Pieces of time, and nodes in y = log(price / forward) = width sinh(angle), at even angles."""

    edges: Float[Array, " pieces+1"]
    width: Array
    first: Array
    last: Array
    """The angles at the two ends."""

    @property
    def times(self) -> Float[Array, "pieces points"]:
        return self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * POINTS

    def angles(self, size: int) -> Array:
        return jnp.linspace(self.first, self.last, size)

    def nodes(self, size: int) -> Array:
        return self.width * jnp.sinh(self.angles(size))

    def place(self, y: Array, size: int) -> Array:
        """Past its ends a table is flat."""
        u = jnp.maximum(y / self.width, -1e4)
        share = (log(u + jnp.sqrt(1 + u**2)) - self.first) / (self.last - self.first)
        return jnp.clip(share, 0, 1) * (size - 1)

    def integrated(self, rates: Float[Array, "pieces points nodes"]) -> Array:
        """The integral from time 0, as a polynomial in the place within each piece."""
        to_powers = np.linalg.inv(np.vander(POINTS, increasing=True))
        to_powers /= np.arange(1, len(POINTS) + 1)[:, None]
        powers = jnp.diff(self.edges)[:, None, None] * jnp.einsum("km,pmn->pkn", to_powers, rates)
        whole = powers.sum(1, keepdims=True)
        return jnp.concatenate([jnp.cumsum(whole, 0) - whole, powers], 1)

    def at(self, integrals: Array, y: Array, start: Array, end: Array) -> Array:
        """The rates' mean between two times at each y, from what `integrated` gives."""

        def up_to(time: Array) -> Array:
            n = jnp.sum(self.edges[1:-1] < time)
            length = self.edges[n + 1] - self.edges[n]
            return polynomial([*integrals[n]], (time - self.edges[n]) / jnp.maximum(length, 1e-30))

        years = jnp.where(end - start > _SHORTEST, end - start, _SHORTEST)
        means = jnp.maximum((up_to(start + years) - up_to(start)) / years, _LEAST)
        logs, place = materialize((jnp.log(means), self.place(y, len(means))))
        return materialize(jnp.exp(interpolation.interpolate(logs, place)))

    def on_paths(self, integrals: Array, y: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """The same and its slope in y, by straight lines between finer nodes. It is three times as quick."""
        size = _FINER * (integrals.shape[-1] - 1) + 1
        nodes = self.nodes(size)
        values, place = self.at(integrals, nodes, start, end), materialize(self.place(y, size))
        left = jnp.minimum(jnp.nan_to_num(lax.stop_gradient(place)).astype(jnp.int32), size - 2)
        rises = jnp.diff(values)
        return materialize(values[left] + (place - left) * rises[left]), (rises / jnp.diff(nodes))[
            left
        ]


class Tabulated(Levered):
    """A `LocalVol` or a `StochasticLocalVol`, up to some horizon."""

    source: OnSurface
    mesh: Mesh = parameter(tree=True)
    integrals: Array = parameter(tree=True)
    """Of L² over time, as `Mesh.integrated` gives them."""
    doubt: Array = parameter(tree=True)
    """About the error in those."""

    def __post_init__(self) -> None:
        """It is no user's input."""

    @property
    def switch_times(self) -> Array:
        return jnp.maximum(self.source.surface.switch_times - self.source.elapsed, 0)

    def variance_pieces(self) -> Variance:
        process = self.source.process
        return SteadyVariance() if process is None else process.variance_pieces()

    def squared_leverage(self, prices: Array, moment: Moment) -> Array:
        elapsed = self.source.elapsed
        y = jnp.log(prices / self._own_forward((moment.start + moment.end) / 2, moment.maturity))
        return self.mesh.at(self.integrals, y, moment.start + elapsed, moment.end + elapsed)

    def _own_forward(self, time: Array, maturity: Array) -> Array:
        market, elapsed = self.source.market, self.source.elapsed
        moving = market.spot - market.escrow(0.0, maturity + elapsed)
        return moving * jnp.exp(log_growth(market, time + elapsed))

    def extent(self, market: Market, maturity: Array, chance: Floats) -> Extent:
        surface, elapsed = self.source.surface, lax.stop_gradient(self.source.elapsed)
        horizon = maturity + elapsed
        spread = deviation(surface, horizon) * lax.stop_gradient(jnp.sqrt(maturity / horizon))
        return Extent(spread, *reach(surface, horizon, 0.5, chance))

    def share_of_variance(self, start: Array, end: Array, maturity: Array) -> Array:
        """The surface's between two times, over that up to the maturity."""
        surface, elapsed = self.source.surface, self.source.elapsed
        today, first, last, whole = (
            deviation(surface, jnp.stack([0 * start, start, end, maturity]) + elapsed) ** 2
        )
        return jnp.nan_to_num((last - first) / (whole - today))

    def doubted(self, share: Array) -> Self:
        """With that share of its `doubt` added."""
        return self.unchecked_replace(integrals=self.integrals + share * self.doubt)

    # Paths. Beside each runs its twin in the surface's own market, whose law gives the controls.

    has_smooth_paths: ClassVar[bool] = True

    @property
    def control(self) -> Model:
        return self.source.surface

    def pace(self) -> Floats:
        return self.source.pace()

    def initial_state(self) -> State:
        """The twin's X, X itself, and any variance."""
        return jnp.zeros(()), jnp.zeros(()), *self.source.initial_state()

    def variances(self, state: State) -> State:
        return state[2:]

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """The leverage is held at its value where the step starts."""
        (twin, x, *variance), process, end = state, self.source.process, tick.now + tick.dt
        own_forward, elapsed = (
            self._own_forward(tick.now + tick.dt / 2, tick.horizon),
            self.source.elapsed,
        )
        y = x + jnp.log(tick.forward / own_forward)
        own, slope = self.mesh.on_paths(self.integrals, y, tick.now + elapsed, end + elapsed)
        squares = jnp.stack([self.mesh.on_paths(self.integrals, twin, tick.now, end)[0], own])
        if process is None:
            total = squares * tick.dt
            move = Move(root(total) * tick.normal(key) - total / 2, total, 0.0)
        else:
            v, move = heston_step(process, process.rho, key, variance[0], tick, root(squares))
            variance = [v]
        beside, move = (Move._make(part[n] for part in jnp.broadcast_arrays(*move)) for n in (0, 1))
        later = twin + beside.continuous, x + move.continuous, *variance
        return later, move._replace(skew=move.skew + move.variance**2 * slope / own)
