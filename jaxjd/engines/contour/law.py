"""log M at the nodes, with its slopes. Each Greek is one more column of the sums.

The value is linear in M(s) forward^s. So a derivative in the log forward multiplies each term by s,
and a derivative in a parameter multiplies it by the slope of log M.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._core.packing import Table
from jaxjd._core.pytree import Pytree
from jaxjd._numerics.fusion import materialize
from jaxjd.models.base import Model

OfModel = Callable[[Model, Array], Array]
"""A function of a model and a maturity."""


class Law(NamedTuple):
    """log M at some nodes."""

    log_m: Array
    """Of shape (sides, nodes, scenarios)."""
    slopes: Array
    """Its derivatives, along one more axis in front. `Columns` says in what."""


class Columns(Pytree):
    """What to sum. This base asks for the value alone."""

    has_delta: ClassVar[bool] = False
    """Whether the second column is F ∂V/∂F, the one slope that an expired option keeps."""

    def law(self, log_mgf: OfModel, model: Model, maturity: Array) -> Law:
        """`log_mgf` of the model, with the slopes that these columns need."""
        log_m = materialize(log_mgf(model, maturity))
        return Law(log_m, jnp.zeros((0, *log_m.shape), log_m.dtype))

    def of_terms(self, term: Array, s: Array, slopes: Array) -> Array:
        """The terms of each column along a new first axis, from those of the value, which lead."""
        return term[None]


class Sensitivities(NamedTuple):
    """The columns of `FirstOrder`, for a value V at the forward F and maturity T."""

    value: Array
    in_forward: Array
    """F ∂V/∂F."""
    twice_in_forward: Array
    """F² ∂²V/∂F²."""
    in_maturity: Array
    """∂V/∂T, at the same forward and discount."""
    in_parameters: Array
    """With a row for each number in the model."""

    @classmethod
    def of(cls, columns: Array) -> "Sensitivities":
        return cls(columns[0], columns[1], columns[2], columns[3], columns[4:])


class FirstOrder(Columns):
    """The value and its `Sensitivities`, which give the Greeks and a fit's Jacobian."""

    has_delta: ClassVar[bool] = True

    def law(self, log_mgf: OfModel, model: Model, maturity: Array) -> Law:
        inputs = Table.of_one((maturity, model))

        def along(direction: Array) -> tuple[Array, Array]:
            def moved(values: Array) -> Array:
                maturity, model = inputs.packing.unpack(values)
                return log_mgf(model, maturity)

            return jax.jvp(moved, (inputs.values[0],), (direction,))

        directions = jnp.eye(inputs.values.size)
        return materialize(Law(*jax.vmap(along, out_axes=(None, 0))(directions)))

    def of_terms(self, term: Array, s: Array, slopes: Array) -> Array:
        return term * jnp.concatenate([jnp.stack([jnp.ones_like(s), s, s * (s - 1)]), slopes])


class Curvatures(NamedTuple):
    """The columns of `SecondOrder`, where u is the log of a factor on the model's variance."""

    value: Array
    in_variance: Array
    """∂V/∂u."""
    twice_in_variance: Array
    """∂²V/∂u²."""
    in_forward_and_variance: Array
    """F ∂²V/∂F∂u."""
    in_forward_and_maturity: Array
    """F ∂²V/∂F∂T."""


class SecondOrder(Columns):
    """The value and its `Curvatures`, which give vega, vanna, volga and charm."""

    def law(self, log_mgf: OfModel, model: Model, maturity: Array) -> Law:
        zero, one = jnp.zeros(()), jnp.ones(())

        def twice_along(direction: Array) -> tuple[Array, Array, Array]:
            def moved(x: Array) -> Array:
                scaled = model.scaled(jnp.exp(direction[0] * x))
                return log_mgf(scaled, maturity + direction[1] * x)

            (log_m, first), (_, second) = jax.jvp(
                lambda x: jax.jvp(moved, (x,), (one,)), (zero,), (one,)
            )
            return log_m, first, second

        log_m, first, second = jax.vmap(twice_along)(jnp.eye(2))
        return materialize(Law(log_m[0], jnp.stack([first[0], second[0], first[1]])))

    def of_terms(self, term: Array, s: Array, slopes: Array) -> Array:
        in_u, twice_in_u, in_time = slopes
        factors = [jnp.ones_like(s), in_u, in_u**2 + twice_in_u, s * in_u, s * in_time]
        return term * jnp.stack(factors)


VALUE = Columns()
