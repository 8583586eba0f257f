"""The residuals that a calibration minimises."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import in_float32
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._core.records import Record
from jaxjd._core.types import Floats, Tree
from jaxjd._numerics.fusion import materialize
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.calibration.quotes import per_quote
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import intrinsic
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.base import Method
from jaxjd.engines.results import Valuation
from jaxjd.engines.valuation import valuation
from jaxjd.implied.european import as_european
from jaxjd.market.black import black, total_vol
from jaxjd.market.market import Market, discount_of, forward_of
from jaxjd.models.base import Model
from jaxjd.models.composed import CIR
from jaxjd.models.stochastic_volatility import SquareRootVariance


class Details(NamedTuple):
    """What a fit reports of each quote, whatever its loss."""

    miss: Array
    """In volatility, or else in price over the contract's size."""
    price: Array
    """The model's."""
    resolved: Array
    """Whether that price is large and accurate enough for the miss to be trusted."""


def weighted(miss: Array, weight: Array, robust: Array | None) -> Array:
    """Residuals whose squares are the weighted losses. Past `robust`, Huber's (1964) is linear."""
    if robust is not None:
        size = jnp.maximum(abs(miss), robust)
        miss = jnp.where(
            size > robust, jnp.sign(miss) * jnp.sqrt(robust * (2 * size - robust)), miss
        )
    return jnp.where(weight > 0, jnp.sqrt(weight) * miss, 0)


def size_of(contract: Contract, market: Market) -> Floats:
    """What a miss in price is divided by, to be of about the size of one in volatility."""
    if contract.offers("index"):
        return 100.0
    if contract.offers("on_variance") or pays(contract) == "cash":
        return 1.0
    return contract.notional or market.spot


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
    robust: Array | None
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
        exercised = intrinsic(self.kind, jnp.ones(()), strike)
        miss = {
            "vol": vol_miss,
            "price": self.unit * lesser * (c - quoted),
            "relative": lesser * (c - quoted) / (lesser * quoted + exercised),
        }[self.loss]
        details = Details(vol_miss, self.unit * (value + exercised), ok & (c > floor))
        return weighted(miss, self.weight, self.robust), details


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


class Misses(Pytree):
    """A model's weighted misses on one set of quotes."""

    contract: Any
    market: Market
    quoted: Array
    """Volatilities, or else prices."""
    weights: Array
    """Of the squared misses."""
    robust: Array | None
    method: Method
    loss: str = static()
    in_vol: bool = static()

    def targets(self) -> Targets:
        contract, market = as_european(self.contract, self.market)
        maturity = contract.maturity
        forward, discount = forward_of(market, maturity), discount_of(market, maturity)
        k = namespace((contract, forward)).log(contract.strike / forward)
        terms = k, maturity, self.quoted, discount * forward, contract.kind
        return Targets(*terms, self.weights, self.robust, self.loss)

    def valued(self, model: Model) -> Valuation:
        """Of each quote, or for a fit in volatility of its twin."""
        contract = self.contract
        if self.in_vol:
            contract = contract.unchecked_replace(kind=self.targets().twin_kind)
        return valuation(model, contract, self.market, self.method)

    def residuals(self, value: Array, ok: Array) -> tuple[Array, Details]:
        """From what `valued` gives."""
        if self.in_vol:
            targets = self.targets()
            return targets.residuals(value / targets.unit, ok)
        gap, size = value - self.quoted, size_of(self.contract, self.market)
        unit = {"vol": size, "price": 1.0, "relative": abs(self.quoted)}[self.loss]
        return weighted(gap / unit, self.weights, self.robust), Details(gap / size, value, ok)

    @property
    def slots(self) -> int:
        """The next of 32, 64, 128, ..., 1024, 1536, ..., so that sets of about one length share programs."""
        count = len(self.quoted)
        power = max(32, 1 << (count - 1).bit_length())
        return 3 * power // 4 if 1024 < count <= 3 * power // 4 else power

    def padded(self) -> "Misses":
        """With repeats of the last quote, of no weight, in the spare `slots`."""
        count, slots = len(self.quoted), np.arange(self.slots)
        index = np.minimum(slots, count - 1)
        return self.unchecked_replace(
            contract=per_quote(self.contract, lambda x: x[index]),
            market=per_quote(self.market, lambda x: x[index]),
            quoted=self.quoted[index],
            weights=self.weights[index] * (slots < count),
        )


class Objective(Pytree):
    """The penalties, followed by the weighted misses on each set of quotes."""

    coordinates: Coordinates
    sets: tuple[Misses, ...]
    penalties: Penalties

    @property
    def weights(self) -> Array:
        return namespace(self.sets).concatenate([one.weights for one in self.sets])

    def residuals(self, z: Array) -> tuple[Array, Details]:
        """For any method, and under any transformation."""
        return self.given(z, *self.valued(z))

    def valued(self, z: Array) -> tuple[Array, Array]:
        """The pricer's part: each value, and whether it is ok."""
        model = materialize(self.coordinates.decode(z))
        found = joined([one.valued(model) for one in self.sets])
        return found.price, found.ok

    @property
    def pricing(self) -> "Objective":
        """With only what `valued` reads."""
        sets = (x.unchecked_replace(quoted=None, weights=None, robust=None) for x in self.sets)
        return self.unchecked_replace(sets=tuple(sets), penalties=None)

    def given(self, z: Array, values: Array, ok: Array) -> tuple[Array, Details]:
        """The `residuals`, from what `valued` gives."""
        ends = np.cumsum([len(one.quoted) for one in self.sets])[:-1]
        each = map(Misses.residuals, self.sets, jnp.split(values, ends), jnp.split(ok, ends))
        misses, details = zip(*each, strict=True)
        penalties = self.penalties.residuals(self.coordinates, z)
        return materialize(jnp.concatenate([penalties, *misses])), joined(details)

    def priced_by(self, methods: Sequence[Method | None]) -> "Objective":
        """With a method for each set."""
        pairs = zip(self.sets, methods, strict=True)
        return self.unchecked_replace(sets=tuple(x.unchecked_replace(method=m) for x, m in pairs))

    def parts(self) -> list["Objective"]:
        """One for each set. The first has the penalties."""
        none = self.penalties.unchecked_replace(prior=None, feller_weight=None)
        return [
            Objective(self.coordinates, (one,), none if n else self.penalties)
            for n, one in enumerate(self.sets)
        ]


def joined(parts: Sequence[Tree]) -> Tree:
    """Pytrees of one structure, end to end along the last axis."""
    return jax.tree.map(lambda *x: namespace(x).concatenate(x, -1), *parts)
