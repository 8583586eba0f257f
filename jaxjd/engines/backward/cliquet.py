"""Sums of clipped returns, under a model with independent increments.

A clipped return has an atom at each limit, which no short series resolves. So its law goes on a lattice
with a node at each, by weights that keep the price of every put struck at a node. Those are second
differences of the period's puts, and the laws are then convolved. The error goes as the spacing squared.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats, Numeric
from jaxjd._numerics import adjoint
from jaxjd._numerics import complex_math as cx
from jaxjd.contracts.fields import clipped
from jaxjd.contracts.schedule import Schedule
from jaxjd.contracts.terms import ClippedReturns
from jaxjd.engines.backward.reach import drift_range
from jaxjd.engines.contour.method import Contour
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model, Strip
from jaxjd.models.moments import reach

_NODES, _BLOCK = 8192, 256
_STRIDES = (1, 2, 4)  # The same puts give three lattices, for the extrapolation and its error.
# Sums past four times the lattice wrap round. Damping by exp(-6) over its length makes that 4e-11.
_PADDING, _DAMPING = 4, 6.0


class Period(Model):
    """The law of the return between two times. It ignores the maturity that it is asked for."""

    base: Model
    start: Array
    end: Array

    def __post_init__(self) -> None:
        """Its parts are checked already."""

    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        return self.base.transition(cx.as_complex(s), (), self.start, self.end)[0]

    def strip(self, maturity: Numeric) -> Strip:
        return self.base.strip(self.end)


class _Lattice(NamedTuple):
    """A period's clipped return is `floor` and up to `cells` times `spacing` more."""

    floor: Array
    cap: Array
    """The true one, which may lie past the last cell."""
    has_cap: Array
    spacing: Array
    cells: Array


def expected(
    model: Model, terms: ClippedReturns, schedule: Schedule, market: Market, tol: Floats
) -> tuple[Array, Array]:
    """The expected payoffs and their errors, for options that differ only in their global limits."""
    count, opening = schedule.count, market.spot / terms.opening
    chance = tol / 1000 / (count + 1)
    fall, rise = reach(model, schedule.maturity, np.array([0.0, 1.0]), chance)
    least, most = drift_range(market, schedule.maturity)
    ratio = lax.stop_gradient(opening)
    lowest = jnp.minimum(ratio, 1) * jnp.exp(jnp.maximum(least - most - fall, -25)) - 1
    highest = jnp.maximum(ratio, 1) * jnp.exp(jnp.minimum(most - least + rise, 50)) - 1
    # Limits that no return reaches are moved in. Where both lie on one side, the nearer is the return.
    floor, cap = (clipped(x, lowest, highest) for x in (terms.local_floor, terms.local_cap))
    sure = clipped(floor, terms.local_floor, terms.local_cap) - floor
    base, top = terms.so_far + count * (floor + sure), count * (cap - floor)

    # clip(Z, F, C) is C - (C - Z)+ + (F - Z)+, and with a cap out of reach it is Z + (F - Z)+.
    strikes = jnp.stack(jnp.broadcast_arrays(terms.global_cap, terms.global_floor)) - base
    is_open = (strikes > 0) & (strikes < top)
    span = lax.stop_gradient(jnp.where(is_open, strikes, 0).max()) * 1.01 + 1e-9
    width = clipped(cap - floor, 1e-9 * span, span)
    cells = 4 * jnp.maximum(jnp.floor(lax.stop_gradient(width) / span * (_NODES // 4 - 2)), 1)
    lattice = _Lattice(floor, cap, terms.local_cap < highest, width / cells, cells * is_open.any())
    spectra, mean, error = _convolved(model, lattice, schedule, market, opening)

    inner = jnp.where(is_open, strikes, 0)
    fine, middle, coarse = (
        _puts(spectrum, stride * lattice.spacing, inner)
        for spectrum, stride in zip(spectra, _STRIDES, strict=True)
    )
    puts = fine + (fine - middle) / 3
    change = abs(puts - middle - (middle - coarse) / 3) + abs(fine - middle) / 20
    is_covered = inner < (_NODES - 2 * _STRIDES[-1]) * lattice.spacing
    error += jnp.where(is_open, jnp.where(is_covered, change, jnp.inf), 0).sum(0)
    capped = jnp.where(
        is_open[0], strikes[0] - puts[0], jnp.where(strikes[0] > 0, mean, strikes[0])
    )
    lifted = jnp.where(is_open[1], puts[1], jnp.where(strikes[1] > 0, strikes[1] - mean, 0))
    return base + capped + lifted, lax.stop_gradient(error) + tol / 100


def _convolved(
    model: Model, lattice: _Lattice, schedule: Schedule, market: Market, opening: Array
) -> tuple[list[Array], Array, Array]:
    """The damped transform of the sum above its floors on each lattice, its mean, and their error."""
    # After the first, equal periods of a Lévy model at flat rates have one law.
    are_alike = model.is_levy and not schedule.is_listed and not market.has_curve
    count = jnp.minimum(schedule.count, 2) if are_alike else schedule.count

    def add_period(
        n: Array, found: tuple[list[Array], Array, Array]
    ) -> tuple[list[Array], Array, Array]:
        start, end = schedule.time(n - 1), schedule.time(n)
        growth = jnp.exp(log_growth(market, end) - log_growth(market, start))
        law = model if model.is_levy else Period(model, start, end)
        puts, mean, error = _period(
            law, end - start, growth * jnp.where(n > 0, 1, opening), lattice
        )
        repeats = jnp.where(are_alike & (n > 0), schedule.count - 1, 1)
        spectra = []
        for spectrum, stride in zip(found[0], _STRIDES, strict=True):
            own = _spectrum(puts[::stride], stride * lattice.spacing, lattice.cells / stride)
            spectra.append(spectrum * (cx.exp(repeats * cx.log(own)) if are_alike else own))
        return spectra, found[1] + repeats * mean, found[2] + 4 * repeats * error

    ones = [jnp.ones(_PADDING * _NODES // stride // 2 + 1, complex) for stride in _STRIDES]
    return adjoint.loop(0, count, add_period, (ones, jnp.zeros(()), jnp.zeros(())))


def _period(
    law: Model, years: Array, forward: Array, lattice: _Lattice
) -> tuple[Array, Array, Array]:
    """Puts on a gross return at each node, the mean of its clipped part above the floor, and their error."""
    floor, cap, has_cap, spacing, cells = lattice
    blocks = (cells // _BLOCK).astype(int) + 1

    def add_block(n: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The last two places are calls at the floor and the cap."""
        nodes = jnp.minimum(n * _BLOCK + jnp.arange(_BLOCK), cells)
        strikes = 1 + jnp.append(
            floor + spacing * nodes, jnp.stack([floor, jnp.where(has_cap, cap, floor)])
        )
        kinds = jnp.append(-jnp.ones(_BLOCK), jnp.ones(2))
        values, errors = Contour().row(law, years, jnp.log(strikes / forward), kinds)
        puts = lax.dynamic_update_slice_in_dim(found[0], forward * values[:_BLOCK], n * _BLOCK, 0)
        return (
            puts,
            forward * (values[-2] - has_cap * values[-1]),
            lax.stop_gradient(jnp.maximum(found[2], forward * errors.max())),
        )

    nothing = jnp.zeros(_NODES), jnp.zeros(()), jnp.zeros(())
    return adjoint.loop(0, blocks, add_block, nothing, only_adds=True)


def _spectrum(puts: Array, spacing: Array, cells: Array) -> Array:
    nodes = np.arange(len(puts))
    at_most = jnp.where(nodes < cells, jnp.diff(puts, append=0) / spacing, 1)
    damped = jnp.diff(at_most, prepend=0) * np.exp(-_DAMPING * nodes / len(puts))
    return jnp.fft.rfft(damped, _PADDING * len(puts))


def _puts(spectrum: Array, spacing: Array, strikes: Array) -> Array:
    """On the sum, between the nodes. The curve there is from the lesser mass, as the other may be an atom."""
    damped = jnp.fft.irfft(spectrum)
    nodes = np.arange(len(damped) // _PADDING)
    masses = damped[: len(nodes)] * np.exp(_DAMPING * nodes / len(nodes))
    at_most = jnp.cumsum(masses)
    left = jnp.floor(lax.stop_gradient(strikes / spacing)).astype(int)
    t, at_node = strikes / spacing - left, (jnp.cumsum(at_most) - at_most)[left]
    curve = jnp.minimum(masses[left], masses[left + 1]) * t * (1 - t) / 2
    return spacing * (at_node + t * at_most[left] - curve)
