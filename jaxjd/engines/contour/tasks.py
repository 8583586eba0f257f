"""One expiry under one chunk of scenarios, by cached programs. It is for calls outside transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import Pytree, static
from jaxjd.engines.contour import batch, few_nodes
from jaxjd.engines.contour.batch import BatchIntegral, BatchRow, SharedNodes
from jaxjd.engines.contour.few_nodes import ShortRule
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import paid_at_expiry

_FAR = 0.5 + 200j


class Task(Pytree):
    row: BatchRow
    unit: Array
    """What each scenario's values for a forward of 1 are multiplied by."""
    method: Contour
    pays: str = static()


class Priced(NamedTuple):
    """A task's result. The first two have shape (scenarios, width), or (scenarios, 1) for a book."""

    price: Array
    error: Array
    accepted: Array
    """For each scenario, whether it met the tolerance. If not, it must be priced again alone."""


def on_shared_contours(task: Task) -> Priced:
    """On a first call, the two stages compile side by side."""
    nodes = _choose_nodes.run((task.row,), lambda nodes: _integrate.start(task, nodes))
    return _integrate(task, jax.tree.map(np.asarray, nodes))


_choose_nodes = cached_jit(batch.choose_nodes)


@cached_jit
def _integrate(task: Task, nodes: SharedNodes) -> Priced:
    return _priced(task, batch.integrate(task.row, nodes))


@cached_jit
def on_few_nodes(task: Task, rule: ShortRule) -> Priced:
    return _priced(task, few_nodes.integrate(task.row, rule))


def _priced(task: Task, found: BatchIntegral) -> Priced:
    row, unit = task.row, task.unit[:, None]
    accepted, errors = found.errors < batch.ACCEPTED * row.tol, found.errors[:, None] * _scale(row)
    if row.quantity is not None:
        return Priced(
            unit * found.values, unit * errors, accepted & jnp.isfinite(found.values[:, 0])
        )
    judged = task.method.judged(
        task.pays, row.models.models, row.maturity, _own_k(row), row.kind, found.values, errors
    )
    return Priced(unit * judged.price, unit * judged.error, accepted & judged.ok.all(1))


def _own_k(row: BatchRow) -> Array:
    return row.k - row.log_forward[:, None]


def _scale(row: BatchRow) -> Array:
    """What the error of each value is a share of."""
    if row.quantity is None:
        return row.payoff.scale(_own_k(row))
    # Strikes up to the forward have a scale of 1, and the others one in proportion to the strike.
    size, below = abs(row.quantity), jnp.searchsorted(row.k, row.log_forward)
    power = len(row.payoff.poles) - 1
    low, high = (jnp.append(0, jnp.cumsum(x)) for x in (size, size * jnp.exp(power * row.k)))
    return (low[below] + (high[-1] - high[below]) * jnp.exp(-power * row.log_forward))[:, None]


@cached_jit
def paid_now(task: Task, forward: Array, strike: Array) -> Priced:
    """At maturity 0."""
    row = task.row
    paid = paid_at_expiry(task.pays, forward[:, None], strike, row.kind).value
    paid = paid if row.quantity is None else paid @ row.quantity[:, None]
    return Priced(paid, jnp.zeros_like(paid), jnp.ones(len(paid), bool))


def left_for_later(task: Task) -> Priced:
    """For a few scenarios, which are all priced alone."""
    blank: Any = np.zeros((len(task.unit), len(task.row.k) if task.row.quantity is None else 1))
    return Priced(blank, blank, blank[:, 0] != 0)


def short_rule(task: Task, priced: Priced) -> ShortRule | None:
    """A rule for scenarios like this task's, which gave `priced` on shared contours."""
    if task.row.maturity == 0:
        return None
    moments, scale = (np.asarray(x)[priced.accepted] for x in _describe(task.row))
    if not len(moments) or not scale.all():
        return None
    unit, forward = task.unit[priced.accepted, None], np.exp(task.row.log_forward[priced.accepted])
    size = forward[:, None] ** task.row.payoff.shift
    values, errors = (np.asarray(x)[priced.accepted] / unit for x in (priced.price, priced.error))
    error = float(np.median((errors / scale).max(1)))
    sample = few_nodes.Sample(moments, forward, values * size, scale * size, error)
    return few_nodes.learn(sample, float(task.row.tol))


@cached_jit
def _describe(row: BatchRow) -> tuple[Array, Array]:
    blocks = jnp.asarray(few_nodes.CANDIDATES).reshape(-1, 16)
    moments = jax.lax.map(lambda s: few_nodes.moments(row, s), blocks)
    return moments.reshape(-1, len(row.log_forward)).T, _scale(row)


@cached_jit
def decay(models: ModelBatch, maturity: Array, scenarios: Array) -> Array:
    """Each scenario's log |M| far up the line Re s = 1/2. The higher it is, the longer its contours."""
    return models.each(lambda model, _: model.envelope(jnp.asarray(_FAR), maturity).real, scenarios)
