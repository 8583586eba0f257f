"""Fang and Oosterlee's (2008) cosine expansion."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Real
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import OptionalNumbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import log_moneyness, terms_of
from jaxjd.engines.fourier import line as lines
from jaxjd.engines.fourier.line import Decay, Moments, TransformMethod
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class COS(TransformMethod):
    """Expands the density of X in cosines on a range, and integrates the put against each.

    The range comes from Chernoff's bound, which holds for heavy tails where cumulants mislead.

    Args:
        terms: The number of cosines.
        lower, upper: The range of X. By default the model sets it.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.COS()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    remedy: ClassVar[str] = "Use the default method, or more terms"

    terms: int = static(4096)
    lower: OptionalNumbers = parameter(Real, "Start of the range of X", default=None)
    upper: OptionalNumbers = parameter(Real, "End of the range of X", default=None)

    def rules(self) -> Iterator[Rule]:
        yield Rule(["terms"], isinstance(self.terms, int) and self.terms > 1, "an integer above 1")

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        terms = terms_of(contract)
        k = log_moneyness(terms, contract, market)
        for name, end, side in (("lower", self.lower, 1), ("upper", self.upper, -1)):
            if end is not None:
                text = "strike = {:g} has log(strike / forward) = {:.4g}"
                text += f", past {name} = {{:g}}. Widen the range"
                yield Limit(side * (k - end) > 0, text, (terms.strike, k, end))

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        moments = Moments.of(model, maturity)
        a, b = moments.extent(self.aim)
        a = jnp.minimum(jnp.maximum(a, -500), k.min() - 1e-3) if self.lower is None else self.lower
        b = jnp.maximum(b, k.max() + 1e-3) if self.upper is None else self.upper
        a, b = lax.stop_gradient((a, b))

        u = jnp.arange(1, self.terms) * jnp.pi / (b - a)
        density = materialize(
            cx.exp(model.log_mgf(1j * u, maturity) - 1j * u * a).real * 2 / (b - a)
        )
        # The integral of (exp(k) - exp(x)) cos(u (x - a)) from a to k, and the same at u = 0.
        weights, turn = density / (1 + u**2), cx.exp(1j * u * (k[:, None] - a))
        put = jnp.exp(k) * ((turn.imag / u - turn.real) @ weights) + jnp.exp(a) * weights.sum()
        put += (jnp.exp(k) * (k - a - 1) + jnp.exp(a)) / (b - a)

        outside = jnp.exp(moments.log_bound(a, -1, 0)) + jnp.exp(moments.log_bound(b, 1, 0))
        omitted = 4 * Decay.of(model, maturity, 0.0, 2).beyond(u[-1]) + lines.rounding(
            weights / u + 0j
        )
        return lines.to_kind(put, -1, kind, k), (outside + omitted + 1e-14) * jnp.exp(
            lax.stop_gradient(k)
        )
