"""The two formulas of Kangro, Pärna and Sepp, by composite ten-point Gauss-Legendre quadrature."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Domain
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.records import parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import quadrature
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import Digital, European
from jaxjd.engines.fourier.line import Decay, TransformMethod
from jaxjd.engines.valuation import checked_valuation, require_support
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class QuadratureMethod(TransformMethod):
    """Integrates over frequency, panel by panel, until the transform has died away."""

    remedy: ClassVar[str] = "Use the default method, or raise max_panels"

    max_panels: Numbers = parameter(Domain(1, 1e7, closed=True), "Most panels tried", default=2000)

    def integrate(
        self, integrand: Callable[[Array], Array], model: Model, maturity: Array, decay: Decay
    ) -> tuple[Array, Array]:
        """The integral over π, where `decay` bounds the integrand's tail."""
        # A wider panel could step over one of the peaks that nearly fixed jump sizes make.
        variance = -8 * lax.stop_gradient(model).log_mgf(0.5 + 0j, lax.stop_gradient(maturity)).real
        widest = 10 / jnp.sqrt(jnp.maximum(variance, 1e-10))
        total, error, reached = quadrature.integrate(
            integrand, decay.cutoff(self.aim / 10), lambda _: widest, self.aim / 2, self.max_panels
        )
        return total / jnp.pi, error / jnp.pi + decay.beyond(reached) + 1e-14


class Lewis(QuadratureMethod):
    """The characteristic formula (Lewis 2001), on the line Re s = 1/2:

    E[min(exp(X), exp(k))] = exp(k/2) / π x ∫ Re[M(1/2 + iu) exp(-iuk)] / (u² + 1/4) du.

    Args:
        max_panels: The most panels of ten points to try.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.Lewis()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        def integrand(u: Array) -> Array:
            log_m = materialize(model.log_mgf(0.5 + 1j * u, maturity))
            return cx.exp(log_m - 1j * u * k[:, None]).real / (u**2 + 0.25)

        integral, error = self.integrate(
            integrand, model, maturity, Decay.of(model, maturity, 0.5, 2)
        )
        covered = jnp.exp(k / 2) * integral
        return jnp.where(kind > 0, 1, jnp.exp(k)) - covered, error * jnp.exp(
            lax.stop_gradient(k) / 2
        )


class GilPelaez(QuadratureMethod):
    """The Black-Scholes-style formula, with two probabilities of exercise (Gil-Pelaez 1951):

    P = 1/2 + 1/π x ∫ Im[M(x + iu) exp(-iuk)] / u du, for x = 1 and for x = 0.

    Args:
        max_panels: The most panels of ten points to try.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.GilPelaez()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return contract.vanilla() is not None

    @standard_promotion
    def probabilities(
        self, model: Model, contract: European, market: Market
    ) -> tuple[Array, Array]:
        """The chance of exercise with the asset as numeraire, and under the pricing measure."""
        require_support(model, contract, market, self)
        digitals = (
            Digital(contract.strike, contract.maturity, contract.kind, what)
            for what in ("asset", "cash")
        )
        asset, cash = (
            checked_valuation(model, digital, market, self).price
            / market.discount(contract.maturity)
            for digital in digitals
        )
        return asset / market.forward(contract.maturity), cash

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        (asset, cash), errors = self._exercise(model, maturity, k, kind, (1.0, 0.0))
        return kind * (asset - jnp.exp(k) * cash), errors[0] + jnp.exp(
            lax.stop_gradient(k)
        ) * errors[1]

    def digital_row(
        self, model: Model, maturity: Array, k: Array, kind: Array, pays: str
    ) -> tuple[Array, Array]:
        chance, error = self._exercise(model, maturity, k, kind, (float(pays == "asset"),))
        return chance[0], error[0]

    def _exercise(
        self, model: Model, maturity: Array, k: Array, kind: Array, lines: tuple[float, ...]
    ) -> tuple[Array, Array]:
        def integrand(u: Array) -> Array:
            log_m = materialize(model.log_mgf(jnp.array(lines)[:, None] + 1j * u, maturity))
            return cx.exp(log_m[:, None] - 1j * u * k[:, None]).imag / u

        tails = [Decay.of(model, maturity, line, 1).tails for line in lines]
        decay = Decay(sum(tails[1:], tails[0]))
        integral, error = self.integrate(integrand, model, maturity, decay)
        return 0.5 + kind * integral, error
