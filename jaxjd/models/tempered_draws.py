"""Increments of Lévy models, over a time that may differ from path to path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import gammainc, gammaln

from jaxjd._numerics import draws
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.subordinated import CGMY, NIG, TemperedStable, VarianceGamma

_TAIL = 18.0  # Large tempered stable jumps are cut where their weight falls to exp(-18).


class Move(NamedTuple):
    """One step of X: a continuous part, that part's variance, and the sum of the jumps."""

    continuous: Any
    variance: Any
    jump: Any


def _with_diffusion(
    key: Array, dt: Array, size: int, drift: Array, sigma: Array, jump: Any
) -> Move:
    noise = random.normal(random.fold_in(key, 0), (size,))
    return Move(drift * dt + sigma * jnp.sqrt(dt) * noise, sigma**2 * dt, jump)


def _black_scholes(model: BlackScholes, key: Array, dt: Array, size: int, horizon: Array) -> Move:
    return _with_diffusion(key, dt, size, model.martingale_drift(), model.sigma, 0.0)


def _merton(model: Merton, key: Array, dt: Array, size: int, horizon: Array) -> Move:
    count = draws.poisson(random.fold_in(key, 1), model.intensity * dt, size)
    noise = random.normal(random.fold_in(key, 2), (size,))
    jump = count * model.jump_mean + jnp.sqrt(count) * model.jump_std * noise
    return _with_diffusion(key, dt, size, model.martingale_drift(), model.sigma, jump)


def _exponential_jumps(model: Any, key: Array, dt: Array, size: int, horizon: Array) -> Move:
    model = model.as_hyper_exponential() if isinstance(model, Kou) else model
    kinds = zip(
        jnp.append(model.p_up, model.p_down), jnp.append(model.eta_up, -model.eta_down), strict=True
    )
    exponential = lambda key: random.exponential(key, (size,))  # noqa: E731
    jump = sum(
        draws.compound(random.fold_in(key, n), model.intensity * weight * dt, size, exponential)
        / rate
        for n, (weight, rate) in enumerate(kinds, 1)
    )
    return _with_diffusion(key, dt, size, model.martingale_drift(), model.sigma, jump)


def _subordinated(
    model: VarianceGamma | NIG, key: Array, dt: Array, size: int, horizon: Array
) -> Move:
    first, second = random.split(key)
    if isinstance(model, VarianceGamma):
        clock = model.nu * draws.gamma(first, dt / model.nu, size)
    else:
        clock = draws.inverse_gaussian(first, dt, model.nu * dt, size)
    clock = lax.stop_gradient(clock)
    jump = model.theta * clock + model.sigma * jnp.sqrt(clock) * random.normal(second, (size,))
    return Move(model.martingale_drift() * dt, 0.0, jump)


def _tempered_stable(model: Any, key: Array, dt: Array, size: int, horizon: Array) -> Move:
    """Small jumps become a Brownian motion of equal variance (Asmussen and Rosiński 2001)."""
    model = lax.stop_gradient(model.as_tempered_stable() if isinstance(model, CGMY) else model)
    sides = (
        (1, model.c_up, model.eta_up, model.alpha_up),
        (-1, model.c_down, model.eta_down, model.alpha_down),
    )
    parts = [
        _tempered_side(random.fold_in(key, n), dt, size, horizon, *side)
        for n, side in enumerate(sides, 1)
    ]
    jump, variance, compensator = (up + down for up, down in zip(*parts, strict=True))
    return _with_diffusion(key, dt, size, -compensator - variance / 2, jnp.sqrt(variance), jump)


def _tempered_side(
    key: Array, dt: Array, size: int, horizon: Array, sign: int, c: Array, eta: Array, alpha: Array
) -> tuple[Array, Array, Array]:
    """The sum of the larger jumps, the yearly variance of the rest, and the compensator.

    Jumps are proposed from c / x^(1 + alpha) and kept with chance exp(-eta x). The cut between
    small and large is set so that a path makes about 60 proposals, and 60 more for each year.
    """
    alpha = jnp.where(abs(alpha) < 1e-8, 1e-8, alpha)
    largest = _TAIL / (eta - max(sign, 0))
    unit = (
        c * largest**-alpha / alpha
    )  # The rate of proposals above x is unit ((largest/x)^alpha - 1).
    rate = jnp.minimum(60 + 60 / horizon, unit * jnp.expm1(25 * alpha))

    def size_at(rate_above: Array) -> Array:
        depth = jnp.log1p(jnp.where(c > 0, rate_above / unit, 0)) / alpha
        return largest * jnp.exp(-jnp.minimum(depth, 25))

    def draw(key: Array) -> Array:
        first, second = random.split(key)
        x = size_at(rate * draws.uniform(first, size))
        return jnp.where(draws.uniform(second, size) < jnp.exp(-eta * x), sign * x, 0)

    smallest = size_at(rate)
    variance = (
        c * jnp.exp(gammaln(2 - alpha)) * eta ** (alpha - 2) * gammainc(2 - alpha, eta * smallest)
    )
    nodes, weights = np.polynomial.legendre.leggauss(128)
    span = jnp.log(largest / smallest)
    x = smallest * jnp.exp(span * (nodes + 1) / 2)
    growth = jnp.exp((max(sign, 0) - eta) * x) * -sign * jnp.expm1(-x)
    return (
        draws.compound(key, rate * dt, size, draw),
        variance,
        c * span / 2 * (growth * x**-alpha) @ weights,
    )


# Each model's sampler, and the parameters in which its draws are smooth.
SAMPLERS: dict[type, tuple[Any, tuple[str, ...]]] = {
    BlackScholes: (_black_scholes, ("sigma",)),
    Merton: (_merton, ("sigma", "jump_mean", "jump_std")),
    Kou: (_exponential_jumps, ("sigma", "eta_up", "eta_down")),
    HyperExponential: (_exponential_jumps, ("sigma", "eta_up", "eta_down")),
    VarianceGamma: (_subordinated, ("sigma", "theta")),
    NIG: (_subordinated, ("sigma", "theta")),
    CGMY: (_tempered_stable, ()),
    TemperedStable: (_tempered_stable, ()),
}
