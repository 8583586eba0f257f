"""Concrete options of any shape, laid out in tiles on the host."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.packing import Table
from jaxjd._core.records import refuse_batch
from jaxjd._core.transfers import on_device
from jaxjd._numerics import grouping
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, require_valid, result_shape, terms_of
from jaxjd.engines.contour import tiles
from jaxjd.engines.contour.law import VALUE, Columns
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import Paid, paid_at_expiry
from jaxjd.engines.contour.tiles import NARROW, WIDE, Options, Tile
from jaxjd.engines.results import Valuation
from jaxjd.market.market import Market, discount_of, forward_of
from jaxjd.models.base import Model

_FEW_OPTIONS = 4096  # For these, wide rows do not repay programs of their own.
_MOST_REMEMBERED = 2**16  # Options. Larger layouts are not worth their memory.


class Places(NamedTuple):
    """Where options lie in rows."""

    members: np.ndarray
    """The option in each slot, of shape (rows, width)."""
    row: np.ndarray
    """Of each option."""
    column: np.ndarray

    @classmethod
    def of(cls, layout: grouping.Layout) -> "Places":
        slots = np.empty_like(layout.order)
        slots[layout.order] = layout.slots
        members = layout.order[layout.places(np.arange(int(layout.rows)))]
        return cls(np.asarray(members), *np.divmod(slots, layout.width))

    def gather(self, results: list[Table]) -> Valuation:
        """The tiles' valuations, with the options along their last axis."""
        # A row of a result holds the columns of prices, the errors and the verdicts, end to end.
        rows = np.concatenate([np.asarray(table.values) for table in results])
        found: Any = rows.reshape(len(rows), -1, self.members.shape[1])[self.row, :, self.column].T
        return Valuation(found[:-2], found[-2], found[-1] != 0)


def _places(maturities: bytes) -> Places:
    maturity = np.frombuffer(maturities)
    layout = grouping.lay_out(maturity, NARROW)
    if maturity.size > _FEW_OPTIONS:
        wide = grouping.lay_out(maturity, WIDE, layout.order)
        layout = wide if 2 * wide.rows < layout.rows else layout  # One costs about two narrow ones.
    return Places.of(layout)


_known_places = functools.lru_cache(maxsize=8)(_places)  # New strikes or spots keep their rows.


class Expired(NamedTuple):
    """The options at maturity 0. The tiles price them at another maturity, which is then ignored."""

    places: np.ndarray
    paid: Paid


class Surface(NamedTuple):
    """Options ready for the cached programs."""

    maturity: Array
    """In the options' shape. The other arrays are flat."""
    unit: np.ndarray
    """What a value for a forward of 1 is multiplied by."""
    places: Places
    tiles: list[Tile]
    expired: Expired | None = None

    @classmethod
    def of(cls, pays: str, maturity: Any, k: Any, kind: Any, unit: Any = 1.0) -> "Surface":
        """From valid numbers that broadcast, and are not empty."""
        fields: Any = np.empty((4, *np.broadcast(maturity, k, kind, unit).shape))
        fields[0], fields[1], fields[2], fields[3] = maturity, k, kind, unit
        maturity, k, kind, unit = fields.reshape(4, -1)
        running = np.where(maturity > 0, maturity, 1.0)
        places = (_known_places if k.size <= _MOST_REMEMBERED else _places)(running.tobytes())
        members = places.members
        rows = Options(running[members[:, 0]], k[members], kind[members], pays)
        return cls(fields[0, ...], unit, places, tiles.cut(rows))

    def prices(self, model: Model, method: Method) -> Valuation:
        """In NumPy's arrays of the options' shape."""
        found = self.columns(model, method, VALUE)
        return Valuation(found.price[0, ...], found.error, found.ok)

    def columns(self, model: Model, method: Method, columns: Columns) -> Valuation:
        """In NumPy's arrays of the options' shape. The prices have the columns in front."""
        return self._finish(self._start(model, method, columns), columns)

    def _start(self, model: Model, method: Method, columns: Columns) -> list[Table]:
        if type(model).around is Model.around:
            pricers = [Table.of_one((model, method), tiles.height())] * len(self.tiles)
        else:
            refuse_batch(model)
            model.check()
            around: Any = model.around(self._running[self.places.members[:, 0]])
            pricers = tiles.of_each_row(around, method)
        pairs = zip(pricers, self.tiles, strict=True)
        return [tiles.value_tile(*pair, columns) for pair in pairs]

    @property
    def _running(self) -> np.ndarray:
        return np.where(self.maturity > 0, self.maturity, 1.0).ravel()

    def by_parameter(self, model: Model, slopes: np.ndarray) -> Model:
        """The model's pytree, from the rows of `Sensitivities.in_parameters`."""
        if (around := model.around(self._running)) is None:
            return Table.of_one(model).packing.unpack(np.moveaxis(slopes, 0, -1))
        own = Table.of_rows(around).packing.unpack(slopes.reshape(len(slopes), -1).T)
        whole = model.whole_slopes(around, own, self._running)
        return jax.tree.map(lambda x: x.reshape(self.maturity.shape + x.shape[1:]), whole)

    def _finish(self, queued: list[Table], columns: Columns) -> Valuation:
        found: Any = self.places.gather(queued)
        price, error, ok, shape = found.price, found.error, found.ok, self.maturity.shape
        price *= self.unit
        error *= self.unit
        if self.expired:
            due, paid = self.expired
            valid = np.where(np.isnan(error[due]), np.nan, 1.0)  # An invalid model still gives NaN.
            price[:, due], error[due], ok[due] = 0 * valid, 0 * valid, valid == 1
            price[0, due] = valid * paid.value
            if columns.has_delta:
                price[1, due] = valid * paid.in_forward
        return Valuation(price.reshape(-1, *shape), error.reshape(shape), ok.reshape(shape))


def each_alone(
    models: ModelBatch, method: Method, scenario: np.ndarray, options: Options
) -> Valuation:
    """A flat list of options, each under the model of its own scenario, for a forward of 1."""
    is_new = np.diff(scenario, prepend=-1) != 0
    is_new[1:] |= options.maturity[1:] != options.maturity[:-1]
    places = Places.of(grouping.lay_out(np.cumsum(is_new), NARROW))
    members, first = places.members, places.members[:, 0]
    rows = Options(options.maturity[first], options.k[members], options.kind[members], options.pays)
    pricers = tiles.of_each_row(models.take(scenario[first]).broadcast(len(first)), method)
    pairs = zip(pricers, tiles.cut(rows), strict=True)
    found = places.gather([tiles.value_tile(*pair, VALUE) for pair in pairs])
    return found.unchecked_replace(price=found.price[0])


class _Remembered(NamedTuple):
    contract: Contract
    market: Market
    device: object
    surface: Surface


_latest: list[_Remembered] = []


def surface_of(contract: Contract, market: Market) -> Surface | None:
    """The options in tiles, or None if the cached programs do not serve this input.

    Laying a surface out takes half as long as pricing it, and most calls change only the model.
    So the last few are remembered.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    for known in _latest:
        if known.contract is contract and known.market is market and known.device == device:
            return known.surface
    surface = _lay_out(contract, market) if is_plain(contract, market) else None
    arrays = [x for x in jax.tree.leaves((contract, market)) if isinstance(x, np.ndarray)]
    can_change = any(x.flags.writeable or x.base is not None for x in arrays)
    if surface and not can_change and surface.unit.size <= _MOST_REMEMBERED:
        surface = surface._replace(tiles=on_device(surface.tiles))
        _latest[:] = [_Remembered(contract, market, device, surface), *_latest[:3]]
    return surface


def is_plain(contract: Contract, market: Market) -> bool:
    """Whether these are calls, puts or digitals, whose forwards the host can work out."""
    return contract.vanilla() is not None and type(market) is Market


def _lay_out(contract: Contract, market: Market) -> Surface | None:
    contract, market = jax.tree.map(np.asarray, (contract, market))
    for record in market.children():
        refuse_batch(record)
    if 0 in (shape := result_shape(contract, market)):
        return None
    require_valid(contract, market)
    terms = terms_of(contract)
    forward, discount = (
        forward_of(market, contract.maturity),
        discount_of(market, contract.maturity),
    )
    unit = discount if terms.pays == "cash" else discount * forward
    k = np.broadcast_to(np.log(np.asarray(terms.strike) / forward), shape)
    surface = Surface.of(terms.pays, contract.maturity, k, terms.kind, unit)
    if len(due := np.flatnonzero(surface.maturity == 0)):
        numbers = (
            np.broadcast_to(x, shape).ravel()[due] for x in (forward, terms.strike, terms.kind)
        )
        return surface._replace(expired=Expired(due, paid_at_expiry(terms.pays, *numbers)))
    return surface
