"""The stages as cached programs, for calls outside transformations.

A tile has a fixed number of rows, and each row has its own model, maturity and strikes. So the
same few programs serve prices, Greeks, fits and lone scenarios, whatever their shapes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd._core.devices import by_device
from jaxjd._core.packing import Table
from jaxjd._core.programs.tables import row_program
from jaxjd._core.pytree import Pytree, static
from jaxjd._core.records import refuse_batch
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.base import Method
from jaxjd.engines.contour import stages
from jaxjd.engines.contour.law import Columns
from jaxjd.engines.contour.nodes import Nodes, Row
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.engines.results import Valuation
from jaxjd.models.base import Model

NARROW, WIDE = 20, 64
"""The two widths. Each has programs of its own."""


class Options(Pytree):
    """One row of options. On the host, each field has a first axis of rows."""

    maturity: Any
    k: Any
    """log(strike / forward), of shape (width,)."""
    kind: Any
    pays: str = static()


class Tile(NamedTuple):
    """Up to `height()` rows. Those that are not in use repeat the last."""

    rows_used: Table
    table: Table


def height() -> int:
    """The rows in a tile. A CPU takes those in use in turn, and an accelerator takes all at once."""
    return by_device(32, 256)


def cut(rows: object) -> list[Tile]:
    """Tiles from a pytree whose leaves have the rows along their first axis."""
    table = Table.of_rows(rows)
    count, most = len(table.values), height()
    return [
        Tile(
            Table.of_one(min(count - start, most)),
            table.unchecked_replace(
                values=table.values.take(start + np.arange(most), 0, mode="clip")
            ),
        )
        for start in range(0, count, most)
    ]


def of_each_row(models: Model, method: Method) -> list[Table]:
    """The pricers of each tile, from models whose first axis is the rows'."""
    count = len(jax.tree.leaves(models)[0])
    methods = jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), method)
    return [tile.table for tile in cut((models, methods))]


def value_tile(pricers: Table, tile: Tile, columns: Columns) -> Table:
    """A `Valuation` for each row, for a forward of 1, with prices of shape (columns, width).

    `pricers` has a model and a `Contour` for each row. The second stage is queued behind the first
    without waiting for it, and on a first call the two compile side by side.
    """
    rows = tile.rows_used, pricers, tile.table
    nodes = _choose_nodes(*rows, meanwhile=lambda nodes: _integrate.start(*rows, nodes, columns))
    return _integrate(*rows, nodes, columns)


def _checked(pricer: tuple[Model, ContourRows], options: Options) -> tuple[Row, ContourRows]:
    for record in pricer:
        refuse_batch(record)
    model, method = pricer[0].nan_if_invalid(), pricer[1].sanitised().suited_to(pricer[0])
    terms = options.maturity, options.k, options.kind, PAYOFFS[options.pays]
    return Row(model, *terms, method.target, method.max_nodes), method


@row_program
def _choose_nodes(pricer: tuple[Model, ContourRows], options: Options) -> Nodes:
    return stages.choose_nodes(_checked(pricer, options)[0])


def value_row(pricer: tuple[Model, ContourRows], options: Options, columns: Columns) -> Valuation:
    """Both stages for one row, under a transformation."""
    return _at_nodes(pricer, options, stages.choose_nodes(_checked(pricer, options)[0]), columns)


def _at_nodes(
    pricer: tuple[Model, ContourRows], options: Options, nodes: Nodes, columns: Columns
) -> Valuation:
    row, method = _checked(pricer, options)
    values, error = stages.integrate(row, nodes, columns)
    values *= row.payoff.orientation(row.sign)
    found = method.judged(options.pays, row.model, row.maturity, row.k, row.sign, values[0], error)
    # Stored, or XLA would check the parameters again for every strike and column.
    found, valid = materialize((found, pricer[0].valid() & pricer[1].valid()))
    values = jnp.where(np.arange(len(values))[:, None] == 0, found.price, values)
    return Valuation(
        jnp.where(valid & jnp.isfinite(found.error), values, jnp.nan),
        jnp.where(valid, found.error, jnp.nan),
        valid & found.ok,
    )


_integrate = row_program(_at_nodes)
