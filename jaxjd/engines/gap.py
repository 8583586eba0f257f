"""Gap options under a Lévy model: Proposition 1 of Premia's note, and its continuous limit."""

from typing import TypeGuard

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise, quadrature
from jaxjd.contracts.base import Contract
from jaxjd.contracts.gap import Gap
from jaxjd.contracts.vanilla import Digital, European
from jaxjd.engines.base import within_bounds
from jaxjd.engines.results import Valuation
from jaxjd.engines.row_method import RowMethod
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def has_formula(contract: Contract, model: Model, market: Market) -> TypeGuard[Gap]:
    """The periods must be independent and alike."""
    return isinstance(contract, Gap) and contract.keeps_payoff and model.is_levy and market.is_flat


def value(method: RowMethod, model: Model, contract: Gap, market: Market) -> Valuation:
    """The payoff expected in one period, times the discounted number of periods survived."""
    # The payoff is a put at the strike less one at the floor. Each pays only on a return at or
    # below its own `cap`, and there it is a put struck at the cap, plus cash.
    floor = jnp.where(contract.floor < contract.strike, contract.floor, contract.strike)
    fields = (
        contract.strike / market.spot,
        floor / market.spot,
        contract.trigger,
        contract.maturity,
    )
    strike, floor, trigger, maturity, *_ = jnp.broadcast_arrays(
        *fields, *market.flat_rates, 1.0 if contract.periods is None else contract.periods
    )
    levels = jnp.stack([strike, jnp.where(floor > 0, floor, strike), trigger])
    caps = jnp.where(levels < trigger, levels, trigger)
    if contract.periods is None:
        (puts, chances), (put_errors, chance_errors) = elementwise.call(_jump_rates, model, caps)
        # Rates per year stand in for amounts per period.
        periods, decay = maturity, -(market.flat_rates[0] + chances[2])
        survived, first_discount = periods * _exprel(periods * decay), jnp.ones(())
    else:
        periods = lax.stop_gradient(contract.periods)
        period, unit = contract.maturity / periods, market.unchecked_replace(spot=jnp.ones(()))
        finer = method.unchecked_replace(tol=method.tol / periods.max())
        put, cash = (
            finer.value(model, kind(caps, period, -jnp.ones(())), unit)
            for kind in (European, Digital)
        )
        first_discount = market.discount(period)
        puts, chances, put_errors, chance_errors = (
            x / first_discount for x in (put.price, cash.price, put.error, cash.error)
        )
        decay = jnp.log1p(-jnp.minimum(chances[2], 1 - 1e-16)) - market.flat_rates[0] * period
        survived = periods * _exprel(periods * decay) / _exprel(decay)

    payoffs = puts + (levels - caps) * chances
    expected = payoffs[0] - jnp.where(floor > 0, payoffs[1], 0)
    price = first_discount * expected * survived
    errors = (put_errors + (levels - caps) * chance_errors)[:2].sum(0)
    error = lax.stop_gradient(survived * errors + abs(price) * survived * chance_errors[2])
    price, error = within_bounds(price, error, 0.0, jnp.inf)
    ok = error <= method.tolerance(price, jnp.maximum(1, strike))
    return Valuation(market.spot * price, lax.stop_gradient(market.spot) * error, ok)


def _exprel(x: Array) -> Array:
    return cx.exprel(cx.as_complex(x)).real


def _jump_rates(model: Model, caps: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The Lévy measure's integrals of cap - exp(x) and of 1, over x below log(cap)."""

    def integrand(depth: Array) -> Array:
        density = model.levy_density(jnp.log(caps)[..., None] - depth)
        return jnp.stack([-caps[..., None] * jnp.expm1(-depth) * density, density])

    end = 45 / jnp.minimum(-model.strip(jnp.ones(()))[0], 3.0)
    # Narrow panels near the money, so that none steps over jumps of a nearly fixed size.
    totals, errors, reached = quadrature.integrate(
        integrand, end, lambda depth: 0.03 + depth**2 / (10 + 4 * depth), jnp.asarray(1e-13), 2000
    )
    errors += lax.stop_gradient(abs(integrand(reached[None])[..., 0]) * reached)
    return (totals[0], totals[1]), (errors[0], errors[1])
