"""The one driver of a batch: a row of options under a chunk of scenarios.

The scenarios share contours, or a short rule. Any that those do not suit is priced again alone.
Outside transformations each stage is a cached program, and inside the same functions are inlined.
So the callers differ only in their loop over the chunks: on every core, or `lax.map`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxjd._core.devices import by_device
from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd.engines.contour import batch, few_nodes
from jaxjd.engines.contour.batch import ACCEPTED, BatchIntegral, BatchRow, SharedNodes
from jaxjd.engines.contour.few_nodes import ShortRule
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.engines.contour.surface import each_alone
from jaxjd.engines.contour.tiles import Options
from jaxjd.models.base import Model


class Task(Pytree):
    """A row under some scenarios."""

    row: BatchRow
    method: ContourRows
    pays: str = static()
    unit: Float[Array, " scenarios"] | None = None
    """If given, values are held within their bounds and multiplied by this, in the same program."""
    own_k: Float[Array, "scenarios strikes"] | None = None
    """Each scenario's log strikes, if they may differ by more than a move of the forward."""

    def take(self, index: Int[Array | np.ndarray, " some"]) -> "Task":
        row = self.row._replace(
            models=self.row.models.take(index), log_forward=self.row.log_forward[index]
        )
        unit, own_k = jax.tree.map(lambda x: x[index], (self.unit, self.own_k))
        return Task(row, self.method, self.pays, unit, own_k)


def value_chunk(
    task: Task, rule: ShortRule | None = None, wanted: Bool[Array, " scenarios"] | bool = True
) -> BatchIntegral:
    """Every scenario's values. One that is not `wanted` is not priced again."""
    if rule is None:  # On a first call, the two stages compile side by side.
        nodes = _choose_nodes.run((task.row,), lambda nodes: _on_contours.start(task, nodes))
        found = _on_contours(task, nodes)
    else:
        found = _on_few_nodes(task, rule)

    if at_top_level():
        found = jax.tree.map(np.asarray, found)
    failed = wanted & ~(found.errors < ACCEPTED * task.row.tol)
    return (_again_by_tiles if at_top_level() else _again_in_a_loop)(task, found, failed)


_choose_nodes = cached_jit(batch.choose_nodes)


@cached_jit
def _on_contours(task: Task, nodes: SharedNodes) -> BatchIntegral:
    return _finished(task, batch.integrate(task.row, nodes))


@cached_jit
def _on_few_nodes(task: Task, rule: ShortRule) -> BatchIntegral:
    return _finished(task, few_nodes.integrate(task.row, rule))


def _finished(task: Task, found: BatchIntegral) -> BatchIntegral:
    row, (values, errors) = task.row, found
    if task.unit is not None and row.quantity is None:
        terms = row.models.models, row.maturity, row.own_k, row.kind
        judged = task.method.judged(task.pays, *terms, values, errors[:, None] * row.scale())
        values, is_sound = judged.price, judged.ok.all(1)
    else:
        is_sound = jnp.isfinite(values.sum(1))
    values = values if task.unit is None else task.unit[:, None] * values
    return BatchIntegral(values, jnp.where(is_sound, errors, jnp.inf))


def _again_by_tiles(task: Task, found: BatchIntegral, failed: Array) -> BatchIntegral:
    """All the failures at once, by the programs that `price` has."""
    if not len(index := np.flatnonzero(failed)):
        return found
    some = task.take(index)
    row, k = some.row, some.row.own_k
    scenario, strike = np.indices(k.shape).reshape(2, -1)
    options = Options(np.full(k.size, row.maturity), k.ravel(), row.kind[strike], task.pays)
    alone = each_alone(row.models, task.method, scenario, options)
    whole: Any = jax.tree.map(np.array, found)
    whole.values[index], whole.errors[index] = _as_shared(
        some, k, alone.price.reshape(k.shape), alone.error.reshape(k.shape)
    )
    return whole


def _again_in_a_loop(task: Task, found: BatchIntegral, failed: Array) -> BatchIntegral:
    """A few failures at a time, since a traced program cannot know how many there are."""
    at_once = min(by_device(16, 256), len(failed))

    def price_some(state: tuple[BatchIntegral, Array]) -> tuple[BatchIntegral, Array]:
        found, failed = state
        index = jnp.flatnonzero(failed, size=at_once, fill_value=failed.argmax())
        some = task.take(index)
        row, k = some.row, some.row.own_k if some.own_k is None else some.own_k

        def one(model: Model, k: Array) -> tuple[Array, Array]:
            return task.method.row_paying(task.pays, model, row.maturity, k, row.kind)

        alone = _as_shared(some, k, *row.models.each(one, k))
        mended = jax.tree.map(lambda old, new: old.at[index].set(new), found, alone)
        return mended, failed.at[index].set(False)

    return lax.while_loop(lambda state: state[1].any(), price_some, (found, failed))[0]


def _as_shared(task: Task, k: Array, values: Array, errors: Array) -> BatchIntegral:
    """From each option's own value and error."""
    row = task.row
    values = values if row.quantity is None else values @ row.quantity[:, None]
    values = values if task.unit is None else task.unit[:, None] * values
    return BatchIntegral(values, (errors / row.payoff.scale(k)).max(1))


def alike_together(
    likeness: Float[Array | np.ndarray, " scenarios"], size: int
) -> Int[Array, "chunks size"]:
    """Chunks in which each can have short contours. The last is filled up with its own scenarios."""
    order = namespace(likeness).argsort(likeness, stable=True)
    whole = len(order) // size * size
    last = whole + np.resize(np.arange(len(order) - whole), size * (whole < len(order)))
    return order[np.append(np.arange(whole), last)].reshape(-1, size)
