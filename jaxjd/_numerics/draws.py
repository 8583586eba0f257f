"""Vectorised draws for many paths. JAX's own Poisson and gamma samplers loop over paths on a CPU.

A draw that comes from a rejection or a choice of roots has the derivative that holds its quantile fixed
(Figurnov, Mohamed and Mnih 2018).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import gammaln

from jaxjd._core.alerts import epsilon, in_float32
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Tree
from jaxjd._numerics import elementary, normal
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.zeros import relative_change

_LEAST = 1e-12  # A gamma variable of a smaller shape is 0 in all but name.


def uniform(key: Array, size: int) -> Array:
    """Uniform on (0, 1], so that its logarithm is finite."""
    return 1 - random.uniform(key, (size,))


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normals. On a CPU JAX's own call the C library for each, and take three times as long."""
    if in_float32():
        return random.normal(key, shape)
    return materialize(normal.quantile(_open_uniform(key, shape)))


def exponentials(key: Array, shape: tuple[int, ...]) -> Array:
    if in_float32():
        return random.exponential(key, shape)
    return materialize(-elementary.log(_open_uniform(key, shape)))


def _open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """By SplitMix64 (Steele, Lea and Flood 2014), which unlike JAX's generator fuses into one loop."""
    counter = jnp.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    x = materialize(random.bits(key, (), np.uint64)) + counter * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> np.uint64(shift)) * np.uint64(multiplier)
    fraction = (x ^ x >> np.uint64(31)) >> np.uint64(12)
    one_to_two = lax.bitcast_convert_type(fraction | np.uint64(0x3FF << 52), np.float64)
    return materialize(one_to_two - (1 - 2.0**-53))


def poisson(key: Array, mean: Array, size: int) -> Array:
    """By inversion, one count at a time."""
    mean, u = lax.stop_gradient(mean), random.uniform(key, (size,))
    most = jnp.max(mean + 9 * jnp.sqrt(mean) + 30)

    def count_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, below, count = state
        chance = jnp.exp((n + 1) * jnp.log(mean) - mean - gammaln(n + 2))
        # Rounding may keep the sum short of 1, and a draw above it must not run on.
        is_spent = (n > mean) & (chance < epsilon())
        return n + 1, jnp.where(is_spent, 1, below + chance), count + (u > below)

    unfinished = lambda state: (u > state[1]).any() & (state[0] < most)  # noqa: E731
    return lax.while_loop(unfinished, count_one, (jnp.zeros(()), jnp.exp(-mean), jnp.zeros(size)))[
        2
    ]


def compound(key: Array, count: Array, draw: Callable[[Array], Tree]) -> Tree:
    """The sum of `count` draws for each path. `draw` must carry no derivative."""

    def add(n: Array, totals: Tree) -> Tree:
        drawn = draw(random.fold_in(key, n + 1))
        return jax.tree.map(lambda total, x: total + jnp.where(n < count, x, 0), totals, drawn)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, key))
    return lax.fori_loop(0, count.max().astype(int), add, nothing)


def gamma(key: Array, shape: Array, size: int) -> Array:
    """Of scale 1 and any shape, from one of shape + 1."""
    d = lax.stop_gradient(shape) + 2 / 3
    larger = _by_rejection(key, d, size, lambda key: jnp.log(uniform(key, size)))
    power = jnp.log(uniform(random.fold_in(key, 0), size)) / jnp.where(shape > _LEAST, shape, 1)
    return _of_shape(larger, shape + 1) * jnp.where(shape > _LEAST, jnp.exp(power), 0 * shape)


@custom_jvp
def _of_shape(drawn: Array, shape: Array) -> Array:
    return drawn


@_of_shape.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The exact slope is a series, which is long for a large shape. There the proposal's is as good."""
    drawn, shape = jnp.broadcast_arrays(*lax.stop_gradient(primals))
    is_small, ratio = shape < 30, jnp.cbrt(drawn / (shape - 1 / 3))
    exact = lax.random_gamma_grad(jnp.where(is_small, shape, 1), jnp.where(is_small, drawn, 1))
    return primals[0], jnp.where(is_small, exact, ratio**2 * (3 - ratio) / 2) * tangents[1]


def large_gamma(key: Array, shape: Array, size: int) -> Array:
    """The same for a shape of at least 1, which is quicker."""
    d = lax.stop_gradient(shape) - 1 / 3
    return _by_rejection(key, d, size, lambda key: -exponentials(key, (size,)))


def _by_rejection(key: Array, d: Array, size: int, log_uniform: Callable[[Array], Array]) -> Array:
    """Gamma variables of shape d + 1/3, by Marsaglia and Tsang's (2000) method."""

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, found = state
        first, second = random.split(random.fold_in(key, n))
        z = normals(first, (size,))
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        log_ratio = z**2 / 2 + d * (1 - cube + elementary.log(cube))
        accept = (cube > 0) & (log_uniform(second) < log_ratio)
        return n + 1, jnp.where(jnp.isnan(found) & accept, d * cube, found)

    unfinished = lambda state: jnp.isnan(state[1]).any() & (state[0] < 40)  # noqa: E731
    return lax.while_loop(unfinished, propose, (jnp.asarray(1), jnp.full(size, jnp.nan)))[1]


def inverse_gaussian(key: Array, mean: Array, variance: Array, size: int) -> Array:
    """By Michael, Schucany and Haas's (1976) two roots."""
    (first, second), is_live = random.split(key), mean > 0
    shape = lax.stop_gradient(jnp.where(is_live, mean / variance * mean, 1))
    y = normals(first, (size,)) ** 2 / (2 * shape)
    ratio = 1 + y + jnp.sqrt(y) * jnp.sqrt(y + 2)
    w = jnp.where(uniform(second, size) * (1 + ratio) <= 1, ratio, 1 / ratio)
    # The slope of log w in the log of the shape, from the distribution function.
    slope = 1 - 2 * jnp.sqrt(shape * w) * normal.mills(jnp.sqrt(shape / w) * (1 + w))
    moved = relative_change(mean, 2 * slope) - relative_change(variance, slope)
    return jnp.where(is_live, mean * w * (1 + moved), 0)
