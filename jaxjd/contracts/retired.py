"""Members that `Contract` had when it was released, kept for the programs that read them."""

from collections.abc import Callable
from typing import Any

from jaxjd.contracts.terms import Arithmetic, Extremum


def _reduction_of_kind(kind: type) -> Callable[[Any], object]:
    def member(contract: Any) -> object:
        return lambda spot: terms if isinstance(terms := contract.reduction(spot), kind) else None

    return member


def _on_squares(contract: Any) -> object:
    terms = contract.on_variance()
    return lambda: terms and terms.payoff


RETIRED: dict[str, Callable[[Any], object]] = {
    "extremum": _reduction_of_kind(Extremum),
    "arithmetic": _reduction_of_kind(Arithmetic),
    "on_squares": _on_squares,
    "is_share": lambda contract: False,
    "starts_from_spot": lambda contract: contract.unrecorded is not None,
}
