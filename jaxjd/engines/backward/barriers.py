"""Barriers that have no closed form: on dates, as the limit of dates, or under stochastic variance."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.observations import Date, Values
from jaxjd.contracts.schedule import SAME_MOMENT, Schedule
from jaxjd.contracts.terms import NO_LOWER, Barriers
from jaxjd.engines.backward import variance_carrier
from jaxjd.engines.backward.induction import Induction, Strip
from jaxjd.engines.backward.on_dates import carried, scale_of
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.moments import deviation

_COUNTS = 16.0 * 2 ** np.arange(7)
# The least distance from a barrier, in a period's deviations. What the series omits is exp(-2.5 x).
_CLEARANCE = 3.0
_SLIVER = 1e-4  # Of the maturity. So short a stretch keeps one date.


class KnockOut(NamedTuple):
    """What every barrier comes down to. Its sides and payoffs are values, so they share a program."""

    lower: Array
    upper: Array
    at_hit: Array
    at_end: Array
    """Paid at maturity if it was never hit."""
    strike: Array
    kind: Array
    shares: Array
    cash: Array
    """These two are paid as well, if it ends in the money."""

    @classmethod
    def of(cls, terms: Barriers) -> "KnockOut":
        """A knock-in is its European less this, and so is a rebate that waits its own value now."""
        sign, rebate = jnp.where(terms.knocks_in, -1, 1), terms.rebate
        at_hit = jnp.where(terms.knocks_in | terms.rebate_waits, 0, rebate)
        at_end = jnp.where(terms.knocks_in, rebate, -rebate * terms.rebate_waits)
        shares, cash = (sign * x for x in terms.option.shares_and_cash())
        return cls(*terms.interval, at_hit, at_end, terms.strike, terms.kind, shares, cash)

    def on_date(self, date: Date, held: Values) -> Array:
        is_hit = (date.below(self.lower) | date.above(self.upper)) & date.is_listed
        if date.is_last:
            in_the_money = date.above(self.strike) == (self.kind > 0)
            held = self.at_end + jnp.where(in_the_money, self.shares * date.price + self.cash, 0)
        return jnp.where(is_hit, self.at_hit, held)

    def induction(self, schedule: Schedule, market: Market) -> Induction:
        """It may be one option at many spots, or options with one barrier and rebate at one spot."""
        shared, columns = [jnp.ravel(x)[0] for x in self[:3]], jnp.broadcast_arrays(*self[3:])
        first = KnockOut(*shared, *(x.ravel()[0] for x in columns))
        strip = Strip(lambda *own: KnockOut(*shared, *own).on_date, tuple(columns))
        # A spot past the barrier on a date today is dealt with by the caller.
        schedule = schedule._replace(unmoved=None)
        return Induction(
            first.on_date, schedule, market, strip if columns[0].size > 1 else None, False
        )


def value(shared: tuple[Model, Floats], contract: Contract, market: Market) -> tuple[Array, Array]:
    """The `KnockOut`s of a row, as if they had not been hit."""
    (model, tol), terms = shared, contract.barriers()
    assert terms is not None
    # The caller deals with those that were hit, which must not change the rebate of the others.
    option = KnockOut.of(terms._replace(rebate=terms.rebate.max()))
    allowed = scale_of(contract, market) * tol
    if contract.schedule() is not None:
        return carried(model, option.induction(dates_of(contract), market), allowed)

    # A spot outside has knocked it, and must not spoil the derivatives.
    lower, upper = lax.stop_gradient(terms.interval)
    inside = jnp.where(lower > NO_LOWER, jnp.minimum(2 * lower, (lower + upper) / 2), upper / 2)
    spot = jnp.where(terms.is_outside(market.spot), inside, market.spot)
    market = market.unchecked_replace(spot=spot)
    if model.has_independent_increments:
        return _limit_of_dates(model, option, contract.maturity, market, allowed)
    induction = option.induction(dates_of(contract), market)
    return variance_carrier.value(model, induction, allowed, terms.interval)


class _Watch(Schedule):
    """Equal periods between each two of a model's switches. Twice the count halves every period.

    Its `dates` are two rows: the end of each stretch from today on, and how many dates it has by then.
    """

    @classmethod
    def of(cls, switches: Array, maturity: Array, count: Array) -> "_Watch":
        ends = jnp.where(switches < maturity - SAME_MOMENT, switches, maturity)
        ends = jnp.concatenate([jnp.zeros(1), ends, maturity[None]])
        shares = lax.stop_gradient(jnp.diff(ends, prepend=0) / maturity)
        counts = count / _COUNTS[0] * jnp.ceil(_COUNTS[0] * shares - 1e-9)
        counts = jnp.where(shares > _SLIVER, counts, shares > 0)
        return cls(jnp.stack([ends, jnp.cumsum(counts)]), maturity)

    @property
    def total(self) -> Array:
        return self.dates[1, -1].astype(int)

    @property
    def passed(self) -> Array:
        return jnp.zeros((), int)

    def time(self, n: Array | np.ndarray | int) -> Array:
        (ends, counts), number = self.dates, jnp.clip(n + 1, 0, self.total)
        later = jnp.maximum(jnp.sum(counts < number), 1)
        left = (counts[later] - number) / jnp.maximum(counts[later] - counts[later - 1], 1)
        return ends[later] - left * (ends[later] - ends[later - 1])

    @property
    def shortest(self) -> Array:
        """It only chooses the first grid to try, so slivers are left out."""
        return self.maturity / self.total

    @property
    def _ends_on_date(self) -> Array:
        return jnp.asarray(True)


def _limit_of_dates(
    model: Model, option: KnockOut, maturity: Array, market: Market, allowed: Array
) -> tuple[Array, Array]:
    """Extrapolates from ever more dates.

    With a diffusion the error is a series in the root of the period (Broadie, Glasserman and Kou
    1997). Without one its powers depend on the model, and Aitken's method finds them.

    Neither holds for a spot within a few periods' moves of a barrier. With a diffusion, such a spot
    is moved away by a multiple of that root, which only adds to the series.
    """
    fixed, years, spot = lax.stop_gradient((model, maturity, market.spot))
    far = fixed.log_mgf(jnp.array([1e7j, 2e7j]), years).real
    diffuses = far[1] / far[0] > 3.99
    spread = jnp.where(diffuses, jnp.sqrt(-2e-14 * far[0]), deviation(fixed, years))
    below, above = (abs(jnp.log(lax.stop_gradient(x) / spot)) for x in (option.lower, option.upper))
    lacking = jnp.maximum(_CLEARANCE - jnp.minimum(below, above) / spread * _COUNTS[2] ** 0.5, 0)
    away = jnp.where(diffuses, jnp.where(below < above, 1, -1) * lacking * spread, 0)

    switches = model.switch_times

    def on_dates(count: Array) -> tuple[Array, Array]:
        moved = market.unchecked_replace(spot=market.spot * jnp.exp(away / jnp.sqrt(count)))
        dates = _Watch.of(switches, maturity, count) if switches.size else Schedule(count, maturity)
        return carried(model, option.induction(dates, moved), allowed / 300)

    values, errors = lax.map(on_dates, _COUNTS)
    # A known series converges much faster than the estimate allows for.
    by_roots = _extrapolated(
        values, lambda steps, n: jnp.full_like(steps[1:], 2 ** (-n / 2)), 4
    ) * jnp.array([[1.0], [0.25]])
    by_aitken = _extrapolated(
        values, lambda steps, n: jnp.clip(jnp.nan_to_num(steps[1:] / steps[:-1]), 0, 0.85), 2
    )
    value, error = jnp.where(diffuses, by_roots, by_aitken)
    error += (~diffuses & (lacking > 0)) * lax.stop_gradient(abs(value - values[-1]))
    return value, error + 30 * errors.max(0)


def _extrapolated(values: Array, ratios: Callable[[Array, int], Array], turns: int) -> Array:
    """The limit and its error. Each turn takes out a geometric term, whose ratio comes from the steps."""
    for turn in range(1, turns + 1):
        steps = jnp.diff(values, axis=0)
        ratio = lax.stop_gradient(ratios(steps, turn))
        ratio = jnp.concatenate([ratio[:1], ratio])
        before, values = values[-1], values[1:] + steps * ratio / (1 - ratio)
    changes = abs(jnp.diff(values[-3:], axis=0))
    return jnp.stack([values[-1], 2 * changes[1] + changes[0] / 4 + abs(values[-1] - before)])
