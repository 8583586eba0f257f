"""A book of vanillas under a transformation, as one vector of weights for each expiry."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxjd._core.pytree import Pytree, static
from jaxjd.engines.base import Valuation
from jaxjd.engines.contour.batch_rule import Expiries, book_values
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import PAYOFFS, paid_at_expiry
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.batch import Batch
from jaxjd.risk.expiries import carried


class Collapsed(Pytree):
    """A book's rows, of which some are not yet due."""

    rows: Expiries
    expired: int = static()
    """How many rows, from the first, are at maturity 0."""
    pays: str = static()


def collapsed_values(batch: Batch, book: Collapsed, method: Contour) -> Valuation:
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
