"""The types of numbers, on their way in and once stored."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike


class SupportsArray(Protocol):
    """A pandas column, or anything else that NumPy can convert."""

    def __array__(self) -> np.ndarray: ...


Numeric: TypeAlias = ArrayLike | SupportsArray | Sequence["Numeric"]
"""What a user may pass: a number, a list, a NumPy or JAX array, or a pandas column."""

Floats: TypeAlias = Array | np.ndarray | float
"""What arithmetic works on."""

Tree = TypeVar("Tree")


class Numbers:
    """Annotates a field that takes any `Numeric`, and holds an array of floats."""

    if TYPE_CHECKING:

        def __get__(self, record: object, owner: type) -> Array: ...
        def __set__(self, record: object, value: Numeric) -> None: ...


class OptionalNumbers:
    """Annotates a field like `Numbers` that may also be None."""

    if TYPE_CHECKING:

        def __get__(self, record: object, owner: type) -> Array | None: ...
        def __set__(self, record: object, value: Numeric | None) -> None: ...


class Kinds:
    """Annotates a field that takes "call" and "put", or 1 and -1, and holds the latter."""

    if TYPE_CHECKING:

        def __get__(self, record: object, owner: type) -> Array: ...
        def __set__(self, record: object, value: Numeric | str | Sequence[str]) -> None: ...
