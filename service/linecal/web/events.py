"""Server-sent events: a short notice whenever a method has a new result."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from linecal.runtime.board.snapshot import Snapshot
from linecal.web.desk import Desk, encoded

_LOOK_S = 0.2
_KEEP_ALIVE_S = 15


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


def add_routes(api: APIRouter, desk: Desk, stop: asyncio.Event) -> None:
    @api.get("/events", response_class=_EventStream)
    async def events(
        method: Annotated[str, Query(description="Only this method; all by default.")] = "",
    ) -> _EventStream:
        """An event `result` for each method's latest result, then one for each new result.

        Its data are one entry of /api/v1/methods.
        """
        methods = [desk.method(method)] if method else desk.board.methods
        return _EventStream(_notices(desk, methods, stop), headers={"X-Accel-Buffering": "no"})


async def _notices(desk: Desk, methods: Sequence[str], stop: asyncio.Event) -> AsyncIterator[bytes]:
    """Looks at the Board instead of queueing, so that a slow client skips results and costs no memory."""
    told: dict[str, Snapshot | None] = dict.fromkeys(methods)
    silent_s = 0.0
    yield b"retry: 3000\n\n"
    while not stop.is_set():
        for method in methods:
            if (snapshot := desk.board.latest(method)) is not told[method]:
                told[method], silent_s = snapshot, 0
                yield b"event: result\ndata: %s\n\n" % encoded(desk.method_state(method))
        if silent_s >= _KEEP_ALIVE_S:
            silent_s = 0
            yield b": alive\n\n"
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), _LOOK_S)
        silent_s += _LOOK_S
