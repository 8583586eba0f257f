"""A book of vanillas as one vector of weights for each expiry, whose size then hardly matters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.pytree import is_traced
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import result_shape, terms_of
from jaxjd.engines.contour.batched import Expiries, book_values
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.shared import FEWEST_SCENARIOS
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.batch import Batch


def by_expiry(
    batch: Batch, contract: Contract, quantity: Array | None, shape: tuple[int, ...]
) -> tuple[Expiries, np.ndarray, np.ndarray, np.ndarray] | None:
    """If it can collapse: its table, an option of each expiry, and the expired ones with their sizes."""
    if quantity is None or is_traced((contract, quantity)) or len(batch) < FEWEST_SCENARIOS:
        return None
    contract.check()
    terms = terms_of(contract)
    strike, maturity, kind, held = (
        np.broadcast_to(x, shape).ravel()
        for x in (terms.strike, contract.maturity, terms.kind, quantity)
    )
    times, first, group, sizes = np.unique(
        maturity, return_index=True, return_inverse=True, return_counts=True
    )
    if times[-1] == 0 or len(times) * sizes.max() > 20 * len(maturity):
        return None
    for market, lead in ((batch.varying[1], 1), (batch.constant[1], 0)):
        for _, field, _ in market.numbers():
            place = np.arange(np.prod(field.shape[lead:], dtype=int)).reshape(field.shape[lead:])
            place = np.broadcast_to(place, shape).ravel()
            pairs = place, place[first][group]
            if (pairs[0] != pairs[1]).any():  # Options of one expiry must agree on the forward.
                if is_traced(field):
                    return None
                columns = np.reshape(field, (len(field) if lead else 1, -1))
                if any(
                    (columns[:, a] != columns[:, b]).any() for a, b in set(zip(*pairs, strict=True))
                ):
                    return None
    column = np.arange(sizes.max())
    table = np.lexsort((strike, group))[
        (np.cumsum(sizes) - sizes)[:, None] + np.minimum(column, sizes[:, None] - 1)
    ]
    expired, live = np.flatnonzero(maturity == 0), times > 0
    book = Expiries._make(
        (times, strike[table], kind[table], held[table] * (column < sizes[:, None]))
    )
    return jax.tree.map(lambda x: x[live], book), first[live], expired, held[expired]


def collapsed_values(
    batch: Batch,
    contract: Contract,
    book: Expiries,
    first: Array,
    expired: Array,
    held: Array,
    method: Contour,
) -> tuple[Array, Array]:
    """The book's value in each scenario, and whether that is within the tolerance or invalid."""

    def one(model: Model, market: Market) -> tuple[Array, Array]:
        valid, shape, safe = (
            market.valid().all(),
            result_shape(contract, market),
            market.sanitised(),
        )
        forward, discount = (
            jnp.broadcast_to(x, shape).ravel()[first]
            for x in (safe.forward(contract.maturity), safe.discount(contract.maturity))
        )
        values, errors = book_values(
            model.nan_if_invalid(), book, forward, method, terms_of(contract).pays
        )
        known = valid & model.valid() & jnp.isfinite(errors).all()

        def picked(x: Array) -> Array:
            return jnp.broadcast_to(x, shape).ravel()[expired] if x.size > 1 else x.reshape(())

        paid = jax.tree.map(picked, contract).payoff(picked(safe.spot)) * held
        return (values @ discount + paid.sum()) * jnp.where(known, 1.0, jnp.nan), (
            errors <= method.tol
        ).all() | ~(valid & model.valid())

    return batch.map(one)
