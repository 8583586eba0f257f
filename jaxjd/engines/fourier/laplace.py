"""The Laplace transform in log strike, and for barriers in maturity too.

It follows Nadratowska and Prochna's thesis on Kou's model, sections 4.4 to 4.7.
"""

from collections.abc import Iterator
from typing import ClassVar, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import Numbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise
from jaxjd._numerics.laplace import euler_rule, euler_weights
from jaxjd.contracts.barrier import Barrier
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import pays
from jaxjd.engines.base import inside_strip, terms_of
from jaxjd.engines.fourier import line as lines
from jaxjd.engines.fourier.line import Decay, Moments, TransformMethod
from jaxjd.engines.results import Valuation
from jaxjd.engines.wiener_hopf import method as wiener_hopf
from jaxjd.engines.wiener_hopf.extremes import Process
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_BARRIER_SLACK = 10  # The double transform decays like a power, and gets ten times the tolerance.


class Laplace(TransformMethod):
    """Inverts the transform in log strike by Euler's algorithm.

    The algorithm needs a positive argument t. Petrella's rescaling gives it: prices are measured
    in the unit X that makes t = |log(X / strike)| large enough for A / 2t to lie in the strip.

    Args:
        terms: The length of the series.
        abscissa: A / 2t. By default the model sets it.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.Laplace()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    remedy: ClassVar[str] = "Use the default method, or more terms"

    terms: int = static(2048)
    abscissa: Numbers = parameter(
        Positive, "A / 2t: how far the line is from the poles", default=None
    )

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            ["terms"], isinstance(self.terms, int) and self.terms >= 40, "an integer, at least 40"
        )

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return _has_double_transform(contract, model, market) or pays(contract) == "difference"

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        if _has_double_transform(contract, model, market.without_cash):
            yield wiener_hopf.needs_diffusion(model)
            yield Limit(
                contract.rebate == 0,
                "rebate = {:g}, but it prices no rebates. Use WienerHopf",
                (contract.rebate,),
            )
            contract = contract.european
        if self.abscissa is not None:
            line = jnp.where(terms_of(contract).kind > 0, 1 + self.abscissa, -self.abscissa)
            yield inside_strip("abscissa", self.abscissa, line, model, contract)

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        if not _has_double_transform(contract, model, market.without_cash):
            return super().value(model, contract, market)
        european = super().value(model, contract.european, market)
        direction = contract.direction

        def options(shared: tuple[Laplace, Model], local: tuple[Array, ...]) -> tuple[Array, Array]:
            arrays = jnp.broadcast_arrays(*local)
            results = lax.map(
                lambda x: _knock_in(*shared, direction, *x), [x.ravel() for x in arrays]
            )
            return jax.tree.map(lambda x: x.reshape(arrays[0].shape), results)

        k, b = jnp.log(contract.strike / market.spot), wiener_hopf.distance(contract, market)
        local: tuple[Array, ...] = (
            k,
            b,
            lax.stop_gradient(contract.kind),
            contract.maturity,
            *market.flat_rates,
        )
        knock_in, error = elementwise.call(options, (self, model), local)
        return wiener_hopf.barrier_value(
            contract, market, european, knock_in, error, _BARRIER_SLACK * self.tol
        )

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        moments = Moments.of(model, maturity)

        def on_line(line: Array) -> tuple[Array, Array]:
            s, t = self.nodes(moments, line, k)
            # The algorithm's exp(A/2) (-1)^j and the rescaling's (forward / X)^ξ leave exp(-ξk).
            terms = (
                lines.call_transform(model.log_mgf(s, maturity), s) * self.weights(self.terms) / t
            )
            value = (cx.exp((1 - s) * k[:, None]) @ terms).real
            omitted = Decay.of(model, maturity, line, 2).beyond(s[-18].imag) + lines.rounding(terms)
            detached = lax.stop_gradient(k)
            return value, lines.aliasing(moments, line, detached, 2 * t) + omitted * jnp.exp(
                (1 - line) * detached
            )

        return lines.both_lines(on_line, self.damping(model, maturity, moments, k), kind)

    def damping(self, model: Model, maturity: Array, moments: Moments, k: Array) -> Array:
        if self.abscissa is None:
            return lines.default_damping(model, maturity, moments, k)
        return jnp.full(2, lax.stop_gradient(self.abscissa))

    def nodes(self, moments: Moments, line: Array, k: Array) -> tuple[Array, Array]:
        """The points s = line + iπj/t, and the rescaled log strike t."""
        t = (
            lines.shortest_period(
                lambda k, period: lines.aliasing(moments, line, k, period), k, self.aim
            )
            / 2
        )
        return line + 1j * jnp.pi * jnp.arange(self.terms) / t, t

    def weights(self, used: int) -> np.ndarray:
        """Euler's weights for the first `used` terms."""
        weights = np.pad(euler_weights(used), (0, self.terms - used))
        return np.append(weights[0] / 2, weights[1:])


def _has_double_transform(contract: Contract, model: Model, market: Market) -> TypeGuard[Barrier]:
    return (
        isinstance(contract, Barrier)
        and contract.keeps_payoff
        and contract.dates is None
        and contract.pays == "difference"
        and wiener_hopf.has_formula(model, market)
    )


def _knock_in(
    method: Laplace,
    model: Model,
    direction: int,
    k: Array,
    b: Array,
    kind: Array,
    maturity: Array,
    rate: Array,
    dividend: Array,
) -> tuple[Array, Array]:
    """One knock-in option over the spot, and its error, by Euler's algorithm in both variables.

    Theorem 4.6.1's transform is E[exp(-hτ + sX(τ))] / (s(s - 1)(h - G(s))), where τ is the time
    of the hit. By the Wiener-Hopf factorisation that is the product in `at_node`.
    """
    forward_k = lax.stop_gradient(k - (rate - dividend) * maturity)[None]
    moments = Moments.of(model, maturity)
    damping = method.damping(model, maturity, moments, forward_k)
    line = jnp.where(kind > 0, 1 + damping[1], -damping[0])
    s, t = method.nodes(moments, line, forward_k)
    growth = model.log_mgf(line + 0j, 1.0).real + line * (rate - dividend) - rate
    shift = lax.stop_gradient(jnp.maximum(jnp.maximum(growth, -rate), 0))
    process = Process.of(model, rate - dividend)
    weights = np.stack([method.weights(method.terms), method.weights(method.terms // 2)])
    payoff = cx.reciprocal(s * (s - 1)) * cx.exp((1 - s) * k) / (2 * t)

    def at_node(z: Array) -> Array:
        """The transform in maturity at z. It is complex, so both halves of the line count."""
        h = rate + shift + z / maturity
        toward, away = process.extremes(h, direction)
        both = jnp.stack([s, s.conj()])
        joint = toward.beyond(direction * both, b) * away.beyond(-direction * both, 0.0) / h
        return weights @ (joint[0] * payoff + joint[1] * payoff.conj())

    nodes, time_weights, time_errors = euler_rule(40)
    transforms = lax.map(at_node, nodes) * jnp.exp(shift * maturity) / maturity
    value, halved = (time_weights @ transforms).real
    images = lines.aliasing(moments, line, forward_k[0], 2 * t) * jnp.exp(-dividend * maturity)
    error = abs(value - halved) + abs((time_errors @ transforms[:, 0]).real) + images
    return value, lax.stop_gradient(error + lines.rounding(time_weights * transforms[:, 0]))
