"""Runs compiled programs on every core."""

import collections
import functools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxjd._core.devices import default_device
from jaxjd._core.types import Tree

_AHEAD = 8  # Tasks for each core that may wait to be read.


def on_every_core(tasks: Iterable["functools.partial[Tree]"]) -> Iterator[Tree]:
    """Each task's result on the host, in order. Only a few run ahead, so memory stays flat.

    XLA spreads one small program badly over the cores, and runs those that one thread queues in turn.
    """
    running: collections.deque[Future[Tree]] = collections.deque()
    cores = _usable_cores()
    has_x64, device = jax.config.read("jax_enable_x64"), default_device()

    def work(task: "functools.partial[Tree]") -> Tree:
        # The caller may have set these for their own thread only. NaN marks work to redo.
        with jax.enable_x64(has_x64), jax.default_device(device), jax.debug_nans(False):
            return jax.tree.map(np.asarray, task())

    with ThreadPoolExecutor(cores) as pool:
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > _AHEAD * cores:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
