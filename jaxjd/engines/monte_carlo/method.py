"""`MonteCarlo`: sampled prices, with their own Greeks and long runs."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.records import parameter
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method
from jaxjd.engines.monte_carlo import greeks, pathwise
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.engines.monte_carlo.sampling import Sampling, drawn, length, on_shared_paths, sampled
from jaxjd.engines.monte_carlo.skeleton import REPLICATES
from jaxjd.engines.results import Differentiated, Greeks, InVariance, Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class MonteCarlo(Sampling):
    """The mean payoff over sampled paths. `error` is its standard error.

    A price whose steps leave a bias above that is flagged. First derivatives go along the paths, and `greeks`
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

    replicates: ClassVar[int] = REPLICATES

    def specialised(
        self, model: Model, contract: Contract, market: Market
    ) -> tuple[Contract, Method]:
        """A long run is made here, on the host. All that is left to compile is the checks on it."""
        inputs = Inputs(model, contract, market)
        if type(self) is not MonteCarlo or length(self, inputs) <= 1:
            return contract, self
        found = on_shared_paths(
            lambda *row: drawn(sampled(*row)), self, pathwise.ready(inputs), True
        )
        return contract, _Finished(found)

    def own_greeks(
        self, model: Model, contract: Contract, market: Market, parameters: bool
    ) -> Differentiated:
        inputs = Inputs(model, contract, market)
        if not (parameters and pathwise.takes_a_table(model, contract)):
            return greeks.first_order(pathwise.ready(inputs), self, parameters)
        found = greeks.first_order(inputs.solved(), self, False)
        return found._replace(greeks=found.greeks.replace(model=greeks.through_table(inputs, self)))

    def own_variance_slopes(
        self, model: Model, contract: Contract, market: Market, known: Greeks | None
    ) -> InVariance:
        assert known is not None
        return greeks.variance_slopes(Inputs(model, contract, market), self, known)

    def takes_differences(self, model: Model, contract: Contract) -> bool:
        return not (pathwise.applies(model, contract) or pathwise.takes_a_table(model, contract))

    def work(self, model: Model, contract: Contract, market: Market) -> float:
        return length(self, Inputs(model, contract, market))


class _Finished(Method):
    """What a long run found."""

    found: Any = parameter(tree=True)

    def __post_init__(self) -> None:
        """It is no user's input, and holds NaN for an invalid model."""

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return True

    def valid(self) -> Array:
        return jnp.asarray(True)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        return self.found.valuation(contract, market)
