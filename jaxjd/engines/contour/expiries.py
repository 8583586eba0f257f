"""Groups a contract's options by expiry, so that each expiry's scenarios can share contours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced
from jaxjd._numerics import grouping
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import result_shape, terms_of
from jaxjd.engines.batch import Batch
from jaxjd.engines.contour.surface import Places
from jaxjd.market.market import Market
from jaxjd.models.base import Model

# Each width has programs of its own. A book's rows collapse, so they may be wider.
_PRICE_WIDTHS, _BOOK_WIDTHS = (20, 64, 128), (20, 64, 256, 1024)
_FEWEST_ROWS = 16  # The market's program is compiled for multiples of this.


class Expiries(NamedTuple):
    """Options as a table, with one maturity in each row. A short row repeats its last option."""

    maturity: Float[Array, " rows"]
    strike: Float[Array, "rows width"]
    """Rising in each row."""
    kind: Float[Array, "rows width"]
    quantity: Float[Array, "rows width"]
    """It is 0 for a repeat."""


class ByExpiry(NamedTuple):
    """Options in rows, each with one maturity and one forward in any scenario."""

    rows: Expiries
    places: Places
    batch: Batch
    """Its market has a value for each row wherever it had one for each option."""


def by_expiry(batch: Batch, contract: Contract, quantity: Array | None) -> ByExpiry | None:
    """Groups concrete options by expiry. Returns None if their forwards differ within one."""
    contract.check()
    terms, shape = terms_of(contract), result_shape(contract, batch.blank_market)
    strike, maturity, kind, held = (
        np.broadcast_to(x, shape).ravel()
        for x in (
            terms.strike,
            contract.maturity,
            terms.kind,
            1.0 if quantity is None else quantity,
        )
    )
    order = np.lexsort((strike, maturity))
    # Rows as long as the whole list have one for each expiry, and show the largest.
    most = np.max(grouping.lay_out(maturity, len(maturity), order).slots % len(maturity)) + 1
    widths = _PRICE_WIDTHS if quantity is None else _BOOK_WIDTHS
    width = next((n for n in widths if n >= most), widths[-1])
    places = Places.of(grouping.lay_out(maturity, width, order))
    members, counts = places.members, np.zeros(places.members.shape, bool)
    counts[places.row, places.column] = True

    varying, constant = (
        _by_row(tree[1], leading, shape, members)
        for tree, leading in ((batch.varying, 1), (batch.constant, 0))
    )
    if varying is None or constant is None:
        return None
    rows = maturity[members[:, 0]], strike[members], kind[members], held[members] * counts
    batch = Batch((batch.varying[0], varying), (batch.constant[0], constant))
    return ByExpiry(Expiries._make(rows), places, batch)


def _by_row(
    market: Market, leading: int, shape: tuple[int, ...], members: np.ndarray
) -> Market | None:
    """The market of each row's first option. None unless the others are known to have the same."""
    fields = {}
    for name, field, _ in market.numbers():
        own_shape = field.shape[leading:]
        flat = field.reshape(*field.shape[:leading], -1)
        if flat.shape[-1] == 1:
            fields[name] = flat[..., 0]
            continue
        entry = np.broadcast_to(np.arange(flat.shape[-1]).reshape(own_shape), shape).ravel()[
            members
        ]
        first = np.broadcast_to(entry[:, :1], entry.shape)
        one, other = np.unique(np.stack([entry, first])[:, entry != first], axis=1)
        if len(one) and (is_traced(field) or (flat[..., one] != flat[..., other]).any()):
            return None
        fields[name] = flat[..., entry[:, 0]]
    return market.unchecked_replace(**fields)


class Carried(NamedTuple):
    """One scenario's market at each row's maturity."""

    forward: Array
    discount: Array
    valid: Array
    """Whether the model and the row's market keep their rules. If not, the numbers are stand-ins."""


def carried(model: Model, market: Market, maturity: Array) -> Carried:
    valid = model.valid() & market.valid()
    for limit in market.limits(maturity):
        valid &= limit.holds
    safe = market.sanitised()
    safe = safe if safe.cash_dividends is None else safe.affordable(maturity)
    found = Carried(safe.forward(maturity), safe.discount(maturity), valid)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, maturity.shape), found)


def markets(batch: Batch, maturity: Array) -> Carried:
    """On the host, for each scenario and row. Rows are padded, to share the program."""
    rows = np.minimum(np.arange(len(maturity) + -len(maturity) % _FEWEST_ROWS), len(maturity) - 1)

    def padded(tree: Any, leading: int) -> Any:
        fields = {name: x[..., rows] for name, x, _ in tree[1].numbers() if x.ndim > leading}
        return tree[0], tree[1].unchecked_replace(**fields)

    found = _each_market(Batch(padded(batch.varying, 1), padded(batch.constant, 0)), maturity[rows])
    return jax.tree.map(lambda x: np.asarray(x)[:, : len(maturity)], found)


@cached_jit
def _each_market(batch: Batch, maturity: Array) -> Carried:
    return batch.map(lambda model, market: carried(model, market, maturity))
