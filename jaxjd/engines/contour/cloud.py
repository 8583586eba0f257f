"""Many scenarios' models, seen as one that is as bad as its worst member at every point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.pytree import Pytree, static
from jaxjd._core.types import Tree
from jaxjd._numerics.fusion import materialize
from jaxjd.engines.contour.payoffs import Payoff
from jaxjd.engines.contour.plan import strike_level
from jaxjd.models.base import Model

_HEIGHTS = np.array([25.0, 200.0, 5e3, 1e10])


class Cloud(Pytree):
    """A model, some of whose parameters have a leading axis of scenarios."""

    models: Model
    varies: tuple[bool, ...] = static()
    """For each leaf."""

    def take(self, index: Array) -> "Cloud":
        leaves, structure = jax.tree.flatten(self.models)
        taken = [x[index] if on else x for x, on in zip(leaves, self.varies, strict=True)]
        return Cloud(jax.tree.unflatten(structure, taken), self.varies)

    def each(self, function: Callable[..., Tree], *more: Array) -> Tree:
        """`function(model, *more)` of every member, along a first axis."""
        leaves, structure = jax.tree.flatten(self.models)
        axes = [0 if on else None for on in self.varies]
        return jax.vmap(
            lambda leaves, *more: function(jax.tree.unflatten(structure, leaves), *more),
            (axes, *[0] * len(more)),
        )(leaves, *more)

    def survey(self, maturity: Array, size: int) -> tuple[Array, Array]:
        """Each member's split, and the members that are extreme in some respect."""
        far = materialize(
            self.each(
                lambda m, _: m.envelope(jnp.asarray(0.5 + 1j * _HEIGHTS), maturity), jnp.zeros(size)
            )
        )
        far = far.T
        turn = far.imag / _HEIGHTS[:, None]
        splits = turn[-1]
        for n in reversed(range(len(_HEIGHTS) - 1)):  # The first height at which M is negligible.
            splits = jnp.where(far.real[n] < -12, turn[n], splits)
        leaves = (x for x, on in zip(jax.tree.leaves(self.models), self.varies, strict=True) if on)
        traits = jnp.concatenate(
            [far.real[:2], splits[None], *(x.reshape(size, -1).T for x in leaves)]
        )
        both = jnp.concatenate([traits, -traits])
        return splits, jnp.where(jnp.isfinite(splits), both, -jnp.inf).argmax(1)


class WorstCase(Pytree):
    """What the planner needs of a model, for strikes at each member's own split."""

    cloud: Cloud
    splits: Array
    payoff: Payoff = static()

    def envelope(self, s: Array, maturity: Array) -> Array:
        def level(model: Model, split: Array) -> Array:
            return model.envelope(s, maturity).real + strike_level(s.real, self.payoff, split)

        worst = materialize(self.cloud.each(level, self.splits)).max(0)
        return lax.complex(worst, jnp.zeros_like(worst))

    def has_moment(self, s: Array, maturity: Array) -> Array:
        return self.cloud.each(lambda m, _: m.has_moment(s, maturity) & (s == s), self.splits).all(
            0
        )
