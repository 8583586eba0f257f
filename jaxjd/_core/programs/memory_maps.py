"""Bounds the compiled programs that the package keeps in memory.

Each holds up to some thousands of memory maps, and Linux ends a process that wants more than
`vm.max_map_count`. So before compiling, a crowded process lets go of the programs that it has.
"""

import contextlib
import gc
from collections.abc import Hashable
from pathlib import Path
from typing import Any, Protocol, TypeVar

_MOST_SHARE = 0.6  # Of Linux's limit. The rest is for the user's own programs.


class ProgramStore(Protocol):
    def cache_clear(self) -> None: ...


Store = TypeVar("Store", bound=ProgramStore)
_stores: list[ProgramStore] = []


def releasable(store: Store) -> Store:
    """Lets `make_room` and `jax.clear_caches` empty a store of programs."""
    _stores.append(store)
    with contextlib.suppress(ImportError):
        from jax.extend.backend import register_backend_cache

        register_backend_cache(store, "jaxjd's programs")
    return store


class _Programs:
    def __init__(self) -> None:
        self.by_key: dict[Hashable, Any] = {}
        self.cache_clear = self.by_key.clear


def program_store() -> dict[Hashable, Any]:
    """A new `releasable` dictionary."""
    return releasable(_Programs()).by_key


def make_room() -> None:
    """Empties every store if memory maps are running short. Programs compile again when needed."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # Other systems have no such limit.
        return
    if used > _MOST_SHARE * limit:
        for store in _stores:
            store.cache_clear()
        gc.collect()
