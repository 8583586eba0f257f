"""FFTs of the time value, which needs no damping, less that of Black-Scholes."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxjd._core.domains import Positive
from jaxjd._core.records import Limit, parameter
from jaxjd._core.types import OptionalNumbers
from jaxjd._numerics import complex_math as cx
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import pays
from jaxjd.engines import gap
from jaxjd.engines.base import inside_strip
from jaxjd.engines.fourier import line as lines
from jaxjd.engines.fourier.fft_grid import FFTMethod
from jaxjd.engines.fourier.line import Decay, Moments
from jaxjd.engines.results import Valuation
from jaxjd.market.black import black
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes


class _Difference:
    """A model less the Black-Scholes one that has the same M(1/2), or a given volatility."""

    def __init__(self, model: Model, maturity: Array, vol: Array | None = None) -> None:
        if vol is None:
            vol = jnp.sqrt(
                jnp.maximum(-8 * model.log_mgf(0.5 + 0j, maturity).real, 1e-8) / maturity
            )
        self.model, self.maturity = model, maturity
        self.plain = BlackScholes(lax.stop_gradient(vol))
        self.total_vol = self.plain.sigma * jnp.sqrt(maturity)
        own, plain = (Moments.of(m, maturity) for m in (model, self.plain))
        self.moments = own._replace(logs=jnp.maximum(own.logs, plain.logs))

    def mgf(self, s: Array) -> Array:
        return cx.expm1(self.model.log_mgf(s, self.maturity)) - cx.expm1(
            self.plain.log_mgf(s, self.maturity)
        )

    def log_bound(self, k: Array, shift: int = 1) -> Array:
        return jnp.minimum(*(self.moments.log_bound(k, side, shift) for side in (1, -1)))

    def beyond(self, line: Array | float, power: int, frequency: Array) -> Array:
        own, plain = (Decay.of(m, self.maturity, line, power) for m in (self.model, self.plain))
        return own.beyond(frequency) + plain.beyond(frequency)


class RegularizedFFT(FFTMethod):
    """The FFT of the difference from a Black-Scholes price (Cont and Tankov 2004).

    It also prices cash digitals, and from those gap options, as Premia's note on them does.

    Args:
        vol: The volatility of the price subtracted. By default the model sets it.
        points, spacing: The grid's size, and its step in log strike. By default the model sets the step.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.RegularizedFFT()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    vol: OptionalNumbers = parameter(Positive, "Volatility of the price subtracted", default=None)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        if gap.has_formula(contract, model, market):
            return contract.periods is not None
        return pays(contract) in ("difference", "cash")

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if gap.has_formula(contract, model, market.without_cash):
            return gap.value(self, model, contract, market)
        return super().value(model, contract, market)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        difference = _Difference(model, maturity, self.vol)
        rest, error = self._invert(difference, k, 1)
        return black(k, difference.total_vol, kind) + rest, error

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        difference = _Difference(model, maturity, self.vol)
        rest, error = self._invert(difference, k, 0)
        return ndtr(
            -kind * (k / difference.total_vol + difference.total_vol / 2)
        ) + kind * rest, error

    def _invert(self, difference: _Difference, k: Array, line: int) -> tuple[Array, Array]:
        """The difference of calls from the line 1, or of the chances of exercise from the line 0."""

        def aliasing(k: Array, period: Array) -> Array:
            up, down = (difference.log_bound(k + step, line) for step in (period, -period))
            return 2 * (jnp.exp(up) + jnp.exp(down))

        grid = self.layout(aliasing, k)
        s = line + 1j * grid.frequencies(0.5)
        terms = difference.mgf(s) * cx.reciprocal(s * (s - 1) if line else s) * grid.step / jnp.pi
        value, roughness = grid.interpolate(grid.invert(terms, 0.5), k)
        omitted = difference.beyond(line, 1 + line, s[-1].imag) + lines.rounding(terms)
        return value, roughness + aliasing(lax.stop_gradient(k), grid.period) + omitted


class CarrMadanTimeValue(FFTMethod):
    """The FFT of the time value times sinh(damping k) (Carr and Madan 1999).

    The payoff's kink leaves the transform a tail like a power. Black-Scholes' time value has the
    same kink, so that tail is taken out of the transform and put back in closed form.

    Args:
        damping: The paper's alpha. By default the model sets it.
        points, spacing: The grid's size, and its step in log strike. By default the model sets the step.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.CarrMadanTimeValue()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    damping: OptionalNumbers = parameter(Positive, "The paper's alpha", default=None)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        yield from super().limits(model, contract, market)
        if self.damping is None:
            return
        for sign in (1, -1):
            yield inside_strip("damping", self.damping, 1 + sign * self.damping, model, contract)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        difference, damping = _Difference(model, maturity), lax.stop_gradient(self.damping)
        if damping is None:
            damping = jnp.minimum(
                lines.default_damping(model, maturity, difference.moments, k)[1], 0.5
            )

        def aliasing(k: Array, period: Array) -> Array:
            """The images, over sinh(damping k). Near k = 0 the two cancel, and leave their slope."""
            images = (
                difference.log_bound(k + step) + damping * abs(k + step)
                for step in (period, -period)
            )
            return sum(jnp.exp(image) for image in images) * inverse_weight(k)

        def inverse_weight(k: Array) -> Array:
            return 1 / jnp.sinh(damping * jnp.maximum(abs(k), 0.02))

        grid = self.layout(aliasing, k, anchored=False)
        u = grid.frequencies(0.5)
        s = 1 + jnp.stack([damping, -damping])[:, None] + 1j * u
        above, below = difference.mgf(s) * cx.reciprocal(s * (s - 1))
        terms = (above - below) / 2 * grid.step / jnp.pi
        # At the money both the weighted value and the weight vanish: take the ratio of their slopes.
        centre = jnp.arange(grid.points) == grid.points // 2
        limit = (u * terms.imag).sum() / damping
        rest = jnp.where(
            centre, limit, grid.invert(terms, 0.5) / jnp.sinh(damping * (grid.k + centre))
        )
        value, roughness = grid.interpolate(rest, k)

        detached = lax.stop_gradient(k)
        omitted = sum(difference.beyond(1 + sign * damping, 1, u[-1]) for sign in (1, -1)) / damping
        noise = lines.rounding(terms) / (damping * grid.spacing)
        error = roughness + aliasing(detached, grid.period) + omitted + noise
        return black(k, difference.total_vol, kind) + value, error
