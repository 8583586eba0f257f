"""Contracts are data: their fields broadcast against each other, and a method prices them."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.domains import Between, NonNegative, Positive
from jaxjd._core.pytree import is_traced, static
from jaxjd._core.records import Limit, Numeric, Record, Rule, as_real, one_of, parameter

KNOCKS = ("up-and-in", "up-and-out", "down-and-in", "down-and-out")
_SIGNS = {"call": 1.0, "put": -1.0}
_KINDS = "'call', 'put', 1 or -1"


def as_sign(kind: Any, name: str) -> Any:
    """+1 for each call and -1 for each put."""
    if not isinstance(kind, str) and is_traced(kind):
        return as_real(kind, name)
    given = np.asarray(kind)
    if given.dtype.kind in "fiu":
        return as_real(given, name)
    words = np.asarray(kind, dtype=object)
    signs = [_SIGNS.get(word, word) for word in words.flat]
    for sign in signs:
        if sign not in (1, -1):
            raise ValueError(f"{name} = {sign!r}, but it must be {_KINDS}")
    return as_real(np.reshape(signs, words.shape), name)


def _kind(default: str) -> Any:
    doc = "Call or put; stored as +1 or -1"
    return parameter(Between(-1, 1), doc, default=default, typical=1.0, convert=as_sign)


def _is_sign(kind: Numeric) -> Rule:
    return Rule(["kind"], abs(kind) == 1, _KINDS)


class Contract(Record):
    """The base of every contract."""

    if TYPE_CHECKING:

        @property
        def maturity(self) -> Numeric: ...

    @abc.abstractmethod
    def payoff(self, spot: Array) -> Array:
        """What it pays at maturity 0."""

    def limits(self, spot: Array) -> Iterator[Limit]:
        """Conditions that tie it to the spot."""
        return iter(())


class European(Contract):
    """Pays max(S - strike, 0) at maturity for a call, and max(strike - S, 0) for a put."""

    strike: Numeric = parameter(Positive, "Strike price")
    maturity: Numeric = parameter(NonNegative, "Years to expiry")
    kind: Numeric = _kind("call")

    def rules(self) -> Iterator[Rule]:
        yield _is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        """What it pays when the underlying ends at `spot`."""
        return jnp.maximum(self.kind * (spot - self.strike), 0)


class Digital(Contract):
    """Pays 1, or the asset, if the option ends in the money. At the strike it pays half."""

    strike: Numeric = parameter(Positive, "Strike price")
    maturity: Numeric = parameter(NonNegative, "Years to expiry")
    kind: Numeric = _kind("call")
    pays: str = static("cash")

    def rules(self) -> Iterator[Rule]:
        one_of("Digital.pays", self.pays, ("cash", "asset"))
        yield _is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        """What it pays when the underlying ends at `spot`."""
        exercised = (1 + jnp.sign(self.kind * (spot - self.strike))) / 2
        return exercised * spot if self.pays == "asset" else exercised


class Gap(Contract):
    """Pays on the first of `periods` equal periods whose gross return R is at most `trigger`.

    The payment is (strike - max(spot R, floor))+, at that period's end, where spot is today's.
    `periods=None` is the limit of short periods, in which only a jump can trigger it.
    """

    strike: Numeric = parameter(Positive, "Strike price")
    trigger: Numeric = parameter(Positive, "Gross return that counts as a gap", typical=0.9)
    maturity: Numeric = parameter(NonNegative, "Years to expiry")
    periods: Numeric = parameter(Positive, "Number of periods", optional=True)
    floor: Numeric = parameter(NonNegative, "Strike of the put sold, for a spread", default=0.0)

    def rules(self) -> Iterator[Rule]:
        if self.periods is None:
            yield Rule(["trigger"], self.trigger < 1, "below 1 when periods is None")
        else:
            yield Rule(["periods"], self.periods % 1 == 0, "a whole number")

    def payoff(self, spot: Array) -> Array:
        return jnp.zeros_like(spot)


class Barrier(Contract):
    """A European option that starts or ends when the price touches `barrier`, at any moment."""

    strike: Numeric = parameter(Positive, "Strike price")
    barrier: Numeric = parameter(Positive, "Barrier level")
    maturity: Numeric = parameter(NonNegative, "Years to expiry")
    kind: Numeric = _kind("call")
    knock: str = static("up-and-in")

    def rules(self) -> Iterator[Rule]:
        one_of("Barrier.knock", self.knock, KNOCKS)
        yield _is_sign(self.kind)

    @property
    def direction(self) -> int:
        """1 for a barrier above, and -1 for one below."""
        return 1 if self.knock.startswith("up") else -1

    @property
    def knocks_in(self) -> bool:
        return self.knock.endswith("in")

    @property
    def european(self) -> European:
        return European(self.strike, self.maturity, self.kind)

    def side(self, spot: Array) -> Numeric:
        return self.direction

    def is_reached(self, level: Array) -> Array:
        return self.direction * (level - self.barrier) >= 0

    def path_payoff(self, final: Array, extreme: Array) -> Array:
        return (self.is_reached(extreme) == self.knocks_in) * self.european.payoff(final)

    def payoff(self, spot: Array) -> Array:
        return self.path_payoff(spot, spot)


class Lookback(Contract):
    """Pays on the highest or lowest price up to maturity.

    With no strike, a put pays maximum - S and a call S - minimum. With one, a call pays
    (maximum - strike)+ and a put (strike - minimum)+. `extreme` is that maximum or minimum so far.
    """

    maturity: Numeric = parameter(NonNegative, "Years to expiry")
    kind: Numeric = _kind("put")
    extreme: Numeric = parameter(Positive, "Running extreme; the spot by default", default=None)
    strike: Numeric = parameter(Positive, "Strike price; floating by default", default=None)

    def rules(self) -> Iterator[Rule]:
        yield _is_sign(self.kind)

    def limits(self, spot: Array) -> Iterator[Limit]:
        if self.extreme is not None:
            yield Limit(
                self.direction * (self.extreme - spot) >= 0,
                "extreme = {:g} is on the wrong side of spot = {:g}. It is a maximum for a floating"
                " put or a fixed call, and else a minimum",
                (self.extreme, spot),
            )

    @property
    def direction(self) -> Numeric:
        """1 where it pays on the maximum, and -1 on the minimum."""
        return -self.kind if self.strike is None else self.kind

    def side(self, spot: Array) -> Numeric:
        return self.direction

    def record(self, level: Array) -> Array:
        """The running extreme, once the price has been at `level`."""
        if self.extreme is None:
            return level
        return jnp.where(self.direction * (level - self.extreme) > 0, level, self.extreme)

    def path_payoff(self, final: Array, extreme: Array) -> Array:
        if self.strike is None:
            return self.direction * (self.record(extreme) - final)
        return jnp.maximum(self.direction * (self.record(extreme) - self.strike), 0)

    def payoff(self, spot: Array) -> Array:
        return self.path_payoff(spot, spot)


class Touch(Contract):
    """The event that `first_passage` measures. Its "price" is a probability, not discounted."""

    barrier: Numeric = parameter(Positive, "Level to touch")
    maturity: Numeric = parameter(NonNegative, "Years")

    def side(self, spot: Array) -> Array:
        return jnp.where(self.barrier >= spot, 1.0, -1.0)

    def payoff(self, spot: Array) -> Array:
        return (spot == self.barrier) * 1.0
