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
