"""Heston's model with parameters that change at set times."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import Between, NonNegative, Positive
from jaxjd._core.records import parameter
from jaxjd._core.types import Floats, Numbers
from jaxjd._numerics.zeros import change
from jaxjd.models import heston_chain as chain
from jaxjd.models.base import compiled
from jaxjd.models.exploding import ExplodingModel
from jaxjd.models.square_root import pace
from jaxjd.models.steps import Move, State, Tick, VariancePieces
from jaxjd.models.stochastic_volatility import Heston
from jaxjd.models.summary import SmileSummary
from jaxjd.models.switching import Switching

_MOST_PIECES = 5


class PiecewiseHeston(Switching, ExplodingModel):
    """Heston's model on each of n pieces of time (Mikhailov and Nögel 2003).

    Its transition is the pieces' own, taken from last to first.

    Args:
        v0: The variance today, per year.
        kappa, theta, xi, rho: Lists of n values, as for `Heston`.
        times: The n - 1 years at which they switch. A fit leaves these alone.

    Example:
        >>> model = jd.PiecewiseHeston(0.04, [2, 1], [0.04, 0.06], [0.8, 0.4], [-0.7, -0.5], times=[0.5])
        >>> round(float(jd.price(model, jd.European(100, 1.0), jd.Market(100))), 3)
        6.823
    """

    variance_powers: ClassVar[dict[str, float]] = {"v0": 1, "theta": 1}
    regular: ClassVar[bool] = True

    v0: Numbers = parameter(NonNegative, "Variance today", typical=0.04)
    kappa: Numbers = parameter(NonNegative, "Speeds of mean reversion", typical=2.0, vector=True)
    theta: Numbers = parameter(NonNegative, "Long-run variances", typical=0.04, vector=True)
    xi: Numbers = parameter(NonNegative, "Volatilities of variance", typical=0.5, vector=True)
    rho: Numbers = parameter(Between(-1, 1), "Correlations", typical=-0.6, vector=True)
    times: Numbers = parameter(Positive, "Years at which the lists switch", vector=True)

    never_fitted: ClassVar[tuple[str, ...]] = ("times",)

    def check_shapes(self) -> None:
        lengths = {
            name: x.shape[-1] if x.ndim else -1 for name, x, spec in self.numbers() if spec.vector
        }
        if (
            set(lengths.values()) != {lengths["times"], lengths["times"] + 1}
            or list(lengths.values()).count(lengths["times"]) > 1
            or lengths["times"] < 0
        ):
            raise ValueError(
                f"PiecewiseHeston has lists of lengths {lengths}, but times must be one shorter than"
                " each of the others"
            )

    def _rows(self) -> Array:
        """kappa, theta, xi and rho, with a row for each piece."""
        return jnp.stack([self.kappa, self.theta, self.xi, self.rho], 1)

    def _ends(self) -> tuple[Array, Array]:
        """When each piece opens and closes."""
        return jnp.append(0, self.times), jnp.append(self.times, jnp.inf)

    def variance_pieces(self) -> VariancePieces:
        kappa, theta, xi, rho = self._rows().T
        return VariancePieces(self.v0, kappa, theta, xi, rho, *self._ends())

    def _stretches(self, start: Array, end: Array) -> chain.Stretch:
        """The part of each piece between two times, along a first axis."""
        start, end = jnp.broadcast_arrays(start, end)
        opens, closes = (x.reshape(-1, *[1] * end.ndim) for x in self._ends())
        span = jnp.where(end <= closes, end, closes) - jnp.where(start >= opens, start, opens)
        # At a switch, the maturity's slope is the earlier piece's, which passing time meets.
        is_met = (end > opens) & (start < closes)
        is_used = is_met.reshape(len(opens), -1).any(1)
        return chain.Stretch(self._rows(), jnp.where(is_met, span, 0), is_used.astype(float))

    def initial_state(self) -> State:
        return (self.v0,)

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        constant, loading, _ = chain.backward(s, w[0], self._stretches(start, end))
        return constant, (loading,)

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        return chain.backward(s + 0j, w[0] + 0j, self._stretches(start, end))[2]

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return chain.log_mgf(s, self.v0, self._stretches(0 * maturity, maturity))

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return self.transition_is_finite(s, (0 * s,), 0 * maturity, maturity)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        now, end = jnp.sum(self.times < tick.now + tick.dt / 2), tick.now + tick.dt
        return chain.heston(self._rows()[now] + self._blending(now, tick.now, end)).step(
            state, key, tick
        )

    def _blending(self, now: Array, start: Array, end: Array) -> Array:
        """0, with the derivatives of the row `now` as other pieces take a share of the step.

        The generator is linear in kappa, kappa theta, xi² and rho xi, so those are what is shared.
        """
        kappa, theta, xi, rho = lax.stop_gradient(self._rows()).T
        own = lax.stop_gradient(self._rows()[now])
        effects = (
            kappa - own[0],
            kappa * (theta - own[1]),
            (xi**2 - own[2] ** 2) / 2,
            rho * xi - own[3] * own[2],
        )
        over = lambda x, y: x / jnp.where(y == 0, jnp.inf, y)  # noqa: E731
        in_xi = over(effects[2], own[2])
        rows = (
            effects[0],
            over(effects[1], own[0]),
            in_xi,
            over(effects[3] - own[3] * in_xi, own[2]),
        )
        spans = jnp.subtract(*(self._stretches(0 * time, time).span for time in (end, start)))
        return change(spans, over(jnp.stack(rows), lax.stop_gradient(end - start))).sum(1)

    def pace(self) -> Floats:
        return pace(self, self.v0)

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """It switches at the quotes' expiries, with as even a number of them in each piece as can be."""
        (flat,) = Heston.starts(level)
        groups = np.array_split(level.expiries, min(len(level.expiries), _MOST_PIECES))
        lists = ([x] * len(groups) for x in (flat.kappa, flat.theta, flat.xi, flat.rho))
        return [
            cls(
                flat.v0,
                next(lists),
                next(lists),
                next(lists),
                next(lists),
                [group[-1] for group in groups[:-1]],
            )
        ]
