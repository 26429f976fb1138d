"""The files driver: recordings through the same stages as the service, in one pass."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from linecal.estimators import registry
from linecal.estimators.solution import Solution
from linecal.model.measurements import Measurements
from linecal.model.network import Network
from linecal.model.results import Results
from linecal.model.time import HOUR_US, SECOND_US, from_iso
from linecal.model.weather import Weather
from linecal.model.windowing import WindowSettings
from linecal.pipeline.estimate import EstimateStage
from linecal.pipeline.garbage import seldom_collected
from linecal.pipeline.memory.keeper import DEFAULT_DAYS
from linecal.pipeline.propagate import PropagateStage
from linecal.pipeline.records import StreamReport, WindowPiece
from linecal.pipeline.window import WindowStage

Selection = Literal["all", "minute"]

_WHOLE_RECORDING_S = 100 * 365 * 86400
_LATENESS_S = 60  # rows of a file may be further out of order than frames of a stream
_VALUES_BETWEEN_DIGESTS = 1_000_000


@dataclass(frozen=True)
class Run:
    results: dict[str, Results]
    solutions: dict[str, Solution]
    reports: dict[str, StreamReport]
    memory: dict[str, bytes]
    """Each site's, as the service would store it."""


def window_settings(select: Selection, horizon_s: float | None = None) -> WindowSettings:
    """`minute` is the service's rule, sliding hour and all; `all` takes every frame there is."""
    if select == "minute":
        return WindowSettings(horizon_s=horizon_s or WindowSettings().horizon_s, lateness_s=_LATENESS_S)
    return WindowSettings(length_s=60, horizon_s=horizon_s or _WHOLE_RECORDING_S, lateness_s=_LATENESS_S)


@seldom_collected()
def run_recordings(
    network: Network,
    recordings: Sequence[Iterable[Measurements]],
    methods: Sequence[str] = (registry.DEFAULT,),
    settings: WindowSettings | None = None,
    *,
    memory_days: float = DEFAULT_DAYS,
    weather: Weather | None = None,
    history: Callable[[Results], None] | None = None,
) -> Run:
    """Each recording is its blocks in order of time; they are read side by side, a block at a time.

    `history` is given each method's results after the last window of each UTC hour that has data.
    """
    settings = settings or window_settings("all")
    window = WindowStage(network, settings)
    stages = _Stages(network, settings, methods, memory_days, history)
    stages.propagate.weather = weather
    offset_s = max((abs(channel.time_offset_s) for channel in network.channel_settings.values()), default=0)
    wait_us = settings.every_us + settings.lateness_us + round((offset_s + 10) * SECOND_US)
    size = 0
    for block in heapq.merge(*map(_then_end, recordings), key=_order):
        if isinstance(block, _Ended):
            stages.accept(record for stream in block.streams for record in window.close(stream))
            continue
        stages.accept(window.accept_measurements(block))
        size += block.values.size
        if size > _VALUES_BETWEEN_DIGESTS:
            size = 0
            stages.advance(_final_before(window, _order(block) - wait_us))
    return Run(stages.finish(), stages.propagate.solutions, stages.reports, stages.memory)


class _Stages:
    """Those after the window stage.

    A narrow file's block may reach days beyond a wide one's, and a horizon lets no source run so far ahead.
    So pieces wait until all the recordings have reached them; for a history, until their hour is whole.
    """

    def __init__(
        self,
        network: Network,
        settings: WindowSettings,
        methods: Sequence[str],
        memory_days: float,
        history: Callable[[Results], None] | None,
    ) -> None:
        self._methods, self._history = methods, history
        self._estimate = EstimateStage(network, settings, methods, memory_days)
        self.propagate = PropagateStage(network, settings, methods, memory_days=memory_days)
        self.reports: dict[str, StreamReport] = {}
        self.memory: dict[str, bytes] = {}
        self._waiting: list[WindowPiece] = []
        self._hours: dict[int, list[WindowPiece | StreamReport]] = defaultdict(list)
        self._results: dict[str, Results] = {}
        self._told_us = -1

    def accept(self, records: Iterable[WindowPiece | StreamReport]) -> None:
        for record in records:
            if isinstance(record, StreamReport):
                self.reports[record.stream] = record
            if self._history is not None:
                time_us = record.start_us if isinstance(record, WindowPiece) else record.last_us
                self._hours[time_us // HOUR_US].append(record)
            elif isinstance(record, WindowPiece):
                self._waiting.append(record)
            else:
                self.propagate.accept(record)

    def advance(self, final_before_us: int) -> None:
        if self._history is None:
            self._release(final_before_us)
            self._estimate.digest(final_before_us)
        for hour in sorted(hour for hour in self._hours if (hour + 1) * HOUR_US <= final_before_us):
            self._close(hour)

    def finish(self) -> dict[str, Results]:
        self._release(math.inf)
        for hour in sorted(self._hours):
            if len(self._hours) == 1:  # from cold, so that the last digits are those of a run without history
                self.propagate.solutions.clear()
            self._close(hour)
        if self._estimate.pending or self.propagate.changed or not self._results:
            self._solve()
        return self._results

    def _release(self, before_us: float) -> None:
        """Each stream's, up to its last before then; in the order they came, which shows a clock's step."""
        pieces, self._waiting = self._waiting, []
        last = {piece.stream: k for k, piece in enumerate(pieces) if piece.start_us < before_us}
        for k, piece in enumerate(pieces):
            if k <= last.get(piece.stream, -1):
                self._estimate.accept(piece)
            else:
                self._waiting.append(piece)

    def _pass_on(self, record: WindowPiece | StreamReport) -> None:
        if isinstance(record, WindowPiece):
            self._estimate.accept(record)
        else:
            self.propagate.accept(record)

    def _close(self, hour: int) -> None:
        for record in self._hours.pop(hour):
            self._pass_on(record)
        if self._estimate.pending and self._history:
            self._solve()
            end = self._results[self._methods[0]].end
            if end and from_iso(end) > max(self._told_us, hour * HOUR_US):
                self._told_us = from_iso(end)
                for results in self._results.values():
                    self._history(results)

    def _solve(self) -> None:
        estimates = self._estimate.flush()
        for site, data in self._estimate.memories().items():
            self.memory[site] = data
            self.propagate.recall(site, data)
        for estimate in estimates:
            self.propagate.accept(estimate)
        latest = {each.method: each for each in self.propagate.solve()}
        self._results = {name: latest[name] for name in self._methods}


@dataclass(frozen=True)
class _Ended:
    streams: tuple[str, ...]
    time_us: int


def _then_end(blocks: Iterable[Measurements]) -> Iterator[Measurements | _Ended]:
    streams: dict[str, None] = {}
    time_us = 0
    for block in blocks:
        if len(block):
            streams[block.stream], time_us = None, _order(block)
            yield block
    yield _Ended(tuple(streams), time_us)


def _order(block: Measurements | _Ended) -> int:
    # The least stamp, so that one stray stamp from the future makes no window look finished.
    return block.time_us if isinstance(block, _Ended) else int(block.time_us.min())


def _final_before(window: WindowStage, read_through_us: int) -> int:
    """A recording with a gap keeps a window open while the others read on."""
    oldest = window.oldest_open_us()
    return read_through_us if oldest is None else min(oldest, read_through_us)
