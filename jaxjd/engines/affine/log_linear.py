"""Geometric averages and forward starts: options on a weighted sum of log returns."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Numeric
from jaxjd._numerics import adjoint
from jaxjd._numerics import complex_math as cx
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import intrinsic
from jaxjd.contracts.terms import LogLinear
from jaxjd.engines.base import within_bounds
from jaxjd.engines.row_method import RowMethod
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.steps import State


class WeightedReturns(ExplodingModel):
    """The law of that sum, with the contract's numeraire and without the market's drift."""

    base: Model
    contract: Contract

    def __post_init__(self) -> None:
        """Its parts are checked already."""

    def _periods(self) -> LogLinear:
        terms = self.contract.log_linear(jnp.ones(()))
        assert terms is not None
        return terms

    def chained(self, s: Array) -> tuple[Array, Array]:
        """log E[exp(s Σ a X + Σ b X)], by the transitions from last to first, and whether it exists."""
        terms, state = self._periods(), self.base.initial_state()

        def earlier(back: Array, found: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
            n, (total, loadings, finite) = terms.periods - 1 - back, found
            (end, a, b), start = (
                terms.period(n),
                jnp.where(n > 0, terms.period(jnp.maximum(n - 1, 0))[0], 0.0),
            )
            finite &= self.base.transition_is_finite(
                a * s.real + b, tuple(w.real for w in loadings), start, end
            )
            constant, loadings = self.base.transition(a * s + b, loadings, start, end)
            return total + constant, loadings, finite

        zero = jnp.zeros_like(s)
        total, loadings, finite = adjoint.loop(
            0, terms.periods, earlier, (zero, (zero,) * len(state), s == s)
        )
        return total + sum(w * v for w, v in zip(loadings, state, strict=True)), finite

    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        s = cx.as_complex(s)
        values = self.chained(jnp.append(s.ravel(), 1.0))[0]
        return values[:-1].reshape(s.shape) - s * values[-1].real

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return self.chained(cx.as_complex(s))[1]


def value(
    method: RowMethod, model: Model, contract: Contract, market: Market
) -> tuple[Array, Array]:
    """Prices, and errors as a share of the larger of forward and strike, for a row with one set of dates."""
    terms, law = contract.log_linear(market.spot), WeightedReturns(model, contract)
    assert terms is not None

    def add(n: Array, sums: Array) -> Array:
        (end, a, b), start = (
            terms.period(n),
            jnp.where(n > 0, terms.period(jnp.maximum(n - 1, 0))[0], 0.0),
        )
        growth = log_growth(market, end) - log_growth(market, start)
        return sums + jnp.stack(
            jnp.broadcast_arrays(a * growth, b * growth, a * (end - start), market.spot)[:3]
        )

    drift, numeraire, exposure = adjoint.loop(
        0, terms.periods, add, jnp.zeros((3, *market.spot.shape))
    )
    forward = jnp.exp(terms.level + drift + law.chained(cx.as_complex(1.0))[0].real)
    strike, kind = terms.strike / forward, lax.stop_gradient(terms.kind)
    found, error = method.row(law, contract.maturity, jnp.log(strike), kind)
    found, error = within_bounds(
        found, error, intrinsic(kind, jnp.ones(()), strike), jnp.where(kind > 0, 1, strike)
    )
    settled = exposure == 0  # Nothing that it pays on is still to move.
    unit = terms.unit * jnp.exp(numeraire) * forward * market.discount(contract.maturity)
    return unit * jnp.where(
        settled, intrinsic(kind, jnp.ones(()), strike), found
    ), unit * jnp.where(settled, 0, error)
