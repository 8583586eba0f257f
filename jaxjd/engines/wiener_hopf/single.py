"""One barrier, at an exponential time."""

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd.engines.wiener_hopf.extremes import Extreme


def knock_in(
    toward: Extreme,
    away: Extreme,
    c: int,
    b: Array,
    k: Array,
    kind: Array,
    shares: Floats,
    cash: Floats,
) -> Array:
    """E[shares exp(c(Y - Z)) + cash; in the money and Y ≥ b], for the distances Y `toward` and Z `away`.

    The strike is at Y - Z = k. Past it the payoff expected is linear in exp(cY), but for the paths that
    Z takes back across it, whose part decays.
    """
    m = jnp.where(k > b, k, b)

    def forward_value(level: Array) -> Array:
        grown = away.beyond(-c, 0.0) * toward.beyond(c, level)
        return shares * grown + cash * toward.beyond(0.0, level)

    taken_back = sum(
        weight
        * (shares * jnp.exp(c * k) * rate * cx.reciprocal(rate + c) + cash)
        * cx.exp(-rate * (m - k))
        * sum(
            a * beta * cx.reciprocal(beta + rate) * cx.exp(-beta * m)
            for a, beta in zip(*toward, strict=True)
        )
        for weight, rate in zip(*away, strict=True)
    )
    ends_past = forward_value(m) - taken_back
    return jnp.where(kind == c, ends_past, forward_value(b) - ends_past)
