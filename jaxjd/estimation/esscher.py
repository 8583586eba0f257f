"""Changes of speed and of measure that keep a Lévy model in its family."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.alerts import require_float64
from jaxjd._core.domains import Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.composed import Sum, Tilted, as_levy
from jaxjd.models.hyperbolic import GeneralizedHyperbolic
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.meixner import Meixner
from jaxjd.models.subordinated import NIG, VarianceGamma
from jaxjd.models.tempered_stable import CGMY, TemperedStable


class _Drift(Record):
    drift: Numbers = parameter(Real)


@standard_promotion
def esscher(model: Model, drift: Numeric, market: Market) -> Model:
    """The risk-neutral model, from the real-world one in which E[S_t] = S_0 exp(drift t).

    The Lévy density is multiplied by exp(tilt x), with the one tilt that makes the price grow at
    the rate less the yield. Under a transformation the result is NaN if there is no such tilt.

    Args:
        model: A Lévy model.
        drift: Its real-world growth rate, per year.
        market: With a constant rate and yield.

    Returns:
        A model of the same family, where that is built in.

    Example:
        >>> round(float(jd.esscher(jd.Kou(0.16, 1.0, 0.4, 10.0, 5.0), 0.1, jd.Market(100, 0.03)).eta_up), 3)
        10.859
    """
    as_levy(model, "esscher's model")
    require_float64("esscher")
    if not market.is_flat:
        raise TypeError("esscher needs a constant rate and dividend, not a Curve or cash dividends")
    given, (rate, dividend) = _Drift(drift), market.flat_rates
    carry = rate - dividend
    for record in (model, given, market.unchecked_replace(spot=1.0)):
        refuse_batch(record)
    result, gains = _risk_neutral(model, carry - given.drift)
    if is_traced(result):
        return result
    if not result.valid():
        low, high = given.drift + gains
        raise ValueError(
            f"No Esscher measure exists: tilts of this {type(model).__name__} give growth rates from"
            f" {low:.4g} to {high:.4g}, but rate - dividend is {carry:.4g}."
            " Use a model with lighter tails or a diffusion, or another drift"
        )
    return jax.device_get(result)


@jax.jit
def _risk_neutral(model: Model, wanted: Array) -> tuple[Model, Array]:
    def gain(model: Model, tilt: Array) -> Array:
        """What a tilt adds to the growth rate. It increases, as the exponent is convex."""
        values = model.log_mgf(tilt + jnp.array([1.0, 0.0]), 1.0).real
        return jnp.nan_to_num(values[0] - values[1], nan=jnp.sign(tilt) * 1e300)

    detached, target = lax.stop_gradient((model, wanted))
    lower, upper = detached.strip(jnp.ones(()))
    ends = jnp.clip(jnp.stack([lower, upper]) * (1 - 1e-12) - jnp.array([0, 1]), -1e6, 1e6)

    def halve(_: int, ends: Array) -> Array:
        return jnp.where(
            (gain(detached, ends.mean()) < target) == jnp.array([True, False]), ends.mean(), ends
        )

    tilt = lax.fori_loop(0, 75, halve, ends).mean()
    miss, slope = jax.jvp(lambda tilt: gain(model, tilt) - wanted, (tilt,), (jnp.ones(()),))
    gains = jax.vmap(gain, (None, 0))(detached, ends)
    # Newton's step from the root carries its implicit derivative.
    tilt = jnp.where((gains[0] < target) & (target < gains[1]), tilt - miss / slope, jnp.nan)
    return jax.tree.map(lambda value: value + 0 * tilt, tilted(model, tilt)), gains


def tilted(m: Model, t: Array) -> Model:
    """The model whose exponent is ψ(s + t) - ψ(t)."""
    match m:
        case _ if not m.keeps_law:
            pass
        case BlackScholes():
            return m
        case Merton():
            intensity = m.intensity * jnp.exp(m.jump_log_mgf(t))
            return m.replace(intensity=intensity, jump_mean=m.jump_mean + t * m.jump_std**2)
        case Kou():
            both = tilted(m.as_hyper_exponential(), t)
            assert isinstance(both, HyperExponential)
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
