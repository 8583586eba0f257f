"""Splits a batch of options into rows that can share one costly computation."""

from collections.abc import Callable, Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Tree
from jaxjd._numerics import elementwise, grouping
from jaxjd.contracts.base import Contract
from jaxjd.market.market import Market

Shared = TypeVar("Shared")
Fields = dict[str, Array]
RATES = ("rate", "dividend")


def by_row(
    function: Callable[[Shared, Contract, Market], tuple[Array, Tree]],
    shared: Shared,
    contract: Contract,
    market: Market,
    common: Collection[str],
    in_turn: bool = False,
    at_once: int | None = None,
    most_forward: int = elementwise.MOST_FORWARD,
) -> tuple[Array, Tree]:
    """Prices and errors from `function`, called for each set of options that agree in `common`.

    It sees those fields as single numbers, and the others as vectors. It may use loops of unknown
    length: `elementwise.call` gives derivatives of both modes. With `in_turn`, `vmap` takes
    one element at a time, or so many `at_once`, which suits a function that picks among costly
    branches. Prices that will not be differentiated may have more axes, which come last. Errors may
    be a pytree of floats.
    """
    local = tuple(
        {name: x for name, x, spec in record.numbers() if not spec.vector}
        for record in (contract, market)
    )
    terms = contract.unchecked_replace(**dict.fromkeys(local[0]))
    row_market = market.unchecked_replace(**dict.fromkeys(local[1]))

    def row(
        others: tuple[Shared, Contract, Market], fields: tuple[Fields, ...]
    ) -> tuple[Array, Tree]:
        terms, row_market = (
            {n: x[0] if n in common else x for n, x in part.items()} for part in fields
        )
        price, error = function(
            others[0],
            others[1].unchecked_replace(**terms),
            others[2].unchecked_replace(**row_market),
        )
        size = len(fields[0]["maturity"])
        price = jnp.broadcast_to(price, (size, *price.shape[1:]))
        return price, lax.stop_gradient(jax.tree.map(lambda x: jnp.broadcast_to(x, size), error))

    def rows(
        others: tuple[Shared, Contract, Market], fields: tuple[Fields, ...]
    ) -> tuple[Array, Tree]:
        key = grouping.joint_key([x for part in fields for n, x in part.items() if n in common])
        return grouping.by_key(lambda _, x: row(others, x), key, fields, 128, merge=in_turn)

    # The options of a row share a forward pass, but each needs a reverse one of its own.
    is_one = all(x.size == 1 for x in jax.tree.leaves(local))
    return elementwise.call(
        rows,
        (shared, terms, row_market),
        local,
        in_turn=in_turn,
        at_once=at_once,
        most_forward=most_forward if is_one else max(most_forward, elementwise.MOST_FORWARD // 2),
    )
