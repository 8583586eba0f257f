"""What a grid asks of a model whose volatility depends on the price."""

import abc
from typing import ClassVar, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.types import Floats, Numeric
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.steps import Tick


class Moment(NamedTuple):
    """A step of time, in years from today."""

    start: Array
    end: Array
    maturity: Array
    growth: Floats
    """The log of the forward to the maturity, over that to the step's middle."""

    @classmethod
    def of(cls, tick: Tick) -> "Moment":
        return cls(tick.now, tick.now + tick.dt, tick.horizon, tick.growth)


class Extent(NamedTuple):
    """How far the log price goes by a maturity, which sets a grid's ends and its spacing."""

    spread: Array
    """About its standard deviation."""
    fall: Array
    rise: Array


def stepped(size: Array) -> Array:
    """Rounded up, in steps of 9% that avoid round numbers.

    A grid of such sizes stays put as a fit nears its end, so the price has exactly the slopes that
    the search is told.
    """
    return 2 ** (jnp.ceil(8 * jnp.log2(lax.stop_gradient(size)) + 0.37) / 8)


class PriceDependent(Model):
    """Its law depends on the spot, so it has no transform."""

    has_transform: ClassVar[bool] = False

    def log_mgf(self, s: Numeric, maturity: Numeric) -> NoReturn:
        self.strip(maturity)

    def strip(self, maturity: Numeric) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__}'s law depends on the spot, so it has no transform. Use price with"
            " its default method, or MonteCarlo"
        )


class Levered(PriceDependent):
    """The price's volatility is L(t, S) √v, for the variance v that `variance_pieces` describes."""

    @abc.abstractmethod
    def squared_leverage(self, prices: Array, moment: Moment) -> Array:
        """The mean of L² over the step, at prices in its middle."""

    @abc.abstractmethod
    def extent(self, market: Market, maturity: Array, chance: Floats) -> Extent:
        """A path passes its ends with about that `chance`."""
