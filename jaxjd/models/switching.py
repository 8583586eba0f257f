"""What the models share whose parameters switch at the years in their field `times`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxjd._core.records import Rule
from jaxjd._core.types import Floats
from jaxjd.models.base import Model


class Switching(Model):
    changes_with_time: ClassVar[bool] = True

    if TYPE_CHECKING:  # A subclass declares the field, so that it can come last.

        @property
        def times(self) -> Array: ...

    def rules(self) -> Iterator[Rule]:
        rises = (self.times[..., 1:] >= self.times[..., :-1]).all(-1)
        yield Rule(["times"], rises, "in increasing order")

    @property
    def switch_times(self) -> Array:
        return jnp.asarray(self.times)

    def aged(self, years: Floats) -> Self:
        return self.unchecked_replace(times=jnp.maximum(self.times - years, 1e-12))
