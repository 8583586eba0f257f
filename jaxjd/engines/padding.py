"""Pads options to a few standard shapes, so that a new number of them compiles nothing.

This is for calls outside transformations, by the methods that set `pads_options`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.types import Tree
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, result_shape
from jaxjd.market.market import Market
from jaxjd.models.base import Model

Terms = TypeVar("Terms", Contract, Market)
_SHORT_LENGTHS = (1, 32, 128)  # Longer axes go up to a power of 2.


def run(
    kernel: Callable[[Model, Contract, Market, Method], Tree],
    model: Model,
    contract: Contract,
    market: Market,
    method: Method,
) -> Tree:
    """`kernel`'s results, whose leading axes are the options'. They may be NumPy's arrays."""
    if at_top_level():
        contract, method = method.specialised(model, contract, market)
    shape = result_shape(contract, market) if method.pads_options and at_top_level() else ()
    if 0 in shape or not shape:
        return kernel(model, contract, market, method)
    results = kernel(model, padded(contract, len(shape)), padded(market, len(shape)), method)
    return jax.tree.map(lambda x: np.asarray(x)[tuple(map(slice, shape))].copy(), results)


def _standard_length(length: int, axes: int) -> int:
    """The length to pad to. Padding multiplies across axes, so with several it is tighter."""
    short = _SHORT_LENGTHS if axes == 1 else ()
    return next((n for n in short if n >= length), 1 << (length - 1).bit_length())


def with_zeros(quantity: np.ndarray) -> np.ndarray:
    """The quantities of the `padded` options."""
    axes = np.ndim(quantity)
    return np.pad(quantity, [(0, _standard_length(n, axes) - n) for n in np.shape(quantity)])


def padded(record: Terms, axes: int) -> Terms:
    """Each axis repeats its last entry. A field that broadcasts along an axis still does."""
    fields = {
        name: np.pad(x, [(0, _standard_length(n, axes) - n) for n in x.shape], mode="edge")
        for name, x, spec in record.numbers()
        if x.ndim and not spec.vector
    }
    return record.unchecked_replace(**fields)
