"""An even grid in the log price, on which independent increments are a product with their exponent."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import is_built_in
from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import interpolation
from jaxjd._numerics.fusion import materialize
from jaxjd.models.base import Model
from jaxjd.models.moments import reach

_MOMENT = 1e-8  # Years.
_TAPER = 0.1  # The share of the grid in which the payoff falls to 0, to meet the other end.


class Lattice(NamedTuple):
    """A `stepping.Grid`, on a circle. A call is a put with the share as numeraire.

    With y = -kind log z, a node is at y = start + place x spacing at maturity. It moves with the
    model's drift, which would otherwise leave ripples where there is no diffusion to damp them.
    """

    model: Model
    exponent: Callable[[Array, Array], Array]
    """The log of what a stretch of time multiplies each wave by."""
    kind: Array
    maturity: Array
    start: Array
    spacing: Array
    velocity: Array
    levels: Array
    """exp(y) at maturity."""
    taper: Array
    symbol: Floats = 0.0
    """The exponent for a year, as it is in the stretch under way."""
    until: Floats = 0.0
    """That stretch's end, short of any jump there."""

    @classmethod
    def of(
        cls, model: Model, kind: Array, maturity: Array, ends: tuple[Array, Array], points: int
    ) -> "Lattice":
        """It covers `ends`. The strike is on a node, for any number of points that 256 divides."""
        length = lax.stop_gradient(ends[1] - ends[0]) / (1 - _TAPER) * 1.01
        start = (
            length / 256 * jnp.floor(lax.stop_gradient(ends[0] - _TAPER * length) / length * 256)
        )
        spacing = length / points
        u = 2 * np.pi * 64 / length
        years = 1.0 if model.is_levy else maturity
        turned = model.log_mgf((1 + kind) / 2 - 1j * kind * u, years).imag
        velocity = lax.stop_gradient(turned / (u * years))
        places = jnp.arange(points)
        rise = jnp.minimum(places / (_TAPER * points), 1)
        taper = rise**3 * (10 - 15 * rise + 6 * rise**2)
        levels = jnp.exp(jnp.minimum(start + spacing * places, 200))
        exponent = _exponent(model, kind, spacing, velocity, points)
        symbol = exponent(jnp.zeros(()), jnp.ones(())) if model.is_levy else 0.0
        terms = kind, maturity, start, spacing, velocity, *materialize((levels, taper))
        return cls(model, exponent, *terms, symbol)

    def entered(
        self, values: tuple[Array, ...], start: Array, end: Array
    ) -> tuple["Lattice", tuple[Array, ...]]:
        """The last moment of a stretch is taken exactly, since nobody can exercise within a jump."""
        if self.model.is_levy:
            return self, values
        before = end - jnp.minimum(_MOMENT, (end - start) / 2)
        symbol = self.exponent(start, before) / jnp.where(end > start, end - start, 1)
        jump = cx.exp(self.exponent(before, end))
        option, european = jnp.fft.irfft(jump * jnp.fft.rfft(values[0])), jump * values[2]
        return self._replace(symbol=symbol, until=before), (option, option, european, european)

    def exercised(self, cash: Array, asset: Array, time: Array) -> Array:
        a, b = jnp.where(self.kind > 0, asset, cash), jnp.where(self.kind > 0, cash, asset)
        return self.taper * (a - b * jnp.exp(self.velocity * (time - self.maturity)) * self.levels)

    def start_values(self, payoff: Array) -> tuple[Array, ...]:
        european = jnp.fft.rfft(payoff)
        return payoff, payoff, european, european

    def advance(
        self, values: tuple[Array, ...], flow: Array, time: Array, dt: Array, last_dt: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """By the backward difference of second order."""
        option, old_option, european, old_european = values
        ratio = jnp.where(last_dt > 0, dt / jnp.where(last_dt > 0, last_dt, 1), 0)
        counted, memory = dt * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)
        exponent = counted * self.symbol
        if not (self.model.is_levy or is_built_in(jax.tree.structure(self.model))):
            # A user's model may change all the time, so its exponent takes the same difference.
            times = [jnp.minimum(time + x, self.until) for x in (0, dt, dt + last_dt)]
            exponent = self.exponent(*times[:2]) - memory * self.exponent(*times[1:])
        resolvent = cx.reciprocal(1 - exponent)
        held = jnp.fft.irfft(
            resolvent * jnp.fft.rfft(option + memory * (option - old_option) + counted * flow)
        )
        return (
            held,
            option,
            resolvent * (european + memory * (european - old_european)),
            european,
        ), counted

    def read(self, values: tuple[Array, ...], stopped: Array, log_z: Array) -> tuple[Array, Array]:
        place = (self.velocity * self.maturity - self.kind * log_z - self.start) / self.spacing
        premium = interpolation.interpolate(
            materialize(values[0] - jnp.fft.irfft(values[2])), place
        )
        inside = materialize(stopped & jnp.roll(stopped, -1))[jnp.floor(place).astype(int)]
        return premium * jnp.where(self.kind > 0, jnp.exp(log_z), 1), inside

    def frontier(self, stopped: Array, time: Array) -> Array:
        place = jnp.where(stopped, jnp.arange(len(stopped)), 0).max()
        y = self.start + self.spacing * (place + 0.5) + self.velocity * (time - self.maturity)
        return jnp.where(place > 1.3 * _TAPER * len(stopped), -self.kind * y, jnp.nan)


def _exponent(
    model: Model, kind: Array, spacing: Array, velocity: Array, points: int
) -> Callable[[Array, Array], Array]:
    turns = np.arange(points // 2 + 1) / points
    u = 2 * np.pi * np.concatenate([turns, turns - 1]) / spacing
    between = model.between((1 + kind) / 2 - 1j * kind * u)

    def exponent(start: Array, end: Array) -> Array:
        own, alias = jnp.split(between(start, end) - 1j * velocity * u * (end - start), 2)
        # Blended with its alias, the symbol is smooth all round, so its stencil is short.
        return materialize(own + (alias - own) / (1 + np.exp(-60 * (turns - 0.5))) * (turns > 0))

    return exponent


def extent(
    model: Model, kind: Array, maturity: Array, log_z: Array, chance: Floats
) -> tuple[Array, Array]:
    """The ends, in y, of a lattice for these forwards. They allow for its movement."""
    fall, rise = reach(model, maturity, (1 + kind) / 2, chance)
    down, up = jnp.where(kind > 0, rise, fall), jnp.where(kind > 0, fall, rise)
    y = -kind * log_z
    return y.min() - down - up / 8, y.max() + up + down / 8
