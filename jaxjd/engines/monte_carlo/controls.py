"""Control variates for any payoff, from the model's transform.

Waves in the last log price, and in its mean over the dates, have the characteristic function as their
expectation. They come close to any payoff on those two, and a regression finds the mixture. For an
arithmetic mean there are also waves times its excess over the geometric one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import adjoint, elementary, linear
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.monte_carlo.paths import Inputs
from jaxjd.market.market import log_growth
from jaxjd.models.leverage_table import Tabulated
from jaxjd.models.steps import State

_LAST_WAVES, _MEAN_WAVES, _EXCESS_WAVES = 20, 40, 10
_HALF_PERIOD = 7.0  # Of the longest wave, in standard deviations.
_MEAN_SPREAD = 0.6  # A mean over equal periods has about this share of the last price's deviation.
_CHOSEN = 16  # The excess is taken over at most this many of the dates, evenly chosen.
_RIDGE = 1e-5


class Summary(NamedTuple):
    """What the controls need of each path."""

    last: Array
    """X at maturity."""
    mean: Array
    """Its mean over the dates."""
    chosen_mean: Array
    chosen_prices: Array
    """The means of X, and of the price over the spot, on the chosen dates."""

    def after(self, inputs: Inputs, n: Array, x: Array) -> "Summary":
        """With period n, which ends at x."""
        count = inputs.schedule.count
        share = (_chosen_up_to(n + 1, count) - _chosen_up_to(n, count)) / _chosen_up_to(
            count, count
        ).clip(1)
        return Summary(
            x,
            self.mean + (n < count) / count.clip(1) * x,
            self.chosen_mean + share * x,
            self.chosen_prices + share * _growth(inputs, n) * jnp.exp(x),
        )


def _chosen_up_to(dates: Array, count: Array) -> Array:
    """How many of the first so many dates are chosen."""
    return jnp.minimum(dates, count) * jnp.minimum(count, _CHOSEN) // jnp.maximum(count, 1)


def _growth(inputs: Inputs, n: Array) -> Array:
    """The forward to date n over the spot. One option's rates serve the whole row.

    Any factor makes a sound control, so it has no derivative.
    """
    market, time = lax.stop_gradient((inputs.market, inputs.schedule.time(n)))
    return jnp.exp(jnp.ravel(log_growth(market, time))[0])


class _OnDates(NamedTuple):
    """Expectations of the functions of the mean."""

    waves: Array
    geometric: Array
    growth: Array
    """The mean of the forwards over the spot, on the chosen dates."""
    excess: Array
    """Of the excess alone, and then times each wave."""


class Controls(NamedTuple):
    """Functions of a path's summary, each with a mean of 0."""

    frequency: Array
    has_variance: Array
    """Whether the price has one. Only then is it a control."""
    last_transform: Array
    """At each wave, and then at 1/2."""
    on_dates: _OnDates | None
    are_sound: Array | None
    """A surface gives no means before its settling time."""

    @classmethod
    def of(cls, inputs: Inputs, spread: Array) -> "Controls":
        (own, contract, _), frequency = inputs, np.pi / (_HALF_PERIOD * spread)
        model = own.control
        assert model is not None
        s = jnp.append(1j * frequency * np.arange(1, _LAST_WAVES + 1), 0.5)
        return cls(
            frequency,
            model.has_moment(jnp.asarray(2.0), contract.maturity),
            cx.exp(model.log_mgf(s, contract.maturity)),
            _on_dates(inputs, frequency / _MEAN_SPREAD) if _has_mean(inputs) else None,
            contract.maturity >= own.source.settling_time if isinstance(own, Tabulated) else None,
        )

    @staticmethod
    def size(inputs: Inputs) -> int:
        """How many there are: a cosine and a sine of each wave, and two that are no waves."""
        of_mean = 2 + 2 * (_MEAN_WAVES + _EXCESS_WAVES)
        return 2 + 2 * _LAST_WAVES + (of_mean if _has_mean(inputs) else 0)

    def values(self, paths: Summary, gather: Callable[[Array], Array] = lambda x: x) -> Array:
        """With a row for each control. `gather` may sum over the paths, so that no row need be stored."""
        root, tame = jnp.exp(paths.last / 2), self.has_variance
        rows = [tame * (root**2 - 1), root - self.last_transform[-1].real]
        waves = [_waves(self.frequency * paths.last, 1.0, self.last_transform[:-1], gather)]
        if known := self.on_dates:
            angle = self.frequency / _MEAN_SPREAD * paths.mean
            excess = tame * (paths.chosen_prices - known.growth * jnp.exp(paths.chosen_mean))
            rows += [
                tame * (jnp.exp(paths.mean) - known.geometric),
                excess - tame * known.excess[0].real,
            ]
            waves += [
                _waves(angle, 1.0, known.waves, gather),
                _waves(angle, excess, tame * known.excess[1:], gather),
            ]
        found = jnp.concatenate([gather(jnp.stack(rows)), *waves])
        return found if self.are_sound is None else self.are_sound * found

    def shifted(self, mixture: Array, last: Array, mean: Array) -> Array:
        """The mixture for a payoff on log prices that are a little higher: the `last` one, and their `mean`.

        That only turns each wave, and scales each power.
        """
        own = 2 + 2 * bool(self.on_dates)
        powers = jnp.stack([last, last / 2, mean, mean][:own])
        parts, waves = [powers * mixture[:own]], mixture[own:].reshape(-1, 2, mixture.shape[1])
        angle = self.frequency / _MEAN_SPREAD * mean
        kinds = (
            (_LAST_WAVES, self.frequency * last, 0),
            (_MEAN_WAVES, angle, 0),
            (_EXCESS_WAVES, angle, mean),
        )
        for count, angle, power in kinds[: 3 if self.on_dates else 1]:
            some, waves = waves[:count], waves[count:]
            turn = np.arange(1, count + 1)[:, None, None] * angle * np.array([[1], [-1]])
            parts.append((turn * some[:, ::-1] + power * some).reshape(2 * count, -1))
        return mixture + jnp.concatenate(parts)


def _has_mean(inputs: Inputs) -> bool:
    return inputs.contract.schedule() is not None and inputs.model.has_transition


def _on_dates(inputs: Inputs, frequency: Array) -> _OnDates:
    """Each is E[exp(Σ weight x return)] over the periods, by the transitions from last to first."""
    (model, _, _), schedule = inputs, inputs.schedule
    count, state, slots = schedule.count, model.initial_state(), np.arange(_CHOSEN)[:, None]
    chosen = _chosen_up_to(count, count)
    of_mean = jnp.append(1j * frequency * np.arange(1, _MEAN_WAVES + 1), 1.0)
    with_excess = 1j * frequency * np.arange(_EXCESS_WAVES + 1)

    def earlier(back: Array, found: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        n = count - 1 - back
        share, before = (back + 1) / count, _chosen_up_to(n, count)
        # A row for the price on each chosen date, and a last one for their geometric mean.
        powers = jnp.vstack([slots >= before, (chosen - before) / chosen])
        s = jnp.append(share * of_mean, powers + share * with_excess)
        constant, loadings = model.transition(s, found[1], schedule.time(n - 1), schedule.time(n))
        is_slot = (slots == before) & (_chosen_up_to(n + 1, count) > before)
        return found[0] + constant, loadings, found[2] + is_slot * _growth(inputs, n) / chosen

    zero = jnp.zeros(len(of_mean) + (_CHOSEN + 1) * len(with_excess), complex)
    first = zero, (zero,) * len(state), jnp.zeros(slots.shape)
    total, loadings, weights = adjoint.loop(0, count, earlier, first)
    means = cx.exp(total + sum(w * v for w, v in zip(loadings, state, strict=True)))
    products = means[len(of_mean) :].reshape(_CHOSEN + 1, -1)
    excess = (weights * (products[:-1] - products[-1])).sum(0)
    return _OnDates(means[:_MEAN_WAVES], means[_MEAN_WAVES].real, weights.sum(), excess)


def _waves(
    angle: Array, height: Array | float, means: Array, gather: Callable[[Array], Array]
) -> Array:
    """Cosines and sines of its multiples, less their means, by Chebyshev's recurrence."""
    sine, cosine = materialize(elementary.sincos(angle))
    first = jnp.stack([cosine, sine])

    def higher(pair: tuple[Array, Array], mean: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * cosine * pair[1] - pair[0]), gather(pair[1] - mean[:, None])

    start = height * jnp.zeros_like(first).at[0].set(1), height * first
    return lax.scan(higher, start, jnp.stack([means.real, means.imag], 1))[1].reshape(
        2 * len(means), -1
    )


class Regression(NamedTuple):
    """Of each option's payoff on the controls."""

    mixture: Array
    """With a row for each control."""
    intercept: Array
    """About the price, since the controls have a mean of 0."""


def regression(controls: Array, payoffs: Array, weights: Array) -> Regression:
    """Least squares over paths that have these weights."""
    shares, roots = weights / weights.sum(), jnp.sqrt(weights)
    mean_controls, mean_payoffs = controls @ shares, shares @ payoffs
    centred = (controls - mean_controls[:, None]) * roots
    scale = lax.rsqrt((centred**2).sum(1, keepdims=True) + 1e-14)
    scaled = materialize(centred * scale)
    normal = scaled @ scaled.T + np.diag(_penalties(len(controls)))
    mixture = scale * (
        linear.inverse(normal) @ (scaled @ ((payoffs - mean_payoffs) * roots[:, None]))
    )
    return Regression(mixture, mean_payoffs - mean_controls @ mixture)


def _penalties(controls: int) -> np.ndarray:
    """Short waves cost the most. That keeps the mixture smooth in the tails, where few paths fit it."""
    counts = (
        [_LAST_WAVES]
        if controls == 2 + 2 * _LAST_WAVES
        else [_LAST_WAVES, _MEAN_WAVES, _EXCESS_WAVES]
    )
    multiples = np.concatenate([np.repeat(np.arange(1, count + 1), 2) for count in counts])
    return _RIDGE * (1 + np.pad(multiples, (controls - len(multiples), 0)) / 4) ** 4
