"""The serve stage: the results and streams topics onto the board. Every serve process reads all of both."""

import asyncio
import contextlib
import json
from pathlib import Path

from linecal.pipeline import wire
from linecal.pipeline.records import ResultRecord, StreamReport
from linecal.runtime.board import Board
from linecal.runtime.kafka.dead_letters import DeadLetters
from linecal.runtime.kafka.link import Link
from linecal.runtime.kafka.reader import Reader, Record, whole
from linecal.runtime.kafka.sender import Message, Sender

BOOKMARK_VERSION = 1


class ServeWorker:
    """A bookmark beside the history says when the oldest result on the board was written.

    A restart reads from there. So the history gains the solves that it missed, and the API never steps
    back through those that it has had.
    """

    def __init__(self, link: Link, board: Board, history: Path) -> None:
        self._link = link
        self._board = board
        self._bookmark = history.with_suffix(".bookmark")
        self._owner = [BOOKMARK_VERSION, link.settings.prefix, board.network.fingerprint]
        self._written_ms: dict[str, int] = {}
        self._dead = DeadLetters("serve")

    async def session(self) -> None:
        link, results = self._link, whole(self._link, "results")
        reader = Reader(link, "serve", results | whole(link, "streams"), compacted=True)
        async with reader, Sender(link) as sender:
            if (since_ms := self._read_bookmark()) is not None:
                await reader.skip_to(results, since_ms)
            unsaved = False
            while True:
                records = await reader.poll(0.1 if unsaved else 0.5)
                if records:
                    await sender.send(await asyncio.to_thread(self._show, records))
                    link.progressed("serve")
                elif unsaved:
                    await asyncio.to_thread(self._write_bookmark)
                unsaved = bool(records)
                if reader.caught_up:
                    link.working("serve")

    def _show(self, records: list[Record]) -> list[Message]:
        """Gives the dead letters."""
        letters, results = [], []
        topic = self._link.settings.topic("results")
        for record in records:
            if record.topic == topic:
                results.append((ResultRecord(record.key, record.value), record))
            elif record.value is not None:
                try:
                    self._board.report(wire.decode(record.value, StreamReport)[0])
                except ValueError as error:
                    letters.append(self._dead.letter(record, str(error)))
        refused = {id(result): why for result, why in self._board.apply([result for result, _ in results])}
        for result, record in results:
            if id(result) in refused:
                letters.append(self._dead.letter(record, refused[id(result)]))
            elif record.value is None:
                self._written_ms.pop(record.key, None)
            else:
                self._written_ms[record.key] = record.written_ms
        return letters

    def _read_bookmark(self) -> int | None:
        if all(self._board.latest(method) is None for method in self._board.methods):
            return None
        try:
            *owner, since_ms = json.loads(self._bookmark.read_bytes())
            return int(since_ms) if owner == self._owner else None
        except (OSError, ValueError, TypeError):
            return None

    def _write_bookmark(self) -> None:
        times = [self._written_ms[key] for key in self._board.keys() & self._written_ms.keys()]
        if times:
            draft = self._bookmark.with_suffix(".draft")
            with contextlib.suppress(OSError):  # without one, a restart only reads more
                draft.write_text(json.dumps([*self._owner, min(times)]))
                draft.replace(self._bookmark)
