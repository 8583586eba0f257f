"""The standard normal law's tail, to full relative precision."""

import math

import jax.numpy as jnp
from jax import Array

from jaxjd._core.promotion import custom_jvp
from jaxjd._numerics import elementary

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

# (x + 5) mills(x) in powers of (x - 5) / (x + 5): the interpolant at 24 Chebyshev points.
# fmt: off
_MILLS = (
    1.9280810471531575, -1.66786659518896, 1.2415470615738775,
    -0.7859110755465564, 0.4136447157321585, -0.17325473408686237,
    0.05212550242204108, -0.007503282824110726, -0.001999962068763271,
    0.0013658591836822514, -0.00014883252059344195, -0.00012473575030704642,
    4.1812674011026156e-05, 9.975019887056722e-06, -6.940506858753588e-06,
    -8.364769829555506e-07, 1.0865133209531299e-06, 9.714014063729512e-08,
    -1.6895078588786814e-07, -1.7716963082651302e-08, 2.3233082810126316e-08,
    3.314020668482012e-09, -1.9658975117262993e-09, -3.5573872689803867e-10,
)
# fmt: on


def density(x: Array) -> Array:
    """φ(x)."""
    return jnp.exp(-x * x / 2 - LOG_ROOT_TWO_PI)


@custom_jvp
def mills(x: Array) -> Array:
    """Mills' ratio Φ(-x) / φ(x), for x ≥ 0."""
    inverse = 1 / (x + 5)
    return inverse * elementary.polynomial(_MILLS, (x - 5) * inverse)


mills.defjvps(lambda dx, value, x: (x * value - 1) * dx)


def rough_quantile(centred: Array, log_product: Array) -> Array:
    """Φ⁻¹(p) to about 0.2%, from 2p - 1 and log(4p(1 - p)), by Winitzki's formula."""
    depth = jnp.where(abs(centred) < 0.01, centred * centred, -log_product)
    shift, scaled = 2 / (math.pi * 0.147) - depth / 2, depth / 0.147
    root = jnp.sqrt(shift * shift + scaled)
    return jnp.sign(centred) * jnp.sqrt(
        2 * jnp.where(shift > 0, scaled / (root + shift), root - shift)
    )


# Acklam's rational approximations, in rising powers.
# fmt: off
_CENTRE = (
    (2.506628277459239, -30.66479806614716, 138.3577518672690, -275.9285104469687,
     220.9460984245205, -39.69683028665376),
    (1.0, -13.28068155288572, 66.80131188771972, -155.6989798598866, 161.5858368580409,
     -54.47609879822406),
)
_TAIL = (
    (2.938163982698783, 4.374664141464968, -2.549732539343734, -2.400758277161838,
     -0.3223964580411365, -0.007784894002430293),
    (1.0, 3.754408661907416, 2.445134137142996, 0.3224671290700398, 0.007784695709041462),
)
# fmt: on


def quantile(p: Array) -> Array:
    """Φ⁻¹(p) to a relative 1.2e-9, which is ample for a draw. It has no derivative."""
    tail, centred = jnp.minimum(p, 1 - p), p - 0.5
    depth, is_far = jnp.sqrt(-2 * elementary.log(tail)), tail < 0.02425
    top, bottom = (
        jnp.where(
            is_far, elementary.polynomial(far, depth), elementary.polynomial(near, centred**2)
        )
        for far, near in zip(_TAIL, _CENTRE, strict=True)
    )
    return jnp.where(is_far, -jnp.sign(centred), centred) * top / bottom


def cdf(x: Array) -> Array:
    """Φ(x), by operations that vectorise."""
    tail = density(x) * mills(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, tail, 1 - tail)
