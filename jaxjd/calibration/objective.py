"""The residuals that a calibration minimises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import in_float32
from jaxjd._core.pytree import Pytree, is_traced, static
from jaxjd._core.records import Record
from jaxjd._numerics.fusion import materialize
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.calibration.quotes import Quotes, padding
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import Method
from jaxjd.engines.valuation import valuation
from jaxjd.market.black import black, total_vol
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.composed import CIR
from jaxjd.models.stochastic_volatility import SquareRootVariance


class Slots(NamedTuple):
    """Quotes in order of maturity, padded to a standard size so that chains share one program."""

    quote: np.ndarray
    """The quote in each slot."""
    home: np.ndarray
    """The one slot in which each quote counts."""

    @classmethod
    def of(cls, maturity: Array) -> "Slots":
        """Repeats are spread evenly, where they fill rows that the pricer would pad anyway."""
        size, slots = len(maturity), len(padding(len(maturity)))
        order = np.arange(size) if is_traced(maturity) else np.argsort(maturity, kind="stable")
        quote = order[np.arange(slots) * size // slots]
        return cls(quote, np.unique(quote, return_index=True)[1])

    def fill(self, quotes: Quotes, weights: Array) -> tuple[European, Market, Array, Array]:
        """The contracts, markets, volatilities and weights of the slots."""
        filled, counts = quotes[self.quote], self.home[self.quote] == np.arange(len(self.quote))
        return filled.contract, filled.market, filled.implied_vol, weights[self.quote] * counts


class Objective(Pytree):
    """Weighted misses on the quotes, followed by the penalties."""

    coordinates: Coordinates
    contract: European
    market: Market
    vol: Array
    weights: Array
    """Of the squared misses. Padding has weight 0."""
    method: Method
    prior: Array | None
    prior_weight: Array
    feller_weight: Array | None
    loss: str = static()

    def residuals(self, z: Array) -> tuple[Array, tuple[Array, Array]]:
        """The residuals; and each quote's miss in volatility, and whether that can be trusted."""
        model = materialize(self.coordinates.decode(z))
        misses, details = self._misses(model)
        parts = [jnp.where(self.weights > 0, jnp.sqrt(self.weights) * misses, 0)]
        if self.prior is not None:
            parts.append(jnp.sqrt(self.prior_weight) * (z - self.prior))
        if self.feller_weight is not None:
            gaps = jnp.array(_feller_gaps(model))
            parts.append(jnp.sqrt(self.feller_weight) * jnp.maximum(gaps, 0))
        return materialize(jnp.concatenate(parts)), details

    def _misses(self, model: Model) -> tuple[Array, tuple[Array, Array]]:
        # Each quote is priced as its out-of-the-money twin, which has the same time value.
        maturity, strike = self.contract.maturity, self.contract.strike
        forward, discount = self.market.forward(maturity), self.market.discount(maturity)
        k, root = jnp.log(strike / forward), jnp.sqrt(maturity)
        side = jnp.where(k >= 0, 1.0, -1.0)
        twins = self.contract.unchecked_replace(kind=side)
        result = valuation(model, twins, self.market, self.method)
        unit, x = discount * jnp.where(k >= 0, forward, strike), side * k
        c, quoted = materialize((result.price / unit, black(x, self.vol * root, jnp.ones(()))))

        # A time value within the pricer's error of its bounds has no usable volatility. Holding it
        # just inside keeps the miss finite and large, and the other quotes steer the search away.
        floor = lax.stop_gradient(jnp.minimum(resolvable() * jnp.exp(x), 1e-3))
        vol = total_vol(jnp.clip(c, floor, 1 - resolvable()), x) / root
        in_vol = jnp.where((quoted < floor) & (c < floor), 0.0, vol - self.vol)
        intrinsic = discount * self.contract.payoff(forward)
        misses = {
            "vol": in_vol,
            "price": unit * (c - quoted),
            "relative": unit * (c - quoted) / (unit * quoted + intrinsic),
        }
        return misses[self.loss], (in_vol, result.ok & (c > floor))


def resolvable() -> float:
    """The smallest time value, over max(forward, strike), that a fit turns into a volatility."""
    return 1e-5 if in_float32() else 1e-10


def _feller_gaps(record: Record) -> list[Array]:
    """xi² - 2 kappa theta for each square-root process, which Feller's condition keeps below 0."""
    if isinstance(record, SquareRootVariance | CIR):
        return [record.xi**2 - 2 * record.kappa * record.theta]
    return [gap for child in record.children() for gap in _feller_gaps(child)]
