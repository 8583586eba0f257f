"""Monte Carlo pricing, in chunks of paths."""

import functools
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.domains import Domain, Real
from jaxjd._core.records import as_real, declarations, parameter
from jaxjd._core.types import Numbers, OptionalNumbers
from jaxjd._numerics.undefined import without_derivative, without_second_derivative
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, Valuation, exercise_value
from jaxjd.engines.monte_carlo import regression
from jaxjd.engines.monte_carlo.paths import CHUNK, discounted_payoffs
from jaxjd.engines.monte_carlo.simulate import as_key
from jaxjd.engines.rows import by_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def _key_words(key: Any, name: str) -> Any:
    """The key's two words, which floats hold exactly."""
    is_words = getattr(key, "shape", ())[-1:] == (2,) and key.dtype in (np.uint32, np.float64)
    return as_real(key if is_words else random.bits(as_key(key), (2,), np.uint32), name)


class MonteCarlo(Method):
    """The mean payoff over sampled paths. `error` is its standard error, without any bias from steps.

    A derivative that paths cannot give is NaN: see the methods page for which those are.

    Args:
        key: A JAX random key.
        paths: How many to draw.
        steps: Equal steps to maturity, beside the contract's dates. By default, one where that is exact.

    Example:
        >>> method = jd.MonteCarlo(jax.random.key(0), paths=100_000)
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.93
    """

    remedy: ClassVar[str] = "A path was not finite: use more steps"

    needs_transform: ClassVar[bool] = False

    key: Numbers = parameter(Real, "A JAX random key", vector=True, convert=_key_words)
    paths: Numbers = parameter(Domain(2, 1e12, closed=True), "Number of paths", default=100_000)
    steps: OptionalNumbers = parameter(
        Domain(1, 1e7, closed=True), "Time steps to maturity", default=None
    )

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return (
            model.has_sampler
            and contract.has_paths
            and (model.has_transition or not contract.offers("index"))
        )

    def caveat(self, contract: Contract) -> str | None:
        if contract.is_exercisable:
            return (
                "MonteCarlo learns when to exercise by regression, so these prices are biased low."
            )
        return None

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        smooth = set(contract.continuous_in) - (set() if model.has_transform else {"path", "spot"})
        moving_model, rough = model.split_by_smoothness()
        if "path" in smooth:
            smooth |= {
                "spot",
                "rate",
                "dividend",
                "cash_dividends",
                *["maturity", "elapsed"] * model.is_brownian,
            }
        else:
            moving_model, rough = lax.stop_gradient(model), jax.tree.leaves(model)

        def estimate(
            shared: tuple[MonteCarlo, Model], row: Contract, row_market: Market
        ) -> tuple[Array, Array]:
            # A spot that the row shares arrives as one number, and paths need one for each option.
            size = max(jnp.size(x) for _, x, spec in row.numbers() if not spec.vector)
            spot = jnp.broadcast_to(row_market.spot, max(size, jnp.size(row_market.spot)))
            return shared[0].estimate(shared[1], row, row_market.unchecked_replace(spot=spot))

        price, error = by_row(
            estimate,
            (lax.stop_gradient(self), moving_model),
            _frozen_but(contract, smooth),
            _frozen_but(market, smooth),
            (*contract.timing, *(() if model.has_transform else ("spot", "rate", "dividend"))),
        )
        if contract.is_exercisable and contract.schedule() is None:
            now = exercise_value(contract, market)
            price = jnp.where(price > now, price, now)
        price += sum(without_derivative(x).sum() for x in rough)
        price += sum(without_second_derivative(x).sum() for x in jax.tree.leaves(model))
        for record in (contract, market):
            own = {name for name, _, spec in record.numbers() if not spec.vector}
            for name in declarations(type(record)):
                mark = without_second_derivative if name in smooth else without_derivative
                for x in jax.tree.leaves(getattr(record, name)):
                    price += mark(x) if name in own else mark(x).sum()
        return Valuation(price, error, jnp.isfinite(error))

    def estimate(self, model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
        """The mean and its standard error, for a vector of options that share their dates."""
        key, count = as_key(self.key.astype(jnp.uint32)), jnp.floor(self.paths)
        steps = self._steps(model, contract)

        draw = functools.partial(discounted_payoffs, model, contract, market)
        if contract.is_exercisable:
            rule = regression.learn(
                model, contract, market, random.fold_in(key, np.uint32(2**32 - 1)), steps
            )
            draw = functools.partial(regression.follow, rule, model, contract, market)

        def add_chunk(n: Array, sums: Array) -> Array:
            payoffs = draw(random.fold_in(key, n), steps)
            counted = n * CHUNK + jnp.arange(CHUNK) < count
            return sums + counted.astype(float) @ jnp.stack([payoffs, payoffs**2])

        empty = jnp.zeros((2, *market.spot.shape))
        mean, square = (
            lax.fori_loop(0, jnp.ceil(count / CHUNK).astype(int), add_chunk, empty) / count
        )
        return mean, lax.stop_gradient(jnp.sqrt(jnp.maximum(square - mean**2, 0) / (count - 1)))

    def _steps(self, model: Model, contract: Contract) -> Array:
        """One where that is exact. The contract's dates come on top of these."""
        watches = contract.between_dates
        if self.steps is not None:
            return jnp.floor(self.steps)
        if model.is_levy and watches == "nothing":
            return jnp.ones(())
        pairs = (32 if watches == "nothing" else 64) * lax.stop_gradient(contract.maturity)
        exact = (
            model.is_brownian
            and watches == "extreme"
            and ~jnp.any(jnp.asarray(contract.pays_early))
        )
        return jnp.where(exact, 1, 2 * jnp.ceil(jnp.maximum(pairs, 32)))


Terms = TypeVar("Terms", Contract, Market)


def _frozen_but(record: Terms, names: set[str]) -> Terms:
    """The record with derivatives only in these fields."""
    moving = {name: x for name, x in vars(record).items() if name in names}
    return lax.stop_gradient(record).unchecked_replace(**moving)
