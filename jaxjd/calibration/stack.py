"""`stack_quotes`: the quotes of several days as one, for `vmap`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxjd._core.pytree import is_traced, same_layout
from jaxjd.calibration.quotes import Quotes, Tally, as_sets, counted
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market


def stack_quotes(quotes: Sequence[Quotes]) -> Quotes:
    """One `Quotes` with a leading axis of days, so that `jax.vmap` fits them all at once.

    A shorter day is padded with repeats of its last quote, which count for nothing in a fit.
    `is_padding` marks them. The days' `dropped` are added up, and their `notes` joined.

    Args:
        quotes: One set for each day, all of one kind of contract. Either all have bids and asks, or none.

    Returns:
        The stacked `Quotes`.

    Example:
        >>> quotes = jd.example_quotes()
        >>> days = jd.stack_quotes([quotes, quotes[:30]])
        >>> days.price.shape, days.is_padding.sum(1).tolist()
        ((2, 42), [0, 12])
    """
    days = as_sets(quotes)
    if is_traced(days):
        raise TypeError("stack_quotes takes concrete quotes. Stack them outside jit, vmap and grad")
    days = [_padded(jax.tree.map(np.asarray, day), max(map(len, days))) for day in days]
    shared: dict[str, Any] = {
        "dropped": functools.reduce(Tally.plus, (day.dropped for day in days)),
        "notes": tuple(dict.fromkeys(note for day in days for note in day.notes)),
    }
    markets = _alike([day.market for day in days], [day.contract.maturity for day in days])
    days = [day.unchecked_replace(market=x, **shared) for day, x in zip(days, markets, strict=True)]
    for n, day in enumerate(days):
        if differing := [x for x in vars(day) if not _fit_together(vars(day)[x], vars(days[0])[x])]:
            raise ValueError(
                f"quotes[{n}] differs from quotes[0] in its {differing[0]}, so they cannot be stacked. The"
                " days need one kind of contract with as many dates, and all or none must have bids and asks"
            )
    return jax.tree.map(lambda *leaves: np.stack(leaves), *days)


def _fit_together(one: object, other: object) -> bool:
    return one == other if isinstance(one, str | bool) else same_layout(one, other)


def _padded(day: Quotes, length: int) -> Quotes:
    slots = np.arange(length)
    padded = day[np.minimum(slots, len(day) - 1)]
    return padded.unchecked_replace(is_padding=(slots >= len(day)) | (counted(padded) == 0))


def _alike(markets: list[Market], maturities: list[Any]) -> list[Market]:
    """The same markets, with one layout."""
    fields: dict[str, list[Any]] = {
        "spot": [*np.broadcast_arrays(*(market.spot for market in markets))],
        "cash_dividends": _as_many_dividends([market.cash_dividends for market in markets]),
    }
    for name in ("rate", "dividend"):
        fields[name] = _as_long_curves([getattr(market, name) for market in markets], maturities)
    return [
        market.unchecked_replace(**{name: each[n] for name, each in fields.items()})
        for n, market in enumerate(markets)
    ]


def _as_long_curves(rates: list[Any], maturities: list[Any]) -> list[Any]:
    """Where one day has a rate for each quote, all take that form."""
    curves = [rate for rate in rates if isinstance(rate, Curve)]
    if not curves:
        return [*np.broadcast_arrays(*rates)]
    if any(np.ndim(rate) for rate in rates if not isinstance(rate, Curve)):
        pairs = zip(rates, maturities, strict=True)
        return [x.integral(t) / t if isinstance(x, Curve) else x + 0 * t for x, t in pairs]
    length = max(len(curve.times) for curve in curves)

    def lengthened(curve: Curve) -> Curve:
        """Past its last time the zero rate is flat, so more times there change nothing."""
        more = np.arange(1, length - len(curve.times) + 1)
        rates = np.pad(curve.rates, (0, len(more)), "edge")
        return Curve(np.append(curve.times, curve.times[-1] + more), rates)

    return [lengthened(x if isinstance(x, Curve) else Curve([1.0], [x])) for x in rates]


def _as_many_dividends(each: list[Dividends | None]) -> list[Any]:
    """Padded in front with payments of 0."""
    if not any(each):
        return each
    lists = [one or Dividends([], []) for one in each]
    length = max(len(one.times) for one in lists)
    return [jax.tree.map(lambda x: np.pad(x, (length - len(x), 0)), one) for one in lists]
