"""Dividends in cash."""

from collections.abc import Iterator

from jaxjd._core.domains import NonNegative
from jaxjd._core.records import Record, Rule, parameter
from jaxjd._core.types import Numbers


class Dividends(Record):
    """Cash amounts, with their ex-dividend times.

    The spot less the present value of those up to an option's maturity follows the model.

    Args:
        times: In years, in order.
        amounts: In the spot's currency, one for each time.

    Example:
        >>> market = jd.Market(100, cash_dividends=jd.Dividends([0.25, 0.75], [1.0, 1.5]))
        >>> market.forward([0.5, 1.0]).tolist()
        [99.0, 97.5]
    """

    times: Numbers = parameter(NonNegative, "Years to each ex-dividend date", vector=True)
    amounts: Numbers = parameter(NonNegative, "Cash paid", vector=True)

    def check_shapes(self) -> None:
        if not self.times.shape or self.amounts.shape[-1:] != self.times.shape[-1:]:
            raise ValueError(
                f"Dividends has times of shape {self.times.shape} and amounts of shape"
                f" {self.amounts.shape}, but they must be lists of one length"
            )

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["times"], (self.times[..., 1:] >= self.times[..., :-1]).all(-1), "in increasing order"
        )


def as_dividends(value: object, name: str) -> Dividends:
    if not isinstance(value, Dividends):
        raise TypeError(f"{name} must be Dividends(times, amounts), not {value!r}")
    return value
