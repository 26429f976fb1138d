"""Where the windows fall among a stream's frame slots."""

from dataclasses import dataclass

import numpy as np

from linecal.model.arrays import Ints, distinct
from linecal.model.time import slot_of, time_of
from linecal.model.windowing import WindowSettings
from linecal.pipeline.window.routes import Routes


@dataclass(frozen=True, eq=False)
class Span:
    """One window of one grid, as the slots `first` up to `end`."""

    grid: "Grid"
    start_us: int
    first: int
    end: int


@dataclass(frozen=True, eq=False)
class Grid:
    """The windows of the channels that share one `time_offset_s`."""

    settings: WindowSettings
    rate: float
    shift: int
    """By how many slots these channels' stamps run ahead of the stream's."""
    routes: Routes

    def instants(self, slots: Ints) -> Ints:
        return time_of(slots - self.shift, self.rate)

    def spans(self, slots: Ints) -> list[Span]:
        """The windows that hold any of the slots."""
        instants, every_us = self.instants(slots), self.settings.every_us
        return self._spans(distinct(instants[self.settings.selects(instants)] // every_us) * every_us)

    def selected(self, first: int, end: int) -> int:
        """How many of these slots lie in windows; to within a slot a window, over many windows."""
        every_us = self.settings.every_us
        numbers = self.instants(np.array([first, end - 1])) // every_us
        between = round(max(int(numbers[1] - numbers[0]) - 1, 0) * self.rate * self.settings.length_s)
        spans = self._spans(np.unique(numbers) * every_us)
        return between + sum(max(min(span.end, end) - max(span.first, first), 0) for span in spans)

    def _spans(self, starts_us: Ints) -> list[Span]:
        edges = starts_us[:, None] + np.array([0, self.settings.length_us])
        slots = slot_of(edges, self.rate)
        bounds = (slots + (time_of(slots, self.rate) < edges) + self.shift).tolist()
        return [Span(self, start, *own) for start, own in zip(starts_us.tolist(), bounds, strict=True)]
