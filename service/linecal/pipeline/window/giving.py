"""From a stream's logged frames to the pieces of the windows that are due, with what was lost counted.

A recording closes many windows at once, so all that is done to frames is done to them together.
"""

from dataclasses import dataclass
from itertools import accumulate, compress, groupby, pairwise
from typing import NamedTuple

import numpy as np

from linecal.c37118.status import CAUSES
from linecal.model.arrays import Bools, Complexes, Ints
from linecal.model.time import SECOND_US, time_of
from linecal.pipeline.records import WindowPiece
from linecal.pipeline.window.grid import Grid, Span
from linecal.pipeline.window.input import Decoded
from linecal.pipeline.window.log import FrameLog
from linecal.pipeline.window.progress import NO_SLOT, Progress
from linecal.pipeline.window.rivals import settle
from linecal.pipeline.window.routes import Cut


class Due(NamedTuple):
    span: Span
    places: slice
    """Of its frames in the log."""
    held: Bools | None
    """(frames, PMUs) None where none is."""
    through: int
    """The frames before this slot were due."""


class _Chosen(NamedTuple):
    """A window's frames, one for each slot."""

    span: Span
    slots: Ints
    numbers: Ints
    fresh: Bools | None
    """Those that have not been given out. None if that is all."""
    held: Bools | None


@dataclass(frozen=True)
class Giver:
    stream: str
    log: FrameLog
    progress: Progress
    main: Grid
    """That of most channels. Missing frames are counted on it."""
    offset_us: int

    def pieces(self, due: list[Due]) -> list[WindowPiece]:
        """Of the windows' frames that have not been given out."""
        fresh = self.progress.fresh(self.log.numbers) if due else None
        fresh = None if fresh is None or fresh.all() else fresh
        pieces: list[WindowPiece] = []
        for grid, own in groupby(due, key=lambda each: each.span.grid):
            pieces += self._of_grid(grid, [self._chosen(each, fresh) for each in own])
        return pieces

    def _chosen(self, due: Due, fresh: Bools | None) -> _Chosen:
        span, places, held, through = due
        log, columns = self.log, span.grid.routes.columns
        slots, numbers = log.slots[places], log.numbers[places]
        fresh = None if fresh is None else fresh[places]
        if span.grid is self.main:
            self._count_missing(span, slots, through)
        if log.rivals and len(columns) and not log.rivals.keys().isdisjoint(slots.tolist()):
            numbers = settle(log, slots, numbers, time_of(slots, span.grid.rate) + self.offset_us, columns)
            kept = numbers >= 0
            self.progress.count({"duplicate": int((~kept if fresh is None else fresh & ~kept).sum())})
            slots, numbers = slots[kept], numbers[kept]
            fresh, held = (None if each is None else each[kept] for each in (fresh, held))
        return _Chosen(span, slots, numbers, fresh, held)

    def _of_grid(self, grid: Grid, windows: list[_Chosen]) -> list[WindowPiece]:
        progress, routes, last = self.progress, grid.routes, windows[-1]
        edges = [0, *accumulate(len(each.slots) for each in windows)]
        if not (len(routes.columns) and edges[-1]):
            progress.completeness = len(last.slots) / (last.span.end - last.span.first)
            return []
        decoded = self.log.decode(np.concatenate([each.numbers for each in windows]))
        values, width = decoded.values.take(routes.columns, axis=1), len(routes.columns)
        gaps = np.diff(np.flatnonzero((values == 0) | np.isnan(values)).searchsorted(np.array(edges) * width))
        shift_us = round(grid.shift * SECOND_US / grid.rate)
        open_us, cuts = grid.settings.length_us + grid.settings.lateness_us, []
        for window, (first, end), gap in zip(windows, pairwise(edges), gaps.tolist(), strict=True):
            span, own = window.span, slice(first, end)
            usable, held = (end - first) * width, None
            if gap or (usable and window.held is not None):
                usable, held = self._sift(window, decoded.of(own), values[own])
            elif usable and progress.silent:
                progress.note_stations(span.start_us, routes.stations, ())
            progress.completeness = usable / ((span.end - span.first) * width)
            if end > first and (window.fresh is None or window.fresh.any()):
                first_us = span.start_us + shift_us
                progress.note_window(span.start_us, first_us, first_us + open_us, window.numbers.item(0))
                frames = own if window.fresh is None else first + np.flatnonzero(window.fresh)
                cuts.append(Cut(span.start_us, progress.run, frames, held))
        time_us = grid.instants(np.concatenate([each.slots for each in windows]))
        return routes.pieces(self.stream, cuts, time_us, values, decoded.frequency_hz)

    def _sift(self, window: _Chosen, decoded: Decoded, values: Complexes) -> tuple[int, Bools]:
        """Blank held values, and count the fresh frames' losses. Gives the number usable, and the held
        columns."""
        routes, fresh = window.span.grid.routes, slice(None) if window.fresh is None else window.fresh
        absent, zero = np.isnan(values), values == 0
        held = ~absent & ~zero & (window.held is not None and window.held[:, routes.pmus])
        values[held] = np.nan
        frames, columns = np.nonzero(held)
        decoded.frequency_hz[frames, routes.pmus[columns]] = np.nan
        causes = np.bincount(decoded.faults[fresh][:, routes.pmus][absent[fresh]], minlength=len(CAUSES))
        counts = dict(zip(("absent", *CAUSES[1:]), causes.tolist(), strict=False))
        self.progress.count(counts | {"zero": int(zero[fresh].sum()), "held": int(held[fresh].sum())})
        # Zeros with a good status come from a PMU that is there: its line is open, or its channel dead.
        alive = np.bincount(routes.station_of, (~absent & ~held).any(axis=0)) > 0
        if alive.any() or np.isfinite(np.delete(decoded.values, routes.columns, axis=1)).any():
            usable, unusable = (list(compress(routes.stations, own)) for own in (alive, ~alive))
            self.progress.note_stations(window.span.start_us, usable, unusable)
        return values.size - int(absent.sum() + zero.sum() + held.sum()), held[fresh].any(axis=0)

    def _count_missing(self, span: Span, slots: Ints, through: int) -> None:
        progress, grid = self.progress, span.grid
        since = slots.item(0) if progress.counted == NO_SLOT else progress.counted
        if through > since:
            came = len(slots) if since <= span.first else len(slots) - int(slots.searchsorted(since))
            # After the window before it, the only slots that were due are this one's.
            in_turn = grid.settings.every_s * grid.rate == through - since and through == span.end
            if missing := (span.end - span.first if in_turn else grid.selected(since, through)) - came:
                progress.count({"missing": missing})
            progress.counted = through
