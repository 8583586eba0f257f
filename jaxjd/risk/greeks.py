"""Every option's own sensitivities: from the contour's columns, or else by differentiating its price."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._core.records import Record
from jaxjd._core.transfers import on_device
from jaxjd.calibration.coordinates import unflatten
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import Book, is_share
from jaxjd.engines import padding
from jaxjd.engines.base import Method, Valuation, result_shape
from jaxjd.engines.contour import tiles
from jaxjd.engines.contour.law import FirstOrder, Sensitivities
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.surface import Surface, is_plain, surface_of
from jaxjd.engines.monte_carlo.estimate import standard_error
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.monte_carlo.skeleton import REPLICATES
from jaxjd.engines.share import Spot
from jaxjd.engines.table import choose_method
from jaxjd.engines.valuation import report, valuation
from jaxjd.market.carry import Carry
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.pricing import each_group, refuse_by_position
from jaxjd.risk import sampled
from jaxjd.risk.volatility import sampled_volatility_greeks, volatility_greeks

_MOST_PARAMETERS = 64


class Greeks(Pytree):
    """Derivatives of the price, each per unit of one input with the others held fixed.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> round(float(greeks.model.sigma), 4)  # Vega, for a change of 1 in volatility.
        39.6953
    """

    price: Array
    delta: Array
    """In the spot."""
    gamma: Array
    """Twice in the spot."""
    theta: Array
    """In the passing of time, per year: the maturity and every date draw nearer."""
    rho: Array
    """In a parallel shift of the zero rates: multiply by 0.0001 for a basis point."""
    dividend_rho: Array
    """In a parallel shift of the dividend yields."""
    model: Any
    """The model's pytree, holding the derivative in each parameter. A vector adds a last axis.
    It is None where `parameters` leaves them out."""
    vega: Array | None = None
    """In the implied volatility at the money, at the option's own maturity, moved as `shock_vol`
    moves it. Multiply by 0.01 for a point. This and the next three need `extended=True`."""
    vanna: Array | None = None
    """Delta's derivative in that volatility."""
    volga: Array | None = None
    """Twice in that volatility."""
    charm: Array | None = None
    """Delta's derivative in the passing of time, per year."""
    error: "Greeks | None" = None
    """Under `MonteCarlo`, the standard error of each of the above."""


@on_inputs_device
def greeks(
    model: Model,
    contract: Contract | Book,
    market: Market,
    method: Method | None = None,
    *,
    by_position: bool = False,
    extended: bool = False,
    parameters: bool | None = None,
) -> Greeks:
    """The price and its derivatives, each with the price's shape.

    Args:
        model, contract, market, method, by_position: As for `price`.
        extended: Whether to add `vega`, `vanna`, `volga` and `charm`.
        parameters: Whether to give the derivative in each of the model's numbers. Off the default
            method for Europeans, each costs a price. So by default they are left out there when a
            matrix or a tree holds more than 64 numbers.

    Returns:
        The `Greeks` of each option, or a book's totals. Under `MonteCarlo` they have standard errors.

    Example:
        >>> greeks = jd.greeks(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100))
        >>> print(round(float(greeks.delta), 4), round(float(greeks.gamma), 4))
        0.5398 0.0198
    """
    is_sampled = isinstance(method, MonteCarlo)
    if parameters is None:
        parameters = _are_affordable(model, contract, market, method)
    each, wanted = _replicated if is_sampled else _of_options, _Wanted(extended, bool(parameters))
    if isinstance(contract, Book):
        found = _of_book(each, model, contract, market, method, by_position, wanted)
    else:
        refuse_by_position(by_position)
        found = each(model, contract, market, method, wanted)
    return on_device(_with_errors(found) if is_sampled else found)


class _Wanted(Pytree):
    extended: bool = static(False)
    parameters: bool = static(True)


def _are_affordable(
    model: Model, contract: Contract | Book, market: Market, method: Method | None
) -> bool:
    """Whether the derivatives in the parameters are few, or all come from the contour's columns."""
    if not isinstance(model, Model) or _bulk(model) <= _MOST_PARAMETERS:
        return True
    contracts = contract.contracts if isinstance(contract, Book) else [contract]
    return tiles.can_tile(method or Contour()) and all(
        is_share(one) or is_plain(one, market) for one in contracts
    )


def _bulk(record: Record) -> int:
    """How many numbers its matrices and trees hold."""
    arrays = (*record.numbers(), *record.tree_leaves())
    own = sum(np.size(x) for _, x, spec in arrays if spec.matrix or spec.tree)
    return own + sum(map(_bulk, record.children()))


def _of_options(
    model: Model, contract: Contract, market: Market, method: Method | None, wanted: _Wanted
) -> Greeks:
    method = choose_method(model, contract, market, method)
    if surface := surface_of(contract, market, method):
        found, checked = _from_columns(model, surface, market, method, wanted.parameters)
    else:
        found, checked = padding.run(_autodiff(wanted), model, contract, market, method)
    report(checked, model, contract, market, method)
    if not wanted.extended:
        return found
    more = volatility_greeks(model, contract, market, method, found.delta, found.gamma)
    return found.unchecked_replace(**more._asdict())


@standard_promotion
def _replicated(
    model: Model, contract: Contract, market: Market, method: Method | None, wanted: _Wanted
) -> Greeks:
    """With a last axis for Monte Carlo's replicates. They are all alike under any other method."""
    method, xp = (
        choose_method(model, contract, market, method),
        namespace((model, contract, market, method)),
    )
    if not isinstance(method, MonteCarlo) or 0 in result_shape(contract, market):
        exact = _of_options(model, contract, market, method, wanted)
        return jax.tree.map(lambda x: xp.repeat(xp.asarray(x)[..., None], REPLICATES, -1), exact)
    # A share's engine costs nothing, and leaves the Greeks of what has expired, and NaN for bad input.
    plain, checked = jax.tree.map(xp.asarray, _autodiff(wanted)(model, contract, market, Spot()))
    price, delta, gamma, theta, rho, dividend_rho, parameters, error = map(
        xp.asarray, sampled.first_order(model, contract, market, method, wanted.parameters)
    )
    is_running = checked.ok & (xp.asarray(contract.maturity) > 0)
    by_model = jax.tree.map(
        lambda x: xp.moveaxis(x, is_running.ndim, -1),
        unflatten(model, parameters) if wanted.parameters else None,
    )

    def chosen(found: Array, otherwise: Array) -> Array:
        return xp.where(is_running.T, found.T, otherwise[..., None].T).T

    found = jax.tree.map(
        chosen, Greeks(price, delta, gamma, theta, rho, dividend_rho, by_model), plain
    )
    ok = xp.where(is_running, xp.isfinite(error) & (error >= 0), checked.ok)
    error = xp.where(is_running, abs(error), checked.error)
    report(Valuation(found.price.mean(-1), error, ok), model, contract, market, method)
    if not wanted.extended:
        return found
    more = sampled_volatility_greeks(model, contract, market, method)
    return found.unchecked_replace(
        **{n: chosen(x, 0 * plain.delta) for n, x in more._asdict().items()}
    )


@standard_promotion
def _with_errors(replicated: Greeks) -> Greeks:
    """Taken from the first replicate, so that those which are all alike have no error at all."""
    found = jax.tree.map(namespace(replicated).asarray, replicated)
    means = jax.tree.map(lambda x: x[..., 0] + (x - x[..., :1]).mean(-1), found)
    errors = jax.tree.map(lambda x: standard_error((x - x[..., :1]).T).T, found)
    return means.unchecked_replace(error=errors)


@standard_promotion
def _of_book(
    of_options: Callable[..., Greeks],
    model: Model,
    book: Book,
    market: Market,
    method: Method | None,
    by_position: bool,
    wanted: _Wanted,
) -> Greeks:
    def total(like: Array, *parts: Array) -> Array:
        """A vector parameter's own axis, and that of any replicates, stay last."""
        shape = (*like.shape, REPLICATES) if isinstance(method, MonteCarlo) else like.shape
        found = book.totals((x.T for x in parts), by_position, shape[::-1])
        return found.T if found.ndim > 1 else found

    zero: Any = np.zeros(())
    by_model = model if wanted.parameters else None
    like = Greeks(zero, zero, zero, zero, zero, zero, by_model, *[zero] * (4 * wanted.extended))
    each = functools.partial(of_options, wanted=wanted)
    return jax.tree.map(total, like, *each_group(each, model, book, market, method))


def _from_columns(
    model: Model, surface: Surface, market: Market, method: Method, parameters: bool
) -> tuple[Greeks, Valuation]:
    """The chain rule, from a price's slopes in its forward and maturity to those in the market."""
    found, maturity = surface.columns(model, method, FirstOrder()), surface.maturity
    slopes, carry = Sensitivities.of(found.price), Carry.of(market, maturity)
    price, in_forward = slopes.value, slopes.in_forward
    result = Greeks(
        price=price,
        delta=in_forward / carry.moving_spot,
        gamma=slopes.twice_in_forward / carry.moving_spot**2,
        theta=carry.discount_in_time * price
        + carry.forward_in_time * in_forward
        - slopes.in_maturity,
        rho=carry.forward_in_rate * in_forward - maturity * price,
        dividend_rho=-maturity * in_forward,
        model=surface.by_parameter(model, np.asarray(slopes.in_parameters)) if parameters else None,
    )
    in_precision = jax.tree.map(lambda x: x.astype(price.dtype, copy=False), result)
    return in_precision, Valuation(price, found.error, found.ok)


def _autodiff(wanted: _Wanted) -> Callable[..., tuple[Greeks, Valuation]]:
    """`extended` is left out, since it changes nothing in the program."""
    return functools.partial(_by_autodiff, _Wanted(parameters=wanted.parameters))


@cached_jit
def _by_autodiff(
    wanted: _Wanted, model: Model, contract: Contract, market: Market, method: Method
) -> tuple[Greeks, Valuation]:
    """For any engine, and under any transformation."""
    if contract.unrecorded:  # The path so far stays put when the spot moves.
        contract = contract.at_spot(market.spot)

    # Each price depends only on its own spot, rate and maturity. So one shift of all of them at
    # once gives every option's own derivative, at a cost linear in their number.
    def shifted(free: Model | None, shifts: tuple[Array, ...]) -> tuple[Array, Valuation]:
        spot, years, rate, dividend = shifts
        moved = (
            market.aged(years).shifted(rate, dividend).unchecked_replace(spot=market.spot + spot)
        )
        result = valuation(free or model, contract.aged(years), moved, method)
        return result.price, result

    zero, one = jnp.zeros(()), jnp.ones(())

    def first_order(spot: Array) -> tuple[Array, tuple[Any, Valuation]]:
        free = model if wanted.parameters else None
        slopes, result = jax.jacfwd(shifted, (0, 1), has_aux=True)(free, (spot, zero, zero, zero))
        return slopes[1][0], (slopes, result)

    # Gamma rides on the same pass, since a pass of its own would compile the engine again.
    _, gamma, (slopes, result) = jax.jvp(first_order, (zero,), (one,), has_aux=True)
    by_model, (delta, theta, rho, dividend_rho) = slopes
    found = Greeks(result.price, delta, gamma, theta, rho, dividend_rho, by_model)
    return jax.tree.map(
        lambda x: jnp.where(jnp.isnan(result.price).T, jnp.nan, x.T).T, found
    ), result
