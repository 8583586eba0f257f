"""FFTs of the price on a line outside the poles: Carr and Madan's, and the generalized transform."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import Positive, Real
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import OptionalNumbers
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import inside_strip
from jaxjd.engines.fourier import line as lines
from jaxjd.engines.fourier.fft_grid import FFTMethod
from jaxjd.engines.fourier.line import Decay, Moments
from jaxjd.market.market import Market
from jaxjd.models.base import Model


def _on_line(
    method: FFTMethod,
    model: Model,
    maturity: Array,
    k: Array,
    moments: Moments,
    line: Array,
    simpson: bool,
) -> tuple[Array, Array]:
    """exp((1 - line) k) / π x Re ∫ M(s) exp(-iuk) / (s(s - 1)) du, over s = line + iu."""

    def aliasing(k: Array, period: Array) -> Array:
        # Simpson's rule holds a trapezoid rule of twice the step, and so of half the period.
        return lines.aliasing(moments, line, k, period / 2 if simpson else period)

    grid = method.layout(aliasing, k)
    weights = np.resize([2 / 3, 4 / 3] if simpson else [1.0], grid.points)
    weights[0] /= 2
    s = line + 1j * grid.frequencies()
    terms = lines.call_transform(model.log_mgf(s, maturity), s) * weights * grid.step / np.pi
    value, roughness = grid.interpolate(jnp.exp((1 - line) * grid.k) * grid.invert(terms), k)
    k = lax.stop_gradient(k)
    omitted = Decay.of(model, maturity, line, 2).beyond(s[-1].imag) + lines.rounding(terms)
    return value, roughness + aliasing(k, grid.period) + omitted * jnp.exp((1 - line) * k)


def _damping_at_the_money(model: Model, maturity: Array) -> Array:
    """For puts and for calls. Heavy damping would magnify rounding far from the money."""
    tame = lines.default_damping(model, maturity, Moments.of(model, maturity), jnp.zeros(1))
    return jnp.minimum(tame, 3.0)


class CarrMadan(FFTMethod):
    """The FFT of the call times strike^damping, with Simpson's weights (Carr and Madan 1999).

    Args:
        damping: The paper's alpha. By default the model sets it.
        points, spacing: The grid's size, and its step in log strike. By default the model sets the step.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.CarrMadan()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    damping: OptionalNumbers = parameter(Positive, "The paper's alpha", default=None)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        yield from super().limits(model, contract, market)
        if self.damping is not None:
            yield inside_strip("damping", self.damping, 1 + self.damping, model, contract)

    def settled(self, model: Model, contract: European) -> Self:
        usual = _damping_at_the_money(model, contract.maturity)[1]
        damping = usual if self.damping is None else self.damping
        return self.unchecked_replace(damping=damping).with_period(
            model, contract.maturity, 40 / damping
        )

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        moments, damping = Moments.of(model, maturity), lax.stop_gradient(self.damping)
        if damping is None:
            damping = lines.default_damping(model, maturity, moments, k)[1]
        call, error = _on_line(self, model, maturity, k, moments, 1 + damping, simpson=True)
        return lines.to_kind(call, 1, kind, k), error


class GeneralizedFFT(FFTMethod):
    """Boyarchenko and Levendorskiĭ's transform by FFT (Quittard-Pinon and Randrianarivony 2008).

    The line Im u = `line` gives calls when below -1, and puts when above 0. By default each kind
    takes its own line. With one given, the other kind follows by parity.

    Args:
        line: The paper's delta.
        points, spacing: The grid's size, and its step in log strike. By default the model sets the step.
        tol: The error allowed, as a share of discount x max(forward, strike).

    Example:
        >>> method = jd.GeneralizedFFT()
        >>> round(float(jd.price(jd.BlackScholes(0.2), jd.European(100, 1.0), jd.Market(100), method)), 2)
        7.97
    """

    line: OptionalNumbers = parameter(Real, "The paper's delta", default=None)
    points: int = static(8192, keyword=True)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.line is not None:
            yield Rule(["line"], (self.line < -1) | (self.line > 0), "below -1 or above 0")

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        yield from super().limits(model, contract, market)
        if self.line is not None:
            yield inside_strip("line", self.line, -self.line, model, contract)

    def settled(self, model: Model, contract: European) -> Self:
        put, call = _damping_at_the_money(model, contract.maturity)
        usual = jnp.where(contract.kind > 0, -1 - call, put)
        line = usual if self.line is None else self.line
        return self.unchecked_replace(line=line).with_period(
            model, contract.maturity, 20 / (abs(line + 0.5) - 0.5)
        )

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        moments = Moments.of(model, maturity)

        def on_line(line: Array) -> tuple[Array, Array]:
            return _on_line(self, model, maturity, k, moments, line, simpson=False)

        if self.line is None:
            return lines.both_lines(
                on_line, lines.default_damping(model, maturity, moments, k), kind
            )
        value, error = on_line(-lax.stop_gradient(self.line))
        return lines.to_kind(value, jnp.where(self.line < 0, 1, -1), kind, k), error
