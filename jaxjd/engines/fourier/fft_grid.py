"""The grid of log strikes, and its spline, that the four FFT methods share."""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, Rule, parameter
from jaxjd._core.types import Floats, Numeric, OptionalNumbers
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import spline
from jaxjd.contracts.base import Contract
from jaxjd.contracts.vanilla import European
from jaxjd.engines.base import log_moneyness
from jaxjd.engines.fourier.line import Moments, TransformMethod, shortest_period
from jaxjd.engines.valuation import require_support, valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model


class Grid(NamedTuple):
    """Log strikes centre + (n - points/2) spacing, and frequencies 2π j / period."""

    points: int
    spacing: Array
    centre: Array

    @property
    def period(self) -> Array:
        return self.points * self.spacing

    @property
    def k(self) -> Array:
        return self.centre + (jnp.arange(self.points) - self.points // 2) * self.spacing

    @property
    def step(self) -> Array:
        return 2 * jnp.pi / self.period

    def frequencies(self, offset: float = 0.0) -> Array:
        return (jnp.arange(self.points) + offset) * self.step

    def invert(self, terms: Array, offset: float = 0.0) -> Array:
        """Re Σ terms exp(-iuk) at every k of the grid, over u = `frequencies(offset)`."""
        turned = terms * cx.exp(-1j * self.step * self.centre * jnp.arange(self.points))
        return (
            jnp.fft.fftshift(jnp.fft.fft(turned)) * cx.exp(-1j * offset * self.step * self.k)
        ).real

    def interpolate(self, values: Array, k: Array) -> tuple[Array, Array]:
        return spline.interpolate(values, (k - self.centre) / self.spacing + self.points // 2)


class FFTMethod(TransformMethod):
    """Prices a grid of strikes by one FFT. The grid passes through each maturity's first strike."""

    whole_rows: ClassVar[bool] = True
    remedy: ClassVar[str] = "Use the default method, or more points"

    points: int = static(16384, keyword=True)
    spacing: OptionalNumbers = parameter(Positive, "Step in log strike", default=None, keyword=True)

    def rules(self) -> Iterator[Rule]:
        whole = isinstance(self.points, int) and self.points >= 128 and self.points % 2 == 0
        yield Rule(["points"], whole, "an even integer, at least 128")

    def layout(
        self, aliasing: Callable[[Array, Array], Array], k: Array, anchored: bool = True
    ) -> Grid:
        """The grid with the shortest period that holds the strikes and keeps their images small."""
        k, spacing = lax.stop_gradient((k, self.spacing))
        if spacing is None:
            holding = 2 * abs(k).max() / (self.points - 4 * spline.MARGIN)
            spacing = jnp.maximum(shortest_period(aliasing, k, self.aim) / self.points, holding)
        return Grid(self.points, spacing, anchored * (k[0] - spacing * jnp.round(k[0] / spacing)))

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        if self.spacing is not None and (terms := contract.vanilla()):
            k, reach = (
                log_moneyness(terms, contract, market),
                (self.points / 2 - spline.MARGIN - 1) * self.spacing,
            )
            yield Limit(
                abs(k) <= reach,
                "strike = {:g} is outside the grid, which spans log(strike / forward) within ±{:.4g}."
                " Raise points or spacing",
                (terms.strike, reach),
            )

    @standard_promotion
    def grid(
        self, model: Model, maturity: Numeric, market: Market, kind: str = "call"
    ) -> tuple[Array, Array]:
        """Every strike of the grid that is centred on the forward, and its price.

        Toward the ends the images of other strikes spoil the prices. Those that `evaluate` would
        not call ok are NaN.
        """
        at_the_money = European(market.forward(maturity), maturity, kind)
        if at_the_money.strike.shape:
            raise ValueError("grid takes one maturity and one spot. For more, use jax.vmap")
        require_support(model, at_the_money, market, self)
        method = self.settled(model, at_the_money)
        assert method.spacing is not None
        steps = jnp.arange(self.points) - self.points // 2
        # The forward goes first, as the grid passes through the first strike.
        strikes = at_the_money.strike * jnp.exp(jnp.append(0, steps) * method.spacing)
        contract = at_the_money.unchecked_replace(strike=strikes)
        result = valuation(model, contract, market, method)
        return strikes[1:], jnp.where(result.ok, result.price, jnp.nan)[1:]

    def settled(self, model: Model, contract: European) -> Self:
        """The method with the settings that suit the money, not the far ends of a whole grid."""
        return self.with_period(model, contract.maturity, 16.0)

    def with_period(self, model: Model, maturity: Array, spare: Floats) -> Self:
        """Unless a spacing is set, a period of twice the range where X may fall, and `spare` more."""
        if self.spacing is not None:
            return self
        lower, upper = Moments.of(model, maturity).extent(self.aim)
        return self.unchecked_replace(
            spacing=jnp.minimum(2 * (upper - lower) + spare, 200) / self.points
        )
