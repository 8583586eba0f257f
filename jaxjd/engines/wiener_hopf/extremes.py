"""The maximum and minimum of a hyper-exponential jump diffusion, up to an exponential time.

For a time of rate h, each is a mixture of exponentials whose rates are roots of G(x) = h, where G is
the exponent of log(S / spot). The end point is the sum of the two, taken as independent (Wiener-Hopf).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.types import Floats
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import add_up, materialize
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou

FAMILIES = (BlackScholes, Kou, HyperExponential)


class Extreme(NamedTuple):
    """A distance Y with P(Y > y) = Σ weights exp(-rates y), summed over the first axis."""

    weights: Array
    rates: Array

    def beyond(self, s: Floats, level: Floats) -> Array:
        """E[exp(sY); Y ≥ level]."""
        return add_up(
            weight * rate * cx.reciprocal(rate - s) * cx.exp((s - rate) * level)
            for weight, rate in zip(self.weights, self.rates, strict=True)
        )


class Process(NamedTuple):
    """G(x) = drift x + variance x²/2 + x Σ flows / (poles - x), with the up jumps first."""

    drift: Array
    variance: Array
    flows: Array
    poles: Array
    ups: int

    @classmethod
    def of(cls, model: Model, carry: Array) -> "Process":
        assert isinstance(model, FAMILIES)
        drift = carry + model.martingale_drift()
        if isinstance(model, BlackScholes):
            return cls(drift, model.sigma**2, jnp.zeros(0), jnp.zeros(0), 0)
        model = model.as_hyper_exponential() if isinstance(model, Kou) else model
        # Equal rates without jumps would make a double root. The nudge is far below the tolerance.
        up, down = (
            eta * (1 + 3e-11 * np.arange(len(eta))) for eta in (model.eta_up, model.eta_down)
        )
        flows = model.intensity * jnp.append(model.p_up, model.p_down)
        return cls(drift, model.sigma**2, flows, jnp.append(up, -down), len(up))

    def extremes(self, h: Array, direction: int = 1) -> tuple[Extreme, Extreme]:
        """How far it gets in `direction`, and how far the other way. Re h is positive."""
        roots, downs = materialize(self._roots(h)), len(self.poles) - self.ups + 1
        fall, rise = (
            _mixture(-roots[:downs], -self.poles[self.ups :]),
            _mixture(roots[downs:], self.poles[: self.ups]),
        )
        return (rise, fall) if direction > 0 else (fall, rise)

    def _polynomial(self, x: Array, h: Array) -> Array:
        """(G(x) - h) Π(1 - x/pole), in products that stay accurate beside a pole."""
        value, product = x * (self.drift + self.variance / 2 * x) - h, x
        for flow, pole in zip(self.flows, self.poles, strict=True):
            value, product = (
                (value * (pole - x) + flow * product) / pole,
                product * (pole - x) / pole,
            )
        return value

    def _newton_step(self, x: Array, h: Array) -> Array:
        value, slope = jax.jvp(lambda x: self._polynomial(x, h), (x,), (jnp.ones_like(x),))
        return value / slope

    def _roots(self, h: Array) -> Array:
        """All the roots by Aberth's iteration, in order of real part along a new first axis."""
        detached, level = (
            self._replace(**lax.stop_gradient({f: getattr(self, f) for f in self._fields[:4]})),
            lax.stop_gradient(h),
        )
        spread = cx.sqrt(detached.drift**2 + 2 * detached.variance * (level + detached.flows.sum()))
        guesses = [(sign * spread - detached.drift) / detached.variance for sign in (1, -1)]
        guesses += [pole * (1 - 0.02 * (n + 1) + 0.03j) for n, pole in enumerate(detached.poles)]

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, steps = state
            step = detached._newton_step(x, level)
            repulsion = sum(1 / (x - jnp.roll(x, n, 0)) for n in range(1, len(x)))
            step /= 1 - step * repulsion
            return x - step, (cx.abs2(step) > 1e-26 * cx.abs2(x)).any(), steps + 1

        start = jnp.stack(jnp.broadcast_arrays(*guesses)), jnp.asarray(True), jnp.asarray(0)
        x, _, _ = lax.while_loop(lambda state: state[1] & (state[2] < 200), improve, start)
        x = jnp.take_along_axis(x, jnp.argsort(x.real, 0), 0)
        # From a root, two of Newton's steps carry its implicit derivatives up to the third.
        return lax.fori_loop(0, 2, lambda _, x: x - self._newton_step(x, h), x)


def _mixture(rates: Array, jump_rates: Array) -> Extreme:
    """The partial fractions of E[exp(sY)] = Π(1 - s/jump_rates) / Π(1 - s/rates)."""
    weights = jnp.ones_like(rates)
    for n, eta in enumerate(jump_rates, 1):
        other = jnp.roll(rates, n, 0)
        weights *= (eta - rates) / eta * other * cx.reciprocal(other - rates)
    return Extreme(materialize(weights), rates)
