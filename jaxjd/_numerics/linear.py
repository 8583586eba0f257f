"""Small linear systems, without LAPACK.

On a CPU, JAX spreads a batch of LAPACK calls over its thread pool and waits. Two such batches at once
can hold every thread, and the program never ends.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.devices import on_accelerator
from jaxjd._numerics.fusion import add_up, materialize

Parts = tuple[Array, ...]
Solver = Callable[[object, Array], Array]
"""As `lax.custom_linear_solve` takes it."""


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
    """A solver along the first axis. The others broadcast. Its derivative is one more solve."""
    rows = lax.stop_gradient((lower, middle, upper))
    solvers = _by_reduction(*rows) if on_accelerator() else _by_elimination(*rows)
    times = lambda x: banded((lower, middle, upper), x)  # noqa: E731
    return lambda right: lax.custom_linear_solve(times, right, *solvers)


def _by_elimination(*rows: Array) -> tuple[Solver, Solver]:
    """Thomas's algorithm, and its transpose."""

    def factor(ratio: Array, row: Parts) -> tuple[Array, Parts]:
        scale = 1 / (row[1] - row[0] * ratio)
        return row[2] * scale, (scale, row[0] * scale, row[2] * scale)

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

    return solved, transposed


def _by_reduction(lower: Array, middle: Array, upper: Array) -> tuple[Solver, Solver]:
    """Parallel cyclic reduction. Each stage doubles the distance to the rows that a row is tied to.

    It takes ten launches for a thousand rows, where elimination takes a thousand.
    """
    stages = []
    for distance in (2**n for n in range((len(middle) - 1).bit_length())):
        down, up = (x / _moved(middle, n, 1) for x, n in ((lower, distance), (upper, -distance)))
        middle = middle - down * _moved(upper, distance) - up * _moved(lower, -distance)
        lower, upper = -down * _moved(lower, distance), -up * _moved(upper, -distance)
        # Else the compiler would work each stage out again for every row that reads it.
        lower, middle, upper, down, up = lax.optimization_barrier((lower, middle, upper, down, up))
        stages.append((distance, down, up))

    def solved(_: object, x: Array) -> Array:
        for distance, down, up in stages:
            x = lax.optimization_barrier(x - down * _moved(x, distance) - up * _moved(x, -distance))
        return x / middle

    def transposed(_: object, x: Array) -> Array:
        x = x / middle
        for distance, down, up in stages[::-1]:
            x = lax.optimization_barrier(x - _moved(down * x, -distance) - _moved(up * x, distance))
        return x

    return solved, transposed


def _moved(x: Array, rows: int, fill: float = 0.0) -> Array:
    """Down its first axis, or up."""
    return lax.pad(x, jnp.asarray(fill, x.dtype), [(rows, -rows, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def banded(bands: Parts | Array, x: Array) -> Array:
    """The product of a tridiagonal matrix with `x`, along its first axis."""
    padded = jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    return add_up(bands[n] * padded[n : n + len(x)] for n in range(3))
