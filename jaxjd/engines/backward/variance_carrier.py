"""Carries values between dates by finite differences, under one variance and any leverage."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import adjoint, interpolation
from jaxjd.contracts.observations import Values
from jaxjd.engines.backward.convergence import Convergence, converged
from jaxjd.engines.backward.induction import Induction
from jaxjd.engines.backward.reach import drift_range, extent
from jaxjd.engines.backward.variance_grid import LEVELS, Axis, Operator, squared_leverage
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Tabulated
from jaxjd.models.steps import LognormalVolatility, VariancePieces

_STEPS = 24  # On the coarsest grid, for a stretch as long as the maturity.
_SLOTS = 80  # Steps that a reverse pass keeps: about those of a period on the finest grid.
_PIECE_SLOTS = 32
_FINEST = (1024, 64)
_NEIGHBOURS = np.array([[0.0], [-0.25], [0.25]])  # In standard deviations.
_WITH_WALLS = Convergence(gain=4.0, safety=0.35, needs_three=True)
# Each date leaves a jump between two nodes, so the levels converge less regularly.
_ON_DATES = _WITH_WALLS._replace(safety=0.8)


class _Steps(NamedTuple):
    """Those of one piece of a stretch. They are even in an angle, and so shortest at the stretch's end."""

    first: Array
    last: Array
    near: Array
    far: Array
    """The angles at `last` and at `first`. They go from 0 at the stretch's end to 1 at its start."""
    at_both_ends: Array
    """A surface's leverage changes fastest just after today, so steps are short there too."""

    @classmethod
    def of(
        cls, first: Array, last: Array, start: Array, end: Array, at_both_ends: Array
    ) -> "_Steps":
        length, gaps = lax.stop_gradient((end - start, end - jnp.stack([last, first])))
        roots = jnp.sqrt(jnp.where(length > 0, jnp.clip(gaps / length, 0, 1), np.arange(2)))
        near, far = jnp.where(at_both_ends, jnp.arcsin(roots) * 2 / np.pi, roots)
        return cls(first, last, near, jnp.maximum(far, near + 1e-9), at_both_ends)

    def time(self, share: Array) -> Array:
        """After that share of them, back from `last`."""
        angles = self.near + (self.far - self.near) * jnp.stack([0 * share, share, 1 + 0 * share])
        near, now, far = jnp.where(self.at_both_ends, jnp.sin(np.pi / 2 * angles), angles) ** 2
        gone = jnp.where(far > near, (now - near) / (far - near), share)
        return self.last - (self.last - self.first) * gone


class VarianceCarrier(NamedTuple):
    """An `induction.Carrier`, on values with a row for each price and a column for each variance."""

    axis: Axis
    operator: Operator
    model: Model
    unit: Array
    market: Market
    maturity: Array
    finer: int
    """How many times more steps it takes than the coarsest grid."""
    is_wall: Array | None
    """For each price, whether a path stops there. Only the two ends can be."""

    @property
    def prices(self) -> Array:
        return self.unit * self.operator.prices[:, None] * jnp.ones_like(self.operator.variances)

    def place(self, price: Array) -> Array:
        return self.axis.place(jnp.log(price / self.unit))

    def windows(self, places: Array) -> list[Array]:
        """How much of each node's hat lies above each place. An end on a place lies outside it."""
        last, index = self.axis.size - 1, jnp.arange(self.axis.size)[:, None]
        place = places.reshape(len(places), 1, -1)
        d = jnp.clip(index - place, -1, 1)
        share = jnp.where(index == 0, place < -1e-9, 0.5 + d - d * abs(d) / 2)
        return [*jnp.where(index == last, place < last + 1e-9, share)]

    def back(self, values: Values, start: Array, end: Array) -> Values:
        return self._carried(values, start, end, is_transposed=False)

    def forth(self, weights: Values, start: Array, end: Array) -> Values:
        return self._carried(weights, start, end, is_transposed=True)

    def read(self, values: Array, prices: Array) -> Array:
        return interpolation.interpolate(values @ self.operator.today, self.place(prices))

    def weights(self, price: Array) -> Array:
        index, shares = interpolation.stencil(self.place(price), self.axis.size)
        return (shares @ (index[:, None] == jnp.arange(self.axis.size)))[
            :, None
        ] * self.operator.today

    def _carried(self, values: Values, start: Array, end: Array, is_transposed: bool) -> Values:
        """Through each piece of the model between the two times."""
        model, market, law = self.model, self.market, self.model.variance_pieces()
        switches = law.opens[1:] if isinstance(law, VariancePieces) else jnp.zeros(0)
        has_pieces = switches.size > 0
        switches = switches if has_pieces else model.switch_times
        edges = jnp.concatenate([jnp.zeros(1), switches, jnp.full(1, jnp.inf)])
        earliest, latest = jnp.sum(switches < start), jnp.sum(switches < end)

        def through_piece(turn: Array | int, u: Array) -> Array:
            piece = earliest + turn if is_transposed else latest - turn
            opens, closes = edges[piece], edges[piece + 1]
            first, last = (
                jnp.where(start >= opens, start, opens),
                jnp.where(end <= closes, end, closes),
            )
            whole = (first, last) if has_pieces else (start, end)
            steps = _Steps.of(first, last, *whole, isinstance(model, Tabulated) & (start == 0))
            share = lax.stop_gradient(jnp.maximum(whole[1] - whole[0], 0) / self.maturity)
            # A sliver takes no step, but the last piece before a date must, or theta would lose it.
            least = (end > opens) & (end <= closes)
            wanted = _STEPS * jnp.sqrt(share) * (steps.far - steps.near)
            if isinstance(model, Tabulated):  # An event's short piece holds much of the variance.
                wanted = jnp.maximum(
                    wanted, _STEPS * model.share_of_variance(first, last, self.maturity)
                )
            taken = self.finer * jnp.maximum(jnp.ceil(wanted - 1e-6).astype(int), least)

            def step(turn: Array, u: Array) -> Array:
                j = taken - 1 - turn if is_transposed else turn
                then, now = (steps.time(k / taken) for k in (j, j + 1))
                dt = then - now
                carry = (log_growth(market, then) - log_growth(market, now)) / jnp.where(
                    dt > 0, dt, 1
                )
                prices = self.unit * self.operator.prices
                squares = squared_leverage(model, market, self.maturity, prices, now, then)
                stepper = self.operator.stepper(dt, carry, has_pieces * piece, squares)
                half = jnp.sqrt(market.discount(then) / market.discount(now))
                if self.is_wall is not None:  # What is paid at a wall is paid at once.
                    half = jnp.where(self.is_wall, 1, half)[:, None, None]
                if is_transposed:
                    return half * jax.linear_transpose(stepper, u)(half * u)[0]
                return half * stepper(half * u)

            return adjoint.loop(0, taken, step, u, slots=_SLOTS)

        leaves, tree = jax.tree.flatten(values)
        u = jnp.stack(leaves, 1)
        if switches.size:
            u = adjoint.loop(0, latest - earliest + 1, through_piece, u, slots=_PIECE_SLOTS)
        else:
            u = through_piece(0, u)
        return jax.tree.unflatten(tree, [u[:, n] for n in range(len(leaves))])


def value(
    model: Model,
    induction: Induction,
    allowed: Array,
    walls: tuple[Array, Array] | None = None,
    rate: Convergence | None = None,
) -> tuple[Array, Array]:
    """Values and errors. A path stops at the lower and upper `walls`, where it has the last date's value."""
    market, maturity, count = (
        induction.market,
        induction.schedule.maturity,
        induction.schedule.count,
    )
    spots = lax.stop_gradient(induction.moving_spot)
    unit, half_range = jnp.sqrt(spots.min() * spots.max()), jnp.log(spots.max() / spots.min()) / 2
    spread, fall, rise = extent(model, market, maturity, 1e-5)
    least, most = drift_range(market, maturity)
    ends = jnp.stack([least - half_range - fall, most + half_range + rise])
    on_dates, at_maturity = induction.levels()
    levels = jnp.log(jnp.maximum(jnp.array(on_dates + at_maturity, float), 1e-300) / unit)
    is_inside = (ends[0] < levels) & (levels < ends[1])
    is_repeat = jnp.tril(levels[:, None] == levels, -1).any(1)
    # Nodes crowd round the spot and each level, most of all round one that many dates cut at.
    narrow = 0.5 if walls else jnp.clip(2 / jnp.sqrt(count), 0.1, 0.7)
    narrow = jnp.where(np.arange(len(levels)) < len(on_dates), narrow, 3.0 if on_dates else 0.8)
    widths = jnp.append(
        0.7 * spread + half_range, jnp.where(is_inside & ~is_repeat, narrow * spread, 1e6)
    )
    is_closed = jnp.zeros(2, bool)
    if walls:
        places = jnp.log(jnp.stack(walls) / unit)
        is_closed = (places - ends) * np.array([1, -1]) > 0
        ends = jnp.where(is_closed, places, ends)
    foci = lax.stop_gradient(jnp.clip(jnp.append(0, levels), *ends))

    has_fat_tails = isinstance(model.variance_pieces(), LognormalVolatility)
    sizes = (*LEVELS, _FINEST) if has_fat_tails else LEVELS

    def on_grid(level: int, model: Model) -> tuple[Array, Array]:
        nodes, variances = sizes[level]
        axis = Axis(ends, foci, widths, 3 * nodes // 2)
        operator = Operator.of(
            model.variance_pieces(), maturity, axis.nodes(), variances, ~is_closed
        )
        is_wall = jnp.zeros(axis.size, bool).at[np.array([0, -1])].set(is_closed) if walls else None
        carrier = VarianceCarrier(axis, operator, model, unit, market, maturity, 2**level, is_wall)
        found = induction.run(
            carrier,
            jnp.exp(spread * (_NEIGHBOURS if induction.checks_neighbours else _NEIGHBOURS[:1])),
        )
        return found, jnp.zeros(found.shape, bool)

    grids = [functools.partial(on_grid, level) for level in range(len(sizes))]
    return converged(
        model, grids, lax.stop_gradient(allowed), rate or (_WITH_WALLS if walls else _ON_DATES)
    )[:2]
