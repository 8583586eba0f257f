"""The residuals that a calibration minimises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import in_float32
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._core.records import Record
from jaxjd._numerics.fusion import materialize
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.contracts.fields import intrinsic
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import Method
from jaxjd.engines.valuation import valuation
from jaxjd.market.black import black, total_vol
from jaxjd.market.market import Market, discount_of, forward_of
from jaxjd.models.composed import CIR
from jaxjd.models.stochastic_volatility import SquareRootVariance


class Details(NamedTuple):
    """What a fit reports of each quote, whatever its loss."""

    vol_miss: Array
    resolved: Array
    """Whether the model's price is large and accurate enough for that miss to be trusted."""


class Targets(Pytree):
    """Each quote as its out-of-the-money twin, which has the same time value."""

    k: Array
    """log(strike / forward)."""
    maturity: Array
    vol: Array
    unit: Array
    """The discounted forward."""
    kind: Array
    """The quote's own."""
    weight: Array
    """Of the squared miss."""
    loss: str = static()

    @property
    def twin_kind(self) -> Array:
        return namespace(self.k).where(self.k >= 0, 1.0, -1.0)

    def residuals(self, value: Array, ok: Array) -> tuple[Array, Details]:
        """The weighted misses, given the model's value of each twin in its `unit`."""
        strike, root, x = jnp.exp(self.k), jnp.sqrt(self.maturity), self.twin_kind * self.k
        lesser = jnp.where(self.k >= 0, 1.0, strike)  # Of the forward and the strike.
        c, quoted = materialize((value / lesser, black(x, self.vol * root, jnp.ones(()))))

        # A time value within the pricer's error of its bounds has no usable volatility. Holding it
        # just inside keeps the miss finite and large, and the other quotes steer the search away.
        floor = lax.stop_gradient(jnp.minimum(resolvable() * jnp.exp(x), 1e-3))
        vol = total_vol(jnp.clip(c, floor, 1 - resolvable()), x) / root
        vol_miss = jnp.where((quoted < floor) & (c < floor), 0.0, vol - self.vol)
        quoted_price = lesser * quoted + intrinsic(self.kind, jnp.ones(()), strike)
        miss = {
            "vol": vol_miss,
            "price": self.unit * lesser * (c - quoted),
            "relative": lesser * (c - quoted) / quoted_price,
        }[self.loss]
        weighted = jnp.where(self.weight > 0, jnp.sqrt(self.weight) * miss, 0)
        return weighted, Details(vol_miss, ok & (c > floor))


def resolvable() -> float:
    """The smallest time value, over max(forward, strike), that a fit turns into a volatility."""
    return 1e-5 if in_float32() else 1e-10


class Penalties(Pytree):
    """The residuals that do not come from quotes."""

    prior: Array | None
    prior_weight: Array
    feller_weight: Array | None

    def count(self, coordinates: Coordinates) -> int:
        """How many residuals they give."""
        gaps = 0 if self.feller_weight is None else len(_feller_gaps(coordinates.template))
        return gaps + (0 if self.prior is None else len(self.prior))

    def residuals(self, coordinates: Coordinates, z: Array) -> Array:
        parts = [jnp.zeros(0)]
        if self.prior is not None:
            parts.append(jnp.sqrt(self.prior_weight) * (z - self.prior))
        if self.feller_weight is not None:
            gaps = jnp.array(_feller_gaps(coordinates.decode(z)))
            parts.append(jnp.sqrt(self.feller_weight) * jnp.maximum(gaps, 0))
        return jnp.concatenate(parts)


def _feller_gaps(record: Record) -> list[Array]:
    """xi² - 2 kappa theta for each square-root process, which Feller's condition keeps below 0."""
    if isinstance(record, SquareRootVariance | CIR):
        return [record.xi**2 - 2 * record.kappa * record.theta]
    return [gap for child in record.children() for gap in _feller_gaps(child)]


class Objective(Pytree):
    """The penalties, followed by the weighted misses on the quotes."""

    coordinates: Coordinates
    contract: European
    market: Market
    vol: Array
    weights: Array
    """Of the squared misses."""
    method: Method
    penalties: Penalties
    loss: str = static()

    def targets(self) -> Targets:
        maturity = self.contract.maturity
        forward, discount = forward_of(self.market, maturity), discount_of(self.market, maturity)
        k = namespace((self.contract, forward)).log(self.contract.strike / forward)
        return Targets(
            k, maturity, self.vol, discount * forward, self.contract.kind, self.weights, self.loss
        )

    def residuals(self, z: Array) -> tuple[Array, Details]:
        """For any method, and under any transformation."""
        model, targets = materialize(self.coordinates.decode(z)), self.targets()
        twins = self.contract.unchecked_replace(kind=targets.twin_kind)
        result = valuation(model, twins, self.market, self.method)
        misses, details = targets.residuals(result.price / targets.unit, result.ok)
        penalties = self.penalties.residuals(self.coordinates, z)
        return materialize(jnp.concatenate([penalties, misses])), details
