"""Scenarios as an engine gets them, and how it gives their values back."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._core.pytree import Pytree, is_traced
from jaxjd._core.types import Tree
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market
from jaxjd.models.base import Model

FEWEST_SCENARIOS = 32
"""Fewer do not repay the choice of nodes that they share."""
SHARED_SCENARIOS = 4096
"""The most in a block that shares them, on a CPU."""


class Batch(Pytree):
    """A model and a market as two trees: the leaves with a scenario axis, and the others."""

    varying: Any
    constant: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.varying)[0])

    def take(self, index: Any) -> "Batch":
        return Batch(jax.tree.map(lambda x: x[index], self.varying), self.constant)

    def joined(self) -> tuple[Model, Market]:
        return jax.tree.map(
            lambda a, b: b if a is None else a, self.varying, self.constant, is_leaf=_is_none
        )

    def map(self, function: Callable[[Model, Market], Tree]) -> Tree:
        """`function(model, market)` for each scenario."""
        return jax.vmap(lambda varying: function(*Batch(varying, self.constant).joined()))(
            self.varying
        )

    def changed(self, model: Model, market: Market) -> "Batch":
        """Other values. A field has the scenario axis if it has more axes than one scenario's."""
        new = model, market
        usual = jax.tree.leaves(self._blank)
        moves = [
            np.ndim(x) > np.ndim(one) for x, one in zip(jax.tree.leaves(new), usual, strict=True)
        ]
        return split(new, moves)

    @property
    def blank_market(self) -> Market:
        """With the shapes of one scenario's."""
        return self._blank[1]

    @property
    def _blank(self) -> tuple[Model, Market]:
        return Batch(
            jax.tree.map(lambda x: np.zeros(x.shape[1:]), self.varying), self.constant
        ).joined()


def _is_none(x: object) -> bool:
    return x is None


def split(tree: tuple[Model, Market], moves: Sequence[bool]) -> Batch:
    """The batch in which the leaves marked in `moves` vary. Concrete ones stay on the host."""
    leaves, structure = jax.tree.flatten(tree)
    varying, constant = (
        jax.tree.unflatten(
            structure, [x if on == wanted else None for x, on in zip(leaves, moves, strict=True)]
        )
        for wanted in (True, False)
    )
    batch = Batch(varying, constant)
    return batch if is_traced(batch) else jax.tree.map(np.asarray, batch)


class Workers(NamedTuple):
    """How the user wants the work spread, and reported."""

    chunk: int | None
    devices: tuple[jax.Device, ...]
    advance: Callable[[int], None]
    with_errors: bool


class Route(NamedTuple):
    """`kernel(batch, *arguments)` gives a `Valuation` with a row for each scenario."""

    kernel: Callable[..., Valuation]
    batch: Batch
    arguments: tuple[object, ...]
    most: int
    """Scenarios in a block, on a CPU."""
    kept: int
    """The results of each scenario whose slopes a gradient must keep."""


class Block(NamedTuple):
    """Some scenarios' valuation, on the host."""

    scenarios: np.ndarray
    found: Valuation


Blocks = Iterator[Block]
