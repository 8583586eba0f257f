"""Options that pay on the price at maturity."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxjd._core.pytree import static
from jaxjd._core.records import Rule, one_of
from jaxjd._core.types import Kinds, Numbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import intrinsic, is_sign, kind_field, maturity_field, strike_field
from jaxjd.contracts.levels import side_of
from jaxjd.contracts.terms import Vanilla


class European(Contract):
    """Pays max(S - strike, 0) at maturity for a call, and max(strike - S, 0) for a put.

    Args:
        strike: In the spot's currency.
        maturity: Years to expiry.
        kind: "call", "put", or an array of those words or of +1 and -1.

    Example:
        >>> jd.European([90, 110], maturity=0.5, kind=["put", "call"]).payoff(120.0).tolist()
        [0.0, 10.0]
    """

    continuous_in: ClassVar[tuple[str, ...]] = ("path", "strike")

    strike: Numbers = strike_field()
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()

    def rules(self) -> Iterator[Rule]:
        yield is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        return intrinsic(self.kind, spot, self.strike)

    def vanilla(self) -> Vanilla:
        return Vanilla(self.strike, self.kind, "difference")


class Digital(Contract):
    """Pays 1, or the asset, if the option ends in the money. At the strike it pays half.

    Args:
        strike, maturity, kind: As for `European`.
        pays: "cash" or "asset".

    Example:
        >>> float(jd.Digital(100, 0.5, pays="asset").payoff(120.0))
        120.0
    """

    strike: Numbers = strike_field()
    maturity: Numbers = maturity_field()
    kind: Kinds = kind_field()
    pays: str = static("cash")

    def rules(self) -> Iterator[Rule]:
        one_of("Digital.pays", self.pays, ("cash", "asset"))
        yield is_sign(self.kind)

    def payoff(self, spot: Array) -> Array:
        exercised = (1 + self.kind * side_of(jnp.asarray(spot), self.strike)) / 2
        return exercised * spot if self.pays == "asset" else exercised

    def vanilla(self) -> Vanilla:
        return Vanilla(self.strike, self.kind, self.pays)


def pays(contract: Contract) -> str | None:
    """What a vanilla contract pays in the money, or None for any other."""
    terms = contract.vanilla()
    return terms.pays if terms else None


def vanilla_option(terms: Vanilla, maturity: Array) -> Contract:
    """The `European` or the `Digital` with these terms."""
    if terms.pays == "difference":
        return European(terms.strike, maturity, terms.kind)
    return Digital(terms.strike, maturity, terms.kind, terms.pays)
