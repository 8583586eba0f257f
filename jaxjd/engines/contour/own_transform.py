"""A contour for a contract that brings its own transform, of which nothing else is known."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import Pytree
from jaxjd.contracts.base import Contract
from jaxjd.engines.contour import probing
from jaxjd.engines.contour.hyperbola import Hyperbola
from jaxjd.engines.contour.nodes import Nodes, Row
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.stages import CAUTIOUS_ANGLES, sum_row
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_PLAIN = Payoff(poles=(), shift=0, lower=0.0, upper=0.0)
_TARGET = 1e-14  # As a share of the integrand at its saddle.
_RISE = 2.0  # How far the log integrand climbs from its saddle to each end of the contour's span.


class _Integrand(Pytree):
    """transform(s) forward^s M(s), which the rule for a density sums as if it were a model's M."""

    model: Model
    contract: Contract
    log_forward: Array

    def payoff_part(self, s: Array) -> Array:
        return self.contract.log_transform(s) + s * self.log_forward

    def level(self, s: Array) -> Array:
        """The log of a bound on its size, times the contour's speed."""
        return (
            self.model.envelope(s, self.contract.maturity) + self.payoff_part(s)
        ).real + jnp.log1p(abs(s))

    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self.model.log_mgf(s, maturity) + self.payoff_part(s)


def expected_payoffs(
    model: Model, contract: Contract, market: Market, max_nodes: Array
) -> tuple[Array, Array]:
    """Undiscounted values and their errors, for a row of options of one maturity."""
    fields = {n: x for n, x, spec in contract.numbers() if x.ndim and not spec.vector}

    def one(fields: dict[str, Array], forward: Array) -> tuple[Array, Array]:
        integrand = _Integrand(model, contract.unchecked_replace(**fields), jnp.log(forward))
        # A pole or a cut off the real axis sets two contours apart.
        values, errors = jax.vmap(lambda angle: _integral(integrand, angle, max_nodes))(
            jnp.array(CAUTIOUS_ANGLES)
        )
        return values[0], errors[0] + abs(values[0] - values[1])

    return jax.vmap(one)(fields, market.forward(contract.maturity))


def _integral(integrand: _Integrand, angle: Array, max_nodes: Array) -> tuple[Array, Array]:
    detached = lax.stop_gradient(integrand)
    level = detached.level
    left, right, height = _span(detached)
    # It leans to the side on which the integrand is smaller, where it has all but died away.
    heights = np.geomspace(1.0, 1e9, 24)
    above, middle, below = level(
        (left + right) / 2 + heights * (1j + np.array([[0.1], [0], [-0.1]]))
    )
    rung = jnp.minimum(jnp.sum(middle > height - 25), len(heights) - 1)
    inner, outer = jnp.where(
        (above < below)[rung], jnp.array([left, right]), jnp.array([right, left])
    )
    contour = Hyperbola(inner[None], outer[None], angle[None])
    target, zero = jnp.asarray(_TARGET), jnp.zeros(1)
    rule = probing.fitted_rule(lambda s: level(s) - height, contour, _PLAIN, target, max_nodes)
    rule = rule._replace(aliasing=rule.aliasing * jnp.exp(height))
    maturity = integrand.contract.maturity
    row = Row(cast(Model, integrand), maturity, zero, zero, _PLAIN, target, max_nodes)
    value, error = sum_row(row, Nodes(rule, zero[0], zero))
    return value[0, 0], error[0]


def _span(integrand: _Integrand) -> tuple[Array, Array, Array]:
    """The stretch of the real axis around the integrand's saddle, and its level there."""
    maturity = integrand.contract.maturity
    lowers, uppers = zip(
        integrand.contract.transform_strip(), integrand.model.strip(maturity), strict=True
    )
    lower, upper = jnp.maximum(*lowers), jnp.minimum(*uppers)
    centre = jnp.clip(0.0, lower, upper)
    ends = jnp.arcsinh(jnp.clip(jnp.array([lower, upper]) - centre, -1e4, 1e4))
    x = centre + jnp.sinh(ends[0] + (ends[1] - ends[0]) * np.linspace(0.03, 0.97, 96))
    levels = integrand.level(x + 0j)
    levels = jnp.where(jnp.isnan(levels), jnp.inf, levels)
    best = jnp.argmin(levels)
    beside = (abs(jnp.arange(len(x)) - best) <= 1) & jnp.isfinite(levels)
    near = (levels < levels[best] + _RISE) | beside
    # If the strips do not meet, the payoff has no finite expectation.
    height = jnp.where(lower < upper, levels[best], jnp.nan)
    return jnp.where(near, x, jnp.inf).min(), jnp.where(near, x, -jnp.inf).max(), height
