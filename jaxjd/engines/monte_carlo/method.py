"""Monte Carlo pricing, and its first derivatives."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.custom_derivatives import SymbolicZero

from jaxjd._core.domains import Domain, Real
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.pytree import static
from jaxjd._core.records import as_real, parameter, refuse_batch
from jaxjd._core.types import Numbers, OptionalNumbers
from jaxjd._numerics.undefined import without_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, Valuation, exercise_value, result_shape
from jaxjd.engines.monte_carlo import bumps, long_runs, on_dates
from jaxjd.engines.monte_carlo.differences import Differences
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.simulate import as_key
from jaxjd.engines.monte_carlo.steps import Sampled, search
from jaxjd.engines.rows import RATES, by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def _key_words(key: Any, name: str) -> Any:
    """The key's two words, which floats hold exactly."""
    is_words = getattr(key, "shape", ())[-1:] == (2,) and key.dtype in (np.uint32, np.float64)
    return as_real(key if is_words else random.bits(as_key(key), (2,), np.uint32), name)


class MonteCarlo(Method):
    """The mean payoff over sampled paths. `error` is its standard error.

    A price whose steps leave a bias above that is flagged. Every first derivative exists, and `greeks`
    adds gamma and the standard errors. In a `Book` it prices only what no default method can.

    Args:
        key: A JAX random key.
        paths: How many to draw. They are rounded up to a multiple of 64.
        steps: About how many to take to maturity, with at least one between two dates. By default it
            takes one where that is exact, and else as many as the bias needs.
        controls: Whether the model's transform gives control variates. Turn them off to check a
            sampler against that transform.

    Example:
        >>> method = jd.MonteCarlo(jax.random.key(0), paths=100_000)
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    remedy: ClassVar[str] = "Its steps leave a bias, or a path was not finite. Give it more steps"

    needs_transform: ClassVar[bool] = False

    key: Numbers = parameter(Real, "A JAX random key", vector=True, convert=_key_words)
    paths: Numbers = parameter(Domain(2, 1e12, closed=True), "Number of paths", default=100_000)
    steps: OptionalNumbers = parameter(
        Domain(1, 1e7, closed=True), "Time steps to maturity", default=None
    )
    controls: bool = static(True)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return (
            model.has_sampler
            and contract.has_paths
            and (model.has_transition or not contract.offers("index"))
        )

    def caveat(self, contract: Contract) -> str | None:
        if on_dates.has_choice(contract):
            return (
                "MonteCarlo learns when to exercise by regression, so these prices are biased low."
            )
        return None

    def specialised(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Contract, Method]:
        """A long run is made here, on the host. All that is left to compile is the checks on it."""
        inputs = Inputs(model, contract, market)
        if type(self) is not MonteCarlo or length(self, inputs) <= 1:
            return contract, self
        found = on_shared_paths(lambda *row: price_and_error(sampled(*row)), self, inputs, True)
        return contract, _Drawn(found)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        found = on_shared_paths(_price_and_error, self, Inputs(model, contract, market))
        return _valuation(*found, contract, market)

    def estimate(self, model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
        """The mean and its standard error."""
        found = self.value(model, contract, market)
        return found.price, found.error


class _Drawn(Method):
    """What a long run found."""

    found: Any = parameter(tree=True)

    def __post_init__(self) -> None:
        """It is no user's input, and holds NaN for an invalid model."""

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return True

    def valid(self) -> Array:
        return jnp.asarray(True)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        price, signed = self.found
        return _valuation(price, signed, contract, market)


def _valuation(price: Array, signed: Array, contract: Contract, market: Market) -> Valuation:
    """The error is negative where the price is biased."""
    if contract.is_exercisable and contract.schedule() is None:
        now = exercise_value(contract, market)
        price = jnp.where(price > now, price, now)
    return Valuation(price, abs(signed), jnp.isfinite(signed) & (signed >= 0))


def length(method: MonteCarlo, inputs: Inputs) -> float:
    """The work of one price, as a share of a long run's."""
    return long_runs.length(inputs, method.paths, method.steps, _common(inputs))


def _common(inputs: Inputs) -> tuple[str, ...]:
    """The fields in which options must agree to share their paths."""
    return *inputs.contract.timing, *(() if inputs.model.has_transform else ("spot", *RATES))


def on_shared_paths(
    function: Callable[[MonteCarlo, Inputs], tuple[Array, Array]],
    method: MonteCarlo,
    inputs: Inputs,
    on_host: bool = False,
) -> tuple[Array, Array]:
    """`function` of each set of options that can share their paths."""
    model, contract, market = inputs
    xp = np if on_host else jnp

    def of_row(
        shared: tuple[MonteCarlo, Model], row: Contract, row_market: Market
    ) -> tuple[Array, Array]:
        # A spot that the row shares arrives as one number, and paths need one for each option.
        spot = xp.broadcast_to(row_market.spot, result_shape(row, row_market) or (1,))
        return function(shared[0], Inputs(shared[1], row, row_market.unchecked_replace(spot=spot)))

    if on_host:
        refuse_batch(method)
        method.check()
        return long_runs.by_row_on_host(
            lambda row: of_row((method, row.model), row.contract, row.market),
            inputs,
            _common(inputs),
        )
    shared = lax.stop_gradient(method), model
    return by_row(of_row, shared, contract, market, _common(inputs), True)


def sampled(method: MonteCarlo, inputs: Inputs) -> Sampled:
    return search(inputs, method.key, method.paths // 1, method.steps, method.controls)


def price_and_error(found: Sampled) -> tuple[Array, Array]:
    """The error is negative where the price is biased."""
    return found.estimate.replicates.mean(0), found.error * (1 - 2 * found.is_biased)


@custom_jvp
def _price_and_error(method: MonteCarlo, inputs: Inputs) -> tuple[Array, Array]:
    return price_and_error(sampled(method, inputs))


def _slopes(primals: tuple[MonteCarlo, Inputs], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """Each input that moves gets the bump that `greeks` gives it, so the two agree."""
    (method, inputs), changes = lax.stop_gradient(primals), jax.tree.leaves(tangents[1])
    moving = [n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    nearby = Differences(inputs, sampled(method, inputs))
    spot = len(changes) - len(jax.tree.leaves(inputs.market))  # It is the market's first leaf.
    others, is_own = [n for n in moving if n != spot], jax.tree.leaves(bumps.is_per_option(inputs))
    chosen = bumps.one_by_one(inputs, bumps.of_every_leaf(inputs, nearby.scales), others)
    stencils = [nearby.first_order(chosen)] if chosen else []
    steps = [x for n in others for x in ([changes[n]] if is_own[n] else changes[n].ravel())]
    if spot in moving:
        stencils, steps = [*stencils, nearby.in_spot()], [*steps, changes[spot]]
    slopes = (
        nearby.solved(stencils)[: len(steps)].mean(1) if steps else ()
    )  # Without gamma, the last.
    price, error = price_and_error(nearby.base)
    # The differences have no derivative of their own, and a second one must not come out as 0.
    unknown = sum(without_derivative(x).sum() for x in jax.tree.leaves(primals[1]))
    change = sum(
        ((slope + unknown) * step for slope, step in zip(slopes, steps, strict=True)), 0 * price
    )
    return (price + unknown, error), (change, jnp.zeros_like(error))


_price_and_error.defjvp(_slopes, symbolic_zeros=True)
