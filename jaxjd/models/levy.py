"""The base of the models whose increments are independent and identically distributed."""

import abc

from jax import Array

from jaxjd._numerics import complex_math as cx
from jaxjd.models.base import Model, compiled
from jaxjd.models.steps import Move, State, Tick


class LevyModel(Model):
    """A Lévy process. A subclass gives its parameters, `exponent` and `strip`, and for paths `sample`.

    The exponent is written ψ. Then log M(s) = maturity (ψ(s) - s ψ(1)).

    Example:
        >>> class Brownian(jd.LevyModel):
        ...     sigma: float = jd.parameter(jd.Positive, typical=0.2)
        ...     def exponent(self, s):
        ...         return self.sigma**2 * s**2 / 2
        ...     def strip(self, maturity):
        ...         return -jnp.inf, jnp.inf
        >>> round(float(Brownian(0.2).martingale_drift()), 4)
        -0.02
    """

    _is_base = True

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

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        return self.log_mgf(s, end - start), ()

    def sample(self, key: Array, dt: Array, size: int) -> Array:
        """`size` draws of L over the time `dt`, with the drift that `exponent` has."""
        raise NotImplementedError

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        return (), Move(
            self.martingale_drift() * tick.dt, 0.0, self.sample(key, tick.dt, tick.size)
        )

    @property
    def has_sampler(self) -> bool:
        return type(self).sample is not LevyModel.sample or type(self).step is not LevyModel.step
