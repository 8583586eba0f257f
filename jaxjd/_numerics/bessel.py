"""The modified Bessel function K of real order and complex argument, differentiable in both."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._numerics import complex_math as cx

MAX_ORDER = 25
_NODES = 104


def log_k(order: ArrayLike, z: ArrayLike) -> Array:
    """log K(z), continuous over Re z > 0."""
    return log_scaled_k(order, z) - z


@jax.jit
def log_scaled_k(order: ArrayLike, z: ArrayLike) -> Array:
    """log(exp(z) K(z)), continuous over Re z > 0.

    K(z) = ∫ exp(-z cosh t) cosh(order t) dt. Putting w = √(2z) sinh(t/2) on the real axis leaves a
    Gaussian weight, and the midpoint rule converges geometrically after w = scale sinh(v).
    """
    order, z = jnp.asarray(order, dtype=float), cx.as_complex(z)
    root = cx.sqrt(2 * z)
    scale = lax.stop_gradient(jnp.minimum(jnp.sqrt(cx.abs2(root)), 3.0))
    step = lax.stop_gradient(jnp.arcsinh((6.2 + jnp.sqrt(abs(order))) / scale)) / _NODES
    estimate = lax.stop_gradient(_uniform_estimate(abs(order), z))
    inverse_root = cx.reciprocal(root)

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        growth = jnp.exp(node * step)
        w, dw = scale * (growth - 1 / growth) / 2, scale * (growth + 1 / growth) / 2
        sinh = cx.scale(inverse_root, w)
        cosh = cx.sqrt(1 + sinh * sinh)
        power, weight = 2 * order * cx.log(sinh + cosh), -w * w - estimate
        both = cx.exp(weight + power) + cx.exp(weight - power)
        return total + cx.scale(both * cx.reciprocal(cosh), dw), None

    total, _ = lax.scan(add_node, jnp.zeros_like(estimate), jnp.arange(_NODES) + 0.5)
    return estimate + cx.log(cx.scale(total * inverse_root, step))


def _uniform_estimate(order: Array, z: Array) -> Array:
    """Debye's leading term. It is close enough to pick the logarithm's branch."""
    p = cx.sqrt(order**2 + z * z)
    return (
        order * cx.log((order + p) * cx.reciprocal(z))
        - order**2 * cx.reciprocal(p + z)
        - cx.log(z + order + 0.1) / 2
    )
