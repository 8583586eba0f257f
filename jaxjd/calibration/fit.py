"""The result of a calibration."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import warn
from jaxjd._core.pytree import Pytree, namespace
from jaxjd.calibration.arbitrage import arbitrages, distinct
from jaxjd.calibration.coordinates import by_name, entries
from jaxjd.calibration.quotes import Quotes, counted
from jaxjd.models.base import Model

NOTHING_RESOLVED = (
    "The fit failed: for no quote is the model's price large and accurate enough to give a volatility."
    " Check the spot and the units of strikes, maturities and volatilities, or give another start."
)
_UNUSUAL = 20
_MOST_NAMED = 12  # Parameters in a report. Past that they are counted.
MOST_ARBITRAGES = 5


def unusual_parameters(model: Model) -> list[str]:
    """A sentence for each parameter that is many times its typical size."""
    return [
        f"{name} = {value:.4g} is far outside the usual, which is about {typical:g}."
        " Check the units of the quotes, or bound it."
        for entry, (name, value) in zip(entries(model), by_name(model).items(), strict=True)
        if (typical := entry.declaration.typical) and abs(value) > _UNUSUAL * abs(typical)
        if not (entry.declaration.matrix or entry.declaration.tree)
    ]


class ByExpiry(NamedTuple):
    """A fit's errors on one set of quotes, with an entry for each expiry."""

    maturity: np.ndarray
    quotes: np.ndarray
    rmse: np.ndarray
    worst: np.ndarray
    inside: np.ndarray


class SetFit(Pytree):
    """How a fit meets one set of quotes."""

    quotes: Quotes
    prices: Array
    """The model's."""
    residuals: Array
    """As in `Fit`."""

    @property
    def rmse(self) -> Array:
        return _mean(self.residuals**2, self.quotes) ** 0.5

    @property
    def price_rmse(self) -> Array:
        return _mean((self.prices - self.quotes.price) ** 2, self.quotes) ** 0.5

    @property
    def is_inside(self) -> Array | None:
        """Whether each price lies between its bid and ask, if the quotes have them."""
        bid, ask = self.quotes.bid, self.quotes.ask
        return None if bid is None or ask is None else (bid <= self.prices) & (self.prices <= ask)

    @property
    def inside(self) -> Array:
        return self.rmse * np.nan if self.is_inside is None else _mean(self.is_inside, self.quotes)

    def by_expiry(self) -> ByExpiry:
        kept = np.asarray(counted(self.quotes)) > 0
        maturity, group = np.unique(
            np.asarray(self.quotes.contract.maturity)[kept], return_inverse=True
        )
        count, misses = np.bincount(group), np.asarray(self.residuals)[kept]
        flags = (
            np.nan * misses if self.is_inside is None else np.asarray(self.is_inside, float)[kept]
        )
        worst = np.array([abs(misses[group == n]).max() for n in range(len(count))])
        squares, inside = (np.bincount(group, x) / count for x in (misses**2, flags))
        return ByExpiry(maturity, count, squares**0.5, worst, inside)

    def doubts(self) -> list[str]:
        """A sentence that names the quotes which admit arbitrage, if any do."""
        quotes = jax.tree.map(np.asarray, self.quotes)
        if not quotes.is_european or not (found := distinct(arbitrages(quotes))):
            return []
        named = "; ".join(one.describe(quotes) for one in found[:MOST_ARBITRAGES])
        basis = "at their prices" if quotes.bid is None else "at their bids and asks"
        more = f"; and {left} smaller cases" if (left := len(found[MOST_ARBITRAGES:])) else ""
        return [f"Some quotes admit arbitrage {basis}, so no model meets them all: {named}{more}."]


def _mean(values: Array, quotes: Quotes) -> Array:
    """Over the quotes that count."""
    if quotes.is_padding is None:
        return values.mean(-1)
    return (values * counted(quotes)).sum(-1) / counted(quotes).sum(-1)


class Fit(Pytree):
    """A fitted model, how well it fits, and how far to trust each parameter.

    Example:
        >>> fit = jd.calibrate(jd.Heston, jd.example_quotes())
        >>> print(round(float(fit.model.v0), 2), fit.residuals.shape)
        0.44 (42,)
    """

    model: Any
    rmse: Array
    """Of the residuals, over all quotes and without weights. NaN if none is resolved."""
    residuals: Array
    """The model's implied volatility less the quote's, whatever the loss. For a contract that is
    fitted by price, the miss over its size: 100 for the volatility index, 1 for a variance or a
    payment of cash, and else the spot. Several sets lie end to end."""
    converged: Array
    """Whether the search ended at a stationary point, or at a bound that holds it."""
    steps: Array
    stderr: Any
    """A pytree like the model. It is 0 for a parameter that is fixed or on a bound."""
    on_bound: Any
    """A pytree of flags like the model."""
    unidentified: Any
    """Flags for parameters that the quotes do not determine even to a factor of about three."""
    resolved: Array
    """For each quote, whether the model's price was accurate enough to give its residual."""
    inside: Any = np.nan
    """The share of quotes whose model price lies between bid and ask, or NaN with no spreads."""
    sets: tuple[SetFit, ...] = ()
    """For each set of quotes: its `prices`, `residuals`, `rmse`, `price_rmse` and `inside`."""

    def by_expiry(self, which: int = 0) -> ByExpiry:
        """The count, `rmse`, `worst` miss and share `inside` at each maturity, for that set."""
        return self.sets[which].by_expiry()

    def report(self) -> list[str]:
        """A plain sentence for each reason to doubt the fit. Empty when there is none."""
        if not np.any(self.resolved):
            return [NOTHING_RESOLVED]
        lines = []
        if not self.converged:
            lines.append(
                f"The search stopped short of an optimum after {int(self.steps)} steps."
                " Try more steps, more starts or another model."
            )
        values = by_name(self.model)
        bound, loose = (
            [name for name, flag in by_name(flags).items() if flag]
            for flags in (self.on_bound, self.unidentified)
        )
        if len(bound) > _MOST_NAMED:
            lines.append(f"{len(bound)} parameters are on a bound. on_bound shows which.")
        else:
            lines += [f"{name} is on a bound, at {values[name]:.4g}." for name in bound]
        lines += unusual_parameters(self.model)
        if len(loose) > _MOST_NAMED:
            lines.append(
                f"These quotes do not pin down {len(loose)} of the parameters. Models with other"
                " values fit them as well, and may price other contracts differently."
            )
        elif loose:
            lines.append(f"Not identified by these quotes: {', '.join(loose)}. Fix some of them.")
        if count := int((~np.asarray(self.resolved)).sum()):
            lines.append(
                f"The model's price is too small or too rough to give a volatility for {count}"
                " of the quotes, so the error there may be larger than shown."
            )
        return lines + [line for one in self.sets for line in one.doubts()]


def with_errors(fit: Fit, prices: Array, sets: list[Quotes]) -> Fit:
    """A search's result, with what follows from its residuals and the model's `prices`."""
    xp, resolved = namespace((fit, prices, sets)), fit.resolved
    # With no quote resolved, every miss is a stand-in, and may well be 0.
    counts = xp.concatenate([*map(counted, sets)])
    residuals = xp.where(resolved.any(), counts * fit.residuals, np.nan)
    fit = fit.unchecked_replace(
        residuals=residuals, rmse=((residuals**2).sum() / counts.sum()) ** 0.5
    )
    if xp is np:
        in_precision = lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x)))  # noqa: E731
        fit, prices = jax.tree.map(in_precision, (fit, prices))
        if not resolved.any():
            warn(NOTHING_RESOLVED)
    ends = np.cumsum([len(one) for one in sets])[:-1]
    each = tuple(map(SetFit, sets, xp.split(prices, ends), xp.split(fit.residuals, ends)))
    flags = [(one.is_inside, counted(one.quotes)) for one in each if one.is_inside is not None]
    inside = (
        sum((x * n).sum() for x, n in flags) / sum(n.sum() for _, n in flags) if flags else np.nan
    )
    return fit.unchecked_replace(inside=xp.asarray(inside, fit.rmse.dtype), sets=each)
