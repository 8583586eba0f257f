"""Greeks by differentiating a price: for any engine, and under any transformation.

Many options under few parameters take forward mode, and few options under many take a reverse pass each.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import at_top_level, cached_jit
from jaxjd._core.programs.threads import on_every_core
from jaxjd._core.pytree import Pytree, namespace, same_layout, static
from jaxjd._numerics.elementwise import FORWARD_PASSES
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method, result_shape
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.engines.valuation import valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class Shifts(NamedTuple):
    """Each price depends only on its own spot, rates and maturity. So one shift of all of them at once
    gives every option's own derivative. A shift that is None is left out, and costs the engine nothing.
    """

    spot: Any = None
    years: Any = None
    rate: Any = None
    dividend: Any = None
    variance: Any = None
    """The log of a factor on all the model's."""

    def applied(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Model, Contract, Market]:
        if contract.unrecorded:  # The path so far stays put when the spot moves.
            contract = contract.at_spot(market.spot)
        if self.years is not None:
            contract, market = contract.aged(self.years), market.aged(self.years)
        if self.rate is not None:
            market = market.shifted(self.rate, self.dividend)
        if self.spot is not None:
            market = market.unchecked_replace(spot=market.spot + self.spot)
        if self.variance is not None:
            model = model.scaled(jnp.exp(self.variance))
        return model, contract, market

    def price(
        self, model: Model, contract: Contract, market: Market, method: Method
    ) -> tuple[Array, Valuation]:
        result = valuation(*self.applied(model, contract, market), method)
        return result.price, result


class _Wanted(Pytree):
    parameters: bool = static()
    in_variance: bool = static(False)


def prefers_reverse(model: Model, method: Method, results: int) -> bool:
    """Whether a reverse pass for each of so many results beats a forward one for each parameter."""
    directions = 3 + sum(map(np.size, jax.tree.leaves(model)))  # With time, the rate and the yield.
    return directions > max(method.most_forward(model), FORWARD_PASSES * results) and results > 0


def greeks(
    model: Model,
    contract: Contract,
    market: Market,
    method: Method,
    parameters: bool,
    in_variance: bool = False,
) -> Differentiated:
    """What `Method.own_greeks` stands in for. It adds the slopes `in_variance` where that saves a program."""
    if parameters and prefers_reverse(model, method, math.prod(result_shape(contract, market))):
        return _option_by_option(model, contract, market, method)
    wanted = _Wanted(parameters, in_variance and same_layout(model.scaled(1.0), model))
    return padding.run(functools.partial(_forward, wanted), model, contract, market, method)


@cached_jit
def _forward(
    wanted: _Wanted, model: Model, contract: Contract, market: Market, method: Method
) -> Differentiated:
    zero = jnp.zeros(())

    def first_order(shifts: Array) -> tuple[Shifts, Any]:
        def price(free: Model | None, shifts: Shifts) -> tuple[Array, Valuation]:
            return shifts.price(free or model, contract, market, method)

        inputs = model if wanted.parameters else None, Shifts(shifts[0], *[zero] * 3, *shifts[1:])
        (by_model, slopes), result = jax.jacfwd(price, (0, 1), has_aux=True)(*inputs)
        return slopes, (by_model, slopes, result)

    # Second derivatives in the spot and the variance ride on the same pass, or it would compile twice.
    bends, (by_model, slopes, result) = jax.jacfwd(first_order, has_aux=True)(
        jnp.zeros(1 + wanted.in_variance)
    )
    in_spot, more = jax.tree.map(lambda x: x[..., 0], bends), None
    found = Greeks(result.price, slopes.spot, in_spot.spot, *slopes[1:4], *[by_model])
    if wanted.in_variance:
        second = bends.variance[..., 1], in_spot.variance, in_spot.years
        more = InVariance(result.price, slopes.variance, *second)
    return _unless_nan(Differentiated(found, result, more))


def _unless_nan(found: Differentiated) -> Differentiated:
    """A price that is NaN has no Greeks."""
    is_nan = jnp.isnan(found.valuation.price)
    greeks, more = jax.tree.map(lambda x: jnp.where(is_nan.T, jnp.nan, x.T).T, found[::2])
    return Differentiated(greeks, found.valuation, more)


def _option_by_option(
    model: Model, contract: Contract, market: Market, method: Method
) -> Differentiated:
    shape = result_shape(contract, market)

    def of_option(n: Any) -> Differentiated:
        def own(record: Any) -> Any:
            fields = {name: x for name, x, spec in record.numbers() if not spec.vector}
            xp = namespace((fields, n))
            return record.unchecked_replace(
                **{name: xp.broadcast_to(x, shape).ravel()[n] for name, x in fields.items()}
            )

        return padding.run(_reverse, model, own(contract), own(market), method)

    if at_top_level():
        each = on_every_core(functools.partial(of_option, n) for n in range(math.prod(shape)))
        found = jax.tree.map(lambda *x: np.stack(x), *each)
    else:
        found = lax.map(of_option, jnp.arange(math.prod(shape)))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


@cached_jit
def _reverse(model: Model, contract: Contract, market: Market, method: Method) -> Differentiated:
    """For one option. An induction reads the spot off its last grid, so delta and gamma go forward."""
    zero, one = jnp.zeros(()), jnp.ones(())

    def price(spot: Array) -> tuple[Array, Any]:
        def of_others(model: Model, shifts: Shifts) -> tuple[Array, Valuation]:
            return shifts._replace(spot=spot).price(model, contract, market, method)

        value, pull, result = jax.vjp(
            of_others, model, Shifts(None, zero, zero, zero), has_aux=True
        )
        return value, lax.stop_gradient((pull, result))

    def delta(spot: Array) -> tuple[Array, Any]:
        return jax.jvp(price, (spot,), (one,), has_aux=True)[1:]

    first, gamma, (pull, result) = jax.jvp(delta, (zero,), (one,), has_aux=True)
    by_model, slopes = pull(one)
    found = Greeks(result.price, first, gamma, *slopes[1:4], *[by_model])
    return _unless_nan(Differentiated(found, result))


def total_slopes(
    model: Model, contract: Contract, market: Market, method: Method, quantity: Any
) -> Model:
    """Those of a position in a list of options, in each parameter, by one reverse pass."""
    if at_top_level():
        contract, method = method.specialised(model, contract, market)
    if method.pads_options and at_top_level():
        contract, quantity = padding.padded(contract, 1), padding.with_zeros(quantity)
    return _total_slopes(model, contract, market, method, quantity)


@cached_jit
def _total_slopes(
    model: Model, contract: Contract, market: Market, method: Method, quantity: Array
) -> Model:
    return jax.grad(lambda model: quantity @ valuation(model, contract, market, method).price)(
        model
    )


@cached_jit
def variance_slopes(model: Model, contract: Contract, market: Market, method: Method) -> InVariance:
    """What `Method.own_variance_slopes` stands in for."""

    def price(shifts: Array) -> Array:
        u, spot, years = shifts
        return Shifts(spot, years, variance=u).price(model, contract, market, method)[0]

    def mixed(one: Array, other: Array) -> tuple[Array, Array, Array]:
        along = lambda shifts: jax.jvp(price, (shifts,), (one,))  # noqa: E731
        (value, first), (_, second) = jax.jvp(along, (jnp.zeros(3),), (other,))
        return value, first, second

    u, spot, years = jnp.eye(3)
    value, first, second = jax.vmap(mixed)(jnp.stack([u, u, spot]), jnp.stack([u, spot, years]))
    found = InVariance(value[0], first[0], *second)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(found.price), jnp.nan, x), found)
