"""Cutting a byte stream into frames with good checksums.

Invariants:
- What comes out depends on the bytes alone, never on how they were cut into reads.
- A length is waited for only where a frame has just ended, and only if those six leading bytes (SYNC,
  FRAMESIZE, IDCODE) are known to be good. Anywhere else every possible frame is followed at once, and
  the first to end with a good checksum wins. So a false length delays nothing.
- Work is linear in the bytes, whatever they are, and at most one frame's worth of them is kept
  (or one CFG-3 series).
"""

import heapq
import re
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass, field

from linecal.c37118 import series
from linecal.c37118.checksum import after_zeros, count_good
from linecal.c37118.frames import (
    CRC_START,
    MAX_BYTES,
    MIN_BYTES,
    SYNC,
    VERSION_2024,
    VERSIONS,
    Kind,
    idcode_of,
    size_of,
)

_LEAD_BYTES = 6
_MOST_TRUSTED = 1024
_FRAMES_A_RUN = 1024  # bounds the work that a damaged frame can waste
_TYPES = [kind << 4 | version for kind in Kind for version in VERSIONS]
_TYPES += [kind << 4 | VERSION_2024 for kind in range(16)]  # found only to be refused by name
_CANDIDATE = re.compile(b"\xaa(?=[" + re.escape(bytes(_TYPES)) + b"].{4})", re.DOTALL)


@dataclass(frozen=True)
class Damaged:
    """A frame of a known stream whose checksum is wrong."""

    idcode: int


@dataclass(frozen=True)
class Junk:
    """Bytes that were part of no good frame, those of damaged frames included."""

    size: int


@dataclass
class _Checksum:
    """A running checksum of the stream, up to the position `at`."""

    at: int
    value: int = 0


@dataclass
class _Hunt:
    """The search for the next frame. Positions count from the start of the stream."""

    began: int
    scanned: int
    to_start: _Checksum
    to_end: _Checksum
    candidates: list[tuple[int, int, int]] = field(default_factory=list)
    """A heap of end, start, and the running checksum at the start."""
    damaged: int = 0
    series_at: int | None = None


class Framer:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._origin = 0  # the stream position of the buffer's first byte
        self._at = 0
        self._hunt: _Hunt | None = None
        self._trusted: dict[bytes, int] = {}
        # Bytes before these positions have failed a costly check, and get no second one.
        self._doubted_until = self._no_series_until = 0

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def expect(self, idcode: int, size: int) -> None:
        """Say what a stream's data frames look like, before any has come."""
        for version in VERSIONS:
            self._trust(bytes([SYNC, version]) + size.to_bytes(2) + idcode.to_bytes(2))

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[bytes | Damaged | Junk]:
        """Runs of frames that share their six leading bytes, and what lay between. Take them all.

        `last` says that nothing follows, as at the end of a file.
        """
        buffer: bytes | bytearray = data  # whole frames are then never copied on their way through
        if self._buffer:
            self._buffer += data
            buffer = self._buffer
        end = self._origin + len(buffer)
        while self._at < end:
            if self._hunt is None:
                lead = self._bytes(buffer, self._at, self._at + _LEAD_BYTES)
                size = self._trusted.get(lead, 0) if self._at >= self._doubted_until else 0
                if end - self._at < (size or _LEAD_BYTES) and not last:
                    break
                if size and (run := self._run(buffer, lead, size)):
                    yield run
                    continue
                self._doubted_until = max(self._doubted_until, min(self._at + size, end))
                self._hunt = _Hunt(self._at, self._at, _Checksum(self._at), _Checksum(self._at))
            yield from self._search(self._hunt, buffer, last)
            if self._hunt is not None:
                break
        self._keep(buffer)

    def _run(self, buffer: bytes | bytearray, lead: bytes, size: int) -> bytes:
        """The fast path: nothing is done to a frame but its checksum."""
        first = at = self._at - self._origin
        last = min(len(buffer) - size, first + _FRAMES_A_RUN * size)
        while at <= last and buffer.startswith(lead, at):
            at += size
        with memoryview(buffer) as view:
            self._at += size * count_good(view[first:at], size)
        return self._bytes(buffer, self._origin + first, self._at)

    def _search(self, hunt: _Hunt, buffer: bytes | bytearray, last: bool) -> Iterator[bytes | Damaged | Junk]:
        available = self._origin + len(buffer)
        while True:
            if hunt.series_at is not None:
                frames, end = series.take(buffer, hunt.series_at - self._origin)
                if end > len(buffer) and not last:
                    return
                if frames:
                    yield from self._resume(hunt, buffer, hunt.series_at, self._origin + end)
                    yield from frames
                    return
                hunt.series_at, self._no_series_until = None, self._origin + end
            horizon = min(hunt.candidates[0][0], available) if hunt.candidates else available
            match = _CANDIDATE.search(buffer, hunt.scanned - self._origin, horizon - self._origin)
            if match:
                start = self._origin + match.start()
                hunt.scanned = start + 1
                if (size := size_of(self._bytes(buffer, start, start + 4))) >= MIN_BYTES:
                    entry = (start + size, start, self._advance(hunt.to_start, buffer, start))
                    heapq.heappush(hunt.candidates, entry)
                continue
            hunt.scanned = max(hunt.scanned, horizon - _LEAD_BYTES + 1)
            if not hunt.candidates or hunt.candidates[0][0] > available:
                break
            end, start, before = heapq.heappop(hunt.candidates)
            lead = self._bytes(buffer, start, start + _LEAD_BYTES)
            # The checksum is linear, so a stretch's own follows from the running one at its two ends.
            if self._advance(hunt.to_end, buffer, end) == after_zeros(before ^ CRC_START, end - start):
                yield from self._resume(hunt, buffer, start, end)
                if lead[1] in VERSIONS:  # a data frame
                    self._trust(lead)
                yield self._bytes(buffer, start, end)
                return
            if lead in self._trusted:
                hunt.damaged += 1
                yield Damaged(idcode_of(lead))
            elif start >= self._no_series_until and series.begins(buffer, start - self._origin):
                hunt.series_at = start
        if last:
            yield from self._resume(hunt, buffer, available, available)

    def _resume(
        self, hunt: _Hunt, buffer: bytes | bytearray, start: int, end: int
    ) -> Iterator[Damaged | Junk]:
        """End the hunt at a frame, and account for the bytes before it."""
        self._hunt, self._at = None, end
        leads = (
            self._bytes(buffer, at, at + _LEAD_BYTES) for _, at, _ in sorted(hunt.candidates) if at < start
        )
        damaged = [lead for lead in leads if lead in self._trusted]  # cut short
        if skipped := start - hunt.began:
            if not damaged and not hunt.damaged:  # a frame's worth of junk is a frame hit in its first bytes
                damaged = [lead for lead, size in self._trusted.items() if size == skipped][-1:]
            yield from (Damaged(idcode_of(lead)) for lead in damaged)
            yield Junk(skipped)

    def _keep(self, buffer: bytes | bytearray) -> None:
        hunt, keep = self._hunt, self._at
        if hunt is not None:
            keep = max(self._origin, hunt.scanned - MAX_BYTES) if hunt.series_at is None else self._origin
            for checksum in (hunt.to_start, hunt.to_end):
                self._advance(checksum, buffer, max(checksum.at, keep))
        if buffer is self._buffer:
            del self._buffer[: keep - self._origin]
        else:
            self._buffer += buffer[keep - self._origin :]
        self._origin = keep

    def _advance(self, checksum: _Checksum, buffer: bytes | bytearray, to: int) -> int:
        checksum.value = crc_hqx(buffer[checksum.at - self._origin : to - self._origin], checksum.value)
        checksum.at = to
        return checksum.value

    def _bytes(self, buffer: bytes | bytearray, start: int, end: int) -> bytes:
        if isinstance(buffer, bytes):
            return buffer[start - self._origin : end - self._origin]
        with memoryview(buffer) as view:
            return bytes(view[start - self._origin : end - self._origin])

    def _trust(self, lead: bytes) -> None:
        self._trusted[lead] = size_of(lead)
        if len(self._trusted) > _MOST_TRUSTED:
            del self._trusted[next(iter(self._trusted))]
