"""What `Contour` does under `vmap`, for prices and for books."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import elementwise, grouping
from jaxjd.engines.base import RowMethod
from jaxjd.engines.contour.cloud import Cloud
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.contour.shared import FEWEST_SCENARIOS, Strikes, shared_row
from jaxjd.models.base import Model

Shared = tuple[RowMethod, Model]
Local = tuple[Array, ...]
Rows = Callable[[Shared, Local], tuple[Array, Array]]

_FLAT_WIDTH = 32


def _own_row(
    method: RowMethod, model: Model, maturity: Array, k: Array, kind: Array, pays: str
) -> tuple[Array, Array]:
    if pays == "difference":
        return method.row(model, maturity, k, kind)
    return method.digital_row(model, maturity, k, kind, pays)


def _varies(flags: Model) -> tuple[bool, ...]:
    return tuple(jax.tree.leaves(flags))


def prices_together(pays: str, flags: tuple[Shared, Local], size: int) -> Rows | None:
    """The rows of `size` scenarios, if they differ only in their parameters and log moneyness."""
    (method_varies, model_varies), (maturity_varies, k_varies, kind_varies) = flags
    if size < FEWEST_SCENARIOS or any(
        jax.tree.leaves((method_varies, maturity_varies, kind_varies))
    ):
        return None
    payoff = PAYOFFS[pays]

    def rows(shared: Shared, local: Local) -> tuple[Array, Array]:
        (method, models), (maturity, k, kind) = shared, local
        cloud, k = Cloud(models, _varies(model_varies)), k if k_varies else k[None]
        places = jnp.arange(k[0].size).reshape(k.shape[1:])

        def row(maturity: Array, items: Local) -> tuple[Array, Array]:
            own, kind = k.reshape(len(k), -1)[:, items[0]], items[1]
            common = lax.stop_gradient(own[0])
            shifts = common[0] - own[:, 0]
            # Only a change of forward moves all the log strikes together.
            parallel = (abs(own + shifts[:, None] - common) < 1e-14).all(1)
            shifts = jnp.broadcast_to(jnp.where(parallel, shifts, jnp.nan), size)

            def alone(index: Array) -> tuple[Array, Array]:
                def one(model: Model, k: Array) -> tuple[Array, Array]:
                    value, error = _own_row(method, model, maturity, k, kind, pays)
                    return value, (error / payoff.scale(k)).max()

                return cloud.take(index).each(one, own[index if k_varies else 0 * index])

            strikes = Strikes(common, kind, None)
            values, errors = shared_row(cloud, maturity, shifts, strikes, payoff, method.tol, alone)
            return values.T, lax.stop_gradient(errors * (payoff.scale(own.T)))

        values, errors = grouping.by_key(row, maturity, (places, kind), _FLAT_WIDTH, merge=False)
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(errors, -1, 0)

    return rows


class Expiries(NamedTuple):
    """A book as a table, with a row for each maturity. Its strikes rise, and padding has quantity 0."""

    maturity: Array
    strike: Array
    kind: Array
    quantity: Array


def book_values(
    model: Model, book: Expiries, forwards: Array, method: RowMethod, pays: str
) -> tuple[Array, Array]:
    """The undiscounted value of each expiry, and its options' worst error as a share of their scale.

    It has derivatives in the model and the forwards.
    """
    payoff = PAYOFFS[pays]
    Held = tuple[RowMethod, Model, Expiries]

    def expiry(
        method: RowMethod, model: Model, row: Expiries, forward: Array
    ) -> tuple[Array, Array]:
        k = jnp.log(row.strike / forward)
        value, error = _own_row(method, model, row.maturity, k, row.kind, pays)
        return (value @ row.quantity)[None], (error / payoff.scale(k)).max()

    def single(shared: Held, forwards: Array) -> tuple[Array, Array]:
        values, errors = lax.map(lambda x: expiry(*shared[:2], *x), (shared[2], forwards))
        return values[:, 0], errors

    def together(
        flags: tuple[Held, Array], size: int
    ) -> Callable[[Held, Array], tuple[Array, Array]] | None:
        (method_varies, model_varies, book_varies), _ = flags
        if size < FEWEST_SCENARIOS or any(jax.tree.leaves((method_varies, book_varies))):
            return None

        def rows(shared: Held, forwards: Array) -> tuple[Array, Array]:
            method, cloud = shared[0], Cloud(shared[1], _varies(model_varies))

            def row(item: tuple[Expiries, Array]) -> tuple[Array, Array]:
                row, forwards = item
                common = lax.stop_gradient(forwards[0])

                def alone(index: Array) -> tuple[Array, Array]:
                    return cloud.take(index).each(
                        lambda m, f: expiry(method, m, row, f), forwards[index]
                    )

                strikes = Strikes(jnp.log(row.strike / common), row.kind, row.quantity)
                values, errors = shared_row(
                    cloud,
                    row.maturity,
                    jnp.log(forwards / common),
                    strikes,
                    payoff,
                    method.tol,
                    alone,
                )
                return values[:, 0], errors

            values, errors = lax.map(
                row, (shared[2], jnp.broadcast_to(forwards, (size, forwards.shape[-1])).T)
            )
            return values.T, errors.T

        return rows

    values, errors = elementwise.call(
        single, (lax.stop_gradient(method), model, lax.stop_gradient(book)), forwards, together
    )
    return values * forwards**payoff.shift, errors
