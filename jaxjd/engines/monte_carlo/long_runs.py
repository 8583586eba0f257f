"""Which runs are long, and their rows of options on the host.

Nothing can stop a compiled program. So outside transformations a long run keeps its loops in Python,
which can then see Ctrl-C and show a bar. Both ways draw the same paths.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Record, refuse_batch
from jaxjd._core.types import Tree
from jaxjd.engines.base import result_shape
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.skeleton import CHUNK
from jaxjd.engines.monte_carlo.steps import likely_steps
from jaxjd.engines.share import Spot
from jaxjd.engines.valuation import harmless, running
from jaxjd.models.base import Model
from jaxjd.models.leverage_table import Tabulated
from jaxjd.models.local_vol import OnSurface

LONG = 6e7  # Steps of one path. So many take a second or two.
_OF_CONTROLS = 8  # What a path's controls cost, in steps.
_OF_LEVERAGE = 8  # It is read for each path and its twin, on steps that are shorter than usual.
_OPTIONS_IN_A_STEP = 16
_WIDEST_ROW = 128


def length(inputs: Inputs, paths: Array, steps: Array | None, common: Collection[str]) -> float:
    """The work of one price, as a share of a long run's. It is 0 under a transformation."""
    model, contract, market = inputs
    if not at_top_level() or is_traced((inputs, paths, steps)):
        return 0.0
    options = math.prod(result_shape(contract, market))
    rows = math.prod(np.broadcast_shapes(*map(np.shape, _shared_fields(inputs, common))))
    each = likely_steps(contract, model, steps) * cost_of_step(model) + _OF_CONTROLS
    return float(
        bool(options) * (paths + CHUNK) * each * (rows + options / _OPTIONS_IN_A_STEP) / LONG
    )


def cost_of_step(model: Model) -> int:
    """A model with a list of kinds of jump, or of factors, draws for each."""
    if isinstance(model, OnSurface | Tabulated):
        return _OF_LEVERAGE
    return max((np.shape(x)[-1] for x in jax.tree.leaves(model) if np.ndim(x)), default=0) or 1


def by_row_on_host(
    function: Callable[[Inputs], Tree], inputs: Inputs, common: Collection[str]
) -> Tree:
    """As `rows.by_row`. The rows are padded to one length, so that they share their programs."""
    inputs = jax.device_get(_as_an_engine_gets(inputs))
    shape = result_shape(inputs.contract, inputs.market)
    keys = np.stack([np.broadcast_to(x, shape).ravel() for x in _shared_fields(inputs, common)])
    group = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    width = min(np.bincount(group).max(), _WIDEST_ROW)
    members = (np.flatnonzero(group == n) for n in range(group.max() + 1))
    rows = [each[n : n + width] for each in members for n in range(0, len(each), width)]

    def in_row(record: Record, row: np.ndarray) -> Any:
        own = {
            name: np.broadcast_to(x, shape) for name, x, spec in record.numbers() if not spec.vector
        }
        places = dict.fromkeys(own, np.resize(row, width)) | dict.fromkeys(
            own.keys() & common, row[0]
        )
        return record.unchecked_replace(
            **{name: np.asarray(x.flat[places[name]]) for name, x in own.items()}
        )

    def of_row(row: np.ndarray) -> Tree:
        terms, market = (in_row(record, row) for record in inputs[1:])
        results = function(inputs._replace(contract=terms, market=market))
        return jax.tree.map(lambda x: np.asarray(x)[: len(row)], results)

    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[order].reshape(shape + parts[0].shape[1:]),
        *map(of_row, rows),
    )


def _shared_fields(inputs: Inputs, common: Collection[str]) -> list[Array]:
    fields = (*inputs.contract.numbers(), *inputs.market.numbers())
    return [x for name, x, spec in fields if name in common and not spec.vector]


@cached_jit
def _as_an_engine_gets(inputs: Inputs) -> Inputs:
    for record in (inputs.model, *inputs.market.children()):
        refuse_batch(record)
    model, contract, market, _ = harmless(*inputs, Spot())
    return Inputs(model, running(contract), market)
