"""Prices in rows of one expiry, with their slopes in the variance that each size has added by then."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import is_traced, namespace
from jaxjd._numerics import elementwise
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.contour import tiles
from jaxjd.engines.contour.law import Columns, Law, OfModel
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.tiles import Options
from jaxjd.engines.results import Valuation
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion


class InTotals(Columns):
    """The value, and its slope in each total. log M is linear in them."""

    def law(self, log_mgf: OfModel, model: Any, maturity: Array) -> Law:
        def of_totals(totals: Array) -> Array:
            rates = jnp.broadcast_to(totals / maturity, model.variance.shape)
            return log_mgf(model.unchecked_replace(variance=rates), maturity)

        slopes = jax.vmap(of_totals)(jnp.eye(len(model.jump_size)))
        return materialize(Law(log_mgf(model, maturity), slopes))

    def of_terms(self, term: Array, s: Array, slopes: Array) -> Array:
        return term * jnp.concatenate([jnp.ones_like(s)[None], slopes])


class Priced(NamedTuple):
    """For a forward of 1."""

    value: Array
    """Of shape (rows, width)."""
    slopes: Array
    """Of shape (rows, sizes, width)."""
    ok: Array


def price_rows(totals: Array, sizes: Array, rows: Options, method: Contour) -> Priced:
    """`totals` has shape (rows, sizes)."""
    rates = totals / rows.maturity[:, None]
    if is_traced((rates, sizes, rows, method)):
        columns, ok = lax.map(lambda row: _traced_row(sizes, method, *row), (rates, rows))
    else:
        models = _model(rates, np.broadcast_to(sizes, rates.shape), rows.maturity)
        pairs = zip(tiles.of_each_row(models, method), tiles.cut(rows), strict=True)
        queued = [tiles.value_tile(*pair, InTotals()) for pair in pairs]
        values = np.concatenate([table.values for table in queued], dtype=float)[: len(rates)]
        found: Valuation = queued[0].packing.unpack(values)
        columns, ok = found.price, found.ok
    return Priced(columns[:, 0], columns[:, 1:], ok > 0)


def _model(rates: Array, sizes: Any, maturity: Array) -> PiecewiseJumpDiffusion:
    """In the two pieces that `around` gives, so that a fit and a price share a program."""
    fields = namespace(rates).stack([rates, rates], -2), sizes, maturity[..., None]
    return jax.tree.unflatten(jax.tree.structure(PiecewiseJumpDiffusion([[1]], [0], [])), fields)


def _traced_row(sizes: Array, method: Contour, rates: Array, row: Options) -> tuple[Array, Array]:
    def columns(shared: tuple[Any, ...], strikes: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, sizes, maturity, method = shared
        pricer = _model(rates, sizes, maturity), method
        found = tiles.value_row(pricer, Options(maturity, *strikes, row.pays), InTotals())
        return found.price, found.ok.astype(float)

    fixed = lax.stop_gradient((sizes, row.maturity, method))
    return elementwise.call(columns, (rates, *fixed), (row.k, lax.stop_gradient(row.kind)))
