"""Delta and gamma when each strike keeps its implied volatility."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import warn
from jaxjd._core.programs.compiling import cached_jit
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import result_shape
from jaxjd.engines.results import Greeks
from jaxjd.engines.valuation import valuation
from jaxjd.implied.american import american_vol
from jaxjd.implied.european import black_price, quiet_implied_vol
from jaxjd.market.market import Market
from jaxjd.models.jump_diffusion import BlackScholes


def at_implied_vol(found: Greeks, contract: Contract, market: Market) -> Greeks:
    """With Black and Scholes's delta and gamma. An option with no time value keeps the model's."""
    if pays(contract) == "difference" or (contract.exercise() and not contract.schedule()):
        delta, gamma = _in_spot(found.price, found.delta, found.gamma, contract, market)
        return found.unchecked_replace(delta=delta, gamma=gamma)
    if not is_share(contract):
        warn(
            f'{type(contract).__name__} has no implied volatility for sticky="strike" to hold, so its'
            " delta and gamma are the model's own. Under LocalVol they hold the local volatility."
        )
    return found


@cached_jit
def _in_spot(
    price: Array, delta: Array, gamma: Array, contract: Any, market: Market
) -> tuple[Array, Array]:
    """The first three may have a last axis of replicates."""
    shape = result_shape(contract, market)
    if price.ndim > len(shape):
        each = [jnp.moveaxis(x, -1, 0) for x in (price, delta, gamma)]
        found = lax.map(lambda one: _in_spot(one[0], one[1], one[2], contract, market), each)
        return jnp.moveaxis(found[0], 0, -1), jnp.moveaxis(found[1], 0, -1)
    is_american = contract.offers("exercise")
    vol = (american_vol if is_american else quiet_implied_vol)(price, contract, market)

    def of_option(option: tuple[Array, list[dict[str, Array]]]) -> tuple[Array, Array]:
        sigma, (terms, own) = option

        def value(spot: Array) -> Array:
            moved = (
                contract.unchecked_replace(**terms),
                market.unchecked_replace(**own | {"spot": spot}),
            )
            if is_american:
                return valuation(BlackScholes(sigma), *moved, Backward()).price
            return black_price(sigma, *moved)

        slope = jax.jacfwd(value)
        return jax.jvp(slope, (own["spot"],), (jnp.ones(()),))

    fields = [{name: x for name, x, _ in record.numbers()} for record in (contract, market)]
    flat = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape).ravel(), (jnp.nan_to_num(vol, nan=0.2), fields)
    )
    first, second = (x.reshape(shape) for x in lax.map(of_option, flat))
    return jnp.where(vol > 0, first, delta), jnp.where(vol > 0, second, gamma)
