"""What can be found numerically about a model's moments."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import materialize

_LOG_NORMALS = np.arange(-24.0, 2.4, 0.08)
_ORDERS = np.array([[-1.0], [1.0]]) * 2.0 ** np.arange(-5, 15, 0.25)


class Law(Protocol):
    """What these functions ask of a model."""

    def log_mgf(self, s: Floats, maturity: Array) -> Array: ...
    def strip(self, maturity: Array) -> tuple[Floats, Floats]: ...
    def has_moment(self, s: Array, maturity: Array) -> Array: ...


@jax.jit
def bisect_strip(model: Law, maturity: Array) -> tuple[Array, Array]:
    model, maturity = lax.stop_gradient((model, maturity))
    side = jnp.array([-1.0, 1.0]).reshape(2, *[1] * maturity.ndim)
    farthest = 18.0  # A moment of order e^18 counts as every moment.

    def order(log_distance: Array) -> Array:
        return (1 + side) / 2 + side * jnp.exp(log_distance)

    def narrow(n: Array, inside: Array) -> Array:
        trial = inside + 64 * 0.5 ** (n + 1)
        return jnp.where(model.has_moment(order(trial), maturity), trial, inside)

    inside = lax.fori_loop(0, 56, narrow, jnp.full((2, *maturity.shape), farthest - 63.9))
    lower, upper = jnp.where(inside > farthest, side * jnp.inf, order(inside))
    return lower, upper


@jax.jit
def cumulants(model: Law, maturity: Array) -> Array:
    """The derivatives of `log_mgf` at 0, by Cauchy's formula on a circle inside the strip.

    Four nested forward passes take ten times as long to compile, and lose digits as kappa nears 0.
    """
    lower, upper = lax.stop_gradient(model.strip(maturity))
    radius = jnp.broadcast_to(jnp.minimum(jnp.minimum(-lower, upper) / 3, 2.0), maturity.shape)
    roots, orders = np.exp(1j * np.pi * (np.arange(20) + 0.5) / 20), np.arange(1, 5)
    values = model.log_mgf(radius[..., None] * roots, maturity[..., None])
    means = (values @ roots[:, None] ** -orders).real / len(roots)
    return jnp.moveaxis(means * np.cumprod(orders) / radius[..., None] ** orders, -1, 0)


def variation_exponent(model: Law, z: Array, maturity: Array) -> tuple[Array, Array]:
    """log E[exp(-z Q)] for the quadratic variation Q of independent increments, and its error.

    exp(-z x²) is the mean of cos(√(2z) N x) over a standard normal N. So the exponent of Q is the
    same mean of the model's own (Carr, Geman, Madan and Yor 2005). The rule is in log |N|.
    """
    n = np.exp(_LOG_NORMALS)
    weights = 2 * np.diff(_LOG_NORMALS)[0] * n * np.exp(-(n**2) / 2) / np.sqrt(2 * np.pi)
    s = 1j * jnp.sqrt(2 * z)[..., None] * n
    terms = weights * model.log_mgf(s, jnp.asarray(maturity)[..., None]).real
    return terms.sum(-1), lax.stop_gradient(abs(terms @ (-1.0) ** np.arange(len(n))))


def deviation(model: Law, maturity: Array) -> Array:
    """About the standard deviation of X."""
    return lax.stop_gradient(jnp.sqrt(1e-8 - 8 * model.log_mgf(0.5, maturity).real))


def reach(model: Law, maturity: Array, tilt: Floats, chance: Floats) -> tuple[Array, Array]:
    """How far X falls and rises by maturity, but for `chance`, by Doob's inequality.

    A `tilt` of 0 is the pricing measure, and 1 has the share as numeraire. Each side may have its own.
    """
    model, maturity, orders = lax.stop_gradient(
        (model, maturity, jnp.asarray(tilt)[..., None] + _ORDERS)
    )
    logs = materialize(model.log_mgf(orders + 0j, maturity).real)
    logs = jnp.where(
        model.has_moment(orders, maturity) & jnp.isfinite(logs), jnp.maximum(logs, 0), jnp.inf
    )
    fall, rise = ((logs - jnp.log(chance)) / abs(_ORDERS)).min(1)
    return fall, rise


def core(model: Law, time: Array) -> Array:
    """The deviation of the law's narrowest peak. With little diffusion it is far under the whole's."""
    widths = deviation(model, time) * 2 ** -np.arange(0, 5.1, 0.5)
    has_faded = model.log_mgf(1j * 3 / widths, time).real < -2
    return widths[jnp.minimum(jnp.sum(~has_faded), len(widths) - 1)]
