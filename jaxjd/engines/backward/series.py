"""Functions of the log price as Fourier series on a circle, for independent increments.

A period multiplies each coefficient by the model's transform. A date cuts the function off outside
an interval, which is exact for the terms kept. This is Fang and Oosterlee's (2009) scheme, with
exponentials in place of cosines.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.grouping import in_blocks
from jaxjd.contracts.schedule import Schedule
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model

SIZES = (256, 1024, 4096, 16384)
# A check runs again with a share of the terms, on nodes that are moved by a part of their spacing.
_SHARES, _SHIFTS = np.array([1.0, 0.75, 0.55]), np.array([0.0, 1 / 3, 2 / 3])


class FourierGrid(NamedTuple):
    """f(y) = Σ c_k exp(i u_k (y - start)), over |k| < terms, with c for k ≥ 0 stored."""

    start: Array
    length: Array
    terms: int
    share: Array
    """How many of the terms are kept, to see what the others add."""
    oversampling: int = 4
    """Points for each term. With 4, a product with an interval's series has no aliasing in those kept."""

    @property
    def points(self) -> int:
        return self.oversampling * self.terms

    @property
    def end(self) -> Array:
        return self.start + self.length

    @property
    def u(self) -> Array:
        return 2 * jnp.pi / self.length * jnp.arange(self.terms)

    @property
    def kept(self) -> Array:
        return jnp.arange(self.terms) < self.share * self.terms

    def at_place(self, place: Array) -> Array:
        return self.start + self.length / self.points * place

    def values(self, coefficients: Array) -> Array:
        """At the places 0, 1, 2 and so on."""
        return jnp.fft.irfft(coefficients, self.points, norm="forward")

    def coefficients(self, values: Array) -> Array:
        return jnp.fft.rfft(values, norm="forward")[: self.terms]

    def exponential(self, power: Floats, lower: Floats, upper: Floats, terms: int = 0) -> Array:
        """The series of exp(power y) between two ends, and 0 elsewhere."""
        u = 2 * jnp.pi / self.length * jnp.arange(terms or self.terms)
        lower = jnp.clip(lower, self.start, self.end)
        upper = jnp.clip(upper, lower, self.end)
        low, high = (
            cx.exp(lax.complex(power * y + 0 * u, u * (self.start - y))) for y in (lower, upper)
        )
        rate = lax.complex(power + 0 * u, -u)
        flat = rate == 0
        return (
            jnp.where(flat, upper - lower, (high - low) * cx.reciprocal(jnp.where(flat, 1, rate)))
            / self.length
        )

    def window(self, lower: Floats, upper: Floats) -> Array:
        """The values by which to multiply a function's, to cut it off outside an interval."""
        return self.values(self.exponential(0.0, lower, upper, 2 * self.terms))

    def inner(self, one: Array, other: Array) -> Array:
        """The integral of the product of two functions."""
        products = one.real * other.real + one.imag * other.imag
        return self.length * (2 * products.sum() - products[0])

    def spike(self, y: Floats) -> Array:
        """The series of a unit mass at y."""
        return cx.exp(1j * self.u * (self.start - y)) / self.length


def each(function: Callable[..., Array], *columns: Array) -> Array:
    """`function` of each option's terms, a few at a time so that memory stays small."""
    return in_blocks(jax.vmap(function), 64, *columns)


def period(model: Model, market: Market, power: Array) -> Callable[[Array, Array], Array]:
    """E[(S_end / S_start)^power], as a function of the two times."""
    exponent = model.between(power)

    def transform(start: Array, end: Array) -> Array:
        growth = log_growth(market, end) - log_growth(market, start)
        return cx.exp(exponent(start, end) + cx.scale(power, growth))

    return transform


def refined(
    induction: Callable[[FourierGrid], Array],
    ends: tuple[Array, Array],
    model: Model,
    schedule: Schedule,
    tilt: Floats,
    tol: Floats,
    is_trusted: bool = True,
    peak: Floats = 1.0,
) -> tuple[Array, Array]:
    """`induction` on the smallest circle that meets `tol`, and its error. Its values are of order 1.

    Where a period's transform has died away by the last term, that bounds the error. Elsewhere the
    induction runs again with fewer terms. So it does if it is not trusted to place its own kinks
    between the nodes, or if the model changes with time. `peak` is the series' size at its ends.
    """
    start, end = lax.stop_gradient(ends)
    model, schedule = lax.stop_gradient((model, schedule))
    last = 2j * jnp.pi / (end - start) * np.array(SIZES) + tilt
    decay = jnp.minimum(model.envelope(last, jnp.ones(())).real, 0)
    tail = schedule.maturity - schedule.time(schedule.count - 1)
    bounds = schedule.total * jnp.exp(
        decay
        * jnp.where(schedule.ends_early, jnp.minimum(schedule.shortest, tail), schedule.shortest)
    )
    rounding = 4e-16 * (schedule.total + 100) + 2e-16 * peak * jnp.sqrt(schedule.total + 10)
    # The jump where the circle closes has coefficients that are a hundred times less than itself.
    bounds = bounds * jnp.maximum(peak / 100, 1) + rounding
    is_small = bounds < tol / 2
    suffices = is_small & (is_trusted and model.is_levy)

    def on_grid(terms: int, run: Array | int) -> Array:
        shift = jnp.asarray(_SHIFTS)[run] * (end - start) / (4 * terms)
        return induction(FourierGrid(start + shift, end - start, terms, jnp.asarray(_SHARES)[run]))

    kernels = [jax.jit(functools.partial(on_grid, terms)) for terms in SIZES]

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level = state[0]

        def run(n: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value = lax.switch(level, kernels, n)
            first = jnp.where(n == 0, value, found[0])
            return first, jnp.maximum(found[1], lax.stop_gradient(abs(value - first)))

        value, change = lax.fori_loop(
            0,
            jnp.where(suffices[level], 1, len(_SHARES)),
            run,
            (state[1], jnp.zeros_like(state[2])),
        )
        # One option's change can vanish by chance, so the row's largest counts a little for all.
        measured = 3 * change + change.max() + rounding
        return level + 1, value, jnp.where(suffices[level], bounds[level], measured)

    def search() -> tuple[Array, tuple[Array, Array]]:
        shape = kernels[0].eval_shape(jnp.zeros((), int)).shape
        first = jnp.where(is_small[:3].any(), jnp.argmax(is_small), 1)
        after, value, error = lax.while_loop(
            lambda state: (state[0] < len(SIZES)) & (state[2] > tol).any(),
            attempt,
            (first, jnp.zeros(shape), jnp.full(shape, jnp.inf)),
        )
        return value, (after - 1, error)

    levels = [functools.partial(on_grid, terms, 0) for terms in SIZES]
    is_used = lambda found: 1.0 * (found[0] == np.arange(len(SIZES)))  # noqa: E731
    value, (_, error) = adjoint.refinement(search, levels, is_used)
    return value, error
