"""Barriers, lookbacks and first passage: closed forms at an exponential time, inverted in time."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import Floats, Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize, pairwise_sum
from jaxjd._numerics.laplace import euler_rule
from jaxjd.contracts.barrier import Barrier, DoubleBarrier, Knocking
from jaxjd.contracts.base import Contract
from jaxjd.contracts.lookback import Lookback
from jaxjd.contracts.terms import NO_UPPER, Vanilla
from jaxjd.contracts.touch import OneTouch, Touch
from jaxjd.engines.base import Method, within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.results import Valuation
from jaxjd.engines.wiener_hopf import double, single
from jaxjd.engines.wiener_hopf.extremes import FAMILIES, Process
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_BLOCK = 16
_CASH_SCALE = 100.0  # A payment of 1 is held to the tolerance of an option on a spot of 100.


def has_formula(model: Model, market: Market) -> bool:
    return isinstance(model, FAMILIES) and model.keeps_law and market.is_flat


def needs_diffusion(model: Model) -> Limit:
    assert isinstance(model, FAMILIES)
    return Limit(
        model.sigma > 0,
        "sigma = {:g}, but this formula needs a diffusion. Use MonteCarlo",
        (model.sigma,),
    )


class WienerHopf(Method):
    """The default for continuous barriers and lookbacks, under Black-Scholes and exponential jumps.

    It is `ok` when the error is under `tol` x max(spot, strike).

    Args:
        tol: The error allowed.
        terms: The length of the series that inverts the transform in time.

    Example:
        >>> value = jd.price(jd.BlackScholes(0.2), jd.Lookback(1.0), jd.Market(100), jd.WienerHopf())
        >>> round(float(value), 4)
        16.9843
    """

    remedy: ClassVar[str] = "Give WienerHopf more terms, or use MonteCarlo"

    tol: Numbers = parameter(Positive, "Tolerance", default=1e-9)
    terms: int = static(64)

    def rules(self) -> Iterator[Rule]:
        whole = isinstance(self.terms, int) and self.terms >= 24 and self.terms % 8 == 0
        yield Rule(["terms"], whole, "a multiple of 8, at least 24")

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return _formula(contract) is not None and has_formula(model, market)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        yield needs_diffusion(model)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        formula = _formula(contract)
        assert formula is not None
        return formula(self, model, contract, market)

    def _barrier(self, model: Model, contract: Barrier, market: Market) -> Valuation:
        process = Process.of(model, jnp.subtract(*market.flat_rates))
        c, b = contract.direction, distance(contract, market)
        k, pays = c * jnp.log(contract.strike / market.spot), _in_the_money(contract, market)

        def at_time(h: Array) -> list[Array]:
            toward, away = process.extremes(h, c)
            return [
                single.knock_in(toward, away, c, b, k, contract.kind, *pays),
                _refund(toward.beyond(0.0, b), h, contract, market),
            ]

        knock_in, refund = self._invert(at_time, contract, market, market.flat_rates[0])
        european = Contour().value(model, contract.european, market)
        return self._with_rebate(
            barrier_value(contract, market, european, *knock_in, self.tol), refund, contract, market
        )

    def _double_barrier(self, model: Model, contract: DoubleBarrier, market: Market) -> Valuation:
        process, reached = (
            Process.of(model, jnp.subtract(*market.flat_rates)),
            _is_knocked(contract, market),
        )
        lower, upper = (
            jnp.where(reached, safe, jnp.log(x / market.spot))
            for safe, x in ((-1.0, contract.lower), (1.0, contract.upper))
        )
        k, pays = jnp.log(contract.strike / market.spot), _in_the_money(contract, market)

        def at_time(h: Array) -> list[Array]:
            whole = jnp.broadcast_shapes(
                h.shape, lower.shape, upper.shape, k.shape, contract.kind.shape
            )
            sides = (
                jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *whole)), side)
                for side in process.extremes(h)
            )
            value, exits = double.knock_out(
                next(sides), next(sides), lower, upper, k, contract.kind, *pays
            )
            return [value, _refund(exits, h, contract, market)]

        (value, error), refund = self._invert(at_time, contract, market, market.flat_rates[0])
        european = Contour().value(model, contract.european, market)
        out, error = (jnp.where(reached, 0, market.spot * x) for x in (value, error))
        out, error = within_bounds(out, lax.stop_gradient(error), 0.0, european.price)
        price = european.price - out if contract.knocks_in else out
        return self._with_rebate(
            Valuation(price, error + european.error, european.ok), refund, contract, market
        )

    def _with_rebate(
        self, option: Valuation, refund: tuple[Array, Array], contract: Knocking, market: Market
    ) -> Valuation:
        reached, is_due = (
            _is_knocked(contract, market),
            (contract.hit == 0) & (not contract.knocks_in),
        )
        price = option.price + contract.rebate * jnp.where(reached, is_due, refund[0])
        error = option.error + lax.stop_gradient(contract.rebate) * jnp.where(reached, 0, refund[1])
        return Valuation(price, error, error <= self.tol * _scale(contract, market))

    def _lookback(self, model: Model, contract: Lookback, market: Market) -> Valuation:
        process = Process.of(model, jnp.subtract(*market.flat_rates))
        c, level = contract.direction, contract.record(market.spot)
        if contract.strike is not None:
            level = jnp.where(c * (contract.strike - level) > 0, contract.strike, level)
        m = c * jnp.log(level / market.spot)

        def new_record(h: Array) -> list[Array]:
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
            return [jnp.where(c > 0, rise, fall)]

        excess, error = within_bounds(
            *self._invert(new_record, contract, market, market.flat_rates[0])[0], 0.0, jnp.inf
        )
        against = market.forward(contract.maturity) if contract.strike is None else contract.strike
        price = market.spot * excess + market.discount(contract.maturity) * c * (level - against)
        error *= lax.stop_gradient(market.spot)
        return Valuation(price, error, error <= self.tol * jnp.maximum(market.spot, price))

    def _touch(self, model: Model, contract: Touch, market: Market) -> Valuation:
        b = jnp.log(contract.barrier / market.spot)
        value, error = self._passage(model, contract, market, b >= 0, b, jnp.zeros(()), False)
        value, error = within_bounds(value, error, 0.0, 1.0)
        return Valuation(value, error, error <= self.tol)

    def _one_touch(self, model: Model, contract: OneTouch, market: Market) -> Valuation:
        terms, rate = contract.at_spot(market.spot).barriers(), market.flat_rates[0]
        is_up, is_knocked = terms.interval[1] < NO_UPPER, terms.is_knocked(market.spot)
        b = jnp.where(is_knocked, 0, jnp.log(contract.barrier / market.spot))
        value, error = self._passage(
            model, contract, market, is_up, b, rate, not terms.rebate_waits
        )
        value, error = within_bounds(value, jnp.where(is_knocked, 0, error), 0.0, jnp.inf)
        now = terms.rebate * (market.discount(contract.maturity) if terms.rebate_waits else 1)
        return Valuation(jnp.where(is_knocked, now, value), error, error <= self.tol * _CASH_SCALE)

    def _passage(
        self,
        model: Model,
        contract: Contract,
        market: Market,
        is_up: Array,
        b: Array,
        rate: Array,
        pays_at_hit: bool,
    ) -> tuple[Array, Array]:
        """1 if the log price reaches b, discounted at `rate` from then or from maturity."""
        process = Process.of(model, jnp.subtract(*market.flat_rates))

        def chance(h: Array) -> list[Array]:
            rise, fall = process.extremes(h)
            up, down = (
                rise.beyond(0.0, jnp.where(is_up, b, 0)),
                fall.beyond(0.0, jnp.where(is_up, 0, -b)),
            )
            return [
                jnp.where(is_up, up, down) * (h * cx.reciprocal(h - rate) if pays_at_hit else 1)
            ]

        return self._invert(chance, contract, market, rate)[0]

    def _invert(
        self,
        at_exponential_time: Callable[[Array], list[Array]],
        contract: Contract,
        market: Market,
        rate: Array,
    ) -> list[tuple[Array, Array]]:
        """Values and errors at maturity, discounted at `rate`, from expectations at a time of rate h."""
        fields = [value for record in (contract, market) for _, value, _ in record.numbers()]
        shape, maturity = jnp.broadcast_shapes(*(x.shape for x in fields)), contract.maturity
        # The line must lie right of the fastest growth in maturity, of cash or of the asset.
        shift = lax.stop_gradient(
            jnp.maximum(jnp.maximum(-rate, jnp.subtract(*market.flat_rates) - rate), 0)
        )

        @jax.checkpoint
        def sums(block: tuple[Array, ...]) -> list[Array]:
            z, weight, error_weight = (x.reshape(-1, *[1] * len(shape)) for x in block)
            h = rate + shift + z / maturity

            def of(expectation: Array) -> Array:
                transform = materialize(expectation * cx.reciprocal(h))
                terms = (
                    (weight * transform).real,
                    (error_weight * transform).real,
                    abs((weight * transform).real),
                )
                return jnp.stack([jnp.broadcast_to(pairwise_sum(x), shape) for x in terms])

            return [of(x) for x in at_exponential_time(h)]

        blocks = tuple(x.reshape(-1, _BLOCK) for x in euler_rule(self.terms))
        totals = (x.sum(0) * jnp.exp(shift * maturity) / maturity for x in lax.map(sums, blocks))
        return [
            (value, lax.stop_gradient(abs(change) + 4e-15 * size + 1e-12))
            for value, change, size in totals
        ]


_FORMULAS: dict[type, Callable[..., Valuation]] = {
    Barrier: WienerHopf._barrier,
    DoubleBarrier: WienerHopf._double_barrier,
    Lookback: WienerHopf._lookback,
    OneTouch: WienerHopf._one_touch,
    Touch: WienerHopf._touch,
}


def _formula(contract: Contract) -> Callable[..., Valuation] | None:
    known = (_FORMULAS[cls] for cls in type(contract).__mro__ if cls in _FORMULAS)
    return next(known, None) if contract.keeps_payoff and not contract.schedule() else None


def _is_knocked(contract: Knocking, market: Market) -> Array:
    return (contract.hit > 0) | contract.is_reached(market.spot)


def _in_the_money(contract: Knocking, market: Market) -> tuple[Floats, Floats]:
    """The shares and the cash that it then pays, with the spot as the unit of money."""
    shares, cash = Vanilla(contract.strike, contract.kind, contract.pays).shares_and_cash()
    return shares, cash / market.spot


def _scale(contract: Knocking, market: Market) -> Floats:
    return _CASH_SCALE if contract.pays == "cash" else jnp.maximum(market.spot, contract.strike)


def _refund(exits: Array, h: Array, contract: Knocking, market: Market) -> Array:
    """What stands for a rebate of 1, given the chance of an exit by an exponential time."""
    return 1 - exits if contract.knocks_in else exits * h * cx.reciprocal(h - market.flat_rates[0])


def distance(contract: Barrier, market: Market) -> Array:
    """The log distance to the barrier, or 0 once the spot has reached it."""
    b = contract.direction * jnp.log(contract.barrier / market.spot)
    return jnp.where(b > 0, b, 0)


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
    certain = _is_knocked(contract, market) | (
        (contract.kind == c) & (c * (contract.strike - contract.barrier) >= 0)
    )
    knock_in, error = within_bounds(
        market.spot * knock_in, lax.stop_gradient(market.spot) * error, 0.0, european.price
    )
    knock_in = jnp.where(certain, european.price, knock_in)
    error = european.error + jnp.where(certain, 0, error)
    price = knock_in if contract.knocks_in else european.price - knock_in
    return Valuation(price, error, error <= tol * _scale(contract, market))
