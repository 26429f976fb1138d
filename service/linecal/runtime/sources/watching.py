"""Listening to one source for a short while, for the commands that look before the service runs."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import ValidationError

from linecal.c37118.events import Data, Event, Rejected
from linecal.c37118.layout import Layout
from linecal.c37118.measure import measurements_of
from linecal.model.errors import InputError
from linecal.model.measurements import Measurements
from linecal.model.sources import SourceSettings
from linecal.model.tomlfile import faults_of, refuse
from linecal.runtime.sources.link import Source
from linecal.runtime.sources.transports import run_sources

_TICK_S = 0.05
_SAMPLE_BYTES = 128 * 2**20


def source_settings(url: str, **keys: Any) -> SourceSettings:
    """From a command's arguments; those that are None keep their defaults."""
    document = {"url": url} | {key: value for key, value in keys.items() if value is not None}
    try:
        return SourceSettings.model_validate(document)
    except ValidationError as error:
        raise refuse("the source", faults_of(error, document)) from None


class _Watcher:
    def __init__(self, take: Callable[[str, Event], None], listens: bool) -> None:
        self._take = take
        self._listens = listens
        self.first_frame: float | None = None
        self.problem = ""
        self.over = False

    def take(self, peer: str, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Data) and self.first_frame is None:
                self.first_frame = time.monotonic()
            if isinstance(event, Rejected):
                self.refused(event.cause, event.count, event.reason)
            self._take(peer, event)

    def ended(self, peer: str) -> None:
        self.over |= self.first_frame is not None and not self._listens

    def trouble(self, kind: str, message: str) -> None:
        self.problem = self.problem or message
        self.over |= kind != "link"

    def refused(self, cause: str, count: int, reason: str) -> None:
        self.problem = self.problem or reason


def watch(settings: SourceSettings, seconds: float, take: Callable[[str, Event], None]) -> None:
    """Give `take` each peer's events for `seconds` from the first data frame, or until the stream ends.

    Blocks. Raises `InputError` if no data frame comes within the source's `timeout_s`.
    """
    watcher = _Watcher(take, settings.endpoint.listens)
    source = Source(settings, watcher, ask_header=True)

    async def listen() -> None:
        running = asyncio.create_task(run_sources([source]))
        give_up = time.monotonic() + settings.timeout_s + 0.5  # the link's own account comes first
        while not (watcher.over or running.done()):
            if time.monotonic() > (give_up if watcher.first_frame is None else watcher.first_frame + seconds):
                break
            await asyncio.wait([running], timeout=_TICK_S)
        running.cancel()
        await asyncio.wait([running])
        if not running.cancelled():
            running.result()

    asyncio.run(listen())
    if watcher.first_frame is None:
        lack = (
            f"no data frame came in {settings.timeout_s:g} s; check where the device sends, and the firewall"
        )
        raise InputError(f"{settings.url}: {watcher.problem or lack}.")


def sample(url: str | SourceSettings, seconds: float, idcode: int | None = None) -> list[Measurements]:
    """What a source sends in `seconds`, as one block for each stream and configuration. Blocks."""
    settings = source_settings(url, idcode=idcode) if isinstance(url, str) else url
    found: dict[tuple[str, Layout], bytearray] = defaultdict(bytearray)

    def take(peer: str, event: Event) -> None:
        if isinstance(event, Data) and sum(map(len, found.values())) < _SAMPLE_BYTES:  # a replay may be fast
            found[settings.stream(event.idcode, peer), event.layout] += event.frames

    watch(settings, seconds, take)
    return [
        measurements_of(name, layout, layout.rows(bytes(frames))) for (name, layout), frames in found.items()
    ]
