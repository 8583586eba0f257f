"""Payoffs with a smooth step in place of each jump, so that derivatives along the paths see it.

Only derivatives use them. The step's kernel has no second moment, so its bias goes as the fourth power
of its width. A `blur` is that width, as a share of the range over which the price's density bends.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.promotion import custom_jvp
from jaxjd._core.types import Floats
from jaxjd._numerics import elementary, normal
from jaxjd._numerics.fusion import add_up, materialize
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.fields import intrinsic
from jaxjd.contracts.observations import Date, Memory, Step, Values
from jaxjd.contracts.one_path import OnDate, like
from jaxjd.contracts.terms import Barriers, Gaps, Vanilla

_FAR = 30.0  # Widths, at which a step is whole.


class Payer(Protocol):
    """The hooks of a `Contract` that depends on the path."""

    def first_memory(self, spot: Array) -> Memory: ...
    def remember(self, memory: Memory, step: Step) -> Memory: ...
    def settle(self, memory: Memory, final: Array, discount: Array) -> Array: ...


@custom_jvp
def smooth_step(z: Array) -> Array:
    """From 0 to 1, as the integral of the kernel (3 - z²) φ(z) / 2."""
    z = jnp.clip(z, -_FAR, _FAR)
    return materialize(normal.cdf(z) + z * normal.density(z) / 2)


@smooth_step.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = jnp.clip(primals[0], -_FAR, _FAR)
    return smooth_step(*primals), materialize((3 - z**2) * normal.density(z) / 2) * tangents[0]


def bend_of(moves: Array) -> Array:
    """The range over which the density of these draws bends. For a normal law it is the deviation.

    It is a geometric mean of their gaps, which a sharp peak makes small.
    """
    gaps = lax.stop_gradient(abs(moves - jnp.roll(moves, 1, 0))) + 1e-9
    return jnp.maximum(jnp.exp(elementary.log(gaps).mean(0)) / 0.75, gaps.mean(0) / 8)


def _log(price: Floats) -> Array:
    """A level may be 0 or infinite."""
    return elementary.log(jnp.clip(jnp.asarray(price, float), 1e-100, 1e100))


def blended(on_date: OnDate, width: Array) -> OnDate:
    """The hook, run for each interval between its levels, and weighed by how far a price is in each."""

    def hook(date: Date, held: Values) -> Values:
        levels: list[Floats] = []

        def noted(level: Floats) -> Array:
            levels.append(level)
            return date.above(level)

        sharp = on_date(date._replace(above=noted, below=noted), held)
        if not levels:
            return sharp
        logs = [_log(x) for x in levels]
        ranks = [
            add_up(1 * (other <= one if k < n else other < one) for k, other in enumerate(logs))
            for n, one in enumerate(logs)
        ]
        price, parts, windows = materialize(_log(date.price)), [], [1.0]
        for k in range(len(levels) + 1):
            edge = add_up(jnp.where(rank == k, x, 0) for rank, x in zip(ranks, logs, strict=True))
            windows.append(smooth_step((price - edge) / width) if k < len(levels) else 0.0)
            values = like(on_date(_between(date, [rank < k for rank in ranks]), held), date.price)
            parts.append(jax.tree.map(lambda x: x * (windows[-2] - windows[-1]), values))
        return jax.tree.map(lambda *x: add_up(x), *parts)

    return hook


def _between(date: Date, passed: list[Array]) -> Date:
    """The date as it is for prices above these of its levels, and below the others."""
    each = (jnp.broadcast_to(x, jnp.shape(date.price)) for x in passed)
    return date._replace(above=lambda _: next(each), below=lambda _: ~next(each))


def payer_for(contract: Contract, spot: Array, spread: Array, blur: Array) -> Payer:
    """For a contract with no `on_date`. `spread` is the last log price's deviation."""
    match contract.jump_terms(spot):
        case Barriers() as knocks:
            return _Knocks.of(contract, knocks, spot, spread, blur)
        case Gaps() as gaps:
            return _Gaps(gaps, blur)
    if (option := contract.vanilla()) and option.pays != "difference":
        return _AtStrike(option, blur)
    return contract


def declares_jumps(contract: Contract) -> bool:
    """Whether it has none, or `payer_for` knows them."""
    is_described = any(map(contract.offers, ("jump_terms", "barriers", "vanilla")))
    return is_described or "path" in contract.continuous_in


class _AtStrike(NamedTuple):
    terms: Vanilla
    blur: Array

    def first_memory(self, spot: Array) -> Memory:
        return ()

    def remember(self, memory: Memory, step: Step) -> Memory:
        return memory

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        (strike, kind, pays), price = self.terms, _log(final)
        if pays == "difference":
            return discount * intrinsic(kind, final, strike)
        width = lax.stop_gradient(kind) * self.blur * bend_of(price)
        shares, cash = self.terms.shares_and_cash()
        return discount * smooth_step((price - _log(strike)) / width) * (shares * final + cash)


class _Knocks(NamedTuple):
    """It keeps each side's nearest approach, so one step serves every date, and can be a wide one."""

    terms: Barriers
    sides: list[tuple[float, Array, Array]]
    """The direction of each barrier, its log, and the width of its step."""
    on_dates: bool
    blur: Array

    @classmethod
    def of(
        cls, contract: Contract, terms: Barriers, spot: Array, spread: Array, blur: Array
    ) -> "_Knocks":
        on_dates = contract.schedule() is not None
        first_move = on_dates * spread * jnp.sqrt(dates_of(contract).time(0) / contract.maturity)

        def side(direction: float, level: Array) -> tuple[float, Array, Array]:
            # The price bends in the level over its distance from the spot, or over the first move.
            near = jnp.maximum(abs(_log(level) - _log(spot)), first_move) / 2
            return (
                direction,
                _log(level),
                lax.stop_gradient(blur * jnp.clip(near, 1e-9, 0.7 * spread)),
            )

        levels = (-1.0, terms.lower), (1.0, terms.upper)
        sides = [side(direction, level) for direction, level in levels if level is not None]
        return cls(terms, sides, on_dates, blur)

    def first_memory(self, spot: Array) -> Memory:
        """Today's value of 1 paid at the hit, the share that lives, and each side's room in widths."""
        is_knocked = self.terms.is_knocked(spot)
        rooms = [jnp.where(is_knocked, -_FAR, _FAR)] * len(self.sides)
        return 1.0 * is_knocked, 1.0 * ~is_knocked, *rooms

    def remember(self, memory: Memory, step: Step) -> Memory:
        (paid, alive, *old), rooms = memory, []
        for (direction, level, width), room in zip(self.sides, old, strict=True):
            seen = step.price if self.on_dates else step.farthest(direction)
            now = direction * (level - _log(seen)) / width
            rooms.append(jnp.where((now < room) & (step.on_date | (not self.on_dates)), now, room))
        left = smooth_step(rooms[0]) * (smooth_step(rooms[1]) if len(rooms) > 1 else 1)
        discount = step.discount if self.on_dates else step.midway_discount
        return paid + discount * (alive - left), left, *rooms

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        (paid, alive, *_), terms = memory, self.terms
        discount = discount if terms.is_discounted else jnp.ones(())
        option = _AtStrike(terms.option, self.blur).settle((), final, discount)
        refund = discount * (1 - alive) if terms.rebate_waits else paid
        knocked_in = (1 - alive) * option + alive * discount * terms.rebate
        return jnp.where(terms.knocks_in, knocked_in, alive * option + refund * terms.rebate)


class _Gaps(NamedTuple):
    terms: Gaps
    blur: Array

    def first_memory(self, spot: Array) -> Memory:
        return jnp.zeros(()), spot, jnp.ones(())

    def remember(self, memory: Memory, step: Step) -> Memory:
        (paid, opening, alive), gap = memory, self.terms
        closes, gross, discount = gap.seen(opening, step)
        fall, level = _log(gross), _log(gap.trigger)
        # Far from the bulk of the returns only jumps reach the trigger, and their law is broad.
        bulk, distance = bend_of(fall), lax.stop_gradient(abs(level))
        width = self.blur * jnp.where(
            (distance > 6 * bulk) | gap.counts_only_jumps, distance / 3, bulk
        )
        hit = closes * alive * smooth_step((level - fall) / width)
        paid += hit * gap.amount(step.spot, gross) * discount
        return paid, jnp.where(closes, step.price, opening), alive - hit

    def settle(self, memory: Memory, final: Array, discount: Array) -> Array:
        return memory[0]
