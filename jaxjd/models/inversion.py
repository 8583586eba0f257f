"""A period's law from its transform: draws for models with no other sampler, and their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.alerts import in_float32
from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import draws, normal
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.zeros import change
from jaxjd.models.levy import LevyModel
from jaxjd.models.steps import Move, State, Tick

_SIDE = 96  # Points of the table on each side of 0.
_RAY = 256  # Nodes of each integral.
_LEAN = 0.45  # Of the rays from the imaginary axis. Past π / 4 a normal law's transform would grow.
_TERMS = 8192


class InvertedLevy(LevyModel):
    """A Lévy model that is drawn by inverting its distribution function.

    Its `exponent` must be analytic off the real axis, and have no drift far up the imaginary one.
    """

    def sample(self, key: Array, dt: Array, size: int) -> Array:
        return self._quantiles(dt, draws.normals(key, (size,)))

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        jump = self._quantiles(tick.dt, tick.normal(random.fold_in(key, 0)))
        return (), Move(self.martingale_drift() * tick.dt, 0.0, jump)

    def _quantiles(self, dt: Array, scores: Array) -> Array:
        """L over the time dt at these normal scores. The outermost 1e-9 of its law is cut off."""
        years = jnp.where(dt > 0, dt, 1)
        scale, ends = _extent(*lax.stop_gradient((self, years)))
        step = jnp.arcsinh(ends / scale) / _SIDE
        t = step[:, None] * (np.arange(_SIDE) + 0.5)
        x = scale * jnp.sinh(t)
        tail, density = jax.vmap(lambda x: _beyond(lambda s: years * self.exponent(s), x))(x)

        # Far out the chances are rounding, and those points are left unused.
        least = 1e-5 if in_float32() else 1e-9
        is_sound = (tail > least) & (tail < 1 - least) & (density > 0)
        tail, density = jnp.where(is_sound, tail, 0.5), jnp.where(is_sound, density, 1)
        z = -jnp.sign(x) * _score(tail)
        slope = normal.density(z) / (density * scale * jnp.cosh(t))  # Of t, in the score.
        t, z, slope, is_sound = (
            jnp.append(one[0, ::-1], one[1]) for one in (t, z, slope, is_sound)
        )
        return jnp.where(dt > 0, scale * jnp.sinh(_hermite(z, t, slope, is_sound, scores)), 0)


def _extent(model: LevyModel, years: Array) -> tuple[Array, Array]:
    """The width of the law's peak, and by Chernoff's bound how far it reaches down and up."""
    u = 2.0 ** np.arange(-4, 28, 0.5)
    has_died = years * model.exponent(cx.as_complex(1j * u)).real < -1
    scale = 1 / jnp.where(has_died, u, u[-1]).min()
    orders = jnp.array(model.strip(years))[:, None] * 0.98 * 0.5 ** np.arange(0, 24, 0.5)
    reach = (years * model.exponent(orders + 0j).real + 21) / abs(orders)
    return scale, jnp.maximum(reach.min(1), scale) * np.array([-1, 1])


def _beyond(log_mgf: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The chance of lying further from 0 than each x, all of one sign, and the density there.

    It is Gil-Pelaez's (1951) integral, on a ray that leans to the side where exp(-s x) dies away.
    """
    side, first, last = jnp.sign(x[0]), jnp.log(1e-6 / abs(x[-1])), jnp.log(60 / abs(x[0]))
    step = (last - first) / _RAY
    s = jnp.exp(first + step * np.arange(_RAY)) * (side * np.sin(_LEAN) + 1j * np.cos(_LEAN))
    moved = cx.expm1(log_mgf(s)) * step / np.pi
    # The nodes that are left out, nearer 0, add a geometric series.
    moved = moved * jnp.where(np.arange(_RAY) == 0, -1 / jnp.expm1(-step), 1)
    waves = materialize(cx.exp(-x[:, None] * s))
    return side * (waves @ moved).imag, (waves @ (moved * s)).imag


def _score(chance: Array) -> Array:
    """Φ⁻¹, with its derivative."""
    z = normal.quantile(lax.stop_gradient(chance))
    return z + change(chance, 1 / normal.density(z))


def _hermite(x: Array, y: Array, slopes: Array, is_sound: Array, at: Array) -> Array:
    """The cubic between the two nearest of the points that are sound, which are one rising run."""
    first, last = jnp.argmax(is_sound), len(x) - 1 - jnp.argmax(is_sound[::-1])
    index = jnp.clip(np.arange(len(x)), first, last)
    x, y, slopes = materialize((x[index], y[index], slopes[index]))
    at = jnp.clip(at, x[0], x[-1])
    left = jnp.clip(
        jnp.searchsorted(lax.stop_gradient(x), lax.stop_gradient(at)) - 1, first, last - 1
    )
    width, rise = x[left + 1] - x[left], y[left + 1] - y[left]
    t = (at - x[left]) / width
    bend = (1 - t) * (width * slopes[left] - rise) - t * (width * slopes[left + 1] - rise)
    return y[left] + t * rise + t * (1 - t) * bend


def at_same_quantile(log_mgf: Callable[[Array], Array], x: Floats, reach: Array) -> Array:
    """Draws x, with the derivatives that hold their quantiles as the law of that `log_mgf` changes.

    The law lies within `reach` of 0. It is blurred over a few cells of a grid, so that it has a density.
    """
    x, spacing = lax.stop_gradient(x), reach / _TERMS
    u = np.pi * np.arange(_TERMS + 1) / reach
    waves = cx.exp(log_mgf(-1j * u) - (1.6 * spacing * u) ** 2 / 2)
    density = lax.stop_gradient(jnp.fft.fftshift(jnp.fft.irfft(waves)))
    below = jnp.fft.fftshift(jnp.fft.irfft(change(waves) / (1j * u.at[0].set(1))))
    floor = (1e-6 if in_float32() else 1e-12) * density.max()
    speed = (below[0] - below) / jnp.maximum(density, floor)
    place = jnp.clip(x / spacing + _TERMS, 0, 2 * _TERMS - 1.01)
    left = place.astype(int)
    return x + speed[left] + (place - left) * (speed[left + 1] - speed[left])
