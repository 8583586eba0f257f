"""Schroder's (1989) formula for the CEV model, in a form that is smooth through beta = 1."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise
from jaxjd._numerics.elementary import polynomial
from jaxjd.contracts.terms import Vanilla
from jaxjd.engines.contour.nodes import Row
from jaxjd.engines.contour.payoffs import CASH
from jaxjd.engines.contour.stages import invert
from jaxjd.market.market import Market
from jaxjd.models.base import Model, Strip
from jaxjd.models.cev import CEV


class StandardChiSquare(Model):
    """A noncentral χ², less its mean and over its deviation, whose distribution a contour inverts."""

    regular: ClassVar[bool] = True

    share: Array
    """Of the variance, from the degrees of freedom."""
    size: Array
    """One over the deviation."""

    def __post_init__(self) -> None:
        """It is built from checked values."""

    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        s = cx.as_complex(s)
        u = 2 * self.size * s
        near = cx.abs2(u) < 1e-3
        far = jnp.where(near, 0.5, u)
        central = jnp.where(
            near,
            polynomial([2 / (n + 2) for n in range(10)], jnp.where(near, u, 0)),
            -2 * (cx.log1p(-far) + far) / far**2,
        )
        return s**2 / 2 * (self.share * central + (1 - self.share) / (1 - u))

    def strip(self, maturity: Numeric) -> Strip:
        return -jnp.inf, 0.5 / self.size


def value(model: CEV, terms: Vanilla, maturity: Array, market: Market) -> tuple[Array, Array]:
    """Prices and errors of calls, puts or digitals."""
    forward, discount = market.forward(maturity), market.discount(maturity)
    local = (
        jnp.log(terms.strike / forward),
        model.total_variance(market, maturity),
        lax.stop_gradient(terms.kind),
    )

    def chances(beta: Array, local: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        arrays = jnp.broadcast_arrays(*local)
        both = jax.vmap(_exercise, (None, 0, 0, 0))(1 - beta, *(x.ravel() for x in arrays))
        return jax.tree.map(lambda x: x.T.reshape(2, *arrays[0].shape), both)

    (asset, cash), (asset_error, cash_error) = elementwise.call(chances, model.beta, local)
    if terms.pays == "cash":
        return discount * cash, discount * cash_error
    if terms.pays == "asset":
        return discount * forward * asset, discount * forward * asset_error
    price = terms.kind * (forward * asset - terms.strike * cash)
    return discount * price, discount * (forward * asset_error + terms.strike * cash_error)


def _exercise(b: Array, k: Array, variance: Array, kind: Array) -> tuple[Array, Array]:
    """The chances of exercise with the share and with cash as numeraire, for b = 1 - beta.

    With y(x) = exp(2bx) / (b² variance), a call's are P(χ²(2 + 1/b, y(0)) > y(k)) and
    P(χ²(1/b, y(k)) < y(0)). Everything below is in units of 1 / (b² variance).
    """
    gap = 2 * k * cx.exprel(2 * b * k + 0j).real  # (y(k) - y(0)) / b
    freedom, centre = (
        variance * jnp.stack([1 + 2 * b, jnp.ones_like(b)]),
        jnp.stack([jnp.ones_like(k), 1 + b * gap]),
    )
    spread, side = 2 * b * freedom + 4 * centre, jnp.array([1.0, -1.0])
    law = StandardChiSquare(2 * b * freedom / spread, b * jnp.sqrt(variance / spread))
    score = (side * gap - freedom) / jnp.sqrt(variance * spread)

    def tail(law: Model, score: Array, sign: Array) -> tuple[Array, Array]:
        target, max_nodes = jnp.asarray(1e-12), jnp.asarray(4096.0)
        found = invert(Row(law, jnp.ones(()), score[None], sign[None], CASH, target, max_nodes))
        # Far out Chernoff's bound settles it, and a contour may not.
        s = jnp.minimum(score * jnp.array([0.25, 1.0, 4.0, 30.0]), 0.8 * law.strip(1.0)[1])
        bound = lax.stop_gradient(jnp.exp(jnp.nanmin(law.log_mgf(s, 1.0).real - s * score)))
        settled = bound < 1e-15
        return jnp.where(settled, sign * score < 0, sign * found.value[0]), jnp.where(
            settled, bound, found.error[0]
        )

    return jax.vmap(tail)(law, score, side * kind)
