"""The contour of Boyarchenko and Levendorskiĭ's sinh acceleration, and its midpoint rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd.numerics import elementary


class Hyperbola(NamedTuple):
    """s(y) = inner + b (± sin ω cosh y + i cos ω sinh y), leaning from `inner` toward `outer`.

    The strip |Im y| < ω maps onto the region between the vertical line through `inner` and the
    edge: the hyperbola of angle 2ω through `outer`. If the integrand is analytic and below N in
    there, the midpoint rule with step h errs by about N exp(-2πω/h).
    """

    inner: Array
    outer: Array
    angle: Array
    """ω, from the vertical."""

    def point(self, y: Array, opening: Array | float = 1.0) -> tuple[Array, Array]:
        """s(y) and s'(y). An opening of 2 gives the edge, and 0 the vertical line."""
        b = self._signed_size()
        sine, cosine = elementary.sincos(opening * self.angle)
        growth = jnp.exp(y)
        cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
        s = lax.complex(self.inner + b * sine * cosh, abs(b) * cosine * sinh)
        return s, lax.complex(b * sine * sinh, abs(b) * cosine * cosh)

    def share(self, pole: float, step: Array, sign: Array) -> Array:
        """How much of a real pole's residue the sum lacks, for a line to the right of the pole.

        With `sign` -1 it is how much the sum has in excess, for a line to the left. Either is exact
        for a pole on any side of the contour, so a narrow strip does no harm.
        """
        b, place = self._signed_size(), (pole - self.inner) / (self.outer - self.inner)
        distance = jnp.arcsin(jnp.clip((pole - self.inner) / b, -1, 1)) - self.angle
        rightward = sign * jnp.sign(b) * distance
        in_strip = (place >= 0) & (place <= 1)
        return jnp.where(in_strip, jax.nn.sigmoid(2 * jnp.pi * rightward / step), rightward > 0)

    def _signed_size(self) -> Array:
        return (self.outer - self.inner) / elementary.sincos(2 * self.angle)[0]
