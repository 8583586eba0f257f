"""Barriers, lookbacks and first passage: closed forms at an exponential time, inverted in time."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Numeric, Rule, parameter
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import fold, once
from jaxjd._numerics.laplace import euler_rule
from jaxjd.contracts.vanilla import Barrier, Contract, Lookback, Touch
from jaxjd.engines.base import Method, Valuation, within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.wiener_hopf.extremes import FAMILIES, Extreme, Process
from jaxjd.market.curve import Market
from jaxjd.models.base import Model

_BLOCK = 16


def has_formula(model: Model, market: Market) -> bool:
    return type(model) in FAMILIES and not market.has_curve


def needs_diffusion(model: Any) -> Limit:
    return Limit(
        model.sigma > 0,
        "sigma = {:g}, but this formula needs a diffusion. Use MonteCarlo",
        (model.sigma,),
    )


class WienerHopf(Method):
    """The default for barriers and lookbacks, under Black-Scholes and exponential jumps.

    It is `ok` when the error is under `tol` x max(spot, strike).
    """

    remedy: ClassVar[str] = "Give WienerHopf more terms, or use MonteCarlo"

    tol: Numeric = parameter(Positive, "Tolerance", default=1e-9)
    terms: int = static(64)

    def rules(self) -> Iterator[Rule]:
        whole = isinstance(self.terms, int) and self.terms >= 24 and self.terms % 8 == 0
        yield Rule(["terms"], whole, "a multiple of 8, at least 24")

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return isinstance(contract, Barrier | Lookback | Touch) and has_formula(model, market)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        yield needs_diffusion(model)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        process = Process.of(model, market.rate - market.dividend)
        if isinstance(contract, Lookback):
            return self._lookback(process, contract, market)
        if isinstance(contract, Touch):
            return self._touch(process, contract, market)
        assert isinstance(contract, Barrier)
        c, b = contract.direction, distance(contract, market)
        k = c * jnp.log(contract.strike / market.spot)
        knock_in = self._invert(
            lambda h: _knock_in(*process.extremes(h, c), c, b, k, contract.kind),
            contract,
            market,
            market.rate,
        )
        european = Contour().value(model, contract.european, market)
        return barrier_value(contract, market, european, *knock_in, self.tol)

    def _lookback(self, process: Process, contract: Lookback, market: Market) -> Valuation:
        c, level = contract.direction, contract.record(market.spot)
        if contract.strike is not None:
            level = jnp.where(c * (contract.strike - level) > 0, contract.strike, level)
        m = c * jnp.log(level / market.spot)

        def new_record(h: Array) -> Array:
            """How far the extreme is expected to pass `level`."""
            rise, fall = (
                sum(
                    a
                    * cx.exp((side - rate) * jnp.where(c == side, m, 0))
                    * cx.reciprocal(rate - side)
                    for a, rate in zip(*extreme, strict=True)
                )
                for side, extreme in zip((1, -1), process.extremes(h), strict=True)
            )
            return jnp.where(c > 0, rise, fall)

        excess, error = within_bounds(
            *self._invert(new_record, contract, market, market.rate), 0.0, jnp.inf
        )
        against = market.forward(contract.maturity) if contract.strike is None else contract.strike
        price = market.spot * excess + market.discount(contract.maturity) * c * (level - against)
        error *= lax.stop_gradient(market.spot)
        return Valuation(price, error, error <= self.tol * jnp.maximum(market.spot, price))

    def _touch(self, process: Process, contract: Touch, market: Market) -> Valuation:
        b = jnp.log(contract.barrier / market.spot)

        def chance(h: Array) -> Array:
            rise, fall = process.extremes(h)
            return jnp.where(
                b >= 0,
                rise.beyond(0.0, jnp.where(b >= 0, b, 0)),
                fall.beyond(0.0, jnp.where(b >= 0, 0, -b)),
            )

        value, error = within_bounds(
            *self._invert(chance, contract, market, jnp.zeros(())), 0.0, 1.0
        )
        return Valuation(value, error, error <= self.tol)

    def _invert(
        self,
        at_exponential_time: Callable[[Array], Array],
        contract: Contract,
        market: Market,
        rate: Array,
    ) -> tuple[Array, Array]:
        """The value at maturity, discounted at `rate`, from expectations at a time of rate h."""
        fields = [value for record in (contract, market) for _, value, _ in record.numbers()]
        shape, maturity = jnp.broadcast_shapes(*(x.shape for x in fields)), contract.maturity
        # The line must lie right of the fastest growth in maturity, of cash or of the asset.
        shift = lax.stop_gradient(
            jnp.maximum(jnp.maximum(-rate, market.rate - market.dividend - rate), 0)
        )

        @jax.checkpoint
        def add_block(totals: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
            z, weight, error_weight = (x.reshape(-1, *[1] * len(shape)) for x in block)
            h = rate + shift + z / maturity
            transform = once(at_exponential_time(h) * cx.reciprocal(h))
            terms = [
                (weight * transform).real,
                (error_weight * transform).real,
                abs((weight * transform).real),
            ]
            return totals + jnp.stack([jnp.broadcast_to(fold(x), shape) for x in terms]), None

        blocks = tuple(x.reshape(-1, _BLOCK) for x in euler_rule(self.terms))
        totals, _ = lax.scan(add_block, jnp.zeros((3, *shape)), blocks)
        value, change, size = totals * jnp.exp(shift * maturity) / maturity
        return value, lax.stop_gradient(abs(change) + 4e-15 * size + 1e-12)


def distance(contract: Barrier, market: Market) -> Array:
    """The log distance to the barrier, or 0 once the spot has reached it."""
    b = contract.direction * jnp.log(contract.barrier / market.spot)
    return jnp.where(b > 0, b, 0)


def _knock_in(toward: Extreme, away: Extreme, c: int, b: Array, k: Array, kind: Array) -> Array:
    """E[(kind (exp(c(Y - Z)) - exp(ck)))+; Y ≥ b], for the distances Y `toward` the barrier and Z `away`.

    Given Y, the payoff expected is linear in exp(cY) where the option is then in the money, plus a
    time value that decays past k.
    """
    m = jnp.where(k > b, k, b)

    def forward_value(level: Array) -> Array:
        return away.beyond(-c, 0.0) * toward.beyond(c, level) - jnp.exp(c * k) * toward.beyond(
            0.0, level
        )

    time_value = sum(
        weight
        * cx.reciprocal(rate + c)
        * cx.exp(c * k - rate * (m - k))
        * sum(
            a * beta * cx.reciprocal(beta + rate) * cx.exp(-beta * m)
            for a, beta in zip(*toward, strict=True)
        )
        for weight, rate in zip(*away, strict=True)
    )
    in_the_money = jnp.where(kind == c, forward_value(m), forward_value(b) - forward_value(m))
    return time_value + kind * in_the_money


def barrier_value(
    contract: Barrier,
    market: Market,
    european: Valuation,
    knock_in: Array,
    error: Array,
    tol: Array,
) -> Valuation:
    """The valuation, from the European's and from the knock-in's price and error over the spot."""
    c = contract.direction
    # It is the European if the barrier is reached, or must be for the option to pay.
    certain = contract.is_reached(market.spot) | (
        (contract.kind == c) & (c * (contract.strike - contract.barrier) >= 0)
    )
    knock_in, error = within_bounds(
        market.spot * knock_in, lax.stop_gradient(market.spot) * error, 0.0, european.price
    )
    knock_in = jnp.where(certain, european.price, knock_in)
    error = european.error + jnp.where(certain, 0, error)
    price = knock_in if contract.knocks_in else european.price - knock_in
    return Valuation(price, error, error <= tol * jnp.maximum(market.spot, contract.strike))
