"""A book of vanillas under a transformation, as one vector of weights for each expiry."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.pytree import Pytree, is_traced, static
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import terms_of
from jaxjd.engines.batch import FEWEST_SCENARIOS, SHARED_SCENARIOS, Batch, Route
from jaxjd.engines.contour.batch_rule import book_values
from jaxjd.engines.contour.expiries import Expiries, by_expiry, carried
from jaxjd.engines.contour.payoffs import PAYOFFS, paid_at_expiry
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class Collapsed(Pytree):
    """A book's rows, of which some are not yet due."""

    rows: Expiries
    expired: int = static()
    """How many rows, from the first, are at maturity 0."""
    pays: str = static()


def route(batch: Batch, contract: Contract, quantity: Array, method: ContourRows) -> Route | None:
    """As in `Method.own_route`. The options must be concrete, to be grouped by expiry."""
    if is_traced((contract, quantity)) or len(batch) < FEWEST_SCENARIOS:
        return None
    options = by_expiry(batch, contract, quantity)
    if not options or not (maturity := options.rows.maturity).any():
        return None
    book = Collapsed(options.rows, int((maturity == 0).sum()), terms_of(contract).pays)
    return Route(collapsed_values, options.batch, (book, method), SHARED_SCENARIOS, len(maturity))


def collapsed_values(batch: Batch, book: Collapsed, method: ContourRows) -> Valuation:
    """The book's valuation in each scenario. The batch is as `by_expiry` gives it."""
    payoff, rows, due = PAYOFFS[book.pays], book.rows, book.expired
    live = jax.tree.map(lambda x: x[due:], rows)

    def one(model: Model, market: Market) -> Valuation:
        forward, discount, valid = carried(model, market, rows.maturity)
        values, errors = book_values(model.nan_if_invalid(), live, forward[due:], method, book.pays)
        k, unit = jnp.log(rows.strike / forward[:, None]), discount * forward**payoff.shift
        paid = paid_at_expiry(book.pays, forward[:due, None], rows.strike[:due], rows.kind[:due])
        value = values @ discount[due:] + discount[:due] @ (paid.value * rows.quantity[:due]).sum(1)
        sizes = lax.stop_gradient(unit * (abs(rows.quantity) * payoff.scale(k)).sum(1))
        known = valid.all() & jnp.isfinite(errors).all()
        return Valuation(
            value * jnp.where(known, 1.0, jnp.nan),
            jnp.where(valid.all(), errors @ sizes[due:], jnp.nan),
            valid.all() & (errors <= method.tol).all(),
        )

    return batch.map(one)
