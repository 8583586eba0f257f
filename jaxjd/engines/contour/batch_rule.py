"""What `Contour` does under `vmap`, for prices and for books."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.devices import by_device
from jaxjd._numerics import elementwise, grouping
from jaxjd.engines.batch import FEWEST_SCENARIOS
from jaxjd.engines.contour.batch import BatchIntegral, BatchRow
from jaxjd.engines.contour.chunks import Task, alike_together, value_chunk
from jaxjd.engines.contour.expiries import Expiries
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.models.base import Model

Shared = tuple[ContourRows, Model]
Local = tuple[Array, ...]
Rows = Callable[[Shared, Local], tuple[Array, Array]]

_FLAT_WIDTH = 32


def _in_chunks(task: Task) -> BatchIntegral:
    size = len(task.row.log_forward)
    count = -(-size // by_device(2048, 32768))
    if count == 1:
        return value_chunk(task)
    moves, each = lax.stop_gradient(task.row.log_forward), -(-size // count)
    # Sorting takes long, and is of no use where only the parameters move.
    chunks = lax.cond(
        moves.any(),
        lambda: alike_together(moves, each),
        lambda: jnp.asarray(alike_together(np.zeros(size), each)),
    )
    place = jnp.zeros(size, int).at[chunks.ravel()[:size]].set(jnp.arange(size))
    found = lax.map(lambda index: value_chunk(task.take(index)), chunks)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[place], found)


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

            terms = maturity, log_forward, common, kind, None, payoff, method.tol
            own_k = own if k_varies else None
            task = Task(BatchRow(models_batch, *terms), method, pays, own_k=own_k)
            values, errors = _in_chunks(task)
            errors, place = lax.stop_gradient(errors * payoff.scale(own.T)), jnp.argsort(rising)
            return values.T[place], errors[place]

        values, errors = grouping.by_key(row, maturity, (places, kind), _FLAT_WIDTH, merge=False)
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(errors, -1, 0)

    return rows


def book_values(
    model: Model, book: Expiries, forwards: Array, method: ContourRows, pays: str
) -> tuple[Array, Array]:
    """The undiscounted value of each row, and its options' worst error as a share of their scale.

    It has derivatives in the model and the forwards.
    """
    payoff = PAYOFFS[pays]
    Held = tuple[ContourRows, Model, Expiries]

    def expiry(
        method: ContourRows, model: Model, row: Expiries, forward: Array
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

                terms = options.maturity, log_forward, k, options.kind, options.quantity
                task = Task(BatchRow(models, *terms, payoff, method.tol), method, pays)
                values, errors = _in_chunks(task)
                return values[:, 0], errors

            by_row = jnp.broadcast_to(forwards, (size, forwards.shape[-1])).T
            values, errors = lax.map(row, (book, by_row))
            return values.T, errors.T

        return rows

    values, errors = elementwise.call(
        single, (lax.stop_gradient(method), model, lax.stop_gradient(book)), forwards, batch_rule
    )
    return values * forwards**payoff.shift, errors
