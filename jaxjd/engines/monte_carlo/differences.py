"""Derivatives of a Monte Carlo estimate, from estimates at nearby inputs on the same random numbers.

A difference sees every jump and kink. So it gives the second derivatives, and the first too for a user's
payoff or sampler that does not say where it jumps. Where nothing jumps, the bump is tiny. Elsewhere it is
sized to keep its bias well under its noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxjd._core.packing import Packing
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.progress import progress_bar
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Record
from jaxjd._core.types import Floats
from jaxjd._numerics import loops
from jaxjd.contracts.base import dates_of
from jaxjd.engines.monte_carlo import on_dates
from jaxjd.engines.monte_carlo.estimate import estimate, widened
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.skeleton import REPLICATES
from jaxjd.engines.monte_carlo.steps import Sampled
from jaxjd.engines.results import standard_error

# As a share of the scale on which the price bends, for 200,000 paths. The bias goes as its square.
_ALONG_PATHS, _PAST_SAMPLER_JUMPS, _PAST_PAYOFF_JUMPS = 1e-5, 0.015, 0.06
_USUAL_PATHS = 200_000

# Where the two estimates are, in bumps: on both sides, or on the only side that is allowed.
_NODES = np.array([[1.0, -1.0], [1.0, 2.0], [-1.0, -2.0], [0.0, 0.0]])
_WEIGHTS = np.array([[0.5, -0.5], [2.0, -0.5], [-2.0, 0.5], [0.0, 0.0]])

_RUNGS = 0.5 ** np.arange(5)  # The spot's bumps, as a share of the widest.
_WIDEST = 0.6  # In standard deviations of the log price.
_PAIRS = np.array([[1.0, -1.0], [1.0, 0.75], [-1.0, -0.75]])
# From the quartic through the centre and the pairs of two rungs: delta, gamma, and how far apart the
# two pairs' own gammas are.
_QUARTIC = np.stack(
    [
        np.linalg.inv(np.append(x, x / 2)[:, None] ** np.arange(1, 5))[[0, 1, 3]]
        * [[1], [2], [1.5]]
        for x in _PAIRS
    ]
)
_SIGNIFICANT = 3.0
_NARROW = 4  # Options.


class Bump(NamedTuple):
    """A small move of the inputs."""

    moved: Inputs
    size: Floats
    """In the units of the derivative: one number, or one for each option."""
    is_ageing: bool = False
    """Then the clock may run backward past a contract's start."""


class Stencil(NamedTuple):
    """Where to estimate, and what to make of it."""

    points: Array
    """Rows of flattened inputs."""
    slopes: Callable[[Array], Array]
    """From each point's change in every replicate and option, the derivatives along a first axis."""


def points_of(stencils: list[Stencil]) -> Array:
    return jnp.concatenate([stencil.points for stencil in stencils])


def slopes_from(stencils: list[Stencil], changes: Array) -> Array:
    """From the changes at `points_of(stencils)`."""
    ends = np.cumsum([len(stencil.points) for stencil in stencils])
    parts = zip(stencils, jnp.split(changes, ends[:-1]), strict=True)
    return jnp.concatenate([stencil.slopes(own) for stencil, own in parts])


class Scales(NamedTuple):
    """How far each kind of input is bumped."""

    jumpy: Array
    """The share of a scale, where the payoff may jump."""
    of_path: Array
    """The same for an input that moves the paths smoothly."""
    of_sampler: Array
    """And for one at which the sampler may jump."""
    log_price: Array
    time: Array


class Differences(NamedTuple):
    inputs: Inputs
    base: Sampled

    @property
    def payoff_jumps(self) -> bool:
        contract = self.inputs.contract
        return "path" not in contract.continuous_in or on_dates.has_choice(contract)

    @property
    def scales(self) -> Scales:
        (model, contract, market), plan = self.inputs, self.base.plan
        shrink = (REPLICATES * plan.points / _USUAL_PATHS) ** -0.2
        tiers = (
            jnp.asarray(_ALONG_PATHS),
            _PAST_SAMPLER_JUMPS * shrink,
            _PAST_PAYOFF_JUMPS * shrink,
        )
        if self.payoff_jumps:
            tiers = (tiers[2],) * 3
        of_path = tiers[0] if model.has_transform else tiers[1]
        paid = jnp.zeros(0) if market.cash_dividends is None else market.cash_dividends.times
        soonest = jnp.where(paid > 0, paid, jnp.inf).min(initial=jnp.inf)
        time = jnp.minimum(soonest, dates_of(contract).time(0))
        log_price = jnp.maximum(self.base.estimate.log_spread, 1e-4)
        return Scales(_PAST_PAYOFF_JUMPS * shrink, of_path, tiers[1], log_price, time)

    def solved(self, stencils: list[Stencil]) -> Array:
        """All their derivatives in turn, of shape (derivatives, replicates, options)."""
        return slopes_from(stencils, self.changes(points_of(stencils)))

    def changes(self, points: Array) -> Array:
        """How the estimate differs at each point, in every replicate and option."""
        xp, (plan, base, *_) = np if at_top_level() else jnp, self.base
        packing = Packing.of(*jax.tree.flatten(self.inputs)[::-1])
        with progress_bar("Bumps", len(points), None if xp is np else False) as advance:

            def at(point: Array) -> Array:
                found = estimate(packing.unpack(point), plan)
                advance(1)
                return found.replicates

            return loops.each(xp, at, points) - base.replicates

    def changes_in_spot(self, points: Array) -> Array:
        """The same for points that differ only in the spot. For a few options, one run serves them all."""
        options, (plan, base, *_) = len(self.inputs.market.spot), self.base
        if options > _NARROW or not self.inputs.model.has_transform:
            return self.changes(points)
        xp, packing = namespace(points), Packing.of(*jax.tree.flatten(self.inputs)[::-1])
        row = self.inputs.with_options(lambda x: xp.tile(x, len(points)))
        spots = xp.concatenate([packing.unpack(point).market.spot for point in points])
        found = estimate(row._replace(market=row.market.unchecked_replace(spot=spots)), plan)
        return found.replicates.reshape(REPLICATES, -1, options).swapaxes(0, 1) - base.replicates

    def first_order(self, bumps: list[Bump]) -> Stencil:
        """A slope for each bump."""
        (x, unflatten), options = ravel_pytree(self.inputs), len(self.inputs.market.spot)
        moves = jnp.stack([ravel_pytree(bump.moved)[0] for bump in bumps])
        moves = jnp.where(moves == x, 0, moves - x)  # A limit may be infinite.
        is_ageing = np.array([bump.is_ageing for bump in bumps])

        def allowed(multiple: Array) -> Array:
            each = jax.vmap(
                lambda move, ages: self._is_allowed(unflatten(x + multiple * move), ages).all()
            )
            return each(moves, is_ageing)

        up, further_up, down, further_down = jax.vmap(allowed)(jnp.array([1.0, 2, -1, -2]))
        # A field that takes whole numbers has no side, and its slope is 0.
        case = jnp.select([up & down, up & further_up, down & further_down], [0, 1, 2], 3)
        points = x + jnp.asarray(_NODES)[case][..., None] * moves[:, None]
        sizes = jnp.stack([jnp.broadcast_to(bump.size, options) for bump in bumps])

        def slopes(changes: Array) -> Array:
            pairs = changes.reshape(len(bumps), 2, *changes.shape[1:])
            return (jnp.asarray(_WEIGHTS)[case][..., None, None] * pairs).sum(1) / sizes[:, None]

        return Stencil(points.reshape(-1, len(x)), slopes)

    def extrapolated(self, near: Bump, far: Bump) -> Stencil:
        """One slope, from a bump and one twice as large. Their difference removes most of the bias."""
        both = self.first_order([near, far])

        def slopes(changes: Array) -> Array:
            narrow, wide = both.slopes(changes)
            bias = (wide - narrow) / 3
            # A bias that is not small beside the slope does not go as the square of the bump.
            is_rough = abs(bias.mean(0)) > 3 * standard_error(bias) + 1e-3 * abs(narrow.mean(0))
            return widened(narrow - bias, is_rough * bias.mean(0))[None]

        return Stencil(both.points, slopes)

    def in_spot(self) -> Stencil:
        """Delta and gamma.

        A price bends far faster near a barrier or a date, by how much is not known. So each option
        takes the widest bump whose result no narrower one contradicts (Lepski 1990).
        """
        market, scales = self.inputs.market, self.scales
        # It bends over less than its whole deviation when a date is near.
        nearness = jnp.maximum((scales.time / self.inputs.contract.maturity) ** 0.25, 0.5)
        narrower = jnp.minimum(scales.jumpy / _PAST_PAYOFF_JUMPS, 1)
        widest = market.spot * jnp.minimum(_WIDEST * nearness * scales.log_price, 0.3) * narrower

        def moved(step: Array) -> Inputs:
            return self.inputs._replace(market=market.unchecked_replace(spot=market.spot + step))

        def allowed(steps: Array) -> Array:
            found = jax.vmap(lambda step: self._is_allowed(moved(step), False))(
                steps.reshape(-1, len(widest))
            )
            return found.reshape(steps.shape)

        up, down = allowed(_PAIRS[0][:, None] * _RUNGS[-2] * widest)
        case = jnp.where(up == down, 0, jnp.where(up, 1, 2))
        if (
            not self.inputs.model.has_transform
        ):  # Its paths are drawn from one spot for the whole row.
            case = jnp.full_like(case, case[0])
        steps = _RUNGS[:, None, None] * jnp.asarray(_PAIRS)[case].T * widest
        points = jax.vmap(lambda step: ravel_pytree(moved(step))[0])(steps.reshape(-1, len(widest)))
        is_usable = allowed(steps).all(1)[:-1]

        def slopes(changes: Array) -> Array:
            rungs = changes.reshape(len(_RUNGS), 2, *changes.shape[1:])
            fours = jnp.concatenate([rungs[:-1], rungs[1:]], 1)
            units = (_RUNGS[:-1, None] * widest)[:, None] ** np.array([1, 2, 2])[
                :, None, None, None
            ]
            found = jnp.einsum("odn,knro->dkro", jnp.asarray(_QUARTIC)[case], fours) / units
            # A kink that no path lies near leaves no spread. Allow for what one such path would add.
            paths = REPLICATES * self.base.plan.points
            kink = self.base.estimate.surprise / (market.spot * scales.log_price) / paths
            doubts = kink * _RUNGS[:-1, None, None] * widest / units[:2]
            # Gamma's bias is the next term of a series, of which the first two are known.
            gamma, bend = abs(found[1:].mean(2, keepdims=True))
            bias = bend * jnp.minimum(bend / (gamma + 1e-300), 1)
            found = widened(found[:2], doubts.at[1].add(bias))
            # Delta is far less noisy than gamma, so it can afford one more rung as a margin.
            return jax.vmap(_widest_uncontradicted, (0, None, 0))(
                found, is_usable, jnp.array([1, 0])
            )

        return Stencil(points, slopes)

    def of_delta(self, stencil: Stencil) -> Stencil:
        """How the stencil's first derivative changes with the spot."""
        x, spot = ravel_pytree(self.inputs)[0], self.in_spot()
        moves = jnp.vstack([jnp.zeros_like(x), jnp.where(spot.points == x, 0, spot.points - x)])
        points = jnp.vstack([x, stencil.points]) + moves[:, None]

        def slopes(changes: Array) -> Array:
            at_spots = changes.reshape(*points.shape[:2], *changes.shape[1:])
            first = jax.vmap(stencil.slopes)(at_spots[:, 1:] - at_spots[:, :1])[:, 0]
            return spot.slopes(first[1:] - first[0])[:1]

        return Stencil(points.reshape(-1, len(x)), slopes)

    def _is_allowed(self, moved: Inputs, is_ageing: Floats) -> Array:
        """For each option, whether it is valid there, with the same dates and dividends before it."""
        (model, contract, market), spot = moved, moved.market.spot
        is_valid = (contract.valid() & market.valid()) | is_ageing
        for limit in (*contract.limits(spot), *market.limits(contract.maturity)):
            is_valid &= limit.holds
        for new, old in zip(_standing(moved), _standing(self.inputs), strict=True):
            is_valid &= new == old
        return jnp.broadcast_to(is_valid & _in_domains(model), spot.shape)


def _standing(inputs: Inputs) -> list[Array]:
    """What must not change within a difference, since the price jumps or kinks where it does."""
    (_, contract, market), schedule = inputs, inputs.schedule
    found = [schedule.before_maturity, schedule.count, schedule.due]
    if market.cash_dividends is not None:
        times = market.cash_dividends.times
        found.append(jnp.sum((times > -1e-12) & (times < contract.maturity + 1e-12)))
    if terms := contract.barriers():
        found.append(terms.is_knocked(market.spot))
    return found


def _in_domains(record: Record) -> Array:
    """A rule such as weights that sum to 1 is left aside, as it is by the deterministic Greeks."""
    own = [jnp.all(spec.domain.holds(x)) for _, x, spec in record.numbers()]
    return jnp.all(jnp.array([True, *own, *map(_in_domains, record.children())]))


def _widest_uncontradicted(found: Array, is_usable: Array, margin: Array) -> Array:
    """From estimates of shape (rungs, replicates, options), to the replicates of one rung for each option."""
    gaps = jnp.moveaxis(found[:, None] - found, 2, 0)
    noise = _SIGNIFICANT * standard_error(gaps) + 1e-4 * abs(found.mean(1))
    is_narrower = np.triu(np.ones((len(found),) * 2, bool), 1)[..., None]
    stands = is_usable & ~(is_narrower & (abs(gaps.mean(0)) > noise)).any(1)
    rung = jnp.argmax(stands.at[-1].set(True), 0)
    rung = jnp.minimum(rung + jnp.maximum(margin, rung > 0), len(found) - 1)
    # If the last two rungs still disagree, the price bends faster than any bump resolves.
    gap = abs(gaps.mean(0)[-2, -1])
    doubt = jnp.where((rung == len(found) - 1) & (gap > noise[-2, -1]), 2 * gap, 0)
    return widened(jnp.take_along_axis(found, rung[None, None], 0)[0], doubt)
