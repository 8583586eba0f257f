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
    """A solver by Thomas's algorithm, along the first axis. The others broadcast."""

    def factor(ratio: Array, row: Parts) -> tuple[Array, Parts]:
        scale = 1 / (row[1] - row[0] * ratio)
        return row[2] * scale, (scale, row[0] * scale, row[2] * scale)

    scale, down, up = lax.scan(factor, jnp.zeros_like(middle[0]), (lower, middle, upper))[1]

    def substitute(known: Array, row: Parts) -> tuple[Array, Array]:
        value = row[0] - row[1] * known
        return value, value

    def solved(right: Array) -> Array:
        x = right * scale
        x = lax.scan(substitute, jnp.zeros_like(x[0]), (x, down))[1]
        return lax.scan(substitute, jnp.zeros_like(x[0]), (x, up), reverse=True)[1]

    return solved
