"""A diffusion and jumps of many sizes, in amounts that change at set times."""

import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.domains import Domain, NonNegative, Positive
from jaxjd._core.promotion import custom_jvp
from jaxjd._core.pytree import namespace
from jaxjd._core.records import matrix_parameter, parameter
from jaxjd._core.types import Floats, Numbers, Numeric
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import draws
from jaxjd._numerics.elementary import polynomial
from jaxjd._numerics.fusion import materialize
from jaxjd._numerics.zeros import change
from jaxjd.models import moments
from jaxjd.models.base import FINITE_FORWARD, Strip, compiled
from jaxjd.models.inversion import at_same_quantile
from jaxjd.models.steps import Move, State, Tick, with_diffusion
from jaxjd.models.summary import SmileSummary
from jaxjd.models.switching import Switching

STAGES = 8
"""A jump is the sum of this many exponentials, so its size varies by 35% of its mean."""

_REVIVAL = np.cos(2 * np.pi / (STAGES + 1)) ** (STAGES + 1)  # The second peak of cos⁸θ cos 8θ.

_RATIO = 1.5  # Between neighbouring sizes. Their laws overlap, so the jumps' density is smooth.
_RUNGS = 13
_LARGEST_RISE = 2.0  # Past it, E[exp(J)] comes from jumps that almost never happen.


class PiecewiseJumpDiffusion(Switching):
    """Independent increments: a diffusion and jumps of m sizes, on each of n pieces of time.

    log M(s) = Σ (the variance that a size has added by the maturity) x (that size's exponent).
    The variances are not negative, so its prices admit no arbitrage. `calibrate` on the class
    switches at the quotes' expiries, and aims between their bids and asks.

    Args:
        variance: Of shape (n, m): the variance per year that each size of move adds, in each piece.
        jump_size: The m mean log jumps, negative for falls. A size of 0 is a diffusion. A jump has
            a gamma law of shape 8, and there are variance / (1.125 jump_size²) of them in a year.
        times: The n - 1 years at which the rows switch. The last row holds for ever.

    Example:
        >>> model = jd.PiecewiseJumpDiffusion([[0.03, 0.01], [0.02, 0.04]], [0, -0.1], times=[0.5])
        >>> round(float(jd.price(model, jd.European(100, 1.0), jd.Market(100))), 3)
        8.733
    """

    variance_powers: ClassVar[dict[str, float]] = {"variance": 1}
    regular: ClassVar[bool] = True
    independent_increments: ClassVar[bool] = True
    has_exact_steps: ClassVar[bool] = True
    never_fitted: ClassVar[tuple[str, ...]] = ("jump_size", "times")

    variance: Numbers = matrix_parameter(
        NonNegative, "Variances per year, with a row for each piece", typical=0.01
    )
    jump_size: Numbers = parameter(
        Domain(upper=STAGES),
        f"Mean log jumps, or 0 for a diffusion; below {STAGES}, {FINITE_FORWARD}",
        vector=True,
    )
    times: Numbers = parameter(Positive, "Years at which the rows switch", vector=True)

    def check_shapes(self) -> None:
        shapes = self.variance.shape, self.jump_size.shape, self.times.shape
        if not all(shapes) or shapes[0][-2:] != (shapes[2][-1] + 1, shapes[1][-1]):
            raise ValueError(
                "PiecewiseJumpDiffusion has variance of shape {}, jump_size {} and times {}, but"
                " variance needs a column for each jump_size, and one row more than there are"
                " times".format(*shapes)
            )

    def spans(self, maturity: Floats) -> Array:
        """The years spent in each piece by the maturity, along a last axis."""
        xp = namespace((self, maturity))
        opens, closes = xp.append(0, self.times), xp.append(self.times, np.inf)
        end = xp.asarray(maturity)[..., None]
        # At a switch, the maturity's slope is the earlier piece's, which passing time meets.
        return xp.where(end > opens, xp.where(end <= closes, end, closes) - opens, 0)

    def _added(self, start: Floats, end: Floats) -> Array:
        """The variance that each size adds between two times."""
        return materialize((self.spans(end) - self.spans(start)) @ self.variance)

    def _between(self, s: Array, start: Floats, end: Floats) -> Array:
        terms = cx.scale(unit_exponents(cx.as_complex(s), self.jump_size), self._added(start, end))
        return materialize(terms.sum(-1))

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return self._between(s, 0.0, maturity)

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        return self._between(s, start, end), ()

    def between(self, s: Array) -> Callable[[Array, Array], Array]:
        units = unit_exponents(cx.as_complex(s), self.jump_size)
        real, imag = materialize((units.real, units.imag))

        def exponent(start: Array, end: Array) -> Array:
            added = self._added(start, end)
            return lax.complex(real @ added, imag @ added)

        return exponent

    def envelope(self, s: Array, maturity: Array) -> Array:
        """Up a vertical line a jump's transform is A cos⁸θ exp(8iθ), which dips and then revives.

        Each real part is raised to the most that it reaches from there on.
        """
        total, sizes = self.spans(maturity) @ self.variance, self.jump_size
        base = 1 - s[..., None] * sizes / STAGES
        power, on_axis = cx.reciprocal(base) ** STAGES, base.real**-STAGES
        revival = jnp.minimum(cx.abs2(base) ** (-STAGES // 2), _REVIVAL * on_axis)
        counts = total / jnp.where(sizes != 0, sizes**2 * (1 + 1 / STAGES), 1)
        excess = materialize(counts * jnp.maximum(revival - power.real, 0))
        return self.log_mgf(s, maturity) + excess.sum(-1)

    def strip(self, maturity: Numeric) -> Strip:
        fall, rise = (jnp.max(sign * self.jump_size, initial=0) for sign in (-1, 1))
        return -STAGES / abs(fall), STAGES / abs(rise)

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        return moments.variation_exponent(self, z, maturity)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        if tick.least_jumps:
            return (), self._move(key, tick)
        # With no weights to carry the derivatives of its counts, the whole move carries them.
        move, end = lax.stop_gradient(self)._move(key, tick), tick.now + tick.dt
        added, size = lax.stop_gradient(
            (self._added(tick.now, end).sum(), abs(self.jump_size).max())
        )
        x, reach = move.continuous + move.jump, added + 10 * jnp.sqrt(added) + 4 * size + 1e-6
        moved = at_same_quantile(lambda s: self._between(s, tick.now, end), x, reach)
        return (), move._replace(jump=move.jump + change(moved))

    def _move(self, key: Array, tick: Tick) -> Move:
        added = self._added(tick.now, tick.now + tick.dt)
        is_jump = self.jump_size != 0
        size = jnp.where(is_jump, self.jump_size, 1)
        counts = jnp.where(is_jump, added, 0) / (size**2 * (1 + 1 / STAGES))

        def add(total: Array, kind: tuple[Array, Array, Array]) -> tuple[Array, None]:
            n, count, size = kind
            first, second = random.split(random.fold_in(key, n + 1))
            jumps = tick.jumps(first, count, len(counts))
            stages = STAGES * jumps.number
            # With no jump any shape will do, and a large one is seldom rejected.
            sums = draws.large_gamma(second, jnp.maximum(stages, 100 * (stages == 0)), tick.size)
            jump = jnp.where(stages > 0, size / STAGES * sums, 0)
            return total + jnp.stack(jnp.broadcast_arrays(jump, jumps.log_weight)), None

        kinds = jnp.arange(len(size)), counts, size
        jump, log_weight = lax.scan(add, jnp.zeros((2, tick.size)), kinds)[0]
        diffused = jnp.where(is_jump, 0, added).sum()
        growth = diffused / 2 + counts @ jnp.expm1(-STAGES * jnp.log1p(-size / STAGES))
        years = jnp.where(tick.dt > 0, tick.dt, 1)
        sigma = jnp.sqrt(diffused / years + 1e-14)
        move = with_diffusion(key, tick, -growth / years, sigma, jump, log_weight)
        # A size that leaves 0 skews the diffusion, which is the first term of Cornish and Fisher's series.
        skew = jnp.where(is_jump, 0, added) @ self.jump_size * (1 + 2 / STAGES) / 6
        bend = (tick.normal(random.fold_in(key, 0)) ** 2 - 1) / (sigma**2 * years) - 1
        return move._replace(continuous=move.continuous + change(skew, bend))

    def around(self, maturity: np.ndarray) -> Self:
        """Two pieces: the mean of all that has passed, and the one under way."""
        now = np.searchsorted(self.times, maturity)
        switch = (np.append(0, self.times)[now] + maturity) / 2
        mean = self.spans(switch) @ self.variance / switch[:, None]
        return self.unchecked_replace(
            variance=np.stack([mean, self.variance[now]], 1),
            jump_size=np.broadcast_to(self.jump_size, mean.shape),
            times=switch[:, None],
        )

    def whole_slopes(self, around: Self, slopes: Self, maturity: np.ndarray) -> Self:
        in_total = slopes.variance[:, 0] / around.times
        has_passed = self.times < maturity[:, None]
        return self.unchecked_replace(
            variance=self.spans(maturity)[:, :, None] * in_total[:, None],
            jump_size=slopes.jump_size,
            times=has_passed * (in_total @ -np.diff(self.variance, axis=0).T),
        )

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """It switches at the quotes' expiries."""
        sizes = namespace(level.variance).minimum(_rough_vol(level) * _ladder(), _LARGEST_RISE)
        variance = np.ones((len(level.expiries), 1)) * even_variances(level, sizes)
        return [cls(variance, sizes, level.expiries[:-1])]


def _ladder() -> np.ndarray:
    """The sizes that a fit uses, over the volatility. Markets fall further than they rise."""
    rungs = 4 * _RATIO ** -np.arange(_RUNGS)
    return np.concatenate([[0], -rungs, rungs[:0:-1]])


def with_more_falls(sizes: Array) -> Array:
    """The sizes that a fit starts from, and one more between each two falls."""
    return namespace(sizes).append(sizes, sizes[1:_RUNGS] / _RATIO**0.5)


def _rough_vol(level: SmileSummary) -> Array:
    """The nearest power of the ladder's ratio, which a small move of the quotes leaves alone."""
    xp = namespace(level.variance)
    return _RATIO ** xp.round(xp.log(level.variance) / (2 * np.log(_RATIO)))


def even_variances(level: SmileSummary, sizes: Array) -> Array:
    """Half of the market's variance diffuses, and the sizes of jump share the rest equally."""
    xp, diffuses = namespace((level.variance, sizes)), sizes == 0
    shares = 1 / xp.where(diffuses, diffuses.sum(), (~diffuses).sum())
    return _rough_vol(level) ** 2 * shares / shares.sum()


def unit_exponents(s: Array, sizes: Array) -> Array:
    """log E[exp(sX)] for a martingale exp(X) of each size of jump and a variance of 1, on a last axis."""
    return materialize(
        s[..., None] * (s[..., None] * _bend(s[..., None] * sizes) - _bend(sizes + 0j))
    )


def _bend(z: Array) -> Array:
    """(E[exp(zJ)] - 1 - z) / (z² E[J²]) for a gamma variable J of mean 1, which is 1/2 at z = 0.

    With q = 1 / (1 - z/N) the expectation is q^N, and the division leaves a polynomial in q.
    """
    return _in_powers((0, *(n / (STAGES * (STAGES + 1)) for n in range(STAGES, 0, -1))), z)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _in_powers(coefficients: tuple[float, ...], z: Array) -> Array:
    """Σ coefficients[n] qⁿ. Its slope is another such sum, which compiles sooner than autodiff's."""
    return materialize(polynomial(coefficients, cx.reciprocal(1 - z / STAGES)))


@_in_powers.defjvp
def _(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = (0, *(n * x / STAGES for n, x in enumerate(coefficients)))
    return _in_powers(coefficients, *primals), _in_powers(slope, *primals) * tangents[0]
