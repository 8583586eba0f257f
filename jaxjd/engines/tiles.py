"""Prices options of any shape with one compiled program, by laying them out in rows on the host.

Thousands of options with few maturities get a second, with wider rows.
This is for calls outside transformations. Inside one, the caller compiles for each shape anyway.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.compiling import at_top_level, cached_jit, compile_ahead
from jaxjd._core.pytree import Pytree, static
from jaxjd._core.records import as_real
from jaxjd._core.types import Tree
from jaxjd.contracts.base import Contract
from jaxjd.engines import padding
from jaxjd.engines.base import Method, result_shape
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market
from jaxjd.models.base import Model

# Rows and their width. A call works through as many of its rows as are in use.
_NARROW, _WIDE = (32, 20), (64, 64)
_FEW_OPTIONS = 4096  # For these, wide rows do not repay a second program.
_FEWEST_KNOTS = 32
_MOST_REMEMBERED = 2**16  # Options. Larger layouts are not worth their memory.

Kernel = Callable[[Model, Contract, Market, Method], Tree]


class Tile(Pytree):
    """One call's rows of options, with one maturity each. A short row repeats its last option."""

    contract: Contract
    market: Market
    """Both without the fields that `fields` holds."""
    fields: Array
    """Of shape (fields, rows, width)."""
    rows: Array
    """How many are in use."""
    names: tuple[tuple[str, ...], tuple[str, ...]] = static()

    def row(self, n: Array | int) -> tuple[Contract, Market]:
        values = iter(self.fields[:, n])
        terms, scene = ({name: next(values) for name in names} for names in self.names)
        terms["maturity"] = terms["maturity"][0]
        return self.contract.unchecked_replace(**terms), self.market.unchecked_replace(**scene)


class Tiling(NamedTuple):
    tiles: list[Tile]
    slots: np.ndarray
    """Where each option is among all the tiles' rows, in the result's shape."""


def run(
    kernel: Kernel[Tree], model: Model, contract: Contract, market: Market, method: Method
) -> Tree:
    """`kernel`'s results, whose leading axes are the options'. They may be NumPy's arrays."""
    if method.pads_options and at_top_level():
        return padding.run(lambda c, m: kernel(model, c, m, method), contract, market)
    if not _suits(contract, method) or not (tiling := _remembered(contract, market)):
        return kernel(model, contract, market, method)
    program = _program(kernel)

    def gathered(*parts: Array) -> np.ndarray:
        whole = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
        return whole.take(tiling.slots, 0)

    return jax.tree.map(gathered, *(program(model, tile, method) for tile in tiling.tiles))


def prepare(
    kernel: Kernel[Tree], model: Model, contract: Contract, market: Market, method: Method
) -> None:
    """Starts to compile what `run` will need for input of these classes."""
    if _suits(contract, method) and (tiling := _tiling(contract, market)):
        compile_ahead(_program(kernel), model, tiling.tiles[0], method)


def _suits(contract: Contract, method: Method) -> bool:
    """A GPU would rather have the whole batch at once."""
    return method.prices_by_maturity and bool(contract.vanilla()) and at_top_level() and _on_cpu()


@functools.cache
def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


_latest: list[tuple[Contract, Market, Tiling | None]] = []


def _remembered(contract: Contract, market: Market) -> Tiling | None:
    """Laying a surface out takes as long as pricing it, and most calls change only the model."""
    for known in _latest:
        if known[0] is contract and known[1] is market:
            return known[2]
    tiling = _tiling(contract, market)
    arrays = [x for x in jax.tree.leaves((contract, market)) if isinstance(x, np.ndarray)]
    if not any(
        x.flags.writeable or x.base is not None or x.size > _MOST_REMEMBERED for x in arrays
    ):
        _latest[:] = [(contract, market, tiling), *_latest[:3]]
    return tiling


def _tiling(contract: Contract, market: Market) -> Tiling | None:
    shape = result_shape(contract, market)
    if 0 in shape:
        return None
    own = [
        {name: x for name, x, spec in r.numbers() if not spec.vector} for r in (contract, market)
    ]
    fields = np.empty((sum(map(len, own)), *shape))
    for n, values in enumerate((*own[0].values(), *own[1].values())):
        fields[n] = values
    fields = fields.reshape(len(fields), -1)
    maturity = fields[list(own[0]).index("maturity")]
    layout = _known_layout if maturity.size <= _MOST_REMEMBERED else _layout
    options, slots, rows = layout(maturity.tobytes())
    curves = {name: _padded(x) for name, x in vars(market).items() if isinstance(x, Curve)}
    rest = (
        contract.unchecked_replace(**dict.fromkeys(own[0])),
        market.unchecked_replace(**dict.fromkeys(own[1]), **curves),
    )
    tiles = [
        Tile(
            *rest,
            cast(Array, fields.take(index, 1)),
            as_real(min(rows - n * len(index), len(index)), "rows"),
            (tuple(own[0]), tuple(own[1])),
        )
        for n, index in enumerate(options)
    ]
    return Tiling(tiles, slots.reshape(shape))


def _padded(curve: Curve) -> Curve:
    """The same curve with a standard number of times. Past its last one, the zero rate is flat."""
    times, rates = np.asarray(curve.times), np.asarray(curve.rates)
    if times.ndim != 1 or rates.ndim != 1:
        return curve
    extra = max(_FEWEST_KNOTS, 1 << (len(times) - 1).bit_length()) - len(times)
    return curve.unchecked_replace(
        times=np.concatenate([times, times[-1] + 100.0 * np.arange(1, extra + 1)]),
        rates=rates.take(np.arange(len(rates) + extra), mode="clip"),
    )


def _layout(maturities: bytes) -> tuple[np.ndarray, np.ndarray, int]:
    """The option in each slot of each tile, the slot of each option, and the number of rows."""
    maturity = np.frombuffer(maturities)
    order, place = np.argsort(maturity, kind="stable"), np.arange(maturity.size)
    is_first = np.append(True, maturity[order][1:] != maturity[order][:-1])
    rank = place - np.maximum.accumulate(place * is_first)  # Among those of its maturity.
    narrow, wide = (np.count_nonzero(rank % width == 0) for _, width in (_NARROW, _WIDE))
    # A wide row costs about as much as two narrow ones.
    height, width = _WIDE if maturity.size > _FEW_OPTIONS and 2 * wide < narrow else _NARROW
    column = rank % width
    row = np.cumsum(column == 0) - 1
    taken = np.zeros(-(-(row[-1] + 1) // height) * height * width, int)
    taken[row * width + column] = place
    slots = np.empty_like(order)
    slots[order] = row * width + column
    options = order[np.maximum.accumulate(taken)].reshape(-1, height, width)
    return options, slots, int(row[-1]) + 1


_known_layout = functools.lru_cache(maxsize=8)(_layout)  # New strikes or spots keep their rows.


@functools.cache
def _program(kernel: Kernel[Tree]) -> Callable[[Model, Tile, Method], Tree]:
    def over_rows(model: Model, tile: Tile, method: Method) -> Tree:
        _, height, width = tile.fields.shape

        def row(n: Array | int) -> Tree:
            return kernel(model, *tile.row(n), method)

        def store(n: Array, results: Tree) -> Tree:
            return jax.tree.map(
                lambda x, new: lax.dynamic_update_slice_in_dim(x, new, n * width, 0),
                results,
                row(n),
            )

        shapes = jax.eval_shape(row, 0)
        empty = jax.tree.map(lambda x: jnp.zeros((height * width, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(0, tile.rows.astype(int), store, empty)

    over_rows.__qualname__ += kernel.__qualname__  # The cache on disk tells programs apart by name.
    return cached_jit(over_rows)
