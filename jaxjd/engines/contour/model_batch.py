"""A model whose parameters differ from scenario to scenario."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxjd._core.pytree import Pytree, static
from jaxjd._core.types import Tree
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.batch import Batch
from jaxjd.models.base import Model


class ModelBatch(Pytree):
    """A model, some of whose parameters have a leading axis of scenarios.

    What depends on the other parameters alone is computed once. So when only Heston's v0 moves,
    the Riccati equation is solved once for all the scenarios.
    """

    models: Model
    varies: tuple[bool, ...] = static()
    """For each leaf."""

    @classmethod
    def of(cls, batch: Batch) -> "ModelBatch":
        flags = jax.tree.leaves(batch.varying[0], is_leaf=lambda x: x is None)
        return cls(batch.joined()[0], tuple(x is not None for x in flags))

    def varying(self) -> list[Array]:
        """The leaves that have the scenarios' axis."""
        return [x for x, on in zip(jax.tree.leaves(self.models), self.varies, strict=True) if on]

    def take(self, index: Array | np.ndarray) -> "ModelBatch":
        leaves, structure = jax.tree.flatten(self.models)
        taken = [x[index] if on else x for x, on in zip(leaves, self.varies, strict=True)]
        return ModelBatch(jax.tree.unflatten(structure, taken), self.varies)

    def broadcast(self, count: int) -> Model:
        """The concrete model, with the scenarios' axis on every parameter."""
        leaves, structure = jax.tree.flatten(self.models)
        pairs = zip(leaves, self.varies, strict=True)
        return jax.tree.unflatten(
            structure, [x if on else np.broadcast_to(x, (count, *x.shape)) for x, on in pairs]
        )

    def each(self, function: Callable[[Model, Array], Tree], other: Array | np.ndarray) -> Tree:
        """`function` of each scenario's model and its entry in `other`, along a first axis."""
        leaves, structure = jax.tree.flatten(self.models)
        return jax.vmap(
            lambda leaves, other: function(jax.tree.unflatten(structure, leaves), other),
            in_axes=([0 if on else None for on in self.varies], 0),
        )(leaves, other)

    def at(self, function: Callable[[Model, Array], Array], s: Array, size: int) -> Array:
        """`function(model, s)` at each point in `s`, with the `size` scenarios along a last axis.

        Mapping over the points last keeps the scenarios side by side in memory, where they vectorise.
        """
        at_point = lambda s: self.each(lambda model, _: function(model, s), np.zeros(size))  # noqa: E731
        return materialize(jax.vmap(at_point)(s.ravel()).reshape(*s.shape, size))
