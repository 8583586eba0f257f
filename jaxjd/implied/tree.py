"""`implied_tree`."""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.types import Numeric
from jaxjd.contracts.vanilla import European
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import valuation
from jaxjd.implied.european import quiet_implied_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import price


class ImpliedTree(NamedTuple):
    """A recombining tree. Row n is for step n, from the lowest node, and is NaN past its n + 1 nodes.

    Attributes:
        prices: Of shape (steps + 1, steps + 1).
        up_probabilities: Of shape (steps, steps). Node j leads up to j + 1, or down to j.

    Example:
        >>> tree = jd.implied_tree(jd.BlackScholes(0.2), 1.0, jd.Market(100), steps=50)
        >>> round(float(tree.probabilities @ tree.prices[-1]), 6)
        100.0
    """

    prices: Array
    up_probabilities: Array

    @property
    def probabilities(self) -> Array:
        """Of reaching each last node."""

        def forward(chances: Array, up: Array) -> tuple[Array, None]:
            rising = chances * jnp.append(jnp.nan_to_num(up), 0)
            return chances - rising + jnp.roll(rising, 1), None

        return lax.scan(forward, jnp.eye(1, len(self.prices))[0], self.up_probabilities)[0]


@on_inputs_device
@standard_promotion
def implied_tree(model: Model, maturity: Numeric, market: Market, steps: int) -> ImpliedTree:
    """Rubinstein's (1994) tree with the model's law at maturity.

    All paths to a node are equally likely. The last nodes are spaced as in a binomial tree at
    the money's volatility, and each has the chance that a butterfly of the model's prices
    gives it.

    Args:
        model: As for `price`.
        maturity: One, in years.
        market: With one spot, and no cash dividends.
        steps: At least 1.

    Returns:
        The `ImpliedTree`.

    Example:
        >>> prices, up = jd.implied_tree(jd.BlackScholes(0.2), 1.0, jd.Market(100), steps=50)
        >>> round(float(prices[0, 0]), 6), up.shape
        (100.0, (50, 50))
    """
    at_the_money = European(market.forward(maturity), maturity)
    if (
        at_the_money.strike.shape
        or operator.index(steps) < 1
        or (not is_traced(maturity) and not at_the_money.maturity)
    ):
        raise ValueError(
            "implied_tree takes one positive maturity, one spot, and at least one step"
        )
    if market.cash_dividends is not None:
        raise TypeError("A tree with cash dividends would not recombine. Give a yield instead")
    forward, maturity, place = at_the_money.strike, at_the_money.maturity, jnp.arange(steps + 1)
    total_vol = quiet_implied_vol(
        price(model, at_the_money, market), at_the_money, market
    ) * jnp.sqrt(maturity)
    nodes = forward * jnp.exp(jnp.clip(total_vol * (2 * place - steps) / steps**0.5, -600, 600))
    # Options out of the money keep their digits. Parity adds the step at the forward.
    twins = European(nodes, maturity, jnp.where(nodes < forward, -1, 1))
    found = valuation(model, twins, market, choose_method(model, twins, market, None))
    time_value = jnp.where(
        found.price > 10 * found.error, found.price, 0 * found.price
    ) / market.discount(maturity)
    above = -(jnp.diff(time_value) + jnp.diff(jnp.maximum(forward - nodes, 0))) / jnp.diff(nodes)
    chances = -jnp.diff(lax.cummin(jnp.clip(above, 0, 1)), prepend=1, append=0)
    nodes *= forward / (chances @ nodes)  # The two end nodes stand for the tails beyond them.

    def earlier(
        state: tuple[Array, Array], n: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        chances, prices = state
        rising, falling = jnp.roll(chances * place, -1) / n, chances * (n - place) / n
        up = jnp.where(rising + falling > 0, rising / jnp.maximum(rising + falling, 1e-300), 0.5)
        up = jnp.minimum(up, 1)  # XLA's x / x can round above 1.
        growth = market.forward(maturity * n / steps) / market.forward(maturity * (n - 1) / steps)
        prices, up = (
            jnp.where(place < n, x, jnp.nan)
            for x in ((up * jnp.roll(prices, -1) + (1 - up) * prices) / growth, up)
        )
        return (jnp.where(place < n, rising + falling, 0), prices), (prices, up[:-1])

    prices, up = lax.scan(earlier, (chances, nodes), place[1:], reverse=True)[1]
    return ImpliedTree(jnp.vstack([prices, nodes]), up)
