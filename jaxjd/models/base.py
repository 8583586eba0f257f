"""What a model provides, and what it gets for free."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.records import Numeric, Record, declarations
from jaxjd._numerics import complex_math as cx

Strip = tuple[Numeric, Numeric]


class Level(NamedTuple):
    """What a fit knows before it starts: variances per year at the money, and the skew's sign."""

    short: Numeric
    long: Numeric
    skew: Numeric

    @property
    def variance(self) -> Numeric:
        return (self.short + self.long) / 2

    def share(self, fraction: float) -> "Level":
        """The level for one of several factors."""
        return Level(fraction * self.short, fraction * self.long, self.skew)


def compiled(method: Callable[[Any, Array, Array], Array]) -> Callable[..., Array]:
    """Lets a method of a complex `s` and a maturity take any numbers, and compiles it."""
    jitted = jax.jit(method)

    @functools.wraps(method)
    def convert(self: Any, s: Numeric, maturity: Numeric) -> Array:
        return jitted(self, cx.as_complex(s), jnp.asarray(maturity, dtype=float))

    return convert


class Model(Record):
    """The law of X = log(S_T / F_T). A subclass gives its parameters, `log_mgf` and `strip`."""

    regular: ClassVar[bool] = False
    """True promises that `log_mgf` is analytic off the real axis, and that its real part swings
    only by `ripple`. Other models are probed more densely and priced on two contours."""

    @abc.abstractmethod
    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        """log E[exp(sX)] for complex s, continued analytically off the strip."""

    @abc.abstractmethod
    def strip(self, maturity: Numeric) -> Strip:
        """The ends of the interval of real s in which E[exp(sX)] is finite."""

    def characteristic_function(self, u: Numeric, maturity: Numeric) -> Array:
        """E[exp(iuX)]."""
        return cx.exp(self.log_mgf(1j * cx.as_complex(u), maturity))

    def cumulants(self, maturity: Numeric) -> Array:
        """The first four cumulants of X, along the first axis."""
        return _cumulants(self, jnp.asarray(maturity, dtype=float))

    def levy_density(self, x: Numeric) -> Array:
        """The rate per year of log jumps of size x."""
        raise TypeError(f"{type(self).__name__} defines no levy_density")

    @property
    def is_levy(self) -> bool:
        """Whether increments are independent and identically distributed."""
        return False

    @classmethod
    def starts(cls, level: Level) -> list[Self]:
        """Models to begin a fit from. By default, each parameter's typical value."""
        return [cls(**{name: spec.start for name, spec in declarations(cls).items()})]

    def poisoned(self) -> Self:
        """The model, or all NaN if it is invalid. NaN ends adaptive loops and marks derivatives."""
        factor = jnp.where(self.valid(), 1.0, jnp.nan)
        return jax.tree.map(lambda value: value * factor, self)

    def has_moment(self, s: Array, maturity: Array) -> Array:
        """Whether each real s is inside the strip."""
        lower, upper = self.strip(maturity)
        return (lower < s) & (s < upper)

    def ripple(self, s: Array, maturity: Array) -> tuple[Numeric, Numeric]:
        """The summand of `log_mgf` that oscillates along a vertical line, and its modulus."""
        return 0.0, 0.0

    def envelope(self, s: Array, maturity: Array) -> Array:
        """`log_mgf` with its real part raised to a bound that does not oscillate."""
        if self.regular:
            term, modulus = self.ripple(s, maturity)
            return self.log_mgf(s, maturity) + (modulus - jnp.real(term))
        stretch = jnp.array([1.0, 1.03, 1.08, 1.15, 0.95, 0.88]).reshape(-1, *[1] * s.ndim)
        nearby = self.log_mgf(s.real + 1j * stretch * s.imag, maturity)
        return lax.complex(nearby.real.max(0), nearby[0].imag)


class LevyModel(Model):
    """A Lévy process. A subclass gives its parameters, `exponent` and `strip`."""

    @abc.abstractmethod
    def exponent(self, s: Array) -> Array:
        """log E[exp(sL)] for one year's increment L. Any drift will do: `log_mgf` replaces it."""

    @compiled
    def log_mgf(self, s: Array, maturity: Array) -> Array:
        return maturity * (self.exponent(s) + s * self.martingale_drift())

    def martingale_drift(self) -> Array:
        """The drift per year that, added to `exponent`, makes E[exp(X)] = 1."""
        return -self.exponent(cx.as_complex(1.0)).real

    @property
    def is_levy(self) -> bool:
        return True


class ExplodingModel(Model):
    """A model whose strip has no closed form, and is found from `has_moment` by bisection."""

    @abc.abstractmethod
    def has_moment(self, s: Array, maturity: Array) -> Array: ...

    def strip(self, maturity: Numeric) -> Strip:
        return _bisect_strip(self, jnp.asarray(maturity, dtype=float))


@jax.jit
def _bisect_strip(model: Model, maturity: Array) -> Strip:
    model, maturity = lax.stop_gradient((model, maturity))
    side = jnp.array([-1.0, 1.0]).reshape(2, *[1] * maturity.ndim)
    farthest = 18.0  # A moment of order e^18 counts as every moment.

    def order(log_distance: Array) -> Array:
        return (1 + side) / 2 + side * jnp.exp(log_distance)

    def narrow(n: Array, inside: Array) -> Array:
        trial = inside + 64 * 0.5 ** (n + 1)
        return jnp.where(model.has_moment(order(trial), maturity), trial, inside)

    inside = lax.fori_loop(0, 56, narrow, jnp.full((2, *maturity.shape), farthest - 63.9))
    lower, upper = jnp.where(inside > farthest, side * jnp.inf, order(inside))
    return lower, upper


@jax.jit
def _cumulants(model: Model, maturity: Array) -> Array:
    """The derivatives of `log_mgf` at 0, by Cauchy's formula on a circle inside the strip.

    Four nested forward passes take ten times as long to compile, and lose digits as kappa nears 0.
    """
    lower, upper = lax.stop_gradient(model.strip(maturity))
    radius = jnp.broadcast_to(jnp.minimum(jnp.minimum(-lower, upper) / 3, 2.0), maturity.shape)
    roots, orders = np.exp(1j * np.pi * (np.arange(20) + 0.5) / 20), np.arange(1, 5)
    values = model.log_mgf(radius[..., None] * roots, maturity[..., None])
    means = (values @ roots[:, None] ** -orders).real / len(roots)
    return jnp.moveaxis(means * np.cumprod(orders) / radius[..., None] ** orders, -1, 0)
