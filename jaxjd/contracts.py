"""Contracts are data: their fields broadcast against each other, and a method prices them."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd.domains import Between, NonNegative, Positive
from jaxjd.pytree import is_traced, static
from jaxjd.records import Numeric, Record, Rule, as_real, one_of, parameter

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
