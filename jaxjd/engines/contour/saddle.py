"""A contour through the saddle point, where the integrand is hardly larger than its integral."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd.engines.contour import probing
from jaxjd.engines.contour.hyperbola import Hyperbola
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.models.base import Model

_GRID = 16
_RISE = 2.0  # How far the log integrand climbs from the saddle to each end of the contour's span.


def saddle_contour(
    model: Model, maturity: Array, k: Array, payoff: Payoff, angle: Array | float
) -> tuple[Hyperbola, Array]:
    """The contour for one log strike, and log |M(s) exp((shift - s) k)| at its saddle.

    On the real axis the log integrand is convex on each side of the poles. The lower of the two
    minima belongs to the option that is out of the money.
    """
    poles = payoff.poles or (0,)
    origin, side = jnp.array([[min(poles)], [max(poles)]]), jnp.array([[-1.0], [1.0]])

    def heights(log_distance: Array) -> tuple[Array, Array, Array]:
        """At each point: s, the log integrand, and that without the rational factor."""
        s = origin + side * jnp.exp(log_distance)
        bare = model.log_mgf(s + 0j, maturity).real + (payoff.shift - s) * k
        # A density has no pole, but the same repulsion keeps its saddle on one side of 0.
        whole = bare - sum(jnp.log(abs(s - pole)) for pole in poles)
        usable = model.has_moment(s, maturity) & jnp.isfinite(whole)
        return s, jnp.where(usable, whole, jnp.inf), bare

    def zoom(n: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Refines three brackets: the inner end of the span, the saddle, and the outer end."""
        lows, highs, lowest, bare_lowest = state
        grid = lows[..., None] + (highs - lows)[..., None] * jnp.linspace(0, 1, _GRID)
        _, whole, bare = (x.reshape(grid.shape) for x in heights(grid.reshape(2, -1)))
        best = jnp.argmin(whole[:, 1], -1)
        lowest, bare_lowest = whole[jnp.arange(2), 1, best], bare[jnp.arange(2), 1, best]
        low = whole < lowest[:, None, None] + _RISE
        inner = jnp.argmax(low[:, 0], -1)
        outer = _GRID - 1 - jnp.argmax(low[:, 2, ::-1], -1)
        below = jnp.stack([inner - 1, best - 1, outer], 1)
        above = jnp.stack([inner, best + 1, outer + 1], 1)
        lows, highs = (
            jnp.take_along_axis(grid, jnp.clip(index, 0, _GRID - 1)[..., None], -1)[..., 0]
            for index in (below, above)
        )
        # The ends can be bracketed only once the saddle's height is known.
        settling = n < 6
        first = jnp.stack([jnp.full(2, nearest), lows[:, 1], grid[jnp.arange(2), 1, best]], 1)
        last = jnp.stack([grid[jnp.arange(2), 1, best], highs[:, 1], jnp.full(2, farthest)], 1)
        return (
            jnp.where(settling, first, lows),
            jnp.where(settling, last, highs),
            lowest,
            bare_lowest,
        )

    nearest, farthest = -14.0, 16.0
    state = (jnp.full((2, 3), nearest), jnp.full((2, 3), farthest), jnp.zeros(2), jnp.zeros(2))
    lows, highs, lowest, bare_lowest = lax.fori_loop(0, 11, zoom, state)
    chosen = jnp.argmin(lowest)
    ends = (origin + side * jnp.exp(jnp.stack([highs[:, 0], lows[:, 2]], 1)))[chosen]
    right = k > probing.survey(model, maturity, payoff).split
    inner, outer = (
        jnp.where(right, ends.min(), ends.max()),
        jnp.where(right, ends.max(), ends.min()),
    )
    return Hyperbola(inner[None], outer[None], jnp.full(1, angle)), bare_lowest[chosen]
