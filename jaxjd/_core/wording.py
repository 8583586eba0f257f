"""Lists in messages."""

from collections.abc import Iterable


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few, for a message."""
    words = [*map(str, names)]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def lines(numbers: Iterable[int], most: int = 8) -> str:
    """As in "lines 3, 5 and 2 more", or nothing if there are none."""
    ordered = sorted(numbers)
    return f"line{'s' * (len(ordered) > 1)} {listed(ordered, most)}" if ordered else ""
