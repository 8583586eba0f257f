"""Levenberg-Marquardt outside transformations, on the programs that give prices and Greeks.

A fit compiles only one more: a step, which reads the prices and their slopes, and writes the next
model to try. Python queues the programs, and only checks whether the search is done.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.packing import Table
from jaxjd._core.programs.tables import TableProgram
from jaxjd._core.pytree import Pytree
from jaxjd._core.types import Floats
from jaxjd._numerics import least_squares as lsq
from jaxjd._numerics.fusion import materialize, row_by_row
from jaxjd._numerics.least_squares import Search, Solution
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.calibration.objective import Details, Objective, Penalties, Targets, joined
from jaxjd.engines.base import Method
from jaxjd.engines.contour import method as contour
from jaxjd.engines.contour import tiles
from jaxjd.engines.contour.law import FirstOrder, Sensitivities
from jaxjd.engines.contour.surface import Surface, is_plain


class _Setting(Pytree):
    """All that stays the same from step to step."""

    coordinates: Coordinates
    targets: Targets
    penalties: Penalties
    method: Method
    row: Any
    """Where each quote lies in the tiles."""
    column: Any
    max_steps: Floats


class _Queued(NamedTuple):
    """A search on the device, between two steps."""

    search: Table
    pricers: Table
    """The model at its trial point, and the method, for each row of a tile."""

    def is_done(self) -> Any:
        return np.asarray(self.search.values)[0, -1]  # `done` is a search's last field.


def can_tile(objective: Objective) -> bool:
    one, *others = objective.sets
    is_european = not others and one.in_vol and is_plain(one.contract, one.market)
    return is_european and contour.can_tile(one.method)


def descend(objective: Objective, count: int, starts: Array, max_steps: Floats) -> list[Solution]:
    """Where the search ends from each start. After `count` quotes, the objective repeats the last."""
    box, (misses,) = objective.coordinates, objective.sets
    targets, method = misses.targets(), misses.method
    terms = (x[:count] for x in (targets.maturity, targets.k, targets.twin_kind))
    surface, quote = Surface.of("difference", *terms), np.arange(len(targets.k)).clip(max=count - 1)
    places = surface.places.row[quote], surface.places.column[quote]
    fixed = _Setting(box, targets, objective.penalties, method, *places, max_steps)
    setting, rows = Table.of_one(fixed), surface.tiles
    # The step reads a power of 2 of tiles, so that chains of about one length share its program.
    spare = (1 << (len(rows) - 1).bit_length()) - len(rows)

    def evaluate(state: _Queued) -> list[Table]:
        return [tiles.value_tile(state.pricers, tile, FirstOrder()) for tile in rows]

    def advance(state: _Queued, priced: list[Table]) -> _Queued:
        return _step(setting, state.search, *priced, *priced[-1:] * spare)

    def from_start(start: Array) -> Solution:
        pricers = Table.of_one((box.decode(start), method), tiles.height())
        first = _Queued(Table.of_one(lsq.begin(_blank(objective), start)), pricers)
        last = lsq.on_host(evaluate, advance, first, _Queued.is_done, ahead=bool(max_steps)).search
        return last.packing.unpack(np.asarray(last.values)[0]).best

    return [from_start(start) for start in starts]


def _blank(objective: Objective) -> Solution:
    """Zeros in the shapes of a solution."""
    quotes, coordinates = len(objective.weights), len(objective.coordinates.free)
    size = objective.penalties.count(objective.coordinates) + quotes
    zeros: Any = np.zeros
    details = Details(zeros(quotes), zeros(quotes), zeros(quotes, bool))
    return Solution(
        zeros(coordinates), zeros(size), zeros((coordinates, size)), details, zeros((), int)
    )


@TableProgram
def _step(settings: Table, searches: Table, *priced: Table) -> _Queued:
    """From the tiles' prices at the trial point, to the search and the models for the next."""
    setting: _Setting = settings.row(0)
    search: Search[Solution] = searches.row(0)
    box, in_tiles = setting.coordinates, jnp.concatenate([table.values for table in priced])
    found = priced[0].packing.unpack(in_tiles)
    columns = Sensitivities.of(materialize(found.price[setting.row, :, setting.column].T))
    ok = found.ok[setting.row, setting.column]
    # A parameter that is held may lie where the price has no slope.
    is_free = np.isin(np.arange(len(columns.in_parameters)), box.free)
    slopes = jnp.where(is_free[:, None], columns.in_parameters, 0)

    # Each miss depends on its own price alone, so one pass gives all their slopes in the prices.
    misses, in_value, details = materialize(
        jax.jvp(
            lambda value: setting.targets.residuals(value, ok),
            (columns.value,),
            (jnp.ones_like(columns.value),),
            has_aux=True,
        )
    )
    z = search.trial
    jacobian = row_by_row(box.slopes(z), materialize(slopes.T)) * in_value
    own = lsq.linearise(lambda z: (setting.penalties.residuals(box, z), None), z)
    both = joined([(own.residuals, own.jacobian), (misses, jacobian)])
    new = materialize(Solution(z, *both, details, search.best.steps + 1))
    search = lsq.advance(search, new, box.lower, box.upper, setting.max_steps)
    # The evaluation queued after the last step is never read. A model of NaN ends it at once.
    trial = jnp.where(search.done, jnp.nan, search.trial)
    pricers = Table.of_one((box.decode(trial), setting.method), tiles.height())
    return _Queued(searches.unchecked_replace(values=Table.of_one(search).values), pricers)
