"""One stream's windows.

Invariants:
- The clock judges each frame by the frames before it, so how they were cut into batches is no matter.
- A window takes no frame once the mark has passed its end by the lateness. It is given out as soon
  after that as it is known which of its values are held.
- The log keeps every frame of the windows still to be given out, and those before them that have a say
  in what is held. So the log's batches and `Progress` are all that a restart needs.
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from linecal.model.arrays import Bools, Ints
from linecal.model.time import SECOND_US, slot_of, time_of
from linecal.model.windowing import WindowSettings
from linecal.pipeline.records import StreamReport, WindowPiece
from linecal.pipeline.window.clock import Clock, Limits, patience_of, witnesses_of
from linecal.pipeline.window.giving import Due, Giver
from linecal.pipeline.window.grid import Grid, Span
from linecal.pipeline.window.held import HeldRule
from linecal.pipeline.window.input import Chunk, Shape
from linecal.pipeline.window.log import Arrival, FrameLog
from linecal.pipeline.window.progress import Progress
from linecal.pipeline.window.routes import Router

Output = list[WindowPiece | StreamReport]

_VALUES_A_STRETCH = 200_000


class StreamWindows:
    """For as long as the stream keeps one shape."""

    def __init__(
        self,
        name: str,
        shape: Shape,
        router: Router,
        settings: WindowSettings,
        clock: Clock,
        progress: Progress,
    ) -> None:
        self.name = name
        self.shape = shape
        self.clock = clock
        self.progress = progress
        self.log = FrameLog()
        self._rule = HeldRule(shape.rate)
        routes = router.routes(shape)
        self._offset_us = next(iter(routes))
        self._grids = [
            Grid(settings, shape.rate, round((offset_us - self._offset_us) * shape.rate / SECOND_US), own)
            for offset_us, own in routes.items()
        ]
        lateness = math.ceil(settings.lateness_s * shape.rate)
        near = max(lateness, 2)
        self._limits = Limits(
            lateness,
            near,
            patience=patience_of(shape.rate),
            likely_gap=math.ceil(2 * settings.every_s * shape.rate) + near,
            witnesses=witnesses_of(shape.rate, settings.length_s),
            still_open=self._still_open,
        )
        self._window_slots = math.ceil(settings.length_s * shape.rate) + 1

    def take(self, chunk: Chunk, time_us: Ints, batch: int) -> Output:
        """Log the frames. Gives only what was open when the clock stepped back, if it did."""
        output: Output = []
        arrival = Arrival(chunk, time_us, batch, self.clock.copy())
        slots = slot_of(time_us - self._offset_us, self.shape.rate)
        while len(slots):
            first = self.clock.count
            verdict = self.clock.judge(slots, self._limits)
            rows = np.flatnonzero(verdict.taken)
            if verdict.strays:
                self.log.remove(verdict.strays)
                rows = rows[~np.isin(first + rows, verdict.strays)]
            duplicate = verdict.duplicate + self.log.add(arrival, slots[rows], first + rows)
            self.progress.count({"late": verdict.late, "duplicate": duplicate, "stray": len(verdict.strays)})
            if verdict.jump:
                self.progress.jump_us = list(map(self._stamp_us, verdict.jump))
            if len(slots := slots[len(verdict.taken) :]):
                landing = slots.item(0) - self._limits.patience
                self.progress.jump_us = [self._stamp_us(self.clock.mark or 0), self._stamp_us(landing)]
                output += self.flush()
                self.clock, self.log = Clock(self.clock.count), FrameLog()
                self.progress.start_over()
        return output

    def due(self) -> Output:
        """The windows that have closed, and whose held values are known."""
        mark, log = self.clock.mark, self.log
        if mark is None:
            return []
        done, believed = self.progress.done, log.place(mark + 1)
        needed = mark - self._limits.lateness
        spans, due = self._spans(), list[Due]()
        closed = self._judged([span for span in spans if span.end <= needed], believed)
        for end, group in groupby(closed, key=lambda each: each[0].through):
            windows, undecided = zip(*group, strict=True)
            if any(undecided):
                break
            due += windows
            self.progress.done = end
        pieces = self._pieces(due)
        for grid in self._grids:  # a long window may yet take a frame that is further behind
            needed = min([needed, *(span.first for span in grid.spans(np.array([needed])))])
        needed = min([needed, *(span.first for span in spans if span.end > self.progress.done)])
        log.forget_before(log.place(needed) - self._rule.reach)
        return [*pieces, self.report()] if self.progress.done != done else []

    def flush(self) -> Output:
        """All that has not been given out yet. The windows stay open for what may follow."""
        output = self.due()
        clock, log = self.clock, self.log
        believed = log.place(clock.last_plausible(self._limits) + 1)
        waiting = self.progress.fresh(log.numbers) & (np.arange(len(log.numbers)) < believed)
        judged = self._judged(self._spans(waiting), believed)
        output += self._pieces(
            [each._replace(through=log.slots.item(each.places.stop - 1) + 1) for each, _ in judged]
        )
        self.progress.flushed, self.progress.withheld = clock.count, log.numbers[believed:].tolist()
        return [*output, self.report()]

    def oldest_open_us(self) -> int | None:
        return min((s.start_us for s in self._spans(self.progress.fresh(self.log.numbers))), default=None)

    def report(self) -> StreamReport:
        shape, progress, clock = self.shape, self.progress, self.clock
        newest = max(clock.doubted, default=0) if clock.mark is None else clock.mark
        if clock.doubted and progress.flushed == clock.count:  # they have been given out
            newest = clock.last_plausible(self._limits)
        return StreamReport(
            self.name,
            shape.rate,
            shape.channels,
            self._stamp_us(newest),
            clock.count,
            dict(progress.left_out),
            progress.completeness,
            progress.first_us,
            tuple(progress.jump_us),
            lost=progress.lost,
        )

    def _spans(self, among: Bools | slice = slice(None)) -> list[Span]:
        """The unfinished windows that hold frames, in the order in which they close."""
        slots = self.log.slots[among]
        slots = slots[slots > self.progress.done - self._window_slots]
        spans = (span for grid in self._grids for span in grid.spans(slots))
        return sorted((span for span in spans if span.end > self.progress.done), key=lambda span: span.end)

    def _still_open(self, slot: int, mark: int) -> bool:
        ends = [span.end for grid in self._grids for span in grid.spans(np.array([slot]))]
        return bool(ends) and min(ends) > mark - self._limits.lateness

    def _pieces(self, due: list[Due]) -> list[WindowPiece]:
        return Giver(self.name, self.log, self.progress, self._grids[0], self._offset_us).pieces(due)

    def _judged(self, spans: list[Span], believed: int) -> Iterator[tuple[Due, bool]]:
        """With each window, whether frames to come could add to its held values.

        Spans that lie close in the log, as in a recording of windows alone, are judged in one stretch.
        """
        log, reach = self.log, self._rule.reach
        most = _VALUES_A_STRETCH // max(len(self.shape.channels), 1)
        firsts = log.slots.searchsorted([span.first for span in spans]).tolist()
        ends = np.minimum(log.slots.searchsorted([span.end for span in spans]), believed).tolist()
        low = high = 0
        for k, (span, first, end) in enumerate(zip(spans, firsts, ends, strict=True)):
            pmus, places = span.grid.routes.pmus, slice(first, end)
            if not len(pmus):
                yield Due(span, places, None, span.end), False
                continue
            if max(first - reach, 0) < low or min(end + reach, believed) > high:
                low, high = max(first - reach, 0), end + reach
                for later, later_end in zip(firsts[k + 1 :], ends[k + 1 :], strict=True):
                    if later - reach > high or later_end - low > most:
                        break
                    high = max(high, later_end + reach)
                high = min(high, believed)
                held, undecided = self._rule.judge(log.signatures(log.numbers[low:high]))
                any_held, decided = held.any(), np.append(undecided.any(1), True).argmax()
            own = slice(first - low, end - low)
            waits = own.stop > decided and bool(undecided[own][:, pmus].any())
            yield Due(span, places, held[own] if any_held and held[own].any() else None, span.end), waits

    def _stamp_us(self, slot: int) -> int:
        return int(time_of(np.array(slot), self.shape.rate)) + self._offset_us
