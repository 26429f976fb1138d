"""The receive stage: C37.118 over TCP, TLS and UDP, from any number of sources in one event loop."""

import asyncio
from collections.abc import Callable, Sequence

from linecal.model.sources import SourceSettings
from linecal.pipeline.records import FrameBatch
from linecal.runtime.sources.batches import Batcher
from linecal.runtime.sources.link import Source
from linecal.runtime.sources.transports import run_sources
from linecal.runtime.sources.watching import sample, watch

__all__ = ["receive", "sample", "watch"]

_TICK_S = 0.1


async def receive(
    sources: Sequence[SourceSettings], emit: Callable[[FrameBatch], None], stop: asyncio.Event
) -> None:
    """Give every stream's frames to `emit`, which must not block, until `stop` is set.

    An empty batch marks that a stream ended or fell silent. A source that cannot be reached is tried
    for ever; only a file that its settings name and that cannot be used raises, as `InputError`.
    """
    distinct = list(dict.fromkeys(sources))
    batchers = [Batcher(settings, emit) for settings in distinct]
    running = asyncio.create_task(run_sources(list(map(Source, distinct, batchers))))
    stopping = asyncio.create_task(stop.wait())
    try:
        while not (running.done() or stopping.done()):
            await asyncio.wait([running, stopping], timeout=_TICK_S, return_when=asyncio.FIRST_COMPLETED)
            for batcher in batchers:
                batcher.tick()
    finally:
        running.cancel()
        stopping.cancel()
        await asyncio.wait([running, stopping])
    if not running.cancelled():
        running.result()
