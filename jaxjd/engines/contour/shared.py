"""Many scenarios on one pair of contours, so that the sum over strikes is a matrix product.

A shock to the forward only adds a multiple of s to log M. So each term is a factor that depends on
the scenario, times one that depends on the strike, and a book collapses to one number for each node.
The contours are planned on the most extreme scenarios and checked on every one. A scenario that
they do not suit is priced again on its own.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.contour import plan as planning
from jaxjd.engines.contour.cloud import Cloud, WorstCase
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.plan import Plan
from jaxjd.models.base import Model

FEWEST_SCENARIOS = 32
_MOST_NODES = 384  # Past this, contours of their own cost the scenarios less.
_CHECKS = 7  # With the last node, a whole number of vector lanes.
_CHUNK = 2048
_BLOCK = 8
_ALONE = 16  # Scenarios that are priced again at a time.
_LARGEST_EXPONENT = 600.0


class Strikes(NamedTuple):
    """The options of one maturity, by their log strikes over a common forward."""

    k: Array
    kind: Array
    quantity: Array | None
    """For a book, whose strikes must rise."""


class _Chunk(NamedTuple):
    cloud: Cloud
    shifts: Array
    """The log of each forward over the common one."""
    splits: Array


def shared_row(
    cloud: Cloud,
    maturity: Array,
    shifts: Array,
    strikes: Strikes,
    payoff: Payoff,
    tol: Array,
    alone: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Undiscounted values over each scenario's forward, with a row for each, and their errors.

    There is a column for each option, or one for a book. An error is a share of `payoff.scale`.
    `alone` gives the same for the scenarios at some indices. It gets those with a shift of NaN too.
    """
    size, still = len(shifts), lax.stop_gradient((cloud, maturity))
    splits, extremes = still[0].survey(still[1], size)
    target = jnp.clip(tol / 4, 4 * epsilon(), 1e-3)
    worst = cast(Model, WorstCase(still[0].take(extremes), splits[extremes], payoff))
    at_split = jnp.array([-1e-30, 1e-30])
    plan, *_ = planning.plan_sides(
        worst, still[1], at_split, payoff, planning.WIDEST_ANGLE, target, jnp.asarray(1e4)
    )

    # The two factors of a far term can each overflow, unless the scenarios agree on where the split is.
    centres = lax.stop_gradient(shifts) + splits
    far = (
        _growth(plan) * jnp.exp(plan.step * plan.size) * (jnp.nanmax(centres) - jnp.nanmin(centres))
    )
    order = lax.cond(
        (far > _LARGEST_EXPONENT).any(), lambda: jnp.argsort(centres), lambda: jnp.arange(size)
    )
    count = -(-size // _CHUNK)
    chunks = order[np.minimum(np.arange(count * -(-size // count)), size - 1).reshape(count, -1)]

    def chunk(index: Array) -> tuple[Array, Array]:
        members = _Chunk(cloud.take(index), shifts[index], splits[index])
        return _chunk_values(members, maturity, strikes, payoff, plan, target)

    values, errors = lax.map(chunk, chunks)
    place = jnp.zeros(size, int).at[order].set(jnp.arange(size))
    values = values.reshape(chunks.size, -1)[place]
    return _redo(values, errors.ravel()[place], 0.9 * tol, alone)


def _redo(
    values: Array, errors: Array, allowed: Array, alone: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    failed = ~(errors < allowed)
    count = failed.sum()
    queue = lax.cond(count > 0, lambda: jnp.argsort(~failed), lambda: jnp.arange(len(failed)))

    def replace(n: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        index = queue[jnp.minimum(n * _ALONE + jnp.arange(_ALONE), count - 1)]
        value, error = alone(index)
        return found[0].at[index].set(value), found[1].at[index].set(error)

    return lax.fori_loop(0, -(-count // _ALONE), replace, (values, errors))


def _growth(plan: Plan) -> Array:
    """|Re s| is about this times exp(y), on each contour."""
    return abs(plan.contour.point(jnp.zeros(2))[0].real - plan.contour.inner)


def _chunk_values(
    members: _Chunk, maturity: Array, strikes: Strikes, payoff: Payoff, plan: Plan, target: Array
) -> tuple[Array, Array]:
    cloud, shifts, splits = members
    k, still = strikes.k, lax.stop_gradient(members)
    centres = still.shifts + splits
    lowest, highest = jnp.nanmin(centres), jnp.nanmax(centres)
    pivot = (lowest + highest) / 2
    sign = 1 if len(payoff.poles) == 2 else strikes.kind
    ordered = jnp.concatenate([k.min(keepdims=True) - 50, jnp.sort(k), k.max(keepdims=True) + 50])
    cut = jnp.searchsorted(
        ordered[1:-1], centres, "right", method="compare_all" if len(k) < 64 else "scan"
    )
    # Each side gets as many nodes as it needs, and as overflow allows.
    end = plan.step * plan.size
    longest = 2 * jnp.pi * plan.contour.angle / (plan.log_bound - jnp.log(target))
    reach = jnp.log(2 * _LARGEST_EXPONENT / (_growth(plan) * (highest - lowest + 1e-30)))
    whole, end = plan.decayed & (end <= reach), jnp.minimum(end, reach)
    sizes = _BLOCK * jnp.ceil(end / longest / _BLOCK)
    usable = (sizes > 0) & (sizes <= _MOST_NODES)
    wanted = jnp.stack([k.min() <= highest, k.max() > lowest])

    def add_side(n: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        contour = jax.tree.map(lambda x: x[n, None], plan.contour)
        own = Plan(
            contour, (end / sizes)[n, None], sizes[n], plan.log_bound[n, None], whole[n, None]
        )

        def combine(of_strike: Array, of_scenario: Array) -> Array:
            """The sum over nodes, for the strikes that may be on this side."""
            if strikes.quantity is None:
                return of_scenario @ (of_strike * sign)
            held = (of_strike * (sign * strikes.quantity)).T
            below = jnp.cumsum(jnp.pad(held, ((1, 0), (0, 0))), 0)
            above = lax.cumsum(jnp.pad(held, ((0, 1), (0, 0))), 0, reverse=True)
            return (materialize(jnp.where(n == 0, below, above)[cut]) * of_scenario) @ jnp.ones(
                (len(of_strike), 1)
            )

        def add_block(block: Array, total: Array) -> Array:
            s, weight = (
                x[0] for x in materialize(own.nodes(block * _BLOCK + jnp.arange(_BLOCK), payoff))
            )
            log_m = materialize(cloud.each(lambda model, _: model.log_mgf(s, maturity), shifts))
            scenario = cx.exp(
                log_m + cx.scale(s, shifts[:, None] - pivot) - payoff.shift * shifts[:, None]
            )
            exponent = payoff.shift * k - cx.scale(s[:, None], k - pivot)
            strike = cx.exp(jnp.where(exponent.real < 700, exponent, -jnp.inf)) * weight[:, None]
            scenario, strike = materialize((scenario, strike))
            return total + combine(
                jnp.stack([strike.imag, strike.real], 1).reshape(2 * _BLOCK, -1),
                jnp.stack([scenario.real, scenario.imag], -1).reshape(-1, 2 * _BLOCK),
            )

        residues = combine(
            jnp.stack(
                [payoff.residue(p, k) * own.pole_share(p, None, strikes.kind) for p in payoff.poles]
            ),
            jnp.stack([jnp.exp((p - payoff.shift) * shifts) for p in payoff.poles], 1),
        )
        blocks = jnp.where(usable[n] & wanted[n], sizes[n] / _BLOCK, 0).astype(int)
        total = lax.fori_loop(0, blocks, add_block, residues)
        errors = _errors(
            still.cloud, lax.stop_gradient(maturity), own, ordered[cut + n] - still.shifts, payoff
        )
        errors = jnp.where(cut == n * len(k), 0, jnp.where(usable[n], errors, jnp.inf))
        if strikes.quantity is None:
            total = jnp.where((k > centres[:, None]) == n, total, 0)
        else:
            total = jnp.where(cut[:, None] == n * len(k), 0, total)
        return found[0] + total, jnp.maximum(found[1], errors)

    columns = len(k) if strikes.quantity is None else 1
    values, errors = lax.fori_loop(
        0, 2, add_side, (jnp.zeros((len(shifts), columns)), jnp.zeros(len(shifts)))
    )
    return values, jnp.where(jnp.isfinite(centres) & jnp.isfinite(values).all(1), errors, jnp.inf)


def _errors(cloud: Cloud, maturity: Array, plan: Plan, nearest: Array, payoff: Payoff) -> Array:
    """Each member's error on one contour, from its level along the edge and at the last node."""
    end = plan.step * plan.size
    y = end * jnp.append(jnp.linspace(0, 1, _CHECKS), 1)
    s, slope = materialize(plan.contour.point(y, jnp.append(jnp.full(_CHECKS, 2.0), 1)))

    def level(model: Model, k: Array) -> Array:
        return model.envelope(s, maturity).real + planning.strike_level(s.real, payoff, k)

    levels = materialize(cloud.each(level, nearest)).T
    # Probes further apart than the planner's can miss more of a peak.
    margin = 1 + jnp.maximum(0.25, (end / (_CHECKS - 1)) ** 2 / 2)
    bound = margin * jnp.maximum(levels[:-1].max(0), 0) + 0.5
    aliasing = jnp.exp(bound - 2 * jnp.pi * plan.contour.angle / plan.step)
    tail = (
        jnp.exp(levels[-1]) * abs(slope * payoff.rational(s))[-1] * jnp.where(plan.decayed, 1, 30)
    )
    inside = cloud.each(lambda model, _: model.has_moment(plan.contour.outer[0], maturity), nearest)
    return jnp.where(inside, aliasing + tail + 20 * epsilon() * jnp.exp(bound / 2), jnp.inf)
