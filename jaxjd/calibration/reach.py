"""How far a fit's quotes reach, and whether a contract leans on anything past them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced
from jaxjd.calibration.quotes import Quotes, per_quote
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.book import Book
from jaxjd.engines.backward.induction import Induction
from jaxjd.market.market import Market

_MARGIN = 1.02  # A factor by which a strike or a maturity may pass the last one.
_NEVER_MET = 20.0  # A level this many times off the spot stands for none.


class Reach(NamedTuple):
    """The least and the greatest strike at each expiry."""

    maturity: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, sets: list[Quotes]) -> "Reach":
        options = [one.europeans()[0] for one in sets if one.is_european]
        years, strikes = (
            np.concatenate([[], *(getattr(x, n) for x in options)]) for n in ("maturity", "strike")
        )
        expiries = np.unique(years)
        ends = ([end(strikes[years == time]) for time in expiries] for end in (min, max))
        return cls(expiries, *map(np.array, ends))

    def warn_of(self, contracts: Iterable[Contract], spot: float) -> None:
        """Of the first concrete option that leans past it."""
        if len(self.maturity):
            doubts = (x for one in contracts if not is_traced(one) for x in self._doubts(one, spot))
            if doubt := next(doubts, None):
                warn(
                    f"{doubt}. There its price rests on the fit's own shape, and no quote hedges it."
                )

    def _doubts(self, contract: Contract, spot: float) -> Iterator[str]:
        name, options = type(contract).__name__, Book([(contract, 1.0)]).contracts[0]
        for n, maturity in enumerate(np.asarray(options.maturity)):
            if maturity > _MARGIN * self.maturity[-1]:
                yield (
                    f"This {name} runs for {maturity:.3g} years, but the quotes end at"
                    f" {self.maturity[-1]:.3g}"
                )
            before, after = (
                np.searchsorted(self.maturity, maturity * x) for x in (1 - 1e-9, 1 + 1e-9)
            )
            near = slice(max(after - 1, 0), before + 1)
            lowest, highest = self.lowest[near].min(), self.highest[near].max()
            for level in _levels(per_quote(options, lambda x, n=n: x[n]), spot) if maturity else ():  # type: ignore[misc]
                is_met = spot / _NEVER_MET < level < spot * _NEVER_MET
                if is_met and not lowest / _MARGIN <= level <= highest * _MARGIN:
                    yield (
                        f"This {name} has a level at {level / spot:.0%} of the spot, but the quotes near"
                        f" its maturity span {lowest / spot:.0%} to {highest / spot:.0%}"
                    )


def _levels(option: Contract, spot: float) -> list[float]:
    """The prices at which one option's payoff jumps or kinks."""
    if terms := option.vanilla() or option.exercise():
        return [float(terms.strike)]
    if barriers := option.barriers():
        levels = (
            barriers.lower,
            barriers.upper,
            barriers.strike if barriers.pays == "difference" else None,
        )
        return [float(x) for x in levels if x is not None]
    if option.offers("on_date"):
        return [float(x) for x in _levels_on_dates(option, np.asarray(float(spot)))]
    has_level = option.offers("reduction") and getattr(option, "strike", None) is not None
    return [float(vars(option)["strike"])] if has_level else []


@cached_jit
def _levels_on_dates(option: Contract, spot: Any) -> list[Array]:
    induction = Induction(
        option.on_date, dates_of(option), Market(1.0).unchecked_replace(spot=spot)
    )
    on_dates, at_maturity = induction.levels()
    return at_maturity + on_dates
