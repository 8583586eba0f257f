"""The contour of Boyarchenko and Levendorskiĭ's sinh acceleration, and its midpoint rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import elementary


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

    def lead(self, pole: float, step: Array) -> Array:
        """As for `Path`. A pole outside the edges costs the rule nothing, so its lead is infinite."""
        b, place = self._signed_size(), (pole - self.inner) / (self.outer - self.inner)
        sine = jnp.clip((pole - self.inner) / b, -1, 1)
        rightward = jnp.sign(b) * (jnp.arcsin(sine) - self.angle)
        return rightward * jnp.where((place >= 0) & (place <= 1), 2 * jnp.pi / step, jnp.inf)

    def _signed_size(self) -> Array:
        return (self.outer - self.inner) / elementary.sincos(2 * self.angle)[0]
