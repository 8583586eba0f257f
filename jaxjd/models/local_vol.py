"""Diffusions that have the European prices of another model, which is their surface."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import NonNegative
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced, namespace, same_layout
from jaxjd._core.records import Record, nested, parameter
from jaxjd._core.types import Floats, Numbers
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.levered import PriceDependent
from jaxjd.models.steps import State
from jaxjd.models.stochastic_volatility import Heston

DAY = 1 / 365
_FAT = 3.0  # The excess kurtosis of a day's return.
_PACE = 32.0  # Euler's steps on a local volatility need to be short, however slowly it changes.


def _as_surface(surface: object, name: str) -> Model:
    if not (isinstance(surface, Model) and surface.has_transform):
        raise TypeError(
            f"{name} must be a model with a transform, such as a fit of PiecewiseJumpDiffusion or"
            f" Heston, not {type(surface).__name__}"
        )
    return surface


def _as_market(market: object, name: str) -> Market:
    if not isinstance(market, Market):
        raise TypeError(f"{name} must be the surface's Market, not {type(market).__name__}")
    return market


def _as_dynamics(dynamics: object, name: str) -> Heston:
    if not (isinstance(dynamics, Heston) and dynamics.keeps_law):
        raise TypeError(f"{name} must be a Heston model, not {type(dynamics).__name__}")
    if not (is_traced(dynamics) or np.all(dynamics.v0 > 0)):
        raise ValueError(
            f"{name} has v0 = 0, but needs a v0 above 0: no leverage scales a variance of 0"
        )
    return dynamics


@cached_jit
def _settling_time(surface: Model) -> Array:
    near, far = surface.log_mgf(jnp.array([1j, 2j]), DAY).real
    kurtosis = (far - 4 * near) / (2 * near**2)
    first = jnp.clip(jnp.append(surface.switch_times, jnp.inf)[0], DAY, 7 * DAY)
    return jnp.where(kurtosis > _FAT, first, DAY)


class OnSurface(PriceDependent):
    """What both share. An engine solves the leverage, and prices under the table that it finds."""

    has_variance_grid: ClassVar[bool] = True
    has_sampler: ClassVar[bool] = True
    has_smooth_paths: ClassVar[bool] = False  # Its table's are.
    never_fitted: ClassVar[tuple[str, ...]] = ("market", "elapsed")

    surface: Model = nested(_as_surface)
    market: Market = nested(_as_market)
    elapsed: Numbers = parameter(
        NonNegative, "Years since the surface was seen", default=0.0, keyword=True
    )

    @property
    def process(self) -> Heston | None:
        """That of the variance, if it moves."""
        return None

    @property
    def settling_time(self) -> Array:
        """Until then the implied volatilities are those of then.

        Where a surface jumps, its local variance grows as 1 / t toward today, and from any other spot
        the price would move without bound. So one with fat tails settles in a week, or at an earlier
        switch. Any other does in a day.
        """
        return _settling_time(lax.stop_gradient(self.surface) if is_traced(self) else self.surface)

    def has_surface_prices(self, market: Market, maturity: Array) -> Array:
        """For each option, whether it is in the surface's own market, and outlasts the settling time."""
        xp = namespace((self, market, maturity))
        same = (self.elapsed == 0) & (maturity >= xp.asarray(self.settling_time))
        for name, own in vars(self.market).items():
            other = getattr(market, name)
            if not any(x is None or isinstance(x, Record) for x in (own, other)):
                same = same & (own == other)
            elif same_layout(own, other):
                pairs = zip(*map(jax.tree.leaves, (own, other)), strict=True)
                same = same & xp.array([(a == b).all() for a, b in pairs], bool).all()
            else:
                return same & False
        return same

    def pace(self) -> Floats:
        process = self.process
        return _PACE if process is None else _PACE + process.pace()

    @property
    def control(self) -> Model:
        return self.surface

    def aged(self, years: Floats) -> Self:
        return self.unchecked_replace(elapsed=self.elapsed + years)

    def scaled(self, factor: Floats) -> Model:
        return self.unchecked_replace(surface=self.surface.scaled(factor))


class LocalVol(OnSurface):
    """Dupire's (1994) diffusion: dS = (r - q) S dt + σ(t, S) S dW, with the Europeans of a surface.

    σ is a function of the price and time, and stays put when the model is priced at another spot.

    Args:
        surface: Any model with a transform.
        market: That in which the surface's prices hold, with one spot.
        elapsed: Years since then. A horizon sets it.

    Example:
        >>> market = jd.Market(100, 0.03)
        >>> model = jd.LocalVol(jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7), market)
        >>> round(float(jd.price(model, jd.Barrier(100, 130, 1.0, "call", "up-and-out"), market)), 2)
        6.39
    """


class StochasticLocalVol(OnSurface):
    """The volatility is L(t, S) √v, for Heston's variance v and a leverage L that fits a surface.

    L² is the local variance over E[v | S], so the price has the law of `LocalVol` at each time.

    Args:
        surface, market, elapsed: As for `LocalVol`.
        dynamics: A `Heston` model.
        mixing: Multiplies its `xi`. At 0 the prices are those of `LocalVol`.

    Example:
        >>> market, heston = jd.Market(100, 0.03), jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
        >>> model = jd.StochasticLocalVol(heston, market, dynamics=heston, mixing=0.5)
        >>> round(float(jd.price(model, jd.Barrier(100, 130, 1.0, "call", "up-and-out"), market)), 2)
        6.58
    """

    never_fitted: ClassVar[tuple[str, ...]] = ("market", "elapsed", "mixing")

    dynamics: Heston = nested(_as_dynamics)
    mixing: Numbers = parameter(NonNegative, "Multiplies the dynamics' xi", default=1.0, typical=1)

    @property
    def process(self) -> Heston:
        return self.dynamics.unchecked_replace(xi=self.mixing * self.dynamics.xi)

    def initial_state(self) -> State:
        return (self.dynamics.v0,)
