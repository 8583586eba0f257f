"""An even grid in the log price, on which a Lévy model's generator is a product with its exponent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import interpolation
from jaxjd._numerics.fusion import materialize
from jaxjd.models.base import Model
from jaxjd.models.moments import reach

_TAPER = 0.1  # The share of the grid in which the payoff falls to 0, to meet the other end.


class Lattice(NamedTuple):
    """A `stepping.Grid`, on a circle. A call is a put with the share as numeraire.

    With y = -kind log z, a node is at y = start + place x spacing at maturity. It moves with the
    model's drift, which would otherwise leave ripples where there is no diffusion to damp them.
    """

    kind: Array
    maturity: Array
    start: Array
    spacing: Array
    velocity: Array
    symbol: Array
    levels: Array
    """exp(y) at maturity."""
    taper: Array

    @classmethod
    def of(
        cls, model: Model, kind: Array, maturity: Array, ends: tuple[Array, Array], points: int
    ) -> "Lattice":
        """It covers `ends`. The strike is on a node, for any number of points that 256 divides."""
        length = lax.stop_gradient(ends[1] - ends[0]) / (1 - _TAPER) * 1.01
        start = (
            length / 256 * jnp.floor(lax.stop_gradient(ends[0] - _TAPER * length) / length * 256)
        )
        spacing, turns = length / points, np.arange(points // 2 + 1) / points
        u = 2 * np.pi * np.append(np.concatenate([turns, turns - 1]), 64 / points) / spacing
        exponent = materialize(model.log_mgf((1 + kind) / 2 - 1j * kind * u, 1.0))
        velocity = lax.stop_gradient(exponent[-1].imag / u[-1])
        own, alias = jnp.split((exponent - 1j * velocity * u)[:-1], 2)
        # Blended with its alias, the symbol is smooth all round, so its stencil is short.
        symbol = own + (alias - own) / (1 + np.exp(-60 * (turns - 0.5))) * (turns > 0)
        places = jnp.arange(points)
        rise = jnp.minimum(places / (_TAPER * points), 1)
        taper = rise**3 * (10 - 15 * rise + 6 * rise**2)
        levels = jnp.exp(jnp.minimum(start + spacing * places, 200))
        return cls(kind, maturity, start, spacing, velocity, *materialize((symbol, levels, taper)))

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
        resolvent = cx.reciprocal(1 - counted * self.symbol)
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


def extent(
    model: Model, kind: Array, maturity: Array, log_z: Array, chance: Floats
) -> tuple[Array, Array]:
    """The ends, in y, of a lattice for these forwards. They allow for its movement."""
    fall, rise = reach(model, maturity, (1 + kind) / 2, chance)
    down, up = jnp.where(kind > 0, rise, fall), jnp.where(kind > 0, fall, rise)
    y = -kind * log_z
    return y.min() - down - up / 8, y.max() + up + down / 8
