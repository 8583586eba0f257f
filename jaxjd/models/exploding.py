"""The base of the models whose moments explode in finite time."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxjd._core.types import Numeric
from jaxjd.models import moments
from jaxjd.models.base import Model, Strip


class ExplodingModel(Model):
    """A model whose strip has no closed form, and is found from `has_moment` by bisection."""

    @abc.abstractmethod
    def has_moment(self, s: Array, maturity: Array) -> Array: ...

    def strip(self, maturity: Numeric) -> Strip:
        return moments.bisect_strip(self, jnp.asarray(maturity, dtype=float))
