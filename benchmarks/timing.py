"""Timing on a noisy machine, and tables."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax

Work = Callable[[int], Any]
"""Takes the number of the repeat, so that it can change its input and defeat a cache."""

_repeats = itertools.count(1)


def timed(work: Work) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work(next(_repeats)))
    return time.perf_counter() - start, result


def race(entries: Mapping[str, Work], rounds: int = 7, burst: float = 0.1) -> dict[str, float]:
    """Each entry's mean time in its median burst. They take turns, so all meet the same noise."""
    means: dict[str, list[float]] = {name: [] for name in entries}
    for _ in range(rounds):
        for name, work in entries.items():
            times: list[float] = []
            while sum(times) < burst:
                times.append(timed(work)[0])
            means[name].append(statistics.mean(times))
    return {name: statistics.median(found) for name, found in means.items()}


def nudge(repeat: int) -> float:
    """A factor that is new on each repeat, and too near 1 to change the work."""
    return 1 + 1e-14 * (repeat % 97)


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:,.{int(slow < 100 * fast)}f}x"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{x:.0e}" if isinstance(x, float) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)
