"""The files driver: recordings through the same stages as the service, in one pass."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from linecal.estimators import registry
from linecal.estimators.solution import Solution
from linecal.model.measurements import Measurements
from linecal.model.network import Network
from linecal.model.results import Results
from linecal.model.time import SECOND_US
from linecal.model.windowing import WindowSettings
from linecal.pipeline.estimate import EstimateStage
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


def window_settings(select: Selection, horizon_s: float | None = None) -> WindowSettings:
    """`minute` is the service's rule, sliding hour and all; `all` takes every frame there is."""
    if select == "minute":
        return WindowSettings(horizon_s=horizon_s or WindowSettings().horizon_s, lateness_s=_LATENESS_S)
    return WindowSettings(length_s=60, horizon_s=horizon_s or _WHOLE_RECORDING_S, lateness_s=_LATENESS_S)


def run_recordings(
    network: Network,
    recordings: Sequence[Iterable[Measurements]],
    methods: Sequence[str] = (registry.DEFAULT,),
    settings: WindowSettings | None = None,
) -> Run:
    """Each recording is its blocks in order of time; they are read side by side, a block at a time."""
    settings = settings or window_settings("all")
    window = WindowStage(network, settings)
    estimate = EstimateStage(network, settings, methods)
    propagate = PropagateStage(network, settings, methods)
    reports: dict[str, StreamReport] = {}

    def pass_on(records: Iterable[WindowPiece | StreamReport]) -> None:
        for record in records:
            if isinstance(record, WindowPiece):
                estimate.accept(record)
            else:
                reports[record.stream] = record
                propagate.accept(record)

    offset_s = max((abs(channel.time_offset_s) for channel in network.channel_settings.values()), default=0)
    wait_us = settings.every_us + settings.lateness_us + round((offset_s + 10) * SECOND_US)
    size = 0
    for block in heapq.merge(*map(_then_end, recordings), key=_order):
        if isinstance(block, _Ended):
            pass_on(record for stream in block.streams for record in window.close(stream))
            continue
        pass_on(window.accept_measurements(block))
        size += block.values.size
        if size > _VALUES_BETWEEN_DIGESTS:
            size = 0
            estimate.digest(_final_before(window, _order(block) - wait_us))
    for record in estimate.flush():
        propagate.accept(record)
    results = {each.method: each for each in propagate.solve()}
    return Run({name: results[name] for name in methods}, propagate.solutions, reports)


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
