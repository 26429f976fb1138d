"""What a stream's windows have given out and counted. It is saved as JSON, so new fields need defaults."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from linecal.model.arrays import Bools, Ints

NO_SLOT = -(2**62)
LOST_AFTER_WINDOWS = 5


@dataclass
class Progress:
    done: int = NO_SLOT
    """The windows that end at or before this slot are finished."""
    flushed: int = 0
    """Frames with a lower number were given out when the stream fell silent."""
    withheld: list[int] = field(default_factory=list)
    """But for these, whose stamps were still in doubt."""
    counted: int = NO_SLOT
    """Missing frames have been counted before this slot."""
    completeness: float = 1.0
    left_out: dict[str, int] = field(default_factory=dict)
    run: int = 0
    """See `WindowPiece.run`."""
    first_us: int | None = None
    """The start of that run's first window."""
    given_us: int | None = None
    """And the time that its windows have reached, on the stream's own clock."""
    jump_us: list[int] = field(default_factory=list)
    silent: dict[str, list[int]] = field(default_factory=dict)
    """For each station without usable data: the first and last such window's start, and their number."""

    def count(self, counts: Mapping[str, int]) -> None:
        for cause, count in counts.items():
            if count > 0:
                self.left_out[cause] = self.left_out.get(cause, 0) + count

    def fresh(self, numbers: Ints) -> Bools:
        """Which of these frames no flush has given out."""
        fresh = numbers >= self.flushed
        return fresh | np.isin(numbers, self.withheld) if self.withheld else fresh

    def start_over(self) -> None:
        self.done = self.counted = NO_SLOT

    def note_window(self, start_us: int, first_us: int, reach_us: int, frame: int) -> None:
        """A window is given out. On the stream's clock it opens at `first_us`, and closes at `reach_us`."""
        if self.given_us is None or reach_us <= self.given_us:
            self.run, self.first_us, self.given_us = start_us + frame, start_us, first_us
        self.given_us = max(self.given_us, first_us)

    def note_stations(self, start_us: int, usable: Collection[str], unusable: Collection[str]) -> None:
        for station in usable:
            self.silent.pop(station, None)
        for station in unusable:
            since_us, last_us, count = self.silent.get(station, (start_us, start_us, 1))
            self.silent[station] = [since_us, start_us, count + (start_us != last_us)]

    @property
    def lost(self) -> dict[str, int]:
        return {name: since for name, (since, _, count) in self.silent.items() if count >= LOST_AFTER_WINDOWS}
