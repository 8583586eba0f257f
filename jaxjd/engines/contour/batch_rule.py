"""What `Contour` does under `vmap`, for prices and for books."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import elementwise, grouping
from jaxjd.engines.base import RowMethod
from jaxjd.engines.contour import batch
from jaxjd.engines.contour.batch import FEWEST_SCENARIOS, BatchIntegral, BatchRow
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.models.base import Model

Shared = tuple[RowMethod, Model]
Local = tuple[Array, ...]
Rows = Callable[[Shared, Local], tuple[Array, Array]]

_FLAT_WIDTH = 32
_CHUNK = 2048  # Scenarios that share contours.
_ALONE = 16  # Scenarios that are priced again at a time.


def _shared_row(row: BatchRow, alone: Callable[[Array], tuple[Array, Array]]) -> BatchIntegral:
    """The row in chunks. `alone` prices the scenarios at some indices, where sharing fails."""
    size = len(row.log_forward)
    count = -(-size // _CHUNK)

    def both_stages(row: BatchRow) -> BatchIntegral:
        return batch.integrate(row, batch.choose_nodes(row))

    def chunk(index: Array) -> BatchIntegral:
        return both_stages(
            row._replace(models=row.models.take(index), log_forward=row.log_forward[index])
        )

    if count == 1:
        found = both_stages(row)
    else:  # Scenarios with forwards close together can share longer contours.
        moves = lax.stop_gradient(row.log_forward)
        order = lax.cond(moves.any(), lambda: jnp.argsort(moves), lambda: jnp.arange(size))
        chunks = order[np.minimum(np.arange(count * -(-size // count)), size - 1)]
        place = jnp.zeros(size, int).at[order].set(jnp.arange(size))
        found = jax.tree.map(
            lambda x: x.reshape(len(chunks), *x.shape[2:])[place],
            lax.map(chunk, chunks.reshape(count, -1)),
        )

    failed = ~(found.errors < batch.ACCEPTED * row.tol) | ~jnp.isfinite(found.values.sum(1))
    failures = failed.sum()
    queue = lax.cond(failures > 0, lambda: jnp.argsort(~failed), lambda: jnp.arange(size))

    def price_again(n: Array, found: BatchIntegral) -> BatchIntegral:
        index = queue[jnp.minimum(n * _ALONE + jnp.arange(_ALONE), failures - 1)]
        values, errors = alone(index)
        return BatchIntegral(found.values.at[index].set(values), found.errors.at[index].set(errors))

    return lax.fori_loop(0, -(-failures // _ALONE), price_again, found)


def _model_batch(models: Model, flags: Model) -> ModelBatch:
    return ModelBatch(models, tuple(jax.tree.leaves(flags)))


def shared_prices(pays: str, flags: tuple[Shared, Local], size: int) -> Rows | None:
    """The rows of `size` scenarios, if they differ only in their parameters and log moneyness."""
    (method_varies, model_varies), (maturity_varies, k_varies, kind_varies) = flags
    if size < FEWEST_SCENARIOS or any(
        jax.tree.leaves((method_varies, maturity_varies, kind_varies))
    ):
        return None
    payoff = PAYOFFS[pays]

    def rows(shared: Shared, local: Local) -> tuple[Array, Array]:
        (method, models), (maturity, k, kind) = shared, local
        models_batch, k = _model_batch(models, model_varies), k if k_varies else k[None]
        places = jnp.arange(k[0].size).reshape(k.shape[1:])

        def row(maturity: Array, items: Local) -> tuple[Array, Array]:
            rising = jnp.argsort(lax.stop_gradient(k[0]).ravel()[items[0]])
            own, kind = k.reshape(len(k), -1)[:, items[0][rising]], items[1][rising]
            common = lax.stop_gradient(own[0])
            log_forward = common[0] - own[:, 0]
            # Only a change of forward moves all the log strikes together.
            parallel = (abs(own + log_forward[:, None] - common) < 1e-14).all(1)
            log_forward = jnp.broadcast_to(jnp.where(parallel, log_forward, jnp.nan), size)

            def alone(index: Array) -> tuple[Array, Array]:
                def one(model: Model, k: Array) -> tuple[Array, Array]:
                    value, error = method.row_paying(pays, model, maturity, k, kind)
                    return value, (error / payoff.scale(k)).max()

                return models_batch.take(index).each(one, own[index if k_varies else 0 * index])

            values, errors = _shared_row(
                BatchRow(
                    models_batch, maturity, log_forward, common, kind, None, payoff, method.tol
                ),
                alone,
            )
            errors, place = lax.stop_gradient(errors * payoff.scale(own.T)), jnp.argsort(rising)
            return values.T[place], errors[place]

        values, errors = grouping.by_key(row, maturity, (places, kind), _FLAT_WIDTH, merge=False)
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(errors, -1, 0)

    return rows


class Expiries(NamedTuple):
    """Options as a table, with one maturity in each row. In a row the strikes rise."""

    maturity: Array
    """Of shape (rows,)."""
    strike: Array
    """Of shape (rows, width), as are the others. A short row repeats its last option."""
    kind: Array
    quantity: Array
    """It is 0 for a repeat."""


def book_values(
    model: Model, book: Expiries, forwards: Array, method: RowMethod, pays: str
) -> tuple[Array, Array]:
    """The undiscounted value of each row, and its options' worst error as a share of their scale.

    It has derivatives in the model and the forwards.
    """
    payoff = PAYOFFS[pays]
    Held = tuple[RowMethod, Model, Expiries]

    def expiry(
        method: RowMethod, model: Model, row: Expiries, forward: Array
    ) -> tuple[Array, Array]:
        k = jnp.log(row.strike / forward)
        value, error = method.row_paying(pays, model, row.maturity, k, row.kind)
        return (value @ row.quantity)[None], (error / payoff.scale(k)).max()

    def single(shared: Held, forwards: Array) -> tuple[Array, Array]:
        values, errors = lax.map(lambda x: expiry(*shared[:2], *x), (shared[2], forwards))
        return values[:, 0], errors

    def batch_rule(
        flags: tuple[Held, Array], size: int
    ) -> Callable[[Held, Array], tuple[Array, Array]] | None:
        (method_varies, model_varies, book_varies), _ = flags
        if size < FEWEST_SCENARIOS or any(jax.tree.leaves((method_varies, book_varies))):
            return None

        def rows(shared: Held, forwards: Array) -> tuple[Array, Array]:
            method, models, book = shared[0], _model_batch(shared[1], model_varies), shared[2]

            def row(item: tuple[Expiries, Array]) -> tuple[Array, Array]:
                options, forwards = item
                common = lax.stop_gradient(forwards[0])
                k, log_forward = jnp.log(options.strike / common), jnp.log(forwards / common)

                def alone(index: Array) -> tuple[Array, Array]:
                    return models.take(index).each(
                        lambda model, forward: expiry(method, model, options, forward),
                        forwards[index],
                    )

                terms = options.kind, options.quantity, payoff, method.tol
                values, errors = _shared_row(
                    BatchRow(models, options.maturity, log_forward, k, *terms), alone
                )
                return values[:, 0], errors

            by_row = jnp.broadcast_to(forwards, (size, forwards.shape[-1])).T
            values, errors = lax.map(row, (book, by_row))
            return values.T, errors.T

        return rows

    values, errors = elementwise.call(
        single, (lax.stop_gradient(method), model, lax.stop_gradient(book)), forwards, batch_rule
    )
    return values * forwards**payoff.shift, errors
