"""Small linear systems, without LAPACK.

On a CPU, JAX spreads a batch of LAPACK calls over its thread pool and waits. Two such batches at once
can hold every thread, and the program never ends.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.fusion import add_up, materialize

Parts = tuple[Array, ...]


def _times(a: Parts, b: Parts) -> Parts:
    """XLA vectorises real and imaginary parts only when they are apart."""
    if len(a) == 1:
        return (a[0] * b[0],)
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination. It does not pivot, so the diagonal must carry the weight."""
    batch = jnp.moveaxis(matrix.reshape(math.prod(matrix.shape[:-2]), *matrix.shape[-2:]), 0, -1)
    parts = batch_last_inverse((batch.real, batch.imag) if jnp.iscomplexobj(batch) else (batch,))
    batch = lax.complex(*parts) if jnp.iscomplexobj(batch) else parts[0]
    return jnp.moveaxis(batch, -1, 0).reshape(matrix.shape)


def batch_last_product(matrix: Parts, vector: Parts) -> Parts:
    """For matrices of shape (n, n, batch) and vectors of shape (n, batch)."""
    columns = range(len(vector[0]))
    terms = [_times(tuple(x[:, n] for x in matrix), tuple(x[n] for x in vector)) for n in columns]
    return materialize(tuple(map(add_up, zip(*terms, strict=True))))


def batch_last_inverse(parts: Parts) -> Parts:
    """With the batch last, each pass vectorises across it, whatever the matrix's size."""
    index = jnp.arange(len(parts[0]))[:, None]

    def eliminate(n: Array, table: Parts) -> Parts:
        row = tuple(lax.dynamic_index_in_dim(x, n, 0) for x in table)
        column = tuple(lax.dynamic_index_in_dim(x, n, 1) for x in table)
        pivot = tuple(lax.dynamic_index_in_dim(x, n, 1) for x in row)
        square = sum(x * x for x in pivot)
        reciprocal = tuple(sign * x / square for sign, x in zip((1, -1), pivot, strict=False))
        row = tuple(jnp.where(index == n, one, x) for one, x in zip((1, 0), row, strict=False))
        row, column = materialize((_times(row, reciprocal), column))
        return tuple(
            jnp.where(index[:, None] == n, new, jnp.where(index == n, 0, x) - taken)
            for x, new, taken in zip(table, row, _times(column, row), strict=True)
        )

    return lax.fori_loop(0, len(index), eliminate, parts)


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for a batch of vectors."""
    return (inverse(matrix) * right[..., None, :]).sum(-1)


def tridiagonal(lower: Array, middle: Array, upper: Array) -> Callable[[Array], Array]:
    """A solver by Thomas's algorithm, along the first axis. The others broadcast.

    Its derivative is one more solve with the same factors.
    """

    def factor(ratio: Array, row: Parts) -> tuple[Array, Parts]:
        scale = 1 / (row[1] - row[0] * ratio)
        return row[2] * scale, (scale, row[0] * scale, row[2] * scale)

    rows = lax.stop_gradient((lower, middle, upper))
    scale, down, up = lax.scan(factor, jnp.zeros_like(rows[1][0]), rows)[1]

    def substitute(known: Array, row: Parts) -> tuple[Array, Array]:
        value = row[0] - row[1] * known
        return value, value

    def solved(_: object, right: Array) -> Array:
        x = right * scale
        x = lax.scan(substitute, jnp.zeros_like(x[0]), (x, down))[1]
        return lax.scan(substitute, jnp.zeros_like(x[0]), (x, up), reverse=True)[1]

    def pass_on(known: Array, row: Parts) -> tuple[Array, Array]:
        value = row[0] - known
        return row[1] * value, value

    def transposed(_: object, x: Array) -> Array:
        x = lax.scan(pass_on, jnp.zeros_like(x[0]), (x, up))[1]
        return lax.scan(pass_on, jnp.zeros_like(x[0]), (x, down), reverse=True)[1] * scale

    times = lambda x: banded((lower, middle, upper), x)  # noqa: E731
    return lambda right: lax.custom_linear_solve(times, right, solved, transposed)


def banded(bands: Parts | Array, x: Array) -> Array:
    """The product of a tridiagonal matrix with `x`, along its first axis."""
    padded = jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    return add_up(bands[n] * padded[n : n + len(x)] for n in range(3))
