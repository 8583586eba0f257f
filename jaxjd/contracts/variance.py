"""Contracts on realised variance, and on the volatility index."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Kinds, Numbers, OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import (
    dates_field,
    elapsed_field,
    intrinsic,
    is_sign,
    kind_field,
    maturity_field,
    strike_field,
)
from jaxjd.contracts.observations import Memory, Step
from jaxjd.contracts.terms import BlackTerms, IndexTerms, RealisedVariance
from jaxjd.models.base import Model
from jaxjd.models.steps import State

VIX_WINDOW = 30 / 365


def _realised() -> Any:
    return parameter(NonNegative, "Squared log returns so far", default=0.0, keyword=True)


class VarianceSwap(Contract):
    """Pays the sum of squared log returns, over the maturity, less `strike`.

    Args:
        strike: A variance per year, such as 0.04.
        maturity: Years to expiry.
        dates: A number of equal periods, or a rising list of times. None is quadratic variation.
        elapsed: Years since it began. The sum is then taken over `elapsed + maturity`.
        realised: The sum of squared log returns in those years.

    Example:
        >>> round(float(jd.price(jd.BlackScholes(0.25), jd.VarianceSwap(0.04, 1.0), jd.Market(100))), 6)
        0.0225
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike", "realised")

    strike: Numbers = parameter(NonNegative, "Variance per year")
    maturity: Numbers = maturity_field()
    dates: OptionalNumbers = dates_field(None)
    elapsed: Numbers = elapsed_field()
    realised: Numbers = _realised()

    def payoff(self, spot: Array) -> Array:
        return self.on_variance().payoff(jnp.zeros_like(spot))

    def on_variance(self) -> RealisedVariance:
        return RealisedVariance(self.strike, self.realised, self.maturity + self.elapsed, False)

    def first_memory(self, spot: Array) -> Memory:
        """The sum so far, and the price at the last date."""
        return jnp.zeros(()), spot

    def remember(self, memory: Memory, step: Step) -> Memory:
        if self.dates is None:
            return memory[0] + step.variation, step.price
        squared = step.on_date * jnp.log(step.price / memory[1]) ** 2
        return memory[0] + squared, jnp.where(step.on_date, step.price, memory[1])

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return discount * self.on_variance().payoff(memory[0])


class VolatilitySwap(Contract):
    """Pays the square root of the quadratic variation a year, less `strike`.

    Args:
        strike: A volatility, such as 0.2.
        maturity: Years to expiry.
        elapsed, realised: As for `VarianceSwap`.

    Example:
        >>> swap, model = jd.VolatilitySwap(0.2, 1.0), jd.Heston(0.04, 1.5, 0.04, 0.6, -0.7)
        >>> round(float(jd.price(model, swap, jd.Market(100))), 4)
        -0.0207
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike", "realised")

    strike: Numbers = parameter(NonNegative, "Volatility")
    maturity: Numbers = maturity_field()
    elapsed: Numbers = elapsed_field()
    realised: Numbers = _realised()

    def payoff(self, spot: Array) -> Array:
        return self.on_variance().payoff(jnp.zeros_like(spot))

    def on_variance(self) -> RealisedVariance:
        return RealisedVariance(self.strike, self.realised, self.maturity + self.elapsed, True)

    def aged(self, years: Floats) -> Self:
        return super().aged(years).unchecked_replace(elapsed=self.elapsed + years)

    def first_memory(self, spot: Array) -> Memory:
        return (jnp.zeros(()),)

    def remember(self, memory: Memory, step: Step) -> Memory:
        return (memory[0] + step.variation,)

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return discount * self.on_variance().payoff(memory[0])


class OnIndex(Contract):
    """Pays on 100 √(-2 E[X] / w) at maturity, for the log return X over the forward in the next 30 days."""

    def payoff(self, spot: Array) -> Array:
        raise TypeError(
            f"{type(self).__name__} pays on the model's variance, not on the spot. Use price"
        )

    def at_expiry(self, model: Model, spot: Array) -> Array:
        return self.settle_on_state(model, model.initial_state(), jnp.ones(()))

    def settle_on_state(self, model: Model, state: State, discount: Array) -> Array:
        terms = self.index()
        assert terms is not None
        constant, loadings = squared_index(model, self.maturity)
        level = 100 * jnp.sqrt(constant + sum(b * v for b, v in zip(loadings, state, strict=True)))
        return (discount if terms.is_discounted else 1) * intrinsic(terms.kind, level, terms.strike)


def squared_index(model: Model, time: Array) -> tuple[Array, State]:
    """a and b in (index / 100)² = a + b · V at `time`."""

    def transform(s: Array) -> tuple[Array, State]:
        return model.transition(
            s, tuple(0 * s for _ in model.initial_state()), time, time + VIX_WINDOW
        )

    zero = jnp.zeros(jnp.shape(time), complex)
    return jax.tree.map(
        lambda slope: -2 * slope.real / VIX_WINDOW, jax.jvp(transform, (zero,), (zero + 1,))[1]
    )


class VixFuture(OnIndex):
    """A future on the volatility index. Its price is the expected index, not discounted.

    Args:
        maturity: Years to expiry.

    Example:
        >>> model = jd.Heston(v0=0.04, kappa=1.5, theta=0.04, xi=0.0, rho=0.0)
        >>> round(float(jd.price(model, jd.VixFuture(0.5), jd.Market(100))), 6)
        20.0
    """

    maturity: Numbers = maturity_field()

    def index(self) -> IndexTerms:
        return IndexTerms(jnp.zeros(()), jnp.ones(()), False)


class VixOption(OnIndex):
    """A call or a put on the volatility index.

    Args:
        strike: In index points, such as 20.
        maturity, kind: As for `European`.

    Example:
        >>> model = jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
        >>> round(float(jd.price(model, jd.VixOption(20, 0.5), jd.Market(100))), 2)
        3.91
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike")

    strike: Numbers = strike_field()
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)

    def index(self) -> IndexTerms:
        return IndexTerms(self.strike, self.kind, True)

    def black_terms(self) -> BlackTerms:
        return BlackTerms(self.strike, self.kind)
