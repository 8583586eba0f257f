"""The options of a table on their way to becoming quotes, with a count of those left behind."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.calibration.quotes import Tally

Options = dict[str, np.ndarray]
"""Columns by their meaning."""


@dataclass
class Chain:
    """Columns by meaning, one option to a row."""

    name: str
    columns: Options
    dropped: Tally = field(default_factory=Tally)
    notes: list[str] = field(default_factory=list)
    on_futures: bool = False
    """Whether each expiry is on its own future, of which the spot says nothing."""

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.columns

    def __getitem__(self, meaning: str) -> np.ndarray:
        return self.columns[meaning]

    def __len__(self) -> int:
        return len(self["line"])

    def __setitem__(self, meaning: str, values: Any) -> None:
        self.columns[meaning] = np.array(
            np.broadcast_to(values, len(self)), object if isinstance(values, dt.date) else None
        )

    def drop(self, mask: np.ndarray | np.bool_, reason: str) -> None:
        """Leaves out the options where `mask` is true. Raises if none remain."""
        if not mask.any():
            return
        self.dropped = self.dropped.plus({reason: int(mask.sum())})
        self.columns = {meaning: values[~mask] for meaning, values in self.columns.items()}
        if not len(self):
            raise ValueError(f"{self.name} has no usable quotes. Dropped: {self.dropped}")

    def drop_unless_all(self, mask: np.ndarray, reason: str) -> None:
        """Like `drop`, for a rule of thumb: it gives way, with a note, when nothing would remain."""
        if mask.all():
            self.notes.append(f"Every quote counts as {reason}, so none is dropped for that.")
        else:
            self.drop(mask, reason)

    def assume(self, sentence: str) -> None:
        """Records something that the file did not settle, and warns of it."""
        self.notes.append(sentence)
        warn(sentence)

    def identities(self, *meanings: str) -> np.ndarray:
        """An integer for each option, equal where these columns are."""
        codes = np.zeros(len(self), int)
        for values in (self[meaning] for meaning in meanings if meaning in self):
            if values.dtype == object:
                seen: dict[Any, int] = {}
                values = np.array([seen.setdefault(value, len(seen)) for value in values])
            own = np.unique(values, return_inverse=True)[1]
            codes = np.unique(codes * len(self) + own, return_inverse=True)[1]
        return codes
