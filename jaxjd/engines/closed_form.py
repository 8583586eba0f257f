"""Black and Scholes' formula, Merton's series, Kou's series in Hh functions, and CEV's."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

from jaxjd._core.alerts import epsilon
from jaxjd._core.domains import Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import normal
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import pays
from jaxjd.engines import noncentral
from jaxjd.engines.base import terms_of, within_bounds
from jaxjd.engines.fourier.line import TransformMethod, to_kind
from jaxjd.engines.results import Valuation
from jaxjd.market.black import black
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.cev import CEV
from jaxjd.models.jump_diffusion import BlackScholes, Kou, Merton

_MOST_MERTON_TERMS = 100_000


class ClosedForm(TransformMethod):
    """The formulas of Black-Scholes, Merton, Kou and CEV. Kou's series counts up to `jumps` jumps.

    Args:
        jumps: The most jumps in Kou's series.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.ClosedForm()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    remedy: ClassVar[str] = "Use the default method, or raise jumps"

    needs_transform: ClassVar[bool] = False

    tol: Numbers = parameter(Positive, "Tolerance", default=1e-10, keyword=True)
    jumps: int = static(96)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if not isinstance(model, CEV):
            return super().value(model, contract, market)
        terms = terms_of(contract)
        price, error = within_bounds(
            *noncentral.value(model, terms, contract.maturity, market), 0.0, jnp.inf
        )
        scale = (
            1.0
            if terms.pays == "cash"
            else jnp.maximum(market.forward(contract.maturity), terms.strike)
        )
        return Valuation(price, lax.stop_gradient(error), error <= self.tol * scale)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        if not model.keeps_law:
            return False
        if isinstance(model, CEV):
            return contract.vanilla() is not None
        return pays(contract) == "difference" and isinstance(model, BlackScholes | Merton | Kou)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        scale = jnp.maximum(1, jnp.exp(lax.stop_gradient(k)))
        if isinstance(model, Merton):
            put, error = _merton_put(model, maturity, k)
            return to_kind(put, -1, kind, k), error * scale
        if isinstance(model, Kou):
            call, error = _kou_call(model, maturity, k, self.jumps)
            return to_kind(call, 1, kind, k), error * scale
        assert isinstance(model, BlackScholes)
        return black(k, model.sigma * jnp.sqrt(maturity), kind), 4 * epsilon() * scale


def _poisson(n: Array, mean: Array) -> Array:
    """P(N = n). The first powers are written out, so that derivatives at mean 0 are right."""
    log = jnp.log(jnp.where(mean > 0, mean, 1))
    later = jnp.where(mean > 0, jnp.exp(n * log - mean - gammaln(n + 1.0)), 0)
    return jnp.where(
        n > 2, later, jnp.exp(-mean) * jnp.select([n == 0, n == 1], [1, mean], mean**2 / 2)
    )


def _poisson_tail(n: Array | int, mean: Array) -> Array:
    """Chernoff's bound on P(N ≥ n)."""
    mean = lax.stop_gradient(mean)
    return jnp.where(n > mean, jnp.exp(n - mean + n * jnp.log(mean / n)), 1)


def _merton_put(model: Merton, maturity: Array, k: Array) -> tuple[Array, Array]:
    """Black's put given n jumps, averaged over n until the Poisson tail is below rounding."""
    mean, growth = model.intensity * maturity, model.jump_log_mgf(1.0)

    def add_terms(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, total = state
        n = first + jnp.arange(16)
        log_forward = jnp.clip(n * growth - mean * jnp.expm1(growth), -300, 300)
        variance = model.sigma**2 * maturity + n * model.jump_std**2
        vol = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        puts = jnp.exp(log_forward) * black(k[:, None] - log_forward, vol, -jnp.ones(()))
        return first + 16, total + puts @ _poisson(n, mean)

    def unfinished(state: tuple[Array, Array]) -> Array:
        n = state[0]
        return (n == 0) | (
            (_poisson_tail(n, mean) > epsilon()) & (n < _MOST_MERTON_TERMS) & (mean >= 0)
        )

    terms, put = lax.while_loop(unfinished, add_terms, (jnp.zeros(()), jnp.zeros_like(k)))
    return put, _poisson_tail(terms, mean) + 4 * epsilon() * terms * jnp.log(terms)


def _kou_call(model: Kou, maturity: Array, k: Array, jumps: int) -> tuple[Array, Array]:
    """Theorem 2 of Kou (2002): a chance of exercise under each of two measures, both Kou's."""
    up = model.p_up * model.eta_up / (model.eta_up - 1)
    down = (1 - model.p_up) * model.eta_down / (model.eta_down + 1)
    drift, tilt = model.martingale_drift(), jnp.array([1.0, 0.0])
    means = model.intensity * maturity * jnp.stack([up + down, jnp.ones(())])
    vol = jnp.sqrt(model.sigma**2 * maturity + 1e-40)
    asset, cash = jax.vmap(_exceeds, (0, None, 0, 0, 0, 0, None))(
        k - (drift + tilt[:, None] * model.sigma**2) * maturity,
        vol,
        means,
        jnp.stack([up / (up + down), model.p_up]),
        model.eta_up - tilt,
        model.eta_down + tilt,
        jumps,
    )
    return asset - jnp.exp(k) * cash, _poisson_tail(jumps + 1, means).sum() + 2e-12


def _exceeds(
    level: Array, vol: Array, mean: Array, p_up: Array, eta_up: Array, eta_down: Array, jumps: int
) -> Array:
    """P(vol Z + the sum of the jumps ≥ level), Kou's Υ."""
    ups, downs = _net_jumps(mean, p_up, eta_down / (eta_up + eta_down), jumps)
    at_least = lambda chances: lax.cumsum(chances, reverse=True)  # noqa: E731
    rises = at_least(ups) @ _hh_terms(level, vol, eta_up, jumps)
    return ndtr(-level / vol) + rises - at_least(downs) @ _hh_terms(-level, vol, eta_down, jumps)


def _net_jumps(mean: Array, p_up: Array, up_wins: Array, jumps: int) -> tuple[Array, Array]:
    """The chance that the jumps add up to 1, 2, ... exponentials up, and the same down.

    These are Kou's Σ πₙ Pₙₖ and Σ πₙ Qₙₖ. Exponentials have no memory, so a new jump cancels those
    of the other sign one by one, and what is left of it is exponential again.
    """
    index = np.arange(jumps)

    def against(pile: Array, wins: Array) -> tuple[Array, Array]:
        """The pile after a jump of the other sign, and the chance that the jump outlasts it."""
        cancelled = index - index[:, None]
        left = (1 - wins) * (jnp.where(cancelled >= 0, (wins**index)[abs(cancelled)], 0) @ pile)
        return left, wins ** (index + 1) @ pile

    def add_jump(
        piles: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        ups, downs = piles
        (downs_left, new_up), (ups_left, new_down) = (
            against(downs, up_wins),
            against(ups, 1 - up_wins),
        )
        ups = p_up * jnp.append(new_up, ups[:-1]) + (1 - p_up) * ups_left
        downs = (1 - p_up) * jnp.append(new_down, downs[:-1]) + p_up * downs_left
        return (ups, downs), piles

    _, (ups, downs) = lax.scan(
        add_jump, (p_up * (index == 0), (1 - p_up) * (index == 0)), length=jumps
    )
    chances = _poisson(jnp.asarray(index + 1.0), mean)
    return chances @ ups, chances @ downs


def _hh_terms(level: Array, vol: Array, eta: Array, count: int) -> Array:
    """wⁿ exp(w²/2 - eta level) Hhₙ(x) / √(2π) for n below `count`, where w = eta vol, x = w - level/vol.

    The recurrence n Hhₙ = Hhₙ₋₂ - x Hhₙ₋₁ is stable upward for x below about 0, and downward above.
    """
    w = eta * vol
    x, density = w - level / vol, normal.density(level / vol)
    downward = x > 0.4
    high, low = jnp.where(downward, x, 1.0), jnp.where(downward, 0.0, x)

    def ratio_below(ratio: Array, n: Array) -> tuple[Array, Array]:
        ratio = 1 / (high + (n + 1) * ratio)
        return ratio, ratio

    top = count + 512
    far_ratio = 2 / (high + jnp.sqrt(high**2 + 4 * top + 2))
    _, ratios = lax.scan(ratio_below, far_ratio, jnp.arange(1.0, top), reverse=True)

    def next_term(
        pair: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (earlier, term), (n, ratio) = pair, step
        following = jnp.where(downward, w * ratio * term, w * (earlier - low * term) / n)
        return (w * term, following), term

    first = jnp.where(
        downward, density * normal.mills(high), jnp.exp(w * (low - w / 2)) * ndtr(-low)
    )
    _, terms = lax.scan(next_term, (density, first), (jnp.arange(1.0, count + 1), ratios[:count]))
    return terms
