"""Changes of speed and of measure that keep a Lévy model in its family."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import require_float64
from jaxjd._core.domains import Real
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Numeric, Record, nested, parameter, refuse_batch
from jaxjd.market.curve import Market
from jaxjd.models.base import LevyModel, Model, Strip
from jaxjd.models.composed import Sum, as_levy
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.subordinated import (
    CGMY,
    NIG,
    GeneralizedHyperbolic,
    Meixner,
    TemperedStable,
    VarianceGamma,
)


class Tilted(LevyModel):
    """A Lévy model with its jump measure times exp(tilt x), for families that `esscher` does not know."""

    base: Model = nested(as_levy)
    tilt: Numeric = parameter(Real, "The Esscher parameter")

    def exponent(self, s: Array) -> Array:
        return self.base.log_mgf(s + self.tilt, 1.0) - self.base.log_mgf(self.tilt, 1.0)

    def strip(self, maturity: Numeric) -> Strip:
        lower, upper = self.base.strip(maturity)
        return lower - self.tilt, upper - self.tilt

    def levy_density(self, x: Numeric) -> Array:
        return jnp.exp(self.tilt * jnp.asarray(x)) * self.base.levy_density(x)


class _Drift(Record):
    drift: Numeric = parameter(Real)


def esscher(model: Model, drift: Numeric, market: Market) -> Any:
    """The risk-neutral model, from the real-world one in which E[S_t] = S_0 exp(drift t).

    The Lévy density is multiplied by exp(tilt x), with the one tilt that makes the price grow at
    the rate less the yield. Under a transformation the result is NaN if there is no such tilt.
    """
    as_levy(model, "esscher's model")
    require_float64("esscher")
    if market.has_curve:
        raise TypeError("esscher needs a constant rate and dividend, not a Curve")
    given = _Drift(drift)
    for record in (model, given, market.unchecked_replace(spot=1.0)):
        refuse_batch(record)
    result, gains = _risk_neutral(model, market.rate - market.dividend - given.drift)
    if is_traced(result):
        return result
    if not result.valid():
        low, high = given.drift + gains
        raise ValueError(
            f"No Esscher measure exists: tilts of this {type(model).__name__} give growth rates from"
            f" {low:.4g} to {high:.4g}, but rate - dividend is {market.rate - market.dividend:.4g}."
            " Use a model with lighter tails or a diffusion, or another drift"
        )
    return jax.device_get(result)


@jax.jit
def _risk_neutral(model: Model, wanted: Array) -> tuple[Any, Array]:
    def gain(model: Model, tilt: Array) -> Array:
        """What a tilt adds to the growth rate. It increases, as the exponent is convex."""
        values = model.log_mgf(tilt + jnp.array([1.0, 0.0]), 1.0).real
        return jnp.nan_to_num(values[0] - values[1], nan=jnp.sign(tilt) * 1e300)

    still, target = lax.stop_gradient((model, wanted))
    lower, upper = still.strip(jnp.ones(()))
    ends = jnp.clip(jnp.stack([lower, upper]) * (1 - 1e-12) - jnp.array([0, 1]), -1e6, 1e6)

    def halve(_: int, ends: Array) -> Array:
        return jnp.where(
            (gain(still, ends.mean()) < target) == jnp.array([True, False]), ends.mean(), ends
        )

    tilt = lax.fori_loop(0, 75, halve, ends).mean()
    miss, slope = jax.jvp(lambda tilt: gain(model, tilt) - wanted, (tilt,), (jnp.ones(()),))
    gains = jax.vmap(gain, (None, 0))(still, ends)
    # Newton's step from the root carries its implicit derivative.
    tilt = jnp.where((gains[0] < target) & (target < gains[1]), tilt - miss / slope, jnp.nan)
    return jax.tree.map(lambda value: value + 0 * tilt, tilted(model, tilt)), gains


def tilted(m: Any, t: Array) -> Any:
    """The model whose exponent is ψ(s + t) - ψ(t)."""
    match m:
        case BlackScholes():
            return m
        case Merton():
            intensity = m.intensity * jnp.exp(m.jump_log_mgf(t))
            return m.replace(intensity=intensity, jump_mean=m.jump_mean + t * m.jump_std**2)
        case Kou():
            both = tilted(m.as_hyper_exponential(), t)
            return Kou(m.sigma, both.intensity, both.p_up[0], both.eta_up[0], both.eta_down[0])
        case HyperExponential():
            up, down = m.p_up * m.eta_up / (m.eta_up - t), m.p_down * m.eta_down / (m.eta_down + t)
            total = up.sum() + down.sum()
            return HyperExponential(
                m.sigma, m.intensity * total, up / total, m.eta_up - t, down / total, m.eta_down + t
            )
        case VarianceGamma() | NIG():
            slowing = (1 - m.nu * m.brownian_exponent(t) / m.clock_limit) ** m.clock_limit
            nu = m.nu / slowing if isinstance(m, NIG) else m.nu
            return m.replace(
                sigma=m.sigma / jnp.sqrt(slowing), theta=(m.theta + t * m.sigma**2) / slowing, nu=nu
            )
        case CGMY():
            return m.replace(G=m.G + t, M=m.M - t)
        case TemperedStable():
            return m.replace(eta_up=m.eta_up - t, eta_down=m.eta_down + t)
        case Meixner():
            return m.replace(beta=m.beta + m.alpha * t)
        case GeneralizedHyperbolic():
            return m.replace(beta=m.beta + t)
        case Sum():
            return Sum(tuple(tilted(part, t) for part in m.parts))
    return Tilted(m, t)


def sped_up(m: Any, factor: float) -> Any:
    """The model whose exponent is factor ψ(s), or None if its family is unknown.

    For the generalized hyperbolic that holds only at lam = -1/2.
    """
    match m:
        case BlackScholes():
            return m.replace(sigma=m.sigma * factor**0.5)
        case Merton() | Kou() | HyperExponential():
            return m.replace(sigma=m.sigma * factor**0.5, intensity=m.intensity * factor)
        case VarianceGamma() | NIG():
            return m.replace(sigma=m.sigma * factor**0.5, theta=m.theta * factor, nu=m.nu / factor)
        case CGMY():
            return m.replace(C=m.C * factor)
        case TemperedStable():
            return m.replace(c_up=m.c_up * factor, c_down=m.c_down * factor)
        case Meixner() | GeneralizedHyperbolic():
            return m.replace(delta=m.delta * factor)
    return None
