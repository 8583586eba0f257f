"""Jumps at known times, such as the announcement of a company's earnings."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.domains import NonNegative, Positive
from jaxjd._core.pytree import namespace
from jaxjd._core.records import Rule, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.elementary import root
from jaxjd.models.base import Model, Strip, compiled
from jaxjd.models.steps import Move, State, Tick

SAME_TIME = 1e-9  # Years.
_JUST_BEFORE = 1e-7
_BURST = 1e-4  # About an hour.


class EventJumps(Model):
    """A normal jump of the log price at each known time. It goes in a `Sum`.

    log M(s) = s (s - 1) / 2 x the sum of std² over the times up to the maturity. A contract's date
    at one of the times sees the price after that jump.

    Args:
        times: In years, rising.
        std: The standard deviation of each log jump.

    Example:
        >>> model = jd.Sum([jd.BlackScholes(0.3), jd.EventJumps(times=[0.5], std=[0.4])])
        >>> option, market = jd.European(100, 1.0), jd.Market(100)
        >>> round(float(jd.implied_vol(jd.price(model, option, market), option, market)), 6)
        0.5
    """

    variance_powers: ClassVar[dict[str, float]] = {"std": 0.5}
    regular: ClassVar[bool] = True
    independent_increments: ClassVar[bool] = True
    changes_with_time: ClassVar[bool] = True
    has_exact_steps: ClassVar[bool] = True
    never_fitted: ClassVar[tuple[str, ...]] = ("times",)

    times: Numbers = parameter(Positive, "Years to each event", vector=True)
    std: Numbers = parameter(NonNegative, "Deviation of each log jump", typical=0.05, vector=True)

    def check_shapes(self) -> None:
        if not self.times.shape or self.std.shape[-1:] != self.times.shape[-1:]:
            raise ValueError(
                f"EventJumps has times of shape {self.times.shape} and std of shape {self.std.shape},"
                " but they must be lists of one length"
            )

    def rules(self) -> Iterator[Rule]:
        rises = (self.times[..., 1:] >= self.times[..., :-1]).all(-1)
        yield Rule(["times"], rises, "in increasing order")

    def _variance(self, time: Array) -> Array:
        """That of the jumps up to a time."""
        has_passed = (self.times <= time[..., None] + SAME_TIME) & (time[..., None] > 0)
        return jnp.sum(has_passed * self.std**2, -1)

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return cx.scale(s * (s - 1) / 2, self._variance(maturity))

    def strip(self, maturity: Numeric) -> Strip:
        return -jnp.inf, jnp.inf

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        """A jump's square is a noncentral chi-square."""
        variance = (self.times <= maturity + SAME_TIME) * self.std**2
        spread = 2 * z[..., None] * variance
        return -jnp.sum(jnp.log1p(spread) / 2 + spread * variance / 8 / (1 + spread), -1), 0.0

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        variance = self._variance(jnp.asarray(tick.now + tick.dt)) - self._variance(
            jnp.asarray(tick.now)
        )
        return (), Move(0.0, 0.0, root(variance) * tick.normal(key) - variance / 2)

    @property
    def switch_times(self) -> Array:
        """Each jump gets a sliver of time to itself, so that the price just before it is seen."""
        return jnp.sort(jnp.append(jnp.maximum(self.times - _JUST_BEFORE, 0), self.times))

    def aged(self, years: Floats) -> Self:
        xp, left = namespace((self, years)), self.times - years
        is_ahead = (left > SAME_TIME) | (years == 0)
        return self.unchecked_replace(times=xp.maximum(left, 1e-12), std=self.std * is_ahead)


class _Bursts(EventJumps):
    """The same variance, as a diffusion that ends at each time."""

    def _variance(self, time: Array) -> Array:
        left = (self.times - time[..., None]) / jnp.minimum(self.times, _BURST)
        return jnp.sum(jnp.clip(1 - left, 0, 1) * self.std**2, -1)

    @property
    def switch_times(self) -> Array:
        return jnp.sort(jnp.append(jnp.maximum(self.times - _BURST, 0), self.times))


def with_bursts(model: Model) -> Model:
    """With no jump at a known time, which no finite local volatility could follow."""

    def is_event(part: object) -> bool:
        return type(part) is EventJumps

    def spread(part: Model) -> Model:
        return _Bursts([], []).unchecked_replace(**vars(part)) if is_event(part) else part

    return jax.tree.map(spread, model, is_leaf=is_event)
