"""What a reading has to say for itself."""

import dataclasses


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
