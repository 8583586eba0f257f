"""Monte Carlo pricing, and its first derivatives."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from jaxjd._core.domains import Domain, Real
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.pytree import namespace, static
from jaxjd._core.records import as_real, parameter, refuse_batch
from jaxjd._core.types import Numbers, OptionalNumbers
from jaxjd._numerics.adjoint import change_in, moving_in
from jaxjd._numerics.zeros import without_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, exercise_value, result_shape
from jaxjd.engines.monte_carlo import bumps, long_runs, on_dates, pathwise
from jaxjd.engines.monte_carlo.differences import Differences
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.simulate import as_key
from jaxjd.engines.monte_carlo.steps import Sampled, search
from jaxjd.engines.results import Valuation
from jaxjd.engines.rows import RATES, by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def _key_words(key: Any, name: str) -> Any:
    """The key's two words, which floats hold exactly."""
    is_words = getattr(key, "shape", ())[-1:] == (2,) and key.dtype in (np.uint32, np.float64)
    return as_real(key if is_words else random.bits(as_key(key), (2,), np.uint32), name)


class Sampling(Method):
    """The settings of `MonteCarlo`, and its prices."""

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

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        found = on_shared_paths(_drawn, self, pathwise.ready(Inputs(model, contract, market)))
        return found.valuation(contract, market)

    def estimate(self, model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
        """The mean and its standard error."""
        found = self.value(model, contract, market)
        return found.price, found.error


class Doubt(NamedTuple):
    error: Array
    bias: Array
    """0, or else the part of the error that the steps leave."""

    @property
    def ok(self) -> Array:
        return namespace(self).isfinite(self.error) & (self.bias == 0)


class Drawn(NamedTuple):
    """What the paths gave."""

    values: Float[Array, "..."]
    """Each option's price. For its Greeks there are two more axes: replicates, and derivatives."""
    doubt: Doubt
    """Of each option's price."""

    def valuation(self, contract: Contract, market: Market) -> Valuation:
        price = self.values
        if contract.is_exercisable and contract.schedule() is None:
            now = exercise_value(contract, market)
            price = jnp.where(price > now, price, now)
        return Valuation(price, self.doubt.error, self.doubt.ok)


def length(method: Sampling, inputs: Inputs) -> float:
    """The work of one price, as a share of a long run's."""
    return long_runs.length(inputs, method.paths, method.steps, _common(inputs))


def _common(inputs: Inputs) -> tuple[str, ...]:
    """The fields in which options must agree to share their paths."""
    return *inputs.contract.timing, *(() if inputs.model.has_transform else ("spot", *RATES))


def on_shared_paths(
    function: Callable[[Sampling, Inputs], Drawn],
    method: Sampling,
    inputs: Inputs,
    on_host: bool = False,
) -> Drawn:
    """`function` of each set of options that can share their paths."""
    model, contract, market = inputs
    xp = np if on_host else jnp

    def of_row(shared: tuple[Sampling, Model], row: Contract, row_market: Market) -> Drawn:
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
    return Drawn(*by_row(of_row, shared, contract, market, _common(inputs), True, most_forward=7))


def sampled(method: Sampling, inputs: Inputs) -> Sampled:
    return search(inputs, method.key, method.paths // 1, method.steps, method.controls)


def drawn(found: Sampled) -> Drawn:
    return Drawn(found.estimate.replicates.mean(0), Doubt(found.error, found.bias))


@custom_jvp
def _drawn(method: Sampling, inputs: Inputs) -> Drawn:
    return drawn(sampled(method, inputs))


def _slopes(primals: tuple[Sampling, Inputs], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """On the same paths as `greeks`, so the two agree."""
    (method, inputs), changes = lax.stop_gradient(primals), jax.tree.leaves(tangents[1])
    base, along = sampled(method, inputs), pathwise.applies(inputs.model, inputs.contract)
    found = drawn(base)
    change = (_along_paths if along else _by_differences)(inputs, base, changes)
    # A second derivative would miss every kink, and must not come out as a number.
    unknown = sum(without_derivative(x).sum() for x in jax.tree.leaves(primals[1]))
    unmoved = jax.tree.map(jnp.zeros_like, found.doubt)
    return found._replace(values=found.values + unknown), Drawn((1 + unknown) * change, unmoved)


def _along_paths(inputs: Inputs, base: Sampled, changes: list[Any]) -> Array:
    fixed = pathwise.Fixed.of(inputs, base)
    return change_in(lambda inputs: pathwise.mean(inputs, fixed), [inputs], changes)


def _by_differences(inputs: Inputs, base: Sampled, changes: list[Any]) -> Array:
    nearby, moving = Differences(inputs, base), moving_in(changes)
    spot = len(changes) - len(jax.tree.leaves(inputs.market))  # It is the market's first leaf.
    others, is_own = [n for n in moving if n != spot], jax.tree.leaves(bumps.is_per_option(inputs))
    chosen = bumps.one_by_one(inputs, bumps.of_every_leaf(inputs, nearby.scales), others)
    stencils = [nearby.first_order(chosen)] if chosen else []
    steps = [x for n in others for x in ([changes[n]] if is_own[n] else changes[n].ravel())]
    if spot in moving:
        stencils, steps = [*stencils, nearby.in_spot()], [*steps, changes[spot]]
    slopes = nearby.solved(stencils).mean(1) if steps else ()  # Any gamma, the last, is left over.
    return sum(map(jnp.multiply, slopes, steps), jnp.zeros_like(base.error))


_drawn.defjvp(_slopes, symbolic_zeros=True)
