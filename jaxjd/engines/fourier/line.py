"""What methods on a vertical line share: where to put it, and bounds on what they leave out."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.domains import Positive
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.row_method import RowMethod
from jaxjd.models.base import Model

_SIDES = np.array([[-1.0], [1.0]])
_DISTANCES = np.append(0, 2.0 ** np.arange(-6, 13, 0.25))
_FREQUENCIES = 2.0 ** np.arange(-2, 30, 0.25)
_PERIODS = 2.0 ** np.arange(-1, 9, 0.125)


class TransformMethod(RowMethod):
    """A method that is `ok` when its error is under `tol` x discount x max(forward, strike)."""

    tol: Numbers = parameter(Positive, "Tolerance", default=1e-8, keyword=True)

    def tolerance(self, value: Array, scale: Array) -> Array:
        return self.tol * scale

    @property
    def aim(self) -> Array:
        """The error that each source is held to."""
        return lax.stop_gradient(self.tol) / 100


class Moments(NamedTuple):
    """log M on the real axis, from 0 leftward in the first row and from 1 rightward in the second."""

    orders: Array
    logs: Array

    @classmethod
    def of(cls, model: Model, maturity: Array) -> "Moments":
        model, maturity = lax.stop_gradient((model, maturity))
        orders = jnp.asarray((1 + _SIDES) / 2 + _SIDES * _DISTANCES)
        logs = materialize(model.log_mgf(orders + 0j, maturity).real)
        usable = model.has_moment(orders, maturity) & jnp.isfinite(logs)
        return cls(orders, jnp.where(_DISTANCES == 0, 0, jnp.where(usable, logs, jnp.inf)))

    def log_bound(self, k: Array, side: Array | int, shift: int = 1) -> Array:
        """Chernoff's bound on the call (side 1) or put (-1); with shift 0, on the chance of exercise."""
        orders, logs = (jnp.where(side > 0, rows[1], rows[0]) for rows in self)
        return (logs + (shift - orders) * k[..., None]).min(-1)

    def extent(self, chance: Array) -> tuple[Array, Array]:
        """The ends of an interval outside which X falls with at most that chance on each side."""
        left, right = ((self.logs - jnp.log(chance)) / abs(self.orders)).min(-1)
        return -left, right


def default_damping(model: Model, maturity: Array, moments: Moments, k: Array) -> Array:
    """How far to go left of 0 and right of 1: half way to the strip's end, while values stay tame."""
    lower, upper = lax.stop_gradient(model.strip(lax.stop_gradient(maturity)))
    growth = (moments.logs + _DISTANCES * jnp.maximum(-_SIDES * k, 0).max(1, keepdims=True)) < 7
    tame = jnp.where(growth, _DISTANCES, _DISTANCES[1]).max(1)
    return lax.stop_gradient(jnp.minimum(jnp.minimum(jnp.stack([-lower, upper - 1]) / 2, tame), 6))


def aliasing(moments: Moments, line: Array, k: Array, period: Array) -> Array:
    """A bound on the images of a damped call or put, one period to each side of k."""
    side = jnp.where(line > 0.5, 1, -1)
    up, down = (moments.log_bound(k + step, side) + (line - 1) * step for step in (period, -period))
    return 2 * (jnp.exp(up) + jnp.exp(down))


def shortest_period(error: Callable[[Array, Array], Array], k: Array, aim: Array) -> Array:
    """The period in log strike at which `error(k, period)` meets the aim at the extreme strikes."""
    ends = lax.stop_gradient(jnp.stack([k.min(), k.max()]))
    enough = (
        error(ends, jnp.asarray(_PERIODS)[:, None]) < aim * jnp.maximum(1, jnp.exp(ends))
    ).all(1)
    return lax.stop_gradient(jnp.where(enough, _PERIODS, _PERIODS[-1]).min())


class Decay(NamedTuple):
    """Bounds on (1/π) ∫ |M(line + iu)| / u^power du, from each of a ladder of frequencies onward."""

    tails: Array

    @classmethod
    def of(cls, model: Model, maturity: Array, line: Array | float, power: int) -> "Decay":
        model, maturity, line = lax.stop_gradient((model, maturity, line))
        sizes = jnp.exp(
            materialize(model.envelope(line + 1j * jnp.asarray(_FREQUENCIES), maturity).real)
        )
        # Each rung stands for the stretch up to the next. The last one has a long way to go.
        widths = np.append(np.diff(_FREQUENCIES), 100 * _FREQUENCIES[-1])
        return cls(lax.cumsum(sizes * widths / _FREQUENCIES**power / np.pi, reverse=True))

    def beyond(self, frequency: Array) -> Array:
        return jnp.where(frequency >= _FREQUENCIES, self.tails, jnp.inf).min()

    def cutoff(self, aim: Array) -> Array:
        return jnp.where(self.tails < aim, _FREQUENCIES, _FREQUENCIES[-1]).min()


def call_transform(log_m: Array, s: Array) -> Array:
    """M(s) / (s(s - 1)), the transform of a call right of 1 and of a put left of 0."""
    return materialize(cx.exp(log_m) * cx.reciprocal(s * (s - 1)))


def rounding(terms: Array) -> Array:
    """The rounding error in a sum of these terms, each an exponential."""
    return 50 * epsilon() * jnp.sqrt(cx.abs2(lax.stop_gradient(terms))).sum()


def to_kind(value: Array, priced: Array | int, kind: Array, k: Array) -> Array:
    """By parity, from the kind that was `priced` to the one wanted."""
    return value + (priced - kind) / 2 * jnp.expm1(k)


def both_lines(
    on_line: Callable[[Array], tuple[Array, Array]], damping: Array, kind: Array
) -> tuple[Array, Array]:
    """Puts from a line left of 0, and calls from one right of 1."""
    values, errors = lax.map(on_line, jnp.stack([-damping[0], 1 + damping[1]]))
    return jnp.where(kind > 0, values[1], values[0]), jnp.where(kind > 0, errors[1], errors[0])
