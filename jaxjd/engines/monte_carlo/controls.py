"""Control variates for any payoff, from the model's transform.

Waves in the last log price, and in its mean over the dates, have the characteristic function as their
expectation. A few of them come close to any payoff on those two, and a regression finds the mixture.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementary, linear
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.market.market import log_growth
from jaxjd.models.base import Model
from jaxjd.models.steps import State

_WAVES = 12
_HALF_PERIOD = 5.0  # Of the longest wave, in standard deviations.
_MEAN_SPREAD = 0.6  # A mean over equal periods has about this share of the last price's deviation.
# It keeps the mixture tame in the tails, where the regression sees no paths.
_RIDGE = 1e-4


class Summary(NamedTuple):
    """Of each path: its last X, and sums over its dates of X and of the price over the spot."""

    last: Array
    logs: Array
    prices: Array


class Controls(NamedTuple):
    """Functions of a path's summary, each with a mean of 0."""

    frequency: Array
    dates: Array
    """Their number, or 1 if there are none."""
    has_variance: Array
    """Whether the price has one. Only then is it a control."""
    last_transform: Array
    """At each wave, and then at 1/2."""
    mean_transform: Array | None
    """At each wave, and then at 1."""
    mean_price: Array

    @classmethod
    def of(cls, inputs: Inputs, spread: Array) -> "Controls":
        (model, contract, _), schedule = inputs, inputs.schedule
        frequency, waves = np.pi / (_HALF_PERIOD * spread), 1j * np.arange(1, _WAVES + 1)
        last = cx.exp(model.log_mgf(jnp.append(frequency * waves, 0.5), contract.maturity))
        has_variance, dates = (
            model.has_moment(jnp.asarray(2.0), contract.maturity),
            jnp.maximum(schedule.count, 1),
        )
        if contract.schedule() is None or not model.has_transition:
            return cls(frequency, dates, has_variance, last, None, jnp.zeros(()))
        mean = _of_mean(model, inputs, jnp.append(frequency / _MEAN_SPREAD * waves, 1.0))
        total = lax.fori_loop(0, schedule.count, lambda n, x: x + growth(inputs, n), jnp.zeros(()))
        return cls(frequency, dates, has_variance, last, mean, total / dates)

    def values(self, paths: Summary) -> Array:
        """With a row for each control and a column for each path."""
        root, tame = jnp.exp(paths.last / 2), self.has_variance
        rows = [tame * (root**2 - 1), root - self.last_transform[-1].real]
        waves = [_waves(self.frequency * paths.last, self.last_transform)]
        if self.mean_transform is not None:
            mean = paths.logs / self.dates
            geometric = tame * (jnp.exp(mean) - self.mean_transform[-1].real)
            rows += [
                geometric,
                tame * (paths.prices / self.dates - self.mean_price) - self.mean_price * geometric,
            ]
            waves.append(_waves(self.frequency / _MEAN_SPREAD * mean, self.mean_transform))
        return jnp.concatenate([jnp.stack(rows), *waves])


def growth(inputs: Inputs, n: Array) -> Array:
    """The forward to date n over the spot. One option's rates serve the whole row."""
    return jnp.exp(jnp.ravel(log_growth(inputs.market, inputs.schedule.time(n)))[0])


def _of_mean(model: Model, inputs: Inputs, s: Array) -> Array:
    """E[exp(s G)] for the mean G of X on the dates, by the transitions from last to first."""
    schedule, state = inputs.schedule, model.initial_state()

    def earlier(back: Array, found: tuple[Array, State]) -> tuple[Array, State]:
        n = schedule.count - 1 - back
        weighted = s * (back + 1) / schedule.count
        constant, loadings = model.transition(
            weighted, found[1], schedule.time(n - 1), schedule.time(n)
        )
        return found[0] + constant, loadings

    zero = jnp.zeros_like(s)
    total, loadings = lax.fori_loop(0, schedule.count, earlier, (zero, (zero,) * len(state)))
    return cx.exp(total + sum(w * v for w, v in zip(loadings, state, strict=True)))


def _waves(angle: Array, transform: Array) -> Array:
    """Cosines and sines of its multiples, less their means, by Chebyshev's recurrence."""
    sine, cosine = materialize(elementary.sincos(angle))
    first = jnp.stack([cosine, sine])

    def higher(pair: tuple[Array, Array], mean: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * cosine * pair[1] - pair[0]), pair[1] - mean[:, None]

    means = jnp.stack([transform.real, transform.imag], 1)[:_WAVES]
    constant = jnp.zeros_like(first).at[0].set(1)
    return lax.scan(higher, (constant, first), means)[1].reshape(2 * _WAVES, -1)


def mixture(controls: Array, payoffs: Array) -> Array:
    """The coefficients of each option's regression, with a row for each control."""
    centred = controls - controls.mean(1, keepdims=True)
    scale = lax.rsqrt((centred**2).sum(1, keepdims=True) + 1e-14)
    scaled = materialize(centred * scale)
    normal = scaled @ scaled.T + _RIDGE * np.eye(len(controls))
    return scale * (linear.inverse(normal) @ (scaled @ (payoffs - payoffs.mean(0))))
