"""What a reading has to say for itself."""

import dataclasses
from collections.abc import Iterable

from jaxjd.risk.accounts.account import listed


@dataclasses.dataclass
class Notes:
    file: str
    said: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    """Those that the user should check, which are warnings too."""

    def say(self, note: str) -> None:
        self.said.append(note)

    def doubt(self, note: str) -> None:
        self.said.append(note)
        self.doubts.append(note)


def lines(numbers: Iterable[int]) -> str:
    """As in "lines 3, 5 and 2 more"."""
    ordered = sorted(numbers)
    return f"line{'s' * (len(ordered) > 1)} {listed(ordered)}"
