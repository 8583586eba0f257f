"""Two barriers, at an exponential time.

The density of the paths that survive is the free one, less the free one from where a path left. Each
is a sum of exponentials, whose weights solve one small linear system (after Sepp 2004).
"""

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import linear
from jaxjd.engines.wiener_hopf.extremes import Extreme


def knock_out(
    rise: Extreme,
    fall: Extreme,
    lower: Array,
    upper: Array,
    k: Array,
    kind: Array,
    shares: Floats,
    cash: Floats,
) -> tuple[Array, Array]:
    """E[shares exp(X) + cash; kind (X - k) > 0 and no exit], and the chance of an exit from around 0."""
    width = upper - lower
    (up_start, up_across), (down_start, down_across) = (
        (cx.exp(-side.rates * distance), cx.exp(-side.rates * width))
        for side, distance in ((rise, upper), (fall, -lower))
    )
    over, under = _overshoots(rise, fall), _overshoots(fall, rise)
    # E[exp(rate (X - lower)); it leaves below] for each rising rate, and likewise above.
    loop = jnp.einsum("ij...,j...,jl...,l...->...il", under, down_across, over, up_across)
    direct = _apply(under, down_start - down_across * _apply(over, up_start))
    identity = jnp.eye(len(rise.rates))
    below = jnp.moveaxis(linear.solve(identity - loop, jnp.moveaxis(direct, 0, -1)), -1, 0)
    first_up = up_start - up_across * below
    above = _apply(over, first_up)
    exits = (rise.weights * first_up).sum(0) + (
        fall.weights * (down_start - down_across * above)
    ).sum(0)

    def against(rate: Array, origin: Floats, start: Floats, end: Floats) -> Array:
        """The payoff's integral with exp(-rate (y - origin)), from start to end."""
        # A strike on the spot belongs to the upper side alone, or derivatives would count it twice.
        split = jnp.where(k < start, start, jnp.where(k < end, k, end))
        start, end = jnp.where(kind > 0, split, start), jnp.where(kind > 0, end, split)

        def primitive(y: Array) -> Array:
            return cx.exp(-rate * (y - origin)) * (
                shares * jnp.exp(y) * cx.reciprocal(1 - rate) - cash * cx.reciprocal(rate)
            )

        return primitive(end) - primitive(start)

    rising, falling = (
        side.weights * side.rates * other.beyond(-side.rates, 0.0)
        for side, other in ((rise, fall), (fall, rise))
    )
    value = (
        rising
        * (against(rise.rates, 0.0, 0.0, upper) - below * against(rise.rates, lower, lower, upper))
    ).sum(0)
    value += (
        falling
        * (
            against(-fall.rates, 0.0, lower, 0.0)
            - above * against(-fall.rates, upper, lower, upper)
        )
    ).sum(0)
    return value, exits


def _overshoots(toward: Extreme, away: Extreme) -> Array:
    """Row j has the weights of E[exp(-away's rate j x overshoot)] on exp(-toward's rates x distance)."""
    rates = away.rates[:, None]
    return (
        toward.weights
        * toward.rates
        * cx.reciprocal((toward.rates + rates) * toward.beyond(-away.rates, 0.0)[:, None])
    )


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)
