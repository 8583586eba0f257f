"""Compiled programs from tables to tables, which can be queued one behind another at little cost."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import in_float32
from jaxjd._core.devices import on_accelerator
from jaxjd._core.packing import Table
from jaxjd._core.programs.compiling import cached_jit, is_jit_off
from jaxjd._core.programs.memory_maps import program_store

Result = TypeVar("Result")


class TableProgram(Generic[Result]):
    """A function of `Table`s, and of pytrees with no leaves, for use outside transformations."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._program, self._known = cached_jit(function, packed=False), program_store()
        self.start = self._program.start

    def __call__(self, *args: Any, meanwhile: Callable[[Result], None] | None = None) -> Result:
        """Queues the work, and does not wait for it. `meanwhile` is as for `cached_jit.run`."""
        kinds = [(x.packing, x.values.shape) if type(x) is Table else type(x) for x in args]
        key: Any = in_float32(), jax.config.jax_default_device, *kinds  # type: ignore[attr-defined]
        if (program := self._known.get(key)) and not is_jit_off():
            return program(*[x.values for x in args if type(x) is Table])
        result = self._program.run(args, meanwhile)
        self._known[key] = self._program.of_leaves(*args)
        return result


def row_program(function: Callable[..., object]) -> TableProgram[Table]:
    """`function` of one row of each table at a time, with its results as the rows of a new table.

    The program's first argument is one more table, which holds the number of rows in use.
    A CPU stops there. An accelerator takes every row at once, so the spare ones must be harmless.
    """

    @functools.wraps(function)  # The cache on disk tells programs apart by name.
    def over_rows(rows_used: Table, first: Table, *others: object) -> Table:
        @jax.jit  # So that it is traced once, for its shapes and for its use.
        def row(n: Array) -> Table:
            own = (x.row(n) if isinstance(x, Table) else x for x in (first, *others))
            return Table.of_one(function(*own))

        if on_accelerator():
            return jax.tree.map(lambda x: x[:, 0], jax.vmap(row)(jnp.arange(len(first.values))))
        like = row.eval_shape(jnp.zeros((), int))
        values = lax.fori_loop(
            0,
            rows_used.row(0),
            lambda n, values: lax.dynamic_update_slice_in_dim(values, row(n).values, n, 0),
            jnp.zeros((len(first.values), like.values.size)),
        )
        return like.unchecked_replace(values=values)

    return TableProgram(over_rows)
